"""The linear assignment problem, by shortest augmenting paths.

The bound needs the dual solution, forbidden pairs, and an end on NaN. The Hungarian
algorithm in optax offers none of the three.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxja.runtime.control import first_minimum, in_blocks, indices, masked, pick
from jaxja.runtime.placement import on_cpu


class Assignment(NamedTuple):
    """``permutation`` is a permutation even when the problem is not ``feasible``."""

    permutation: Array
    column_duals: Array
    feasible: Array


class _Search(NamedTuple):
    """The search from one row for a free column, and then the way back along its path.

    ``column`` is the nearest that is not yet reached, and ``back`` the next to get a new owner.
    """

    at: Array
    owner: Array
    duals: Array
    distance: Array
    parent: Array
    reached: Array
    column: Array
    back: Array
    steps: Array


def _augmented(
    costs_of: Callable[[Array], Array], rows: Array, count: Array, owner: Array, duals: Array
) -> tuple[Array, Array]:
    """The row of each column, and the column duals, once the first ``count`` rows are added."""
    n = len(owner)
    points, largest = indices(n), jnp.finfo(duals.dtype).max

    def nearest(s: _Search) -> _Search:
        column = first_minimum(jnp.where(s.reached, jnp.inf, jnp.fmin(s.distance, largest)))
        return s._replace(column=column, back=column)

    def begun(at: Array, owner: Array, duals: Array) -> _Search:
        direct, zero = costs_of(pick(rows, at)) - duals, jnp.int32(0)
        parent, reached = jnp.full(n, -1, jnp.int32), jnp.zeros(n, bool)
        return nearest(_Search(at, owner, duals, direct, parent, reached, zero, zero, zero))

    def searching(s: _Search) -> Array:
        return (s.back == s.column) & (pick(s.owner, s.column) >= 0) & (s.steps < n)

    def extend(s: _Search) -> _Search:
        reached = s.reached | (points == s.column)
        reduced = costs_of(pick(s.owner, s.column)) - s.duals
        through = reduced + pick(s.distance, s.column) - pick(reduced, s.column)
        shorter = ~reached & (through < s.distance)
        distance = jnp.where(shorter, through, s.distance)
        parent = jnp.where(shorter, s.column, s.parent)
        return nearest(
            s._replace(distance=distance, parent=parent, reached=reached, steps=s.steps + 1)
        )

    # A parent was reached before its child, so this walk ends within n steps.
    def hand_over(s: _Search) -> _Search:
        parent = pick(s.parent, s.back)
        new_owner = jnp.where(parent < 0, pick(rows, s.at), pick(s.owner, jnp.maximum(parent, 0)))
        return s._replace(owner=jnp.where(points == s.back, new_owner, s.owner), back=parent)

    def shifted(s: _Search) -> Array:
        shift = s.distance - pick(s.distance, s.column)
        return s.duals + jnp.where(s.reached & jnp.isfinite(shift), shift, 0)

    def add_row(at: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        found = lax.while_loop(searching, extend, begun(at, *state))
        return lax.while_loop(lambda s: s.back >= 0, hand_over, found).owner, shifted(found)

    def one_step(s: _Search) -> _Search:
        """The three loops as one, since an accelerator's host would wait for each."""
        s = masked(lambda s: ~searching(s), hand_over, masked(searching, extend, s))
        return masked(lambda s: s.back < 0, lambda s: begun(s.at + 1, s.owner, shifted(s)), s)

    if on_cpu():
        return lax.fori_loop(jnp.int32(0), count, add_row, (owner, duals))
    first = begun(jnp.int32(0), owner, duals)
    return in_blocks(lambda s: s.at < count, one_step, first, len(rows))[1:3]


def assign(cost: Array) -> Assignment:
    """Minimise ``Σ cost[i, p[i]]``, where ``inf`` and NaN forbid a pair."""
    n = len(cost)
    points, cost = indices(n), jnp.where(jnp.isfinite(cost), cost, jnp.inf)
    # Any duals will do to start with. Those that take out the offsets shorten the paths.
    offsets = jnp.where(jnp.isfinite(cost), cost - cost.min(1, keepdims=True), jnp.inf).min(0)
    start = jnp.full(n, -1, jnp.int32), jnp.where(jnp.isfinite(offsets), offsets, 0)
    owner, duals = _augmented(lambda row: pick(cost, row), points, jnp.int32(n), *start)
    permutation = jnp.zeros(n, jnp.int32).at[owner].set(points)
    return Assignment(permutation, duals, jnp.isfinite(cost[points, permutation]).all())


def assign_slots(cost: Array, columns: Array, count: int) -> Assignment:
    """`assign` where ``cost[i, a]`` is for ``columns[i, a]``, of ``count`` that may stay free.

    Column -1 leaves a row unmatched. No dual is above 0.
    """
    rows, size = indices(len(cost)), count + len(cost)
    usable = jnp.isfinite(cost)
    cost = jnp.where(usable, cost, jnp.inf)
    own = jnp.where(usable, jnp.where(columns < 0, count + rows[:, None], columns), size)

    def costs_of(row: Array) -> Array:
        nowhere = jnp.full(size, jnp.inf, cost.dtype)
        return nowhere.at[pick(own, row)].set(pick(cost, row), mode="drop")

    # Most rows simply get their cheapest column.
    wanted = own[rows, cost.argmin(1)]
    owner = jnp.full(size + 1, -1, jnp.int32).at[wanted].max(rows).at[size].set(-1)
    waiting = owner[wanted] != rows
    order = jnp.zeros_like(rows).at[jnp.where(waiting, waiting.cumsum() - 1, size)]
    start = owner[:size], jnp.zeros(size, cost.dtype)
    owner, duals = _augmented(
        costs_of, order.set(rows, mode="drop"), waiting.sum(dtype=jnp.int32), *start
    )
    p = jnp.zeros_like(rows).at[jnp.where(owner < 0, size, owner)].set(indices(size), mode="drop")
    feasible = (own == p[:, None]).any(1).all()
    return Assignment(jnp.where(p < count, p, -1), jnp.minimum(duals[:count], 0), feasible)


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
