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
    costs_of: Callable[[Array], Array], wanted: Array, duals: Array
) -> tuple[Array, Array]:
    """The row of each column, and the column duals. Rows go one by one, by Dijkstra's algorithm.

    ``wanted`` has each row's cheapest column under the duals. Most rows simply get it.
    """
    n, rows = len(duals), indices(len(wanted))
    points, largest = indices(n), jnp.finfo(duals.dtype).max
    owner = jnp.full(n, -1, jnp.int32).at[wanted].max(rows, mode="drop")
    waiting = owner.at[wanted].get(mode="fill", fill_value=-1) != rows

    def next_after(row: Array) -> Array:
        return first_minimum(jnp.append(~waiting | (rows <= row), False))

    def nearest(s: _Search) -> _Search:
        column = first_minimum(jnp.where(s.reached, jnp.inf, jnp.fmin(s.distance, largest)))
        return s._replace(column=column, back=column)

    def begun(at: Array, owner: Array, duals: Array) -> _Search:
        direct, zero = costs_of(at) - duals, jnp.int32(0)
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
        new_owner = jnp.where(parent < 0, s.at, pick(s.owner, jnp.maximum(parent, 0)))
        return s._replace(owner=jnp.where(points == s.back, new_owner, s.owner), back=parent)

    def shifted(s: _Search) -> Array:
        shift = s.distance - pick(s.distance, s.column)
        return s.duals + jnp.where(s.reached & jnp.isfinite(shift), shift, 0)

    def add_row(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        found = lax.while_loop(searching, extend, begun(*state))
        owner = lax.while_loop(lambda s: s.back >= 0, hand_over, found).owner
        return next_after(state[0]), owner, shifted(found)

    def one_step(s: _Search) -> _Search:
        """The three loops as one, since an accelerator's host would wait for each."""
        s = masked(lambda s: ~searching(s), hand_over, masked(searching, extend, s))
        return masked(
            lambda s: s.back < 0, lambda s: begun(next_after(s.at), s.owner, shifted(s)), s
        )

    start = next_after(jnp.int32(-1)), owner, duals
    if on_cpu():
        return lax.while_loop(lambda state: state[0] < len(rows), add_row, start)[1:]
    return in_blocks(lambda s: s.at < len(rows), one_step, begun(*start), len(rows))[1:3]


def _augmented_together(cost: Array, duals: Array) -> tuple[Array, Array]:
    """The column of each row, and the column duals. All free rows search at once, by Bellman-Ford.

    A step takes n² operations where Dijkstra's takes n, but the steps are far fewer.
    """
    n, largest = len(cost), jnp.finfo(cost.dtype).max
    points = indices(n)
    # Of rows that tie for a column, each column prefers another, so that more paths stay apart.
    turn = (points[:, None] - points[None]) % n

    def phase(state: tuple[Array, Array]) -> tuple[Array, Array]:
        held, duals = state
        reduced = cost - duals[None]
        reduced -= reduced.min(1, keepdims=True)

        def extend(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """``paths[j, i]`` is the column that row i takes on the best path to j, or -1."""
            distance, paths, steps = search
            through = jnp.fmin(jnp.where(held < 0, 0, distance[held])[:, None] + reduced, largest)
            least = through.min(0)
            parent = (jnp.where(through == least[None], turn, n).min(0) + points) % n
            before = jnp.where(held[parent, None] < 0, -1, paths[held[parent]])
            longer = jnp.where(points[None] == parent[:, None], points[:, None], before)
            shorter = least < distance
            paths = jnp.where(shorter[:, None], longer, paths)
            return jnp.minimum(least, distance), paths, jnp.where(shorter.any(), steps + 1, n)

        first = jnp.full_like(duals, jnp.inf), jnp.full((n, n), -1, jnp.int32), jnp.int32(0)
        distance, paths, _ = lax.while_loop(lambda search: search[2] < n, extend, first)
        # Of paths to free columns that share a row, the first is taken.
        free = (held[:, None] != points[None]).all(0)
        uses = free[:, None] & (paths >= 0)
        taken = free & (~uses | (uses.argmax(0)[None] == points[:, None])).all(1)
        moved = jnp.where(taken[:, None], paths, -1).max(0)
        farthest = jnp.where(taken & (distance < largest), distance, 0).max()
        return jnp.where(moved < 0, held, moved), duals + jnp.minimum(distance - farthest, 0)

    # Each phase matches at least one more row.
    return lax.while_loop(lambda s: (s[0] < 0).any(), phase, (jnp.full(n, -1, jnp.int32), duals))


def assign(cost: Array) -> Assignment:
    """Minimise ``Σ cost[i, p[i]]``, where ``inf`` and NaN forbid a pair."""
    points, cost = indices(len(cost)), jnp.where(jnp.isfinite(cost), cost, jnp.inf)
    # Any duals will do to start with. Those that take out the offsets shorten the paths.
    offsets = jnp.where(jnp.isfinite(cost), cost - cost.min(1, keepdims=True), jnp.inf).min(0)
    duals = jnp.where(jnp.isfinite(offsets), offsets, 0)
    if on_cpu():
        wanted = lax.argmin(cost - duals[None], 1, jnp.int32)
        owner, duals = _augmented(lambda row: pick(cost, row), wanted, duals)
        permutation = jnp.zeros_like(points).at[owner].set(points)
    else:
        permutation, duals = _augmented_together(cost, duals)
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

    owner, duals = _augmented(costs_of, own[rows, cost.argmin(1)], jnp.zeros(size, cost.dtype))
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
