"""How far a bound over permutations is from being one over couplings.

With equal sizes and weights, the vertices of the couplings are permutations. If the cost less
μ·|x|² is concave on them, it is least at a vertex, so no coupling is cheaper than the best
permutation by more than μ/n. For Euclidean distances μ is 0 (Maron and Lipman, NeurIPS 2018).
"""

import jax.numpy as jnp
from jax import Array

from jaxja.numerics import budget
from jaxja.problem.couplings import Couplings


def _centred(matrix: Array) -> Array:
    """The symmetric part, less terms of one index alone, which vectors that sum to 0 do not see."""
    matrix = (matrix + matrix.T) / 2
    offsets = matrix.mean(0) - matrix.mean() / 2
    return matrix - (offsets[:, None] + offsets[None])


def _least_eigenvalue(matrix: Array) -> Array:
    """A lower bound, however inexact the decomposition is."""
    n, (values, vectors) = len(matrix), jnp.linalg.eigh(matrix)
    root = vectors * jnp.sqrt(values - values[0])[None]
    rest = matrix - values[0] * jnp.eye(n, dtype=root.dtype) - root @ root.T
    size = jnp.square(root).sum() + abs(values[0]) + jnp.linalg.norm(matrix)
    return values[0] - 1.01 * jnp.linalg.norm(rest) - budget.weighted_error(size, n)


def shortfall(form: Couplings) -> Array:
    """μ/n, before `Couplings.weight`. Matrix products must have the highest precision."""
    n, sign = len(form.p), jnp.where(jnp.trace(_centred(form.left)) > 0, 1, -1).astype(form.p.dtype)
    sides = []
    for matrix in (form.left, form.right):
        # At size 1, no norm underflows.
        size = jnp.maximum(abs(matrix).max(), jnp.finfo(matrix.dtype).tiny)
        eps = jnp.finfo(size.dtype).eps
        error = n * (budget.input_error(size, form.accuracy) + jnp.finfo(size.dtype).tiny) / size
        matrix, error = matrix / size, error + (16 + budget.division_error()) * n * eps
        centred = sign * _centred(matrix)
        # A constant lifts the eigenvalue of the vector of ones out of the way.
        least = _least_eigenvalue(centred + abs(jnp.trace(centred)) / n**2)
        norms = (jnp.linalg.norm(part) for part in (centred, (matrix - matrix.T) / 2))
        sides.append(size * jnp.stack([jnp.maximum(error - least, 0), *(v + error for v in norms)]))
    (short, whole, skew), (other_short, other_whole, other_skew) = sides
    return 2.1 * (short * other_whole + other_short * whole + skew * other_skew) / n
