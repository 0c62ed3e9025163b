"""Distances between points, which subtract coordinates before anything rounds them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.numerics import budget, exact
from jaxja.numerics.tracing import traced
from jaxja.problem import checks


def pairwise_distances(points: Any) -> Array:
    """Euclidean distances between the rows of ``points``, with gradient 0 where they are 0.

    They are those of the numbers given, however far from the origin these lie. ``jit`` rounds
    its own arguments to float32, so centre map coordinates before you pass them to it.

    Args:
        points: (n, dimensions). Entry [i, k] of the result is ``|points[i] - points[k]|``.

    >>> pairwise_distances([[0, 0], [3, 4]]).tolist()
    [[0.0, 5.0], [5.0, 0.0]]

    Reference: `distortion`, which takes two such matrices.
    """
    points = checks.as_numbers("points", points)
    if points.ndim != 2:
        raise ValueError(f"points must have shape (n, dimensions), not {points.shape}")
    if traced(points) or points.dtype in (np.float32, jnp.result_type(float)):
        return _traced(points)
    from scipy.spatial.distance import cdist  # Slow to import.

    near = exact.minus(points, points[:1]).astype(np.float64)
    return jnp.asarray(checks.as_floats("distances", cdist(near, near)))


@jax.jit
def _traced(points: Array) -> Array:
    a, b = points[:, None, :], points[None, :, :]
    if jnp.issubdtype(points.dtype, jnp.floating):
        apart = a - b
    else:
        # A difference of two integers always fits their unsigned type.
        unsigned = f"uint{8 * points.dtype.itemsize}"
        high, low = (end(a, b).astype(unsigned) for end in (jnp.maximum, jnp.minimum))
        apart = (high - low).astype(float)
    # In this unit no square overflows, and none underflows that matters.
    unit, inverse = budget.power_of_two_below(abs(lax.stop_gradient(apart)).max())
    squared = jnp.square(apart * inverse).sum(2)
    return unit * jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))
