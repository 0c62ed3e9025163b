"""Tabu search over swaps, with O(n²) work a step.

Every table has the columns of the current permutation, so that ``[i, t]`` is about giving row
i the column that row t holds. A swap then exchanges two columns, and nothing is gathered.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxja.control import first_minimum, indices, pick
from jaxja.problem.pairs import Pairs, entries
from jaxja.problem.square import Square, point_count
from jaxja.rounding.frank_wolfe import gradient, plane


class _Walk(NamedTuple):
    """``cost`` and ``lowest`` are measured from the start of the walk."""

    p: Array
    gain: Array  # the gradient of the cost
    mutual: Array  # the second-order term of each swap
    free_at: Array  # the step from which a row may have a column back
    cost: Array
    best: Array
    lowest: Array


def _mutual(pairs: Pairs, r: Array, p_r: Array, t: Array, p_t: Array) -> Array:
    return entries(pairs, r, p_t, t, p_r) + entries(pairs, r, p_r, t, p_t)


def tabu_search(square: Square, start: Array, tenures: Array, steps: Array) -> Array:
    """The best permutation on a walk of ``steps`` swaps.

    Args:
        square: the problem. Its mask is not read: forbidden pairs need a penalty in ``linear``.
        start: where the walk begins.
        tenures: (2, m), for how many steps each of the two rows of a swap may not go back.
        steps: the length of the walk.
    """
    n, pairs = len(start), square.pairs
    points = indices(n)
    i, t = points[:, None], points[None, :]
    # Swaps among dummies change nothing, and would keep the walk from ever climbing.
    useful = (i != t) & ~(square.dummies[0][:, None] & square.dummies[0][None, :])
    useful &= (i < point_count(square)) & (t < point_count(square))

    def move(step: Array, walk: _Walk) -> _Walk:
        half = walk.gain - jnp.diagonal(walk.gain)[:, None]
        delta = half + half.T + walk.mutual
        free = walk.free_at <= step
        # A swap is tabu if both rows would get a recent column back, unless it sets a record.
        permitted = useful & (free | free.T | (walk.cost + delta < walk.lowest))
        idle = square.dummies[1][walk.p]
        choice = jnp.where(permitted & ~(idle[:, None] & idle[None, :]), delta, jnp.inf)
        r = first_minimum(choice.min(0))
        s = first_minimum(pick(choice, r))
        old_r, old_s, p = pick(walk.p, r), pick(walk.p, s), swapped(walk.p, r, s)

        def exchange(table: Array) -> Array:
            at_r, at_s = pick(table, r, axis=1)[:, None], pick(table, s, axis=1)[:, None]
            return jnp.where(t == r, at_s, jnp.where(t == s, at_r, table))

        gain = exchange(walk.gain) + (
            (plane(pairs, r, old_s, p) - plane(pairs, r, old_r, p))
            + (plane(pairs, s, old_r, p) - plane(pairs, s, old_s, p))
        )
        mutual, free_at = walk.mutual, exchange(walk.free_at)
        tenure = step + pick(tenures, step % tenures.shape[1], axis=1)
        for row, column, other, until in ((r, old_s, s, tenure[0]), (s, old_r, r, tenure[1])):
            fresh = _mutual(pairs, row, column, points, p)
            mutual = jnp.where(
                i == row, fresh[None, :], jnp.where(t == row, fresh[:, None], mutual)
            )
            free_at = jnp.where((i == row) & (t == other), until, free_at)
        cost = walk.cost + pick(pick(delta, r), s)
        record = cost < walk.lowest
        best = jnp.where(record, p, walk.best)
        return _Walk(p, gain, mutual, free_at, cost, best, jnp.where(record, cost, walk.lowest))

    zero = jnp.zeros((), square.linear.dtype)
    walk = _Walk(
        p=start,
        gain=gradient(square.linear, pairs, start)[:, start],
        mutual=_mutual(pairs, i, start[:, None], t, start[None, :]),
        free_at=jnp.zeros((n, n), jnp.int32),
        cost=zero,
        best=start,
        lowest=zero,
    )
    return lax.fori_loop(jnp.int32(0), steps, move, walk).best


def swapped(p: Array, r: Array, s: Array) -> Array:
    """``p`` with two entries exchanged."""
    points = indices(len(p))
    return jnp.where(points == r, pick(p, s), jnp.where(points == s, pick(p, r), p))
