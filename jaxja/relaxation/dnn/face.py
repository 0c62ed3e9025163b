"""The entries of x that can be nonzero, and the subspace that holds every permutation.

Y has a row for each allowed pair (i, j), and x on its diagonal. Forbidden pairs get no row, so
an eigendecomposition becomes cheaper with the cube of the share that is left.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxja.problem.dense.square import Square
from jaxja.relaxation.johnson_adams.passes import real_pairs
from jaxja.runtime.control import indices


class Face(NamedTuple):
    """A list of pairs, and the projection P onto vectors whose row and column sums are all equal.

    Attributes:
        live: 1 at the places in the list that hold an allowed pair, else 0.
        constraints: B, (2n, pairs): each row sum and each column sum, less their mean.
        inverse: the transposed pseudoinverse of B, so that ``P = I - Bᵀ inverse``.
        size: the number of points, as a float.
    """

    rows: Array
    columns: Array
    live: Array
    constraints: Array
    inverse: Array
    size: Array

    @property
    def compatible(self) -> Array:
        """1 where two pairs can both be in a permutation, else 0."""
        apart = (self.rows[:, None] != self.rows[None, :]) & (
            self.columns[:, None] != self.columns[None, :]
        )
        return jnp.where(apart, self.live[:, None] * self.live[None, :], 0)


def product(left: Array, right: Array) -> Array:
    """An accelerator's default would round the factors to fewer digits."""
    return jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def listed(square: Square, capacity: int) -> Array:
    """(2, capacity): the rows and columns of the allowed pairs, and then -1."""
    allowed = real_pairs(square)
    return jnp.stack(jnp.nonzero(allowed, size=capacity, fill_value=-1)).astype(jnp.int32)


def face_of(square: Square, pairs: Array) -> Face:
    n, dtype, (rows, columns) = len(square.linear), square.linear.dtype, jnp.maximum(pairs, 0)
    live = ((pairs[0] >= 0) & square.allowed[rows, columns]).astype(dtype)
    points, count = indices(n)[:, None], square.points
    mean = jnp.where(points < count, 1 / count.astype(dtype), 0)
    mean = jnp.concatenate([mean, mean])
    sums = jnp.concatenate([(points == side[None, :]).astype(dtype) for side in (rows, columns)])
    sums = sums * live[None, :]
    constraints = sums - mean * live[None, :]
    # BBᵀ from exact counts. Adding up n² rounded terms would lift its zero eigenvalues.
    counts = sums.sum(1, keepdims=True)
    gram = product(sums, sums.T) - counts * mean.T - mean * (counts - live.sum() * mean).T
    values, vectors = jnp.linalg.eigh(gram)
    weights = jnp.where(values > 1e-5 * jnp.maximum(values[-1], 1), 1 / values, 0)
    inverse = product(product(vectors * weights[None, :], vectors.T), constraints)
    return Face(rows, columns, live, constraints, inverse, count.astype(dtype))


def multipliers(face: Face, matrix: Array) -> Array:
    """G, (2n, pairs), such that ``matrix - P matrix P = BᵀG + GᵀB``."""
    half = product(face.inverse, matrix)
    return half - product(product(half, face.constraints.T), face.inverse) / 2


def project(face: Face, matrix: Array) -> Array:
    """``P matrix P`` for a symmetric matrix."""
    sides = [face.constraints, multipliers(face, matrix)]
    return matrix - product(jnp.concatenate(sides).T, jnp.concatenate(sides[::-1]))


def cost_matrix(square: Square, face: Face, offsets: Array) -> Array:
    """C, such that a permutation costs ``xᵀCx``, less ``offsets`` on and off the diagonal."""
    i, j = face.rows, face.columns
    pairs = square.pairs.at(i[:, None], j[:, None], i[None, :], j[None, :]).value() / 2
    linear = jnp.where(face.live > 0, square.linear[i, j] - offsets[0], 0)
    return with_diagonal(jnp.where(face.compatible > 0, pairs - offsets[1], 0), linear)


def with_diagonal(matrix: Array, diagonal: Array) -> Array:
    places = indices(len(diagonal))
    return jnp.where(places[:, None] == places[None, :], diagonal[None, :], matrix)


def as_matrix(face: Face, values: Array) -> Array:
    """(..., n, n) from one value for each place in the list, with 0 for the other pairs."""
    n = len(face.constraints) // 2
    kept = jnp.where(jnp.broadcast_to(face.live, values.shape) > 0, values, 0)
    return (
        jnp.zeros((*values.shape[:-1], n, n), values.dtype)
        .at[..., face.rows, face.columns]
        .add(kept)
    )
