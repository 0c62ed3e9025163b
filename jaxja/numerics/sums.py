"""Sums by index that come out the same on every run."""

import jax.numpy as jnp
from jax import Array, lax

from jaxja.runtime.placement import on_cpu


def added_at(totals: Array, index: Array, terms: Array) -> Array:
    """``totals.at[index].add(terms)``, without the terms whose index is negative or too large.

    A GPU adds those that share an index in whatever order its threads arrive. So there they are
    sorted and summed first.
    """
    if on_cpu():
        return totals.at[index].add(terms, mode="drop", wrap_negative_indices=False)
    order = jnp.argsort(index.ravel(), stable=True)
    index, terms = index.ravel()[order], terms.reshape(-1, *totals.shape[1:])[order]

    def joined(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        same = jnp.expand_dims(left[0] == right[0], range(1, terms.ndim))
        return right[0], jnp.where(same, left[1] + right[1], right[1])

    sums = lax.associative_scan(joined, (index, terms))[1]
    last = jnp.where(jnp.append(index[1:] != index[:-1], True), index, len(totals))
    return totals.at[last].add(sums, mode="drop", wrap_negative_indices=False)
