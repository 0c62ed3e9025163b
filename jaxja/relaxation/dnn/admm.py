"""The alternating direction method of multipliers (ADMM), with over-relaxation α.

    S = (P (Y + (R - C)/ρ) P)₊           the positive part: one eigendecomposition
    T = Y + α (S - Y) - R/ρ
    Y = the projection of T              gangster entries 0; the diagonal and the rest on simplices
    R = ρ (Y - T)                        the reduced cost

After Graham, Hu, Im, Li and Wolkowicz, "A restricted dual Peaceman-Rachford splitting method for
a strengthened DNN relaxation for QAP" (arXiv 2006.01529). Nothing here has to be accurate for the
bound to hold.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxja.numerics.tracing import AnyArray
from jaxja.problem.dense.square import Square
from jaxja.relaxation.dnn.face import (
    Face,
    cost_matrix,
    face_of,
    product,
    project,
    with_diagonal,
)
from jaxja.runtime.control import indices

_OVER_RELAXATION = 1.8
# ρ √n to start with, for costs of norm 1. A warm start trusts its R more, and its Y less.
COLD_PENALTY, WARM_PENALTY = 0.3, 0.1
_NEWTON_STEPS = 3
_BLOCKS = 3
_ITERATIONS_PER_PENALTY = 10


class Point(NamedTuple):
    """The state of the iterations. ``reduced`` is in units of ``scale``.

    Attributes:
        pairs: the pair (i, j) of each row of ``y``, as from `face.listed`.
        offsets: what was taken out of the costs on the diagonal, and off it.
        levels: the least entry of ``reduced`` in those two parts.
        penalty: ρ.
    """

    pairs: AnyArray
    y: AnyArray
    reduced: AnyArray
    offsets: Array
    scale: Array
    levels: Array
    penalty: AnyArray


def _means(face: Face, matrix: Array) -> Array:
    sums = jnp.stack([(jnp.diagonal(matrix) * face.live).sum(), (matrix * face.compatible).sum()])
    return sums / jnp.maximum(jnp.stack([face.live.sum(), face.compatible.sum()]), 1)


def _constant(face: Face, values: Array) -> Array:
    return with_diagonal(values[1] * face.compatible, values[0] * face.live)


def _totals(face: Face) -> Array:
    """What Y adds up to on its diagonal, and off it."""
    return jnp.stack([face.size, face.size * (face.size - 1)])


def norm(matrix: Array) -> Array:
    return jnp.sqrt(jnp.square(matrix).sum())


def first_point(square: Square, pairs: Array) -> Point:
    """The uniform Y, and the part of the costs that differs between permutations."""
    face, zeros = face_of(square, pairs), jnp.zeros(2, square.linear.dtype)
    offsets = _means(face, cost_matrix(square, face, zeros))
    costs = cost_matrix(square, face, offsets)
    largest = jnp.abs(costs).max()
    largest = jnp.where(largest > 0, largest, 1)
    reduced = project(face, costs / largest)
    varying = reduced * _constant(face, zeros + 1) - _constant(face, _means(face, reduced))
    size = jnp.maximum(norm(varying), 1e-4)
    sizes = jnp.maximum(jnp.stack([face.live.sum(), face.compatible.sum()]), 1)
    y, penalty = _constant(face, _totals(face) / sizes), COLD_PENALTY / jnp.sqrt(face.size)
    return Point(pairs, y, reduced / size, offsets, largest * size, zeros, penalty)


def _threshold(values: Array, weights: Array, total: Array, guess: Array) -> Array:
    """Newton's method for the t at which ``Σ weights · max(values - t, 0)`` is ``total``."""

    def step(_: int, t: Array) -> Array:
        counted = jnp.where(values > t, weights, 0)
        count = counted.sum()
        # With no entry left above t, go on from where all of them are counted.
        everything = ((values * weights).sum() - total) / jnp.maximum(weights.sum(), 1)
        return jnp.where(count > 0, ((values * counted).sum() - total) / count, everything)

    return lax.fori_loop(0, _NEWTON_STEPS, step, guess)


