"""Control flow and indexing that stay cheap under ``vmap``."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """``update(state)`` if the condition holds, else ``state``.

    ``lax.cond`` always runs both branches under ``vmap``. A loop of at most one trip is
    skipped when no member of the batch needs it.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.bool_(False), update(carry[1])),
        (condition, state),
    )[1]


def choose(condition: Array, first: T, second: T) -> T:
    """``jnp.where`` with a scalar condition, over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """One slice at an index that is known not to be negative."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def indices(n: int) -> Array:
    """``0 .. n-1`` as int32, whether or not 64-bit types are enabled."""
    return jnp.arange(n, dtype=jnp.int32)


def first_minimum(values: Array) -> Array:
    """``argmin`` of a vector as int32."""
    return lax.argmin(values, 0, jnp.int32)
