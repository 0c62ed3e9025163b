"""The root of a solve on the host, which runs its rounds, watches them and keeps the time.

A `Root` never changes: each step takes one, and returns the next.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxja.numerics import budget
from jaxja.presolve.presolved import Presolved, presolve
from jaxja.presolve.verdict import Answer, Solution, appraise
from jaxja.problem.checks import MAX_SIZE
from jaxja.problem.model import Problem, square_size
from jaxja.problem.statistics import Model, with_allowed
from jaxja.relaxation import choice
from jaxja.relaxation.gilmore_lawler import GilmoreLawler
from jaxja.relaxation.progress import Certificate
from jaxja.relaxation.protocol import Relaxation
from jaxja.relaxation.stopping import SWEEPS_PER_CHECK, Options
from jaxja.runtime.clock import Clock
from jaxja.runtime.jobs import Cluster
from jaxja.runtime.programs import Programs
from jaxja.solvers import forms, rounds
from jaxja.solvers.bounds import Variant, first_iterate
from jaxja.solvers.lp import reduced_warm
from jaxja.solvers.pace import Pace
from jaxja.solvers.policy import Policy, Start
from jaxja.solvers.rounds import State
from jaxja.solvers.searcher import Searcher
from jaxja.status import RUNNING, Status

Watcher = Callable[[Solution, int, float, int | None], None]
"""Gets the best so far, the open nodes, an estimate of those left or NaN, and any workers."""

# With fewer sweeps than this, a relaxation seldom beats the Gilmore-Lawler bound.
_USEFUL_SWEEPS = 40
# An expensive relaxation passes a cheap one's bound within this many.
_USEFUL_EXPENSIVE_SWEEPS = 12
# Compiling alone can use up a short time limit, so where sweeps are quick some always follow.
_QUICK_SWEEP = 0.1
_SECONDS_AFTER_COMPILING = 2.0
_FEW_SIZES = 24, 48


class Job(NamedTuple):
    """What stays the same through all steps of a solve."""

    policy: Policy
    clock: Clock
    searcher: Searcher
    watcher: Watcher | None = None
    cluster: Cluster | None = None

    def has_time_for(self, relaxation: Relaxation, n: int, extra: float = 0.0) -> bool:
        sweeps = _USEFUL_EXPENSIVE_SWEEPS if relaxation.expensive else _USEFUL_SWEEPS
        return self.clock.remaining - extra >= sweeps * relaxation.seconds(n)


@dataclasses.dataclass(frozen=True)
class Root:
    """A solve under way, within ``presolved.precision.enabled()``.

    Attributes:
        model: the reduced problem, padded.
        relaxed: that problem without the pairs that were ruled out before this relaxation began.
        known: the best certificate from before this relaxation.
        source: the name of the relaxation that gave the bound.
        hurried: there is no time for the relaxation that was asked for.
        grace: the seconds to leave after the next round, if compiling uses the time limit up.
        other_sweeps: the work that the present iterate does not count.
        saved: a checkpoint whose nodes are yet to be taken up.
        last_node: the count of nodes at which to stop.
        final: the answer of a tree.
    """

    job: Job
    presolved: Presolved
    run: Programs
    relaxation: Relaxation
    model: Model
    relaxed: Model
    options: Options
    state: State
    known: Certificate
    source: str
    hurried: bool
    grace: float
    status: int = RUNNING
    other_sweeps: int = 0
    dives: int = 0
    nodes: int = 1
    saved: Any = None
    last_node: float = math.inf
    final: Answer | None = None

    def but(self, **changes: Any) -> "Root":
        return dataclasses.replace(self, **changes)

    @property
    def n(self) -> int:
        return self.presolved.n

    @property
    def is_open(self) -> bool:
        """Whether the rounds have ended with a gap that more work could narrow."""
        return self.final is None and Status(self.status)._leaves_gap

    @property
    def cost(self) -> Any:
        return np.asarray(self.state.population.costs).min()

    @property
    def best(self) -> np.ndarray:
        members, costs, _ = self.state.population
        return np.asarray(members)[np.asarray(costs).argmin()]

    @property
    def certificate(self) -> Certificate:
        found = jax.device_get((self.known, self.state.iterate.progress.certificate))
        return jax.tree.map(np.maximum, *found)

    @property
    def answer(self) -> Answer:
        now, count = self.state.schedule, np.int64 if self.job.policy.branch else np.int32
        closed, work = int(now.status) == Status.OPTIMAL, int(now.sweeps) + self.other_sweeps
        counts = count(work), count(self.nodes)
        return Answer(self.best, now.bound, self.status, closed, *counts, bool(now.copy))

    @property
    def solution(self) -> Solution:
        return self.presolved.postsolve(self.final or self.answer)

    def candidates(self) -> np.ndarray:
        """The allowed pairs that a best permutation can still use."""
        cost, error, *_ = jax.device_get(self.run.setup(appraise, self.model, self.best))
        too_dear = self.certificate.pair_bounds > np.nextafter(cost + error, np.inf)
        return np.asarray(self.model.square.allowed) & ~too_dear

    def scheduled(self, **changes: Any) -> "Root":
        now = self.state.schedule._replace(**changes)
        return self.but(state=self.state._replace(schedule=now))

    def reopened(self, **changes: Any) -> "Root":
        """The next round decides again whether to stop."""
        return self.scheduled(status=np.int32(RUNNING), **changes).but(status=RUNNING)

    def limited(self, sweeps: int) -> "Root":
        """Before a relaxation's first round."""
        root = self.but(options=self.options._replace(max_sweeps=np.int32(sweeps)))
        return root.reopened(allowance=np.int32(min(SWEEPS_PER_CHECK, sweeps)))

    def rounded(self, x: Any) -> "Root":
        """With the permutation that a soft matching leads to in the population."""
        x = np.asarray(x, self.state.iterate.x.dtype)
        return self.but(
            state=rounds.with_rounding(self.run, self.model, self.state, x, self.options)
        )

    def offered(self, p: np.ndarray, bound: float = -math.inf) -> "Root":
        """With a matching of the first points, and a bound, that were found elsewhere."""
        now = np.asarray(self.state.schedule.bound)
        bound = np.maximum(now, budget.rounded_down(bound, now.dtype))
        return self.rounded(self.model.square.indicator(p)).scheduled(bound=bound)

    def search_beside(self) -> None:
        """With time to spare, keep a core searching until the solve ends."""
        if self.options.keep_searching:
            size = self.presolved.last.problem._extent.search
            improve = functools.partial(
                self.run, forms.improve, self.model, form=self.relaxation.form
            )
            self.job.searcher.start(improve, self.state.population, size)


