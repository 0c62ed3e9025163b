"""Run the rounds of `solve` from the host, which can watch them and keep a time limit."""

import itertools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from jaxja.problem import stacking
from jaxja.problem.checks import MAX_SIZE
from jaxja.problem.model import Problem, square_size
from jaxja.problem.survey import Model, prepare
from jaxja.programs import Programs
from jaxja.relaxation.gilmore_lawler import GilmoreLawler
from jaxja.relaxation.progress import Certificate
from jaxja.relaxation.protocol import Relaxation
from jaxja.rounding import search
from jaxja.solvers import host, rounds
from jaxja.solvers.clock import Clock
from jaxja.solvers.options import Request, Start, options_for, reduced_start
from jaxja.solvers.rounds import Options, State
from jaxja.solvers.solution import Solution
from jaxja.status import RUNNING, Status

Watcher = Callable[[Solution], None]

_SECONDS_PER_ROUND = 6.0
# A certificate, and the rest of a round, cost about this many sweeps.
_OVERHEAD = 5
# With fewer sweeps than this, a relaxation seldom beats the Gilmore-Lawler bound.
_USEFUL_SWEEPS = 40
# Compiling alone can use up a short time limit, so where sweeps are quick some always follow.
_QUICK_SWEEP = 0.1
_SECONDS_AFTER_COMPILING = 2.0


class Root(NamedTuple):
    """Where the rounds ended. ``cheap`` is the Gilmore-Lawler bound that they began with."""

    solution: Solution
    relaxation: Relaxation
    model: Model
    state: State
    cheap: Certificate


def plan(
    problem: Problem,
    request: Request,
    programs: Programs,
    start: Start | None = None,
    sweep_dtype: DTypeLike | None = None,
    *,
    float64: bool = False,
) -> host.Plan:
    """`host.plan`, with a short search to find the matching that caps penalties."""

    def probe(plan: host.Plan) -> Solution:
        searches = 8 if square_size(plan.reduction.problem) <= 64 else 0
        return run(plan, Request(GilmoreLawler(), search_rounds=searches), programs).solution

    # The potentials of a warm start are about all of the points.
    shrink = start is None or start.duals is None or square_size(problem) > MAX_SIZE
    float64_at = float(request.tol) if float64 else None
    return host.plan(problem, sweep_dtype, float64_at=float64_at, probe=probe, shrink=shrink)


def _begin(
    problem: Problem, key: Any, warm: Any, options: Options, relaxation: Relaxation, dtype: str
) -> tuple[Model, State, Certificate]:
    model = prepare(problem, dtype, relaxation.lifted)
    return model, *rounds.begin(model, key, warm, options, relaxation)


def run(
    plan: host.Plan,
    request: Request,
    programs: Programs,
    start: Start | None = None,
    clock: Clock | None = None,
    watcher: Watcher | None = None,
) -> Root:
    """Solve until the end or until the clock says stop. The first round always runs."""
    clock, n = clock or Clock(math.inf, math.inf), square_size(plan.reduction.problem)
    relaxation, dtype = request.relaxation, plan.precision.sweeps
    quick = relaxation.seconds(n) < _QUICK_SWEEP
    if not quick and clock.remaining < _USEFUL_SWEEPS * relaxation.seconds(n):
        relaxation = GilmoreLawler()
    problem = stacking.bucketed(plan.problem, square_size(plan.reduction.given))
    start = reduced_start(plan, start or Start(np.zeros(2, np.uint32)), square_size(problem))
    programs, options = programs.for_size(square_size(problem)), options_for(request, n)

    arguments = problem, start.key, start.duals if relaxation.lifted else None, options
    static: dict[str, Any] = {"relaxation": relaxation, "dtype": dtype}

    def rehearse(run: Programs) -> None:
        model, state, _ = run.cold(_begin, *arguments, **static)
        rounds.step(run, relaxation, model, state, options)

    with plan.precision.enabled():
        if not programs.is_compiled(_begin, *arguments, **static):
            programs.prefetch(rehearse)
        model, state, cheap = programs.cold(_begin, *arguments, **static)
        if start.preference is not None:
            x = start.preference.astype(state.iterate.x.dtype)
            state = rounds.with_rounding(programs, model, state, x, options)
        pace = _Pace(clock, relaxation.seconds(n), n)
        for count in itertools.count():
            state, limits = pace.limited(state, options, first=count == 0)
            state = rounds.step(programs, relaxation, model, state, limits)
            status = int(state.schedule.status)
            if count == 0 and quick:
                clock.grant(_SECONDS_AFTER_COMPILING)
            if watcher is not None:
                watcher(_answer(plan, state, status))
            # Even a finished solve reports a Ctrl-C, so that the caller can stop too.
            if status >= Status.INFEASIBLE or (status != RUNNING and not clock.interrupted):
                break
            if (reason := clock.stop() or pace.spent) is not None:
                status = reason
                break
    if relaxation != request.relaxation and status in (Status.CONVERGED, Status.STALLED):
        status = Status.TIME_LIMIT
    return Root(_answer(plan, state, status), relaxation, model, state, cheap)


def _answer(plan: host.Plan, state: State, status: int) -> Solution:
    now, (members, costs, _) = state.schedule, state.population
    best = np.asarray(members)[np.asarray(costs).argmin()]
    optimal = int(now.status) == Status.OPTIMAL
    return host.answer(plan, best, now.bound, optimal, status, np.int32(now.sweeps), np.int32(1))


class _Pace:
    """Cuts each round to the time that is left, and learns how long a sweep really takes."""

    def __init__(self, clock: Clock, seconds: float, n: int) -> None:
        self._clock, self._sweep, self._swap = clock, seconds, search.seconds_a_swap(n)
        self._n, self._last = n, (0.0, 0)
        self.spent: Status | None = None

    def limited(self, state: State, options: Options, first: bool) -> tuple[State, Options]:
        quick = self._sweep * int(options.budget) < 1 and self._swap * self._n < 0.05
        if quick and self._clock.limit > 0:
            return state, options
        now, left = state.schedule, self._clock.remaining
        began, before = self._last
        # Without a limit, the result must not depend on how fast the machine happens to be.
        if before and int(now.sweeps) > before and left < math.inf:
            self._sweep = (time.monotonic() - began) / (int(now.sweeps) - before + _OVERHEAD)
        self._last = time.monotonic(), int(now.sweeps)
        budget = min(
            max(_SECONDS_PER_ROUND / self._sweep, 2 * _OVERHEAD), left / self._sweep - _OVERHEAD
        )
        relaxing = bool(now.relaxing) and (first or budget >= 1)
        budget = np.clip(budget, 1, int(now.budget) if relaxing else 1)
        left -= relaxing * (budget + _OVERHEAD) * self._sweep
        swaps = np.clip(max(left, 0.2) / self._swap / 2, 8, 2 * self._n)
        now = now._replace(
            relaxing=np.bool_(relaxing),
            budget=np.int32(budget),
            searches=np.int32(min(int(now.searches), 1)),
        )
        # No sweep fits in the time that is left, and the search is over too.
        if state.schedule.relaxing and not (relaxing or now.searches):
            self.spent = Status.TIME_LIMIT
        return state._replace(schedule=now), options._replace(swaps=np.int32(swaps))


def affordable_sweeps(seconds: float, clock: Clock, most: int) -> int:
    """How many sweeps of this length to run before looking at the clock again."""
    return int(np.clip(min(_SECONDS_PER_ROUND, clock.remaining) / seconds, 1, most))
