"""Tabu search over swaps, with O(n²) work a step.

Every table has the columns of the current permutation, so that ``[i, t]`` is about giving row
i the column that row t holds. A swap then exchanges two columns, and nothing is gathered.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxja.numerics.tracing import AnyArray
from jaxja.problem.dense.pairs import Pairs, entries, plane
from jaxja.problem.dense.square import Square
from jaxja.runtime.control import first_minimum, in_blocks, indices, pick
from jaxja.runtime.placement import on_cpu


class _Walk(NamedTuple):
    """``cost`` and ``lowest`` are measured from the start of the walk.

    ``mutual`` lacks the ``fresh`` lines of the last ``swap``. Carrying them to the next step makes
    XLA store them, where it would else look each one up again for every entry of the table.
    """

    p: Array
    gain: Array  # the gradient of the cost
    mutual: Array  # the second-order term of each swap
    swap: Array
    fresh: Array
    free_at: Array  # the step from which a row may have a column back
    cost: Array
    best: Array
    lowest: Array


def _mutual(pairs: Pairs, r: Array, p_r: Array, t: Array, p_t: Array) -> Array:
    return entries(pairs, r, p_t, t, p_r) + entries(pairs, r, p_r, t, p_t)


def tabu_search(square: Square, start: Array, tenures: Array, steps: AnyArray) -> Array:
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
    # They are found by comparing indices, since LLVM can abort on broadcasting eight booleans.
    real_rows, real_columns = n - square.dummies.sum(1, dtype=jnp.int32)
    useful = (i != t) & (jnp.minimum(i, t) < real_rows) & (jnp.maximum(i, t) < square.points)

    def move(step: Array, walk: _Walk) -> _Walk:
        mutual = walk.mutual
        for row, fresh in zip(walk.swap, walk.fresh, strict=True):
            mutual = jnp.where(
                i == row, fresh[None, :], jnp.where(t == row, fresh[:, None], mutual)
            )
        half = walk.gain - jnp.diagonal(walk.gain)[:, None]
        delta = half + half.T + mutual
        free = walk.free_at <= step
        # A swap is tabu if both rows would get a recent column back, unless it sets a record.
        permitted = useful & (free | free.T | (walk.cost + delta < walk.lowest))
        permitted &= jnp.minimum(walk.p[:, None], walk.p[None, :]) < real_columns
        choice = jnp.where(permitted, delta, jnp.inf)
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
        swap, tenure = jnp.stack([r, s]), step + pick(tenures, step % tenures.shape[1], axis=1)
        fresh = _mutual(pairs, swap[:, None], jnp.stack([old_s, old_r])[:, None], t, p[None, :])
        free_at = jnp.where((i == r) & (t == s), tenure[0], exchange(walk.free_at))
        free_at = jnp.where((i == s) & (t == r), tenure[1], free_at)
        cost = walk.cost + pick(pick(delta, r), s)
        record = cost < walk.lowest
        best = jnp.where(record, p, walk.best)
        return _Walk(
            p, gain, mutual, swap, fresh, free_at, cost, best, jnp.where(record, cost, walk.lowest)
        )

    zero = jnp.zeros((), square.linear.dtype)
    walk = _Walk(
        p=start,
        gain=square.gradient(start)[:, start],
        mutual=_mutual(pairs, i, start[:, None], t, start[None, :]),
        swap=jnp.full(2, -1, jnp.int32),
        fresh=jnp.zeros((2, n), zero.dtype),
        free_at=jnp.zeros((n, n), jnp.int32),
        cost=zero,
        best=start,
        lowest=zero,
    )
    counted = (lambda s: s[0] < steps), (lambda s: (s[0] + 1, move(*s))), (jnp.int32(0), walk)
    return (lax.while_loop(*counted) if on_cpu() else in_blocks(*counted, n))[1].best


def swapped(p: Array, r: Array, s: Array) -> Array:
    """``p`` with two entries exchanged."""
    points = indices(len(p))
    return jnp.where(points == r, pick(p, s), jnp.where(points == s, pick(p, r), p))
