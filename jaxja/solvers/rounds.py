"""Relaxation and search in alternating rounds. Every way to solve a problem runs these."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxja.numerics.tracing import AnyArray
from jaxja.presolve.verdict import appraise
from jaxja.problem.model import Problem
from jaxja.problem.objective import relative_gap
from jaxja.problem.statistics import Model, prepare
from jaxja.relaxation import gilmore_lawler
from jaxja.relaxation.progress import Certificate, Progress
from jaxja.relaxation.protocol import Iterate, Relaxation
from jaxja.relaxation.stopping import CLOSING, Options, first_status, lp_status
from jaxja.rounding import search
from jaxja.rounding.frank_wolfe import frank_wolfe
from jaxja.rounding.search import Population
from jaxja.runtime.control import Runner, indices, when
from jaxja.solvers import forms
from jaxja.solvers.bounds import Variant, advanced
from jaxja.status import RUNNING, Status

_SEARCHES_PER_ROUND = 8
_AMPLE_SWEEPS = 100
# A tight relaxation has a gap of about 1% after this many sweeps, which falls as their square.
_FIRST_CHECK = 9
_LEAST_SWEEPS = 3
_UNLIKELY = 1e-12


class Schedule(NamedTuple):
    """What has been done, and what the next round does.

    Attributes:
        bound: the best on the cost of any permutation.
        sweeps, searched: the sweeps and the rounds of search before this round.
        relaxing: above 0 if the relaxation takes a step. Like values mean like work.
        allowance: the most sweeps in that step.
        searches: the rounds of search to run.
        copy: the cost is only the rounding of two copies of one shape.
    """

    status: AnyArray
    bound: Array
    sweeps: Array
    searched: Array
    relaxing: AnyArray
    allowance: AnyArray
    searches: AnyArray
    copy: AnyArray


class State(NamedTuple):
    iterate: Iterate
    population: Population
    schedule: Schedule


def needs_cheap_bound(options: Options, fewer_points: bool = False) -> Any:
    """That bound takes as long as several sweeps of a short solve, which soon pass it."""
    short = (options.target_gap > 0) | fewer_points
    return options.keep_searching | ~short | (options.max_sweeps < _AMPLE_SWEEPS)


def begin(
    problem: Problem, warm: Any, options: Options, variant: Variant
) -> tuple[Model, State, Certificate]:
    """The model, the state before the first round, and the Gilmore-Lawler bound."""
    relaxation = variant.relaxation
    model = prepare(problem, variant.dtype, relaxation.lifted, variant.kernels)
    iterate = relaxation.init(model, warm)
    cheap = iterate.progress.certificate
    if relaxation.lifted and variant.cheap_bound:
        wanted = needs_cheap_bound(options, model.kept is not None)
        cheap = when(wanted, lambda _: gilmore_lawler.certify(model)[0], cheap)
    return model, first_state(model, iterate, cheap, options), cheap


def first_state(model: Model, iterate: Iterate, known: Certificate, options: Options) -> State:
    zero = jnp.int32(0)
    first = jnp.where(options.target_gap > 0, _FIRST_CHECK, options.every)
    valid = (options.tol >= 0) & (options.target_gap >= 0)
    status = jnp.where(valid, model.stats.status, Status.INVALID_INPUT).astype(jnp.int32)
    schedule = Schedule(
        status=status,
        bound=jnp.where(status == RUNNING, known.rounded, -jnp.inf),
        sweeps=zero,
        searched=zero,
        relaxing=(status == RUNNING).astype(jnp.int32),
        allowance=jnp.minimum(first, options.max_sweeps),
        searches=zero,
        copy=jnp.bool_(False),
    )
    population = search.first_population(model.square, model.stats, options.key)
    return State(iterate, population, schedule)


def with_rounding(run: Runner, model: Model, state: State, x: Array, options: Options) -> State:
    """Let the permutation that a soft matching leads to join the population."""
    arguments = state.population, state.schedule, x, state.iterate.progress, options
    return State(state.iterate, *run.brief(_round, model, *arguments))


def _round(
    model: Model,
    population: Population,
    now: Schedule,
    x: Array,
    progress: Progress,
    options: Options,
) -> tuple[Population, Schedule]:
    # The likeliest permutation. By x itself, a row whose favourite is taken would go anywhere.
    surprise = -jnp.log(jnp.fmax(x, _UNLIKELY))
    population = search.admit(population, *frank_wolfe(model.square, surprise, options.jumps))
    bound, cost = jnp.maximum(now.bound, progress.certificate.rounded), population.cost
    open_ = ~(
        relative_gap(cost, bound, model.stats.constant) <= options.target_gap.astype(cost.dtype)
    )
    # One round of search costs about as much as 100/n sweeps. The first round may be the only
    # one, so it searches. Where a gap to stop at may soon be reached, the search waits.
    n = model.square.points
    share = (progress.sweeps * n // 600) - (now.sweeps * n // 600)
    eager = options.keep_searching | (options.target_gap == 0)
    share = jnp.where(now.sweeps == 0, jnp.maximum(share, 1), share)
    share = jnp.where(eager | (progress.sweeps > 2 * _FIRST_CHECK), share, 0)
    share = jnp.where(
        options.keep_searching, share, jnp.minimum(share, options.search_rounds - now.searched)
    )
    return population, now._replace(searches=jnp.where((now.status == RUNNING) & open_, share, 0))


def step(
    run: Runner,
    relaxation: Relaxation,
    model: Model,
    state: State,
    options: Options,
    searches: bool = True,
) -> State:
    """One round. While the relaxation runs, the search takes about a sixth of the time."""

    def relax(run: Runner, state: State, model: Model, options: Options) -> State:
        sweeps = state.schedule.allowance
        iterate = advanced(run, state.iterate, model, sweeps, options.slack, relaxation)
        return with_rounding(run, model, state._replace(iterate=iterate), iterate.x, options)

    def improve(run: Runner, population: Population, model: Model, *effort: Array) -> Population:
        call = run if relaxation.form == "dense" else run.brief
        return call(forms.improve, model, population, *effort, form=relaxation.form)

    iterate, population, now = run.when(state.schedule.relaxing, relax, state, model, options)
    if searches and options.swaps is not None:
        population = run.when(now.searches, improve, population, model, now.searches, options.swaps)
    now = run.brief(decide, model, iterate.progress, population, now, options)
    return State(iterate, population, now)


def decide(
    model: Model, progress: Progress, population: Population, now: Schedule, options: Options
) -> Schedule:
    """Whether to stop, and what the next round does."""
    stats, searched = model.stats, now.searched + now.searches
    cost, error, level, provable = appraise(model, population.best)
    bound = jnp.maximum(now.bound, progress.certificate.rounded)
    gap, target = relative_gap(cost, bound, stats.constant), options.target_gap.astype(cost.dtype)
    # No bound resolves a cost that is all rounding, but those of all other pairs can lie above it.
    copy = jnp.maximum(abs(cost + stats.constant), cost - bound) < stats.noise
    kept = population.best[:, None] == indices(model.square.linear.shape[1])[None]
    unrivalled = (kept | (progress.certificate.pair_bounds > cost + error)).all()
    reach = jnp.where(stats.integral, progress.ceiling + 1, progress.ceiling)
    within_reach = reach > jnp.minimum(level, cost - target * jnp.abs(cost + stats.constant))
    tol = jnp.where(within_reach, options.tol * CLOSING, options.tol)
    relaxing = lp_status(progress, stats, options._replace(tol=tol)) == RUNNING
    status = first_status(
        (now.status != RUNNING, now.status),
        (
            copy & ~(provable & (bound >= level)),
            jnp.where(unrivalled, Status.OPTIMAL, Status.GAP_REACHED),
        ),
        (
            jnp.isfinite(cost) & (bound >= level),
            jnp.where(provable, Status.OPTIMAL, Status.STALLED),
        ),
        (((target > 0) & (gap <= target)) | options.is_enough(bound), Status.GAP_REACHED),
        (relaxing | (searched < options.search_rounds), RUNNING),
        # The optimum of the relaxation lies within the gap.
        (
            gap <= options.tol.astype(gap.dtype),
            jnp.where(provable, Status.CONVERGED, Status.STALLED),
        ),
        otherwise=lp_status(progress, stats, options),
    )
    # Look again when the gap should have closed.
    needed = progress.sweeps.astype(gap.dtype) * jnp.maximum(jnp.sqrt(gap / target) - 1, 1 / 8)
    allowance = jnp.fmin(needed + 1, options.every.astype(gap.dtype)).astype(jnp.int32)
    allowance = jnp.minimum(jnp.maximum(allowance, _LEAST_SWEEPS), options.every)
    point = 1 + 2 * progress.stages + (progress.sweeps > progress.stage_sweeps).astype(jnp.int32)
    searches = jnp.clip(options.search_rounds - searched, 0, _SEARCHES_PER_ROUND)
    return now._replace(
        status=status,
        bound=jnp.where(now.status == RUNNING, bound, now.bound),
        sweeps=progress.sweeps,
        searched=searched,
        relaxing=jnp.where(relaxing & (status == RUNNING), point, 0),
        allowance=jnp.minimum(allowance, options.max_sweeps - progress.sweeps),
        searches=jnp.where(status == RUNNING, searches, 0),
        copy=copy,
    )


def finished(
    run: Runner, relaxation: Relaxation, model: Model, state: State, options: Options
) -> State:
    return run.loop(
        lambda state: state.schedule.status == RUNNING,
        lambda state: step(run, relaxation, model, state, options),
        state,
    )


def solved(
    run: Runner, problem: Problem, start: Any, options: Options, variant: Variant
) -> tuple[Array, Schedule, Iterate, Array]:
    """All rounds in one program: the best permutation, how they ended, and the allowed pairs."""
    model, state, _ = run.setup(begin, problem, start.duals, options, variant=variant)
    if start.matching is not None:
        x = model.square.indicator(start.matching).astype(state.iterate.x.dtype)
        state = with_rounding(run, model, state, x, options)
    state = finished(run, variant.relaxation, model, state, options)
    return state.population.best, state.schedule, state.iterate, model.square.allowed
