"""A lower bound from any matrix W at all.

A permutation's cost is ``xᵀCx = xᵀ(C - WWᵀ)x + |Wᵀx|²``. So none costs more under the *residual*
problem ``C - WWᵀ``, and any bound on that problem holds for C. With the W of a good dual
solution, the Johnson-Adams bound of the residual problem is the doubly nonnegative bound.
"""

import jax.numpy as jnp
from jax import Array

from jaxja.numerics import budget
from jaxja.problem.dense.pairs import Stored
from jaxja.problem.statistics import Model, model_of
from jaxja.relaxation.dnn.admm import Point
from jaxja.relaxation.dnn.face import Face, as_matrix, multipliers, product
from jaxja.relaxation.johnson_adams.passes import Potentials, live
from jaxja.runtime.control import indices


def residual_problem(model: Model, face: Face, factor: Array) -> tuple[Model, Array]:
    """The problem ``C - WWᵀ``, with every cost rounded down; and ``WWᵀ``.

    Its statistics still say if the *given* costs are integers or nonnegative, since the bound is
    about those.
    """
    square, n, size = model.square, len(model.square.linear), len(factor)
    info = jnp.finfo(square.linear.dtype)
    factor = factor.astype(info.dtype) * face.live.astype(info.dtype)[:, None]
    sensible = jnp.abs(factor) < float(info.max) ** 0.5 / (16 * n * size)
    # What is left has no square that underflows.
    factor = jnp.where(sensible & (jnp.abs(factor) > 2 * float(info.tiny) ** 0.5), factor, 0)
    gram = product(factor, factor.T)
    # By Cauchy-Schwarz, the terms of an entry add up to at most the product of two rows' lengths.
    terms = (jnp.abs(factor).max(0) > 0).sum(dtype=info.dtype)
    lengths = jnp.sqrt(jnp.diagonal(gram))
    upper = gram + (terms + 4) * (info.eps * lengths[:, None] * lengths[None, :] + info.tiny)

    points = indices(n)
    place = as_matrix(face, indices(size) + 1) - 1
    known, place = place >= 0, jnp.maximum(place, 0)
    k, l, i, j = jnp.ix_(points, points, points, points)
    pairs = square.pairs.at(k, l, i, j)
    inexact = square.accuracy._replace(
        exact_below=jnp.zeros((), info.dtype),
        underflow=jnp.maximum(square.accuracy.underflow, 4 * info.tiny),
    )

    def lowered(value: Array, error: Array, taken: Array, counts: Array) -> Array:
        rest = value - taken - (error + budget.rounding(jnp.abs(value) + jnp.abs(taken), inexact))
        return jnp.where(counts, jnp.where(jnp.isnan(rest), -jnp.inf, rest), 0)

    # The list may lack an allowed pair, such as one of padding. Its row of W is then 0.
    present = known.astype(info.dtype)
    taken = 2 * upper[place[k, l], place[i, j]] * present[k, l] * present[i, j]
    allowed = square.allowed.astype(info.dtype)
    counts = (k != i) & (l != j) & (allowed[k, l] * allowed[i, j] > 0)
    table = lowered(pairs.value(), pairs.error(square.accuracy), taken, counts)
    taken = jnp.diagonal(upper)[place] * present
    linear = lowered(square.linear, square.linear_error, taken, square.allowed)
    square = square._replace(
        linear=linear,
        linear_error=jnp.zeros_like(linear),
        pairs=Stored(table, jnp.zeros((), info.dtype)),
        accuracy=inexact,
    )
    residual = model_of(square, model.stats._replace(lowest=table.min()), face.live.dtype)
    return residual._replace(kernels=model.kernels), gram


def potentials_of(residual: Model, face: Face, costs: Array, point: Point) -> Potentials:
    """The potentials that take the residual ``costs``, in the point's units, to its reduced costs.

    What P takes out of a matrix is a sum of the Johnson-Adams constraints.
    """
    square = residual.fast
    shift = (point.offsets[1] + point.scale * point.levels[1]) / 4
    both = as_matrix(face, point.scale * multipliers(face, costs - point.reduced) + shift)
    a, b = (
        jnp.where(active, half, 0)
        for active, half in zip(live(square.allowed, square.size), jnp.split(both, 2), strict=True)
    )
    r = jnp.where(square.allowed, square.linear + 2 * (a + b).sum(0), jnp.inf).min(1)
    return Potentials(a, b, jnp.where(jnp.isfinite(r), r, 0), jnp.zeros_like(r))
