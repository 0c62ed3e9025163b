"""The linear assignment problem, by shortest augmenting paths.

The bound needs the dual solution, forbidden pairs, and an end on NaN. The Hungarian
algorithm in optax offers none of the three.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxja.control import first_minimum, indices, pick


class Assignment(NamedTuple):
    """``permutation`` is a permutation even when the problem is not ``feasible``."""

    permutation: Array
    column_duals: Array
    feasible: Array


class _Path(NamedTuple):
    distance: Array
    parent: Array
    reached: Array
    column: Array
    steps: Array


def assign(cost: Array) -> Assignment:
    """Minimise ``Σ cost[i, p[i]]``, where ``inf`` and NaN forbid a pair."""
    n = len(cost)
    points = indices(n)
    cost = jnp.where(jnp.isfinite(cost), cost, jnp.inf)
    largest = jnp.finfo(cost.dtype).max

    def nearest(distance: Array, reached: Array) -> Array:
        return first_minimum(jnp.where(reached, jnp.inf, jnp.fmin(distance, largest)))

    def add_row(row: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        owner, duals = state

        def extend(path: _Path) -> _Path:
            reached = path.reached | (points == path.column)
            reduced = pick(cost, pick(owner, path.column)) - duals
            through = reduced + pick(path.distance, path.column) - pick(reduced, path.column)
            shorter = ~reached & (through < path.distance)
            distance = jnp.where(shorter, through, path.distance)
            parent = jnp.where(shorter, path.column, path.parent)
            return _Path(distance, parent, reached, nearest(distance, reached), path.steps + 1)

        direct, none = pick(cost, row) - duals, jnp.zeros(n, bool)
        path = lax.while_loop(
            lambda path: (pick(owner, path.column) >= 0) & (path.steps < n),
            extend,
            _Path(direct, jnp.full(n, -1, jnp.int32), none, nearest(direct, none), jnp.int32(0)),
        )
        shift = path.distance - pick(path.distance, path.column)
        duals += jnp.where(path.reached & jnp.isfinite(shift), shift, 0)

        # A parent was reached before its child, so this walk ends within n steps.
        def hand_over(walk: tuple[Array, Array]) -> tuple[Array, Array]:
            owners, column = walk
            parent = pick(path.parent, column)
            new_owner = jnp.where(parent < 0, row, pick(owner, jnp.maximum(parent, 0)))
            return jnp.where(points == column, new_owner, owners), parent

        owner, _ = lax.while_loop(lambda walk: walk[1] >= 0, hand_over, (owner, path.column))
        return owner, duals

    # Any duals will do to start with. Those that take out the offsets shorten the paths.
    offsets = jnp.where(jnp.isfinite(cost), cost - cost.min(1, keepdims=True), jnp.inf).min(0)
    start = jnp.full(n, -1, jnp.int32), jnp.where(jnp.isfinite(offsets), offsets, 0)
    owner, duals = lax.fori_loop(jnp.int32(0), jnp.int32(n), add_row, start)
    permutation = jnp.zeros(n, jnp.int32).at[owner].set(points)
    return Assignment(permutation, duals, jnp.isfinite(cost[points, permutation]).all())


def usable_pairs(allowed: Array) -> tuple[Array, Array]:
    """The allowed pairs that lie in some perfect matching, and one such matching.

    Row i can take the column of row k exactly when k can pass the exchange on and back to i.
    No pair is usable if there is no perfect matching.
    """
    matching = assign(jnp.where(allowed, jnp.float32(0), jnp.inf))
    p = matching.permutation

    def square(_: Array, reach: Array) -> Array:
        return reach.astype(jnp.float32) @ reach.astype(jnp.float32) > 0

    reach = lax.fori_loop(0, len(p).bit_length(), square, allowed[:, p])
    return allowed & jnp.zeros_like(allowed).at[:, p].set(reach.T) & matching.feasible, p
