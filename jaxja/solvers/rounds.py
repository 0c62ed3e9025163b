"""Relaxation and search in alternating rounds. Every way to solve a problem runs these."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.control import Runner, when
from jaxja.problem.blocks import Blocks
from jaxja.problem.checks import AnyArray
from jaxja.problem.model import Problem
from jaxja.problem.objective import relative_gap, traced_cost
from jaxja.problem.square import point_count, to_matching
from jaxja.problem.survey import Model
from jaxja.relaxation import gilmore_lawler
from jaxja.relaxation.progress import Certificate, Progress, lp_status, slack_for
from jaxja.relaxation.protocol import Iterate, Relaxation
from jaxja.rounding import search
from jaxja.rounding.frank_wolfe import MAX_STEPS, frank_wolfe
from jaxja.rounding.search import Population
from jaxja.rounding.sparse import LIKE_SIZE
from jaxja.solvers.solution import Solution, appraise
from jaxja.status import RUNNING, Status

# While a proof looks possible, the relaxation goes this much further than its tolerance.
_CLOSING = 1e-3
_SEARCHES_PER_ROUND = 4
_AMPLE_SWEEPS = 100
# A tight relaxation has a gap of about 1% after this many sweeps, which falls as their square.
_FIRST_CHECK = 10
_LEAST_BUDGET = 3


class Options(NamedTuple):
    """The settings of `solve`, as arrays.

    Attributes:
        budget: the most sweeps in a round.
        swaps: the most swaps in a walk of the search.
        jumps: the most steps of Frank-Wolfe in a rounding.
        spare: the search goes on past ``search_rounds`` for as long as the relaxation does.
    """

    tol: AnyArray
    target_gap: AnyArray
    max_sweeps: AnyArray
    search_rounds: AnyArray
    budget: AnyArray
    swaps: AnyArray
    spare: AnyArray
    jumps: Any = np.int32(MAX_STEPS)


class Schedule(NamedTuple):
    """What has been done, and what the next round does.

    Attributes:
        bound: the best on the cost of any permutation.
        sweeps, searched: the sweeps and the rounds of search before this round.
        budget, slack: for the relaxation's step, if it is ``relaxing``.
        searches: the rounds of search to run.
    """

    status: AnyArray
    bound: Array
    sweeps: Array
    searched: Array
    relaxing: AnyArray
    budget: AnyArray
    slack: Array
    searches: AnyArray


class State(NamedTuple):
    iterate: Iterate
    population: Population
    schedule: Schedule


def begin(
    model: Model, key: Array, warm: Any, options: Options, relaxation: Relaxation
) -> tuple[State, Certificate]:
    """The state before the first round, and the Gilmore-Lawler bound that it starts from."""
    iterate, zero = relaxation.start(model, warm), jnp.int32(0)
    cheap = iterate.progress.certificate
    if relaxation.lifted:
        # That bound takes as long as several sweeps of a short solve, which soon pass it.
        short = (options.target_gap > 0) | (model.kept is not None)
        wanted = options.spare | ~short | (options.max_sweeps < _AMPLE_SWEEPS)
        cheap = when(wanted, lambda _: gilmore_lawler.certify(model)[0], cheap)
    first = jnp.where(options.target_gap > 0, _FIRST_CHECK, options.budget)
    valid = (options.tol >= 0) & (options.target_gap >= 0)
    status = jnp.where(valid, model.facts.status, Status.INVALID_INPUT).astype(jnp.int32)
    schedule = Schedule(
        status=status,
        bound=jnp.where(status == RUNNING, cheap.rounded, -jnp.inf),
        sweeps=zero,
        searched=zero,
        relaxing=status == RUNNING,
        budget=jnp.minimum(first, options.max_sweeps),
        slack=slack_for(options.tol, options.target_gap),
        searches=zero,
    )
    return State(iterate, search.first_population(model.square, model.facts, key), schedule), cheap


def with_rounding(run: Runner, model: Model, state: State, x: Array, options: Options) -> State:
    """Let the permutation that a soft matching leads to join the population."""
    arguments = state.population, state.schedule, x, state.iterate.progress, options
    return State(state.iterate, *run.cold(_round, model, *arguments))


def _round(
    model: Model,
    population: Population,
    now: Schedule,
    x: Array,
    progress: Progress,
    options: Options,
) -> tuple[Population, Schedule]:
    population = search.admit(
        population, *frank_wolfe(model.square, -jnp.nan_to_num(x), options.jumps)
    )
    bound, cost = jnp.maximum(now.bound, progress.certificate.rounded), population.cost
    open_ = ~(
        relative_gap(cost, bound, model.facts.constant) <= options.target_gap.astype(cost.dtype)
    )
    # One round of search costs about as much as 100/n sweeps. The first round may be the only
    # one, so it searches unless there is a gap to stop at and no time limit.
    n = LIKE_SIZE if isinstance(model.square, Blocks) else point_count(model.square)
    share = (progress.sweeps * n // 600) - (now.sweeps * n // 600)
    eager = options.spare | (options.target_gap == 0)
    share = jnp.where(now.sweeps == 0, jnp.where(eager, jnp.maximum(share, 1), 0), share)
    share = jnp.where(
        options.spare, share, jnp.minimum(share, options.search_rounds - now.searched)
    )
    return population, now._replace(searches=jnp.where((now.status == RUNNING) & open_, share, 0))


def step(
    run: Runner, relaxation: Relaxation, model: Model, state: State, options: Options
) -> State:
    """One round. While the relaxation runs, the search takes about a sixth of the time."""
    iterate, population, schedule = relax(run, relaxation, model, state, options)
    population = improve(run, model, population, schedule.searches, options)
    schedule = run.cold(decide, model, iterate.progress, population, schedule, options)
    return State(iterate, population, schedule)


def relax(
    run: Runner, relaxation: Relaxation, model: Model, state: State, options: Options
) -> State:
    def advance(state: State) -> State:
        now = state.schedule
        iterate = relaxation.step(run, model, state.iterate, now.budget, now.slack)
        return with_rounding(run, model, state._replace(iterate=iterate), iterate.x, options)

    return run.when(state.schedule.relaxing, advance, state)


def improve(
    run: Runner, model: Model, population: Population, count: Array, options: Options
) -> Population:
    return run.repeat(
        count, lambda now: search.search_round(run, model, now, options.swaps), population
    )


def decide(
    model: Model, progress: Progress, population: Population, now: Schedule, options: Options
) -> Schedule:
    """Whether to stop, and what the next round does."""
    facts, searched = model.facts, now.searched + now.searches
    cost, _, level, provable = appraise(model, population.best)
    bound = jnp.maximum(now.bound, progress.certificate.rounded)
    gap, target = relative_gap(cost, bound, facts.constant), options.target_gap.astype(cost.dtype)
    reach = jnp.where(facts.integral, progress.ceiling + 1, progress.ceiling)
    within_reach = reach > jnp.minimum(level, cost - target * jnp.abs(cost + facts.constant))
    tol = jnp.where(within_reach, options.tol * _CLOSING, options.tol)
    relaxing = lp_status(progress, facts, tol, options.max_sweeps) == RUNNING
    status = jnp.select(
        [
            now.status != RUNNING,
            jnp.isfinite(cost) & (bound >= level),
            (target > 0) & (gap <= target),
            relaxing | (searched < options.search_rounds),
            # The optimum of the relaxation lies within the gap.
            gap <= options.tol.astype(gap.dtype),
        ],
        [
            now.status,
            jnp.where(provable, Status.OPTIMAL, Status.STALLED),
            Status.GAP_REACHED,
            RUNNING,
            jnp.where(provable, Status.CONVERGED, Status.STALLED),
        ],
        lp_status(progress, facts, options.tol, options.max_sweeps),
    ).astype(jnp.int32)
    # Look again when the gap should have closed.
    needed = progress.sweeps.astype(gap.dtype) * jnp.maximum(jnp.sqrt(gap / target) - 1, 1 / 8)
    budget = jnp.fmin(needed + 1, options.budget.astype(gap.dtype)).astype(jnp.int32)
    budget = jnp.minimum(jnp.maximum(budget, _LEAST_BUDGET), options.budget)
    searches = jnp.clip(options.search_rounds - searched, 0, _SEARCHES_PER_ROUND)
    return now._replace(
        status=status,
        bound=jnp.where(now.status == RUNNING, bound, now.bound),
        sweeps=progress.sweeps,
        searched=searched,
        relaxing=relaxing & (status == RUNNING),
        budget=jnp.minimum(budget, options.max_sweeps - progress.sweeps),
        searches=jnp.where(status == RUNNING, searches, 0),
    )


def solution(problem: Problem, state: State) -> Solution:
    """The best answer so far, in the problem's numbering and precision."""
    now = state.schedule
    failed, infeasible = now.status >= Status.INFEASIBLE, now.status == Status.INFEASIBLE
    permutation = jnp.where(failed, -1, to_matching(problem, state.population.best))
    failure = jnp.where(infeasible, jnp.inf, jnp.nan)
    cost = jnp.where(failed, failure, traced_cost(problem, permutation))
    bound = jnp.where(infeasible, jnp.inf, jnp.where(cost < now.bound, cost, now.bound))
    optimal, gap = now.status == Status.OPTIMAL, relative_gap(cost, bound)
    return Solution(permutation, cost, bound, gap, optimal, now.status, now.sweeps, jnp.int32(1))
