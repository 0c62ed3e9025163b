"""Dummy points are all alike, so one of them can stand for the rest.

A pass over n1 points into n2 then costs (n1 + 1)²·n2², and not n2⁴. Each point that is kept has a
*multiplicity*: 1 as a rule, the number of dummy points for the last, and 0 for padding.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxja.runtime.control import indices

# Gathering and spreading the potentials only pays if it saves this much.
_WORTHWHILE = 0.85


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Kept:
    """How many rows and columns of a square problem are kept."""

    rows: int
    columns: int


def kept_of(shape: tuple[int, int], n: int) -> Kept | None:
    """For a problem of some shape, whose square problem has size n."""
    kept = Kept(*(min(size + 1, n) for size in shape))
    return kept if kept.rows * kept.columns <= _WORTHWHILE * n * n else None


def multiplicities(count: int, size: Array | int, dtype: DTypeLike) -> Array:
    """Those of the first ``count`` points, where ``size`` are not padding."""
    most = jnp.where(indices(count) == count - 1, size, 1)
    return jnp.clip(size - indices(count), 0, most).astype(dtype)


def others(counts: Array) -> Array:
    """(k, i): how many points like k there are, apart from one point i."""
    eye = jnp.expand_dims(jnp.eye(len(counts), dtype=counts.dtype), range(2, 1 + counts.ndim))
    return jnp.maximum(counts[:, None] - eye, 0)


def total(cube: Array, counts: Array) -> Array:
    """The sum over all other points k of an array (k, i, j) that is 0 where there is none."""
    return cube.sum(0) + jnp.maximum(others(counts)[-1] - 1, 0)[:, None] * cube[-1]


def gathered(cube: Array, count: int, width: int) -> Array:
    """The kept part of an array (k, i, j), of which k and i are points of one side."""
    if count == len(cube):
        return cube[:, :, :width]
    last = count - 1
    return cube[:count, :count, :width].at[last, last].set(cube[count, last, :width])


def spread(array: Array, n: int) -> Array:
    """Give every dummy point the entries of the last point, along each axis."""
    for axis, size in enumerate(array.shape):
        if size < n:
            array = jnp.take(array, np.minimum(np.arange(n), size - 1), axis, mode="clip")
    return array
