"""The Gilmore-Lawler bound for sparse matrices of any size, on ``-Σ A[i, k] · B[p(i), p(k)]``.

Sorting two rows gives the most that they can share. Only the ends of a sorted sparse row are not
zero, so all of those products are one thin matrix product, and no n³ work is left.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse

from jaxja.numerics import budget
from jaxja.numerics.assignment import assign
from jaxja.runtime.control import Runner

# Past this size an exact assignment can take minutes, and cheap duals have to serve.
_EXACT_UP_TO = 1500
_SECONDS_FOR_EXACT, _SECONDS_AN_ENTRY = 9.0, 3e-8
_SLACK = 1e-9


def _sorted_rows(matrix: Any) -> Any:
    """Each row without its diagonal, in falling order."""
    entries, n = matrix.tocoo(), matrix.shape[0]
    kept = (entries.row != entries.col) & (entries.data != 0)
    rows, values = entries.row[kept], entries.data[kept]
    order = np.lexsort((-values, rows))
    rows, values, places = rows[order], values[order], np.arange(len(order))
    first, end = (np.searchsorted(rows, rows, side) for side in ("left", "right"))
    return sparse.csr_array(
        (values, (rows, np.where(values > 0, places - first, n - 1 - end + places))), (n, n)
    )


def features(layers: list[tuple[Any, Any]], free: Any, fixed: Any) -> tuple[np.ndarray, np.ndarray]:
    """F and G, such that no matching of the free nodes scores more than ``Σ F[i] · G[p(i)]``.

    That leaves out the score among the fixed nodes. ``free`` and ``fixed`` have a row a side.
    """
    parts: tuple[list[Any], list[Any]] = [], []
    for layer in layers:
        directed = any((matrix != matrix.T).nnz for matrix in layer)
        for side, matrix in enumerate(layer):
            inner = matrix[free[side]][:, free[side]]
            halves = [inner, inner.T] if directed else [inner]
            parts[side].extend(_sorted_rows(half) / (len(halves) if side else 1) for half in halves)
            parts[side].extend(m[free[side]][:, fixed[side]] for m in (matrix, matrix.T.tocsr()))
            parts[side].append(sparse.csr_array(inner.diagonal()[:, None]))
    left, right = (sparse.hstack(side, "csc") for side in parts)
    shared = np.flatnonzero((np.diff(left.indptr) > 0) & (np.diff(right.indptr) > 0))
    return left[:, shared].toarray(), right[:, shared].toarray()


def _costs(left: Array, right: Array) -> Array:
    """Lowered by their rounding error, for entries of at most 1."""
    info, width = jnp.finfo(left.dtype), left.shape[1]
    lengths = [jnp.sqrt(jnp.square(side).sum(1) + width * info.tiny) for side in (left, right)]
    error = (width + 4) * (info.eps * lengths[0][:, None] * lengths[1][None, :] + 4 * info.tiny)
    return -jnp.matmul(left, right.T, precision=lax.Precision.HIGHEST) - error


def _cheap(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """The best bound from three duals, those duals, and the cost of matching in order of length.

    That order is the best one for unweighted graphs, and the first duals then prove it. The second
    prove two graphs alike, and the third one a part of the other.
    """
    costs, lengths = _costs(left, right), jnp.square(right).sum(1)
    rows, columns = jnp.argsort(jnp.square(left).sum(1)), jnp.argsort(lengths)
    along = costs[rows, columns]
    steps = along[1:] - costs[rows[1:], columns[:-1]] + costs[rows[:-1], columns[1:]] - along[:-1]
    chain = jnp.zeros_like(along).at[columns[1:]].set(steps.cumsum() / 2)
    duals = jnp.stack([chain, -lengths / 2, 0 * chain])
    bounds = lax.map(lambda duals: budget.assignment_bound(costs, duals)[0], duals)
    return bounds.max(), duals[bounds.argmax()], along.sum()


def _exact(left: Array, right: Array, duals: Array) -> Array:
    costs = _costs(left, right)
    return budget.assignment_bound(costs, duals + assign(costs - duals[None, :]).column_duals)[0]


def _by_columns(left: np.ndarray, right: np.ndarray) -> float:
    """Let each column of F and G have its own best matching, which sorting finds."""
    terms, info = np.sort(left, 0) * np.sort(right, 0), np.finfo(np.float64)
    return float(-terms.sum() - (terms.size + 4) * (info.eps * abs(terms).sum() + info.tiny))


def bound(run: Runner, left: np.ndarray, right: np.ndarray, seconds: float = np.inf) -> float:
    """A lower bound on ``-Σ F[i] · G[p(i)]``, within a block in which float64 is enabled."""
    if max(seconds, 0.3) < _SECONDS_AN_ENTRY * len(left) ** 2:
        return _by_columns(left, right)
    # Nearby widths share a program.
    more = (1 << left.shape[1].bit_length()) - left.shape[1] if left.shape[1] < 512 else 0
    left, right = (np.pad(side, [(0, 0), (0, more)]) for side in (left, right))
    found, duals, reached = run(_cheap, left, right)
    exact = len(left) <= _EXACT_UP_TO and seconds >= _SECONDS_FOR_EXACT
    if exact and reached - found > _SLACK * abs(found):
        found = max(found, run(_exact, left, right, duals))
    return float(budget.lowered(found))