def presolved_for(
    problem: Problem, policy: Policy, relaxation: Relaxation, duals: Any = None
) -> Presolved:
    """`presolve`, with a short search to find the matching that caps penalties."""

    def probe(rough: Presolved) -> Solution:
        search = Policy(search_rounds=8 * (rough.n <= 64), cache=policy.cache)
        job = Job(search, Clock(math.inf, math.inf), Searcher())
        with rough.precision.enabled():
            return advance(begin(job, rough, GilmoreLawler(), Start())).solution

    return presolve(
        problem,
        relaxation.form,
        policy.sweep_dtype,
        float64_at=float(policy.tol) if policy.float64 else None,
        probe=probe,
        # The potentials of a warm start are about all of the points.
        shrink=duals is None or square_size(problem) > MAX_SIZE,
    )


def _shared_size(presolved: Presolved, policy: Policy) -> int:
    """The size whose programs to use."""
    n, given = presolved.n, square_size(presolved.last.given)
    # A cutoff ends most solves so soon that compiling for each size would take the longest.
    if policy.cutoff < math.inf and not presolved.last.problem._tabular:
        return next((size for size in _FEW_SIZES if size >= n), n)
    # Fixed pairs that shrink a problem by little leave it the programs that it had.
    return given if given <= 32 or n > 0.7 * given else n


