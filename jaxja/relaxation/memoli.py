"""Mémoli's third lower bound on the Gromov-Wasserstein cost, which takes n³ steps.

Matching i with j costs at least the transport between the entries of their two rows. That is the
squared distance of two quantile functions, and by Jensen's inequality it only falls if they are
averaged over bins. Reference: Mémoli, Foundations of Computational Mathematics, 2011.
"""

import jax.numpy as jnp
from jax import Array

from jaxja.numerics import budget
from jaxja.numerics.sums import added_at
from jaxja.numerics.transport import Vertex, best_plan
from jaxja.problem.couplings import Couplings
from jaxja.runtime.control import indices

_BINS_A_POINT, _LEAST_BINS = 3, 512


def quantiles(matrix: Array, weights: Array, bins: int) -> Array:
    """For each row, the mean of its quantile function over each bin."""
    values, order = jnp.sort(matrix, 1), jnp.argsort(matrix, 1)
    places = jnp.minimum(bins * weights[order].cumsum(1)[:, :-1], bins)
    at = places.astype(jnp.int32) + (bins + 2) * indices(len(matrix))[:, None]
    jumps, late = jnp.diff(values), places - jnp.floor(places)
    parts = jnp.stack([at, at + 1]), jnp.stack([jumps * (1 - late), jumps * late])
    steps = added_at(jnp.zeros_like(values, shape=len(matrix) * (bins + 2)), *parts)
    steps = steps.reshape(len(matrix), -1)
    return values[:, :1] + steps[:, :bins].cumsum(1)


def certify(
    form: Couplings, start: Vertex | None, known: tuple[Array, Array] | None = None
) -> tuple[Array, Array, Vertex | None]:
    """The bound, and the coupling that attains it with its vertex, as from `best_plan`.

    The `quantiles` of the two matrices may be ``known``, for weights that add up to 1.
    """
    (m, n), entries = form.linear.shape, form.entries
    if known is None:
        bins = max(m, n) * max(_BINS_A_POINT, _LEAST_BINS // max(m, n))
        middle, width = (entries.max() + entries.min()) / 2, jnp.ptp(entries)
        sides = (form.left, form.p), (form.right, form.q)
        left, right = (quantiles(matrix - middle, weights, bins) for matrix, weights in sides)
    else:
        (left, right), bins, width = known, known[0].shape[1], 2 * abs(entries).max()
    products = jnp.matmul(left, right.T, precision="highest")
    squares = jnp.square(left).sum(1)[:, None] + jnp.square(right).sum(1)[None] - 2 * products
    # The places of the jumps and their sums each cost 2 (m + n) ε, and the products the rest.
    shift = 2 * budget.input_error(abs(entries).max(), form.accuracy)
    error = budget.weighted_error(width**2, 4 * (m + n + 8) + bins) + shift * (2 * width + shift)
    pairs = jnp.maximum(squares / bins - error, 0)
    plan, duals, vertex = best_plan(form.weight * pairs + form.linear, start)
    return form.bound(pairs, lambda _: duals), plan, vertex
