"""Run the rounds of `solve` one at a time, so that the host can watch and stop them."""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxja.problem.model import Problem, square_size
from jaxja.relaxation import annealing
from jaxja.relaxation.annealing import Model
from jaxja.solvers import host, rounds
from jaxja.solvers.clock import Clock
from jaxja.solvers.options import reduced_start
from jaxja.solvers.rounds import Options, Start, State
from jaxja.solvers.solution import Solution
from jaxja.status import RUNNING, Status

Watcher = Callable[[Solution], None]

runner: ContextVar[Callable[..., Any]] = ContextVar("runner", default=operator.call)
"""What calls `begin` and `step`. The command line puts its cache of programs here."""

# Rough seconds a sweep takes for each entry of y, and the longest round to aim for. They only
# decide how often the host looks.
_SECONDS_PER_ENTRY = 1e-9
_SECONDS_PER_ROUND = 6.0
# Compiling alone can use up a short time limit, so where sweeps are quick some always follow.
_QUICK_SWEEP = 0.1
_SECONDS_AFTER_COMPILING = 2.0


@functools.partial(jax.jit, static_argnames="sweep_dtype")
def begin(
    problem: Problem, start: Start, options: Options, sweep_dtype: DTypeLike | None
) -> tuple[Model, State]:
    model = annealing.prepare(problem, sweep_dtype)
    return model, rounds.begin(problem, model, start, options)


@jax.jit
def step(problem: Problem, model: Model, state: State, options: Options) -> tuple[State, Solution]:
    state = rounds.step(model, state, options)
    return state, rounds.solution(problem, state)


def affordable_sweeps(n: int, clock: Clock, most: int) -> int:
    """How many sweeps to run before looking at the clock again."""
    return int(
        np.clip(min(_SECONDS_PER_ROUND, clock.remaining) / (_SECONDS_PER_ENTRY * n**4), 1, most)
    )


def plan(
    problem: Problem,
    options: Options,
    sweep_dtype: DTypeLike | None = None,
    float64_at: float | None = None,
) -> host.Plan:
    """`host.plan`, with one short round to find the matching that caps penalties."""
    quick = options._replace(max_sweeps=np.int32(1), search_rounds=np.int32(8))

    def probe(plan: host.Plan) -> Solution:
        with plan.precision.enabled():
            start = Start(np.zeros(2, np.uint32))
            return run(plan, start, quick, Clock(math.inf, math.inf), None)[2]

    return host.plan(problem, sweep_dtype, float64_at=float64_at, probe=probe)


def run(
    plan: host.Plan, start: Start, options: Options, clock: Clock, watcher: Watcher | None
) -> tuple[Model, State, Solution]:
    """Solve until the end or until the clock says stop. The first round always runs."""
    call, problem, start = runner.get(), plan.problem, reduced_start(plan, start)
    model, state = call(begin, problem, start, options, sweep_dtype=plan.precision.sweeps)
    problem = jax.device_put(problem)
    for count in itertools.count():
        budget = np.asarray(
            affordable_sweeps(square_size(problem), clock, int(options.budget)), np.int32
        )
        state, solution = call(step, problem, model, state, options._replace(budget=budget))
        status = solution.status.item()
        if count == 0 and _SECONDS_PER_ENTRY * square_size(problem) ** 4 < _QUICK_SWEEP:
            clock.grant(_SECONDS_AFTER_COMPILING)
        if watcher is not None:
            watcher(host.settle(plan, jax.device_get(solution)))
        # Even a finished solve reports a Ctrl-C, so that the caller can stop too.
        if status >= Status.INFEASIBLE or (status != RUNNING and not clock.interrupted):
            break
        if (reason := clock.stop()) is not None:
            solution = solution._replace(status=np.int32(reason))
            break
    return model, state, host.settle(plan, jax.device_get(solution))