def begin(job: Job, presolved: Presolved, wanted: Relaxation, start: Start) -> Root:
    """The root before its first round. Its programs start to compile, side by side."""
    reduced, n = presolved.last.problem, presolved.n
    wanted = wanted.for_problem(reduced)
    quick = wanted.seconds(n) < _QUICK_SWEEP
    hurried = wanted.lifted and not (quick or job.has_time_for(wanted, n))
    # An expensive relaxation is fitted to the allowed pairs, which only `prepare` finds.
    first = choice.chosen("auto", reduced) if wanted.expensive else wanted
    first = GilmoreLawler() if hurried else first
    problem = presolved.cast(reduced._padded(_shared_size(presolved, job.policy)))
    run = Programs(job.policy.cache).for_size(problem._extent.kernels)
    duals = reduced_warm(presolved, start.duals, square_size(problem)) if first.lifted else None
    cutoff = presolved.reduced_cutoff(job.policy.cutoff)
    options = jax.device_put(job.policy.options(reduced)._replace(cutoff=cutoff))
    arguments = rounds.begin, problem, duals, options
    variant = Variant(first, presolved.precision.sweeps, run.kernels)
    if not (wanted.expensive or run.has_setup(*arguments, variant=variant)):
        model, state, _ = (ahead := run.but(compile_only=True)).setup(*arguments, variant=variant)
        # Most other solves end without a search.
        searches = first.lifted and not job.policy.target_gap
        rounds.step(ahead, first, model, state, options, searches)
    model, state, known = run.setup(*arguments, variant=variant)
    timing = hurried, quick * _SECONDS_AFTER_COMPILING
    root = Root(
        job, presolved, run, first, model, model, options, state, known, first.name, *timing
    )
    if start.matching is not None:
        root = root.offered(presolved.reduced_matching(start.matching))
    if wanted.expensive and not hurried and state.schedule.relaxing:
        return switched(root, wanted).but(source=wanted.name)
    return root


def switched(root: Root, relaxation: Relaxation) -> Root:
    """Go on with another relaxation, on the `Root.candidates`."""
    allowed, done = root.candidates(), int(root.state.schedule.sweeps)
    relaxed, relaxation = with_allowed(root.model, allowed), relaxation.for_mask(allowed[: root.n])
    iterate = root.run.setup(first_iterate, relaxed, None, relaxation=relaxation)
    left = int(root.options.max_sweeps) - done
    root = root.but(
        known=root.certificate,
        relaxation=relaxation,
        relaxed=relaxed,
        state=root.state._replace(iterate=iterate),
        other_sweeps=root.other_sweeps + done,
    ).scheduled(sweeps=np.int32(0), relaxing=np.int32(1))
    root = root.limited(max(left, 1))
    rounds.step(root.run.but(compile_only=True), relaxation, relaxed, root.state, root.options)
    root.search_beside()
    return root


def advance(root: Root) -> Root:
    """Run rounds until the end or until the clock says stop. The first one always runs."""
    (_, clock, searcher, watcher, _), before = root.job, float(root.state.schedule.bound)
    pace = Pace(clock, root.relaxation.seconds(root.n), root.presolved.last.problem._extent.search)
    for count in itertools.count():
        if (p := searcher.news()) is not None:
            root = root.offered(p).reopened(searches=root.state.schedule.searches)
        state, limits = pace.limited(root.state, root.options, first=count == 0)
        state = rounds.step(root.run, root.relaxation, root.relaxed, state, limits)
        status = int(state.schedule.status)
        if root.grace:
            clock.grant(root.grace)
        root = root.but(state=state, status=status, grace=0.0)
        if watcher is not None:
            watcher(root.solution, 1, math.nan, None)
        # Even a finished solve reports a Ctrl-C, so that the caller can stop too.
        if status >= Status.INFEASIBLE or (status != RUNNING and not clock.interrupted):
            break
        if (reason := clock.stop() or pace.spent) is not None:
            status = reason
            break
    if root.hurried and status in (Status.CONVERGED, Status.STALLED):
        status = Status.TIME_LIMIT
    raised = float(root.state.schedule.bound) > before
    return root.but(status=status, source=root.relaxation.name if raised else root.source)