class Split(NamedTuple):
    """What one eigendecomposition gives: ``-ρ`` times the negative part is ``factor factorᵀ``."""

    factor: Array
    positive: Array


def _positive_part(vectors: Array, values: Array) -> Array:
    """Most eigenvalues are negative, and they come first, so most blocks need no product."""
    size = len(values)
    width = -(-size // _BLOCKS)

    def add(block: Array, total: Array) -> Array:
        end = size - block * width
        first = jnp.maximum(end - width, 0)
        part, weights = (lax.dynamic_slice_in_dim(m, first, width, -1) for m in (vectors, values))
        weights = jnp.where(first + indices(width) < end, jnp.maximum(weights, 0), 0)
        return total + product(part * weights[None, :], part.T)

    blocks = -(-(values > 0).sum(dtype=jnp.int32) // width)
    return lax.fori_loop(jnp.int32(0), blocks, add, jnp.zeros_like(vectors))


def _iterate(face: Face, compatible: Array, costs: Array, point: Point) -> tuple[Point, Split]:
    rho, totals = point.penalty, _totals(face)
    matrix = project(face, point.y + (point.reduced - costs) / rho)
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    s = _positive_part(vectors, values)
    t = point.y + _OVER_RELAXATION * (s - point.y) - point.reduced / rho
    diagonal, guess = jnp.diagonal(t), -point.levels / rho
    on = _threshold(diagonal, face.live, totals[0], guess[0])
    off = _threshold(t, compatible, totals[1], guess[1])
    y = with_diagonal(
        compatible * jnp.maximum(t - off, 0), face.live * jnp.maximum(diagonal - on, 0)
    )
    point = point._replace(y=y, reduced=rho * (y - t), levels=-rho * jnp.stack([on, off]))
    return point, Split(vectors * jnp.sqrt(rho * jnp.maximum(-values, 0))[None, :], s)


def _balanced(before: Point, point: Point, split: Split) -> Array:
    """Move ρ toward the ratio of how far R and Y have travelled, within that of their sizes."""
    sizes = norm(jnp.square(split.factor).sum(0)) / norm(split.positive)
    travel = 0.7 * norm(point.reduced - before.reduced) / norm(point.y - before.y)
    wanted = jnp.clip(travel, 0.05 * sizes, 1.5 * sizes)
    return jnp.where(wanted > 1e-6, point.penalty**0.7 * wanted**0.3, point.penalty)


def iterate(face: Face, costs: Array, point: Point, count: Array) -> tuple[Point, Split]:
    """Run ``count`` iterations, for costs that are in the units of the point."""
    compatible, live = face.compatible, face.live[:, None] * face.live[None, :]
    point = point._replace(y=point.y * live, reduced=point.reduced * live)

    def leg(index: Array, state: tuple[Point, Split]) -> tuple[Point, Split]:
        length = jnp.minimum(count - index * _ITERATIONS_PER_PENALTY, _ITERATIONS_PER_PENALTY)
        now, split = lax.fori_loop(
            jnp.int32(0), length, lambda _, now: _iterate(face, compatible, costs, now[0]), state
        )
        penalty = _balanced(state[0], now, split)
        return now._replace(penalty=jnp.where(length > 3, penalty, now.penalty)), split

    legs, nothing = -(-count // _ITERATIONS_PER_PENALTY), jnp.zeros_like(point.y)
    return lax.fori_loop(jnp.int32(0), legs, leg, (point, Split(nothing, nothing)))


def lagrangian(face: Face, costs: Array, point: Point, split: Split) -> Array:
    """An estimate of the optimum, which is off by the square of the residuals."""
    value = (costs * split.positive + point.reduced * (point.y - split.positive)).sum()
    return point.scale * value + (point.offsets * _totals(face)).sum()
