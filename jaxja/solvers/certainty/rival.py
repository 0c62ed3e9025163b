"""`rival`: solve again with a charge on every pair that is near the given ones.

For any charge λ ≥ 0, no matching that keeps at most m points near is under that bound less λ m.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxja.numerics import budget
from jaxja.numerics.tracing import traced
from jaxja.problem import checks
from jaxja.problem.dense.square import to_matching
from jaxja.problem.model import Problem
from jaxja.problem.objective import objective, traced_cost
from jaxja.problem.statistics import Model, model_of
from jaxja.relaxation.stopping import Options
from jaxja.runtime.control import Runner, choose
from jaxja.runtime.placement import on_input_device
from jaxja.runtime.writing import PathLike
from jaxja.solvers import rounds
from jaxja.solvers.bounds import Variant
from jaxja.solvers.certainty.comparing import Given, effort_for, first_state, prepared, run_on
from jaxja.solvers.rounds import State

_LEAST_SWEEPS = 12
# A matching that keeps every point near is first charged this share of its cost, held within these
# shares of the spread of the costs.
_CHARGE, _CHARGES = 0.4, (0.01, 0.4)
_TURNS = 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rival:
    """The result of `rival`.

    Attributes:
        permutation: the best far matching that was found, or all -1.
        cost: that of ``permutation``, or ``inf``.
        lower_bound: no far matching costs less.
    """

    permutation: Array
    cost: Array
    lower_bound: Array


class _Far(NamedTuple):
    """The search for a matching that keeps at most ``most`` of the ``near`` entries."""

    near: Array
    most: Array
    turn: Array
    charge: Array
    best: Array
    cost: Array
    bound: Array


def _first_far(model: Model, given: Given, near: Any, share: Array) -> _Far:
    entries = given.entries if near is None else model.square.placed(near)
    count, (low, high) = jnp.asarray(given.points, given.cost.dtype), _CHARGES
    charge = jnp.clip(
        _CHARGE * abs(given.cost), low * model.stats.spread, high * model.stats.spread
    )
    # A share such as 0.7 of ten points means seven, however it was rounded.
    most, nothing = (
        jnp.floor(share.astype(count.dtype) * count * (1 + 1e-6)),
        given.cost * 0 + jnp.inf,
    )
    far = _Far(entries, most, jnp.int32(0), charge / count, given.p, nothing, -nothing)
    return _offered(model, far, given.p)


def _kept(model: Model, far: _Far, p: Array) -> Array:
    return (model.square.chosen(p) & far.near).sum(dtype=far.most.dtype)


def _offered(model: Model, far: _Far, p: Array) -> _Far:
    cost = jnp.where(_kept(model, far, p) <= far.most, model.square.cost(p), jnp.inf)
    return choose(cost < far.cost, far._replace(best=p, cost=cost), far)


def _charged(model: Model, far: _Far, options: Options, variant: Variant) -> tuple[Model, State]:
    square, no = model.square, jnp.bool_(False)
    charged = far.near & square.allowed
    linear = jnp.where(charged, square.linear + far.charge, square.linear)
    error = jnp.where(charged, jnp.finfo(linear.dtype).eps * abs(linear), 0)
    square = square._replace(
        linear=linear,
        linear_error=square.linear_error + error,
        accuracy=square.accuracy._replace(exact_below=0 * square.accuracy.exact_below),
    )
    stats = model.stats._replace(whole=no, integral=no)
    model = model_of(square, stats, variant.dtype)._replace(kept=model.kept, kernels=model.kernels)
    return model, first_state(model, None, options, variant)


def _judged(model: Model, given: Given, far: _Far, state: State) -> _Far:
    """Take in a solve. The best charge is that at which the given matching and its rival tie."""
    bound, paid, p = state.schedule.bound, far.charge * far.most, state.population.best
    bound = budget.lowered(bound - paid * (1 + 2 * jnp.finfo(paid.dtype).eps))
    far = _offered(model, far._replace(bound=jnp.fmax(far.bound, bound)), p)
    tie = (far.cost - given.cost) / (_kept(model, far, given.p) - _kept(model, far, far.best))
    charge = jnp.where(tie > 0, tie, far.charge / 4)
    charge = jnp.where(_kept(model, far, p) > far.most, 2 * far.charge, charge)
    return far._replace(
        turn=far.turn + 1, charge=jnp.where(jnp.isfinite(charge), charge, far.charge)
    )


def _rival_of(problem: Problem, model: Model, given: Given, far: _Far, x: Array) -> Rival:
    """If every solve kept too many points near, the last soft matching is rounded without them."""
    surprise = -jnp.log(jnp.fmax(x, 1e-12)).astype(far.cost.dtype) + 1e3 * far.near
    far = _offered(model, far, model.square.assign(surprise).permutation)
    found = given.valid & (far.cost < jnp.inf)
    p = jnp.where(found, to_matching(problem, far.best), -1)
    cost = jnp.where(found, traced_cost(problem, p), jnp.where(given.valid, jnp.inf, jnp.nan))
    return Rival(p, cost, jnp.where(given.valid, jnp.minimum(far.bound, cost), -jnp.inf))


def _rival(
    run: Runner,
    problem: Problem,
    matching: Any,
    options: Options,
    near: Any,
    share: Array,
    variant: Variant,
    each: Any,
) -> Rival:
    model, given = run.setup(prepared, problem, matching, variant=variant)

    def take(turn: tuple[_Far, Array]) -> tuple[_Far, Array]:
        charged, state = run.setup(_charged, model, turn[0], options, variant=variant)
        state = rounds.finished(run, variant.relaxation, charged, state, options)
        return run.setup(_judged, model, given, turn[0], state), state.iterate.x

    first = run.setup(_first_far, model, given, near, share), model.fast.linear
    far, x = run.loop(lambda turn: turn[0].turn < _TURNS, take, first)
    return run.setup(_rival_of, problem, model, given, far, x)


@on_input_device
def rival(
    problem: Problem,
    permutation: Any,
    near: Any = None,
    share: ArrayLike = 0.5,
    *,
    max_sweeps: ArrayLike | None = None,
    cache: PathLike | None = None,
) -> Rival:
    """Bound every matching that is far from a given one, and find the best of them.

    A matching is far if it keeps at most ``share`` of the left points near their partners.

    Args:
        problem: any problem.
        permutation: a matching that it allows, such as that of `solve`.
        near: (n1, n2), true where j is close to the partner of i. By default only the partner is,
            and an unmatched point is near while it stays so.
        share: from 0 to 1.
        max_sweeps: the most sweeps in each of its two solves; by default fewer for larger problems.
        cache: as in `solve`.

    >>> from jaxja import koopmans_beckmann
    >>> found = rival(koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]]), [0, 1])
    >>> found.permutation.tolist(), float(found.cost), bool(found.lower_bound > 11)
    ([1, 0], 13.0, True)

    Reference: Geoffrion, "Lagrangean relaxation for integer programming", 1974.
    """
    options = effort_for(problem, max_sweeps, _LEAST_SWEEPS, target_gap=0.01)
    if near is not None:
        checks.check_shape("near", near := checks.as_array("near", near), problem.shape)
        near = near != 0
    checks.check_shape("share", share := checks.as_numbers("share", share), ())
    if not (traced(share) or 0 <= float(share) <= 1):
        raise ValueError(f"share must be from 0 to 1, not {share}")
    found = run_on(_rival, problem, permutation, options, cache, near, share.astype(np.float32))
    p, cost = found.permutation[: problem.n], found.cost
    if not traced(found) and np.isfinite(cost):
        cost = objective(problem, p)
    return Rival(p, cost, jnp.minimum(found.lower_bound, cost))
