"""`margins`: each point is forbidden its partner in turn, from one warm start."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxja.numerics import budget
from jaxja.problem.dense.square import to_matching
from jaxja.problem.model import Problem
from jaxja.problem.statistics import Model, with_allowed
from jaxja.relaxation.protocol import Iterate
from jaxja.relaxation.stopping import Options
from jaxja.runtime.control import Runner, indices, pick
from jaxja.runtime.placement import on_input_device
from jaxja.runtime.writing import PathLike
from jaxja.solvers import rounds
from jaxja.solvers.bounds import Variant
from jaxja.solvers.certainty.comparing import Given, effort_for, first_state, prepared, run_on
from jaxja.solvers.rounds import State
from jaxja.status import RUNNING, Status

_LEAST_SWEEPS = 2
# The solve that all points start from takes so many times the sweeps of one point's.
_ROOT = 16
# A point is done once its lower end is this share of the first upper one.
_ENOUGH = 0.9
# The slack of a large problem, which allows the cheaper forms of the pass.
_ROUGH = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Margins:
    """The result of `margins`. Both ends are ``inf`` for a point that cannot go elsewhere.

    Attributes:
        lower: (n1,), no matching that sends the point elsewhere costs less than this much more.
        upper: (n1,), how much more its row of ``permutations`` costs, rounded up.
        permutations: (n1, n1), the best such matchings that were found; or rows of -1.
    """

    lower: Array
    upper: Array
    permutations: Array


def _without(
    model: Model,
    given: Given,
    root: Iterate,
    point: Array,
    options: Options,
    variant: Variant,
) -> tuple[Model, State, Options]:
    """The solve that forbids a point its partner. Its first matching is near the given one."""
    square, relaxation = model.square, variant.relaxation
    allowed = square.allowed & ~(given.entries & (indices(len(given.p)) == point)[:, None])
    found = square._replace(allowed=allowed).assign(square.gradient(given.p))
    status = jnp.where(found.feasible & given.valid, RUNNING, Status.INFEASIBLE).astype(jnp.int32)
    stats = model.stats._replace(start=found.permutation, status=status)
    model = with_allowed(model._replace(stats=stats), allowed)
    gap, known = model.square.cost(found.permutation) - given.cost, root.progress.certificate
    bound = jnp.where(pick(allowed, point), pick(known.pair_bounds, point), jnp.inf).min()
    known = known._replace(rounded=jnp.fmax(known.rounded, bound))
    lead = jnp.maximum(abs(gap), model.stats.spread / 2**12)
    iterate = relaxation.resume(model, relaxation.duals(root), lead, 0 * lead)
    options = options._replace(cutoff=(given.cost + _ENOUGH * gap).astype(jnp.float32))
    state = rounds.first_state(model, iterate, known, options)
    relaxing = jnp.where(options.is_enough(known.rounded), 0, state.schedule.relaxing)
    return model, state._replace(schedule=state.schedule._replace(relaxing=relaxing)), options


def _one_margin(run: Runner, point: Array, shared: Any, variant: Variant) -> tuple[Array, ...]:
    model, given, root, options = shared
    model, state, options = run.brief(_without, model, given, root, point, options, variant=variant)
    state = rounds.finished(run, variant.relaxation, model, state, options)
    return run.setup(_ending, state)


def _ending(state: State) -> tuple[Array, ...]:
    none = state.schedule.status == Status.INFEASIBLE
    return state.population.best, jnp.where(none, jnp.inf, state.schedule.bound)


def _margins_of(
    problem: Problem, model: Model, given: Given, found: Array, bounds: Array
) -> Margins:
    """A matching that was found for one point serves every point that it moves."""
    costs, errors = jax.lax.map(model.square.bounded_cost, found)
    matchings = jax.vmap(functools.partial(to_matching, problem))(found)
    usable = (matchings != to_matching(problem, given.p)[None]) & (bounds < jnp.inf)[:, None]
    offers = jnp.where(usable, costs[:, None], jnp.inf)
    best, cost = offers.argmin(0), offers.min(0)

    def less_given(value: Array, error: Array, sign: int) -> Array:
        size, error = abs(value) + abs(given.cost), error + given.error
        exact = model.stats.integral & (value == jnp.round(value)) & (error == 0)
        exact &= size < budget.exact_limit(size.dtype)
        error += jnp.where(
            exact | jnp.isinf(value), 0, 2 * jnp.finfo(size.dtype).eps * (size + error)
        )
        return value - given.cost + sign * error

    real = indices(problem.n) < given.points
    lower = less_given(jnp.where(real, bounds, jnp.inf), jnp.zeros_like(bounds), -1)
    upper = less_given(cost, jnp.where(cost < jnp.inf, errors[best], 0), 1)
    return Margins(
        jnp.where(given.valid, jnp.fmax(lower, -jnp.inf), -jnp.inf),
        jnp.where(given.valid, upper, jnp.nan),
        jnp.where((given.valid & (cost < jnp.inf))[:, None], matchings[best], -1),
    )


def _margins(
    run: Runner, problem: Problem, matching: Any, options: Options, variant: Variant, each: Any
) -> Margins:
    model, given = run.setup(prepared, problem, matching, variant=variant)
    longer = options._replace(max_sweeps=_ROOT * options.max_sweeps)
    state = run.setup(first_state, model, None, longer, variant=variant)
    root = rounds.finished(run, variant.relaxation, model, state, longer).iterate
    one, points = functools.partial(_one_margin, variant=variant), np.arange(problem.n, dtype="i4")
    found = each(one, points, (model, given, root, options))
    return run.setup(_margins_of, problem, model, given, *found)


@on_input_device
def margins(
    problem: Problem,
    permutation: Any,
    *,
    max_sweeps: ArrayLike | None = None,
    cache: PathLike | None = None,
) -> Margins:
    """For each left point, how much more the best matching costs that sends it elsewhere.

    The least of these margins belongs to the second-best matching. A margin of 0 shows a symmetry,
    and one below 0 that ``permutation`` is not the best.

    Args:
        problem: any problem.
        permutation: a matching that it allows, such as that of `solve`.
        max_sweeps: the most sweeps for each point; by default fewer for larger problems. More of
            them narrow the intervals.
        cache: as in `solve`.

    >>> from jaxja import koopmans_beckmann
    >>> found = margins(koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]]), [0, 1])
    >>> found.lower.tolist(), found.upper.tolist()
    ([2.0, 2.0], [2.0, 2.0])

    Reference: Murty, "An algorithm for ranking all the assignments in order of increasing cost",
    Operations Research, 1968.
    """
    options = effort_for(problem, max_sweeps, _LEAST_SWEEPS)
    options = options._replace(slack=np.float32(1 if options.swaps else _ROUGH))
    found, n = run_on(_margins, problem, permutation, options, cache, nested=True), problem.n
    return Margins(found.lower[:n], found.upper[:n], found.permutations[:n, :n])
