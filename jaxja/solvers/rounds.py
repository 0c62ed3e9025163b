"""Relaxation and search in alternating rounds. Every way to solve a problem runs these."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxja.control import indices, when
from jaxja.problem.checks import AnyArray
from jaxja.problem.model import Problem, true_sizes
from jaxja.problem.objective import traced_cost
from jaxja.problem.square import to_matching
from jaxja.relaxation import annealing
from jaxja.relaxation.annealing import Model, Relaxation
from jaxja.relaxation.progress import lp_status
from jaxja.rounding import search
from jaxja.rounding.frank_wolfe import frank_wolfe
from jaxja.solvers import lp
from jaxja.solvers.solution import Solution, appraise, relative_gap
from jaxja.status import RUNNING, Status

# While a proof looks possible, the relaxation goes this much further than its tolerance.
_CLOSING = 1e-3
_SEARCHES_PER_ROUND = 4


class Options(NamedTuple):
    """The settings of `solve`, as arrays. ``budget`` is the most sweeps in a round."""

    tol: AnyArray
    target_gap: AnyArray
    max_sweeps: AnyArray
    search_rounds: AnyArray
    budget: AnyArray


class Start(NamedTuple):
    """The random key's data, and any warm start."""

    key: Array
    duals: lp.Warm | None = None
    matching: Array | None = None


class State(NamedTuple):
    """``searched`` counts rounds of search, and ``relaxing`` says what comes next."""

    relaxation: Relaxation
    population: search.Population
    searched: Array
    relaxing: Array
    status: Array


def begin(problem: Problem, model: Model, start: Start, options: Options) -> State:
    """The state before the first round."""
    square, facts, _ = model
    population = search.first_population(square, facts, start.key)
    if start.matching is not None:
        columns = indices(len(square.linear))[None, :]
        wanted = jnp.where(
            start.matching[:, None] < 0,
            columns >= true_sizes(problem)[1],
            columns == start.matching[:, None],
        )
        preference = (
            jnp.zeros_like(square.linear).at[: problem.n].set(-wanted.astype(square.linear.dtype))
        )
        population = search.admit(population, *frank_wolfe(square, preference))
    valid = (options.tol >= 0) & (options.target_gap >= 0)
    status = jnp.where(valid, facts.status, Status.INVALID_INPUT).astype(jnp.int32)
    return State(lp.start(model, start.duals), population, jnp.int32(0), status == RUNNING, status)


def step(model: Model, state: State, options: Options) -> State:
    """One round. While the relaxation runs, the search takes about a sixth of the time."""
    square, facts, costs = model
    n, before = len(square.linear), state.relaxation.progress.sweeps
    running = state.status == RUNNING

    def relax(pair: tuple[Relaxation, search.Population]) -> tuple[Relaxation, search.Population]:
        budget = jnp.minimum(options.budget, options.max_sweeps - before)
        haste = annealing.haste_for(options.tol, options.target_gap)
        relaxation = annealing.advance(model, pair[0], budget, haste)
        nearest = -jnp.nan_to_num(annealing.matching(model, relaxation.run))
        return relaxation, search.admit(pair[1], *frank_wolfe(square, nearest))

    relaxation, population = when(
        running & state.relaxing, relax, (state.relaxation, state.population)
    )
    # One round of search costs about as much as 100/n sweeps. A time limit may leave only the
    # first round, so that one always searches.
    share = (relaxation.progress.sweeps * n // 600) - (before * n // 600)
    share = jnp.where(before == 0, jnp.maximum(share, 1), share)
    count = jnp.where(state.relaxing, share, _SEARCHES_PER_ROUND)
    count = jnp.where(running, jnp.minimum(count, options.search_rounds - state.searched), 0)
    population = lax.fori_loop(
        jnp.int32(0),
        count,
        lambda _, members: search.search_round(square, facts, members, costs.linear.dtype),
        population,
    )
    searched = state.searched + count
    relaxing, status = _decide(model, relaxation, population, searched, options)
    return State(
        relaxation, population, searched, relaxing, jnp.where(running, status, state.status)
    )


def _decide(
    model: Model,
    relaxation: Relaxation,
    population: search.Population,
    searched: Array,
    options: Options,
) -> tuple[Array, Array]:
    """Whether the relaxation should go on, and the status."""
    facts, progress = model.facts, relaxation.progress
    cost, _, level, provable = appraise(model, population.best)
    bound, whole_cost = progress.certificate.rounded, cost + facts.constant
    gap = jnp.where(cost == bound, 0, (cost - bound) / jnp.abs(whole_cost))
    target = options.target_gap.astype(cost.dtype)
    reach = jnp.where(facts.integral, progress.ceiling + 1, progress.ceiling)
    within_reach = reach > jnp.minimum(level, cost - target * jnp.abs(whole_cost))
    tol = jnp.where(within_reach, options.tol * _CLOSING, options.tol)
    relaxing = lp_status(progress, facts, tol, options.max_sweeps) == RUNNING
    proven, converged = (
        jnp.where(provable, s, Status.STALLED) for s in (Status.OPTIMAL, Status.CONVERGED)
    )
    status = jnp.select(
        [
            jnp.isfinite(cost) & (bound >= level),
            (target > 0) & (gap <= target),
            relaxing | (searched < options.search_rounds),
            # The optimum of the relaxation lies within the gap.
            gap <= options.tol.astype(gap.dtype),
        ],
        [proven, Status.GAP_REACHED, RUNNING, converged],
        lp_status(progress, facts, options.tol, options.max_sweeps),
    )
    return relaxing, status.astype(jnp.int32)


def solution(problem: Problem, state: State, bound: Array | None = None) -> Solution:
    """The best answer so far, in the user's numbering."""
    progress, status = state.relaxation.progress, state.status
    failed, infeasible = status >= Status.INFEASIBLE, status == Status.INFEASIBLE
    permutation = jnp.where(failed, -1, to_matching(problem, state.population.best))
    cost = jnp.where(
        failed, jnp.where(infeasible, jnp.inf, jnp.nan), traced_cost(problem, permutation)
    )
    bound = progress.certificate.rounded if bound is None else bound
    bound = jnp.where(infeasible, jnp.inf, jnp.where(cost < bound, cost, bound))
    optimal = status == Status.OPTIMAL
    return Solution(
        permutation,
        cost,
        bound,
        relative_gap(cost, bound),
        optimal,
        status,
        progress.sweeps,
        jnp.int32(1),
    )
