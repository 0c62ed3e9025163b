"""Control flow and indexing that stay cheap under ``vmap``."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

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


def choose(condition: Any, first: T, second: T) -> T:
    """``jnp.where`` with a scalar condition, over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """One slice at an index that is known not to be negative."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def block(array: Array, first: Array, count: int, axis: int = 0) -> Array:
    """``count`` slices from an index that is known not to be negative."""
    return lax.dynamic_slice_in_dim(array, first, count, axis, allow_negative_indices=False)


def indices(n: int) -> Array:
    """``0 .. n-1`` as int32, whether or not 64-bit types are enabled."""
    return jnp.arange(n, dtype=jnp.int32)


def first_minimum(values: Array) -> Array:
    """``argmin`` of a vector as int32."""
    return lax.argmin(values, 0, jnp.int32)


def in_blocks(condition: Callable[[T], Any], update: Callable[[T], T], state: T, trips: int) -> T:
    """``lax.while_loop`` that tests its condition only after every so many trips.

    On an accelerator, the host has to wait for each test of a loop whose length is unknown.
    """

    def run(state: T) -> T:
        return lax.fori_loop(0, trips, lambda _, s: masked(condition, update, s), state)

    return lax.while_loop(condition, run, state)


def masked(condition: Callable[[T], Any], update: Callable[[T], T], state: T) -> T:
    """At most one trip of a loop, with no control flow."""
    return choose(condition(state), update(state), state)


@functools.cache
def _traced_once(function: Any, static: tuple[str, ...]) -> Any:
    return jax.jit(function, static_argnames=static)


class Runner:
    """Runs the steps of a solver. This one traces them into the program under way.

    A solver that leaves its control flow to a runner, and its arithmetic to functions that the
    runner calls, is written once. `programs.Programs` runs the same code from the host, and
    `batching.Grouped` runs it on a batch.
    """

    def __call__(self, function: Callable[..., T], *arguments: Any, **static: Any) -> T:
        """Call a function that takes much of the time. Its keyword arguments are hashable."""
        return _traced_once(function, tuple(static))(*arguments, **static)

    def brief(self, function: Callable[..., T], *arguments: Any, **static: Any) -> T:
        """Call a function of small kernels, which a quicker optimiser serves as well."""
        return self(function, *arguments, **static)

    def setup(self, function: Callable[..., T], *arguments: Any, **static: Any) -> T:
        """Call a function that a solve seldom needs, so that optimising it does not pay."""
        return self(function, *arguments, **static)

    def when(self, need: Array, update: Callable[..., T], state: T, *fixed: Any) -> T:
        """``update(runner, state, *fixed)`` if ``need`` is above 0. Like needs mean like work."""
        return when(need > 0, lambda state: update(INLINE, state, *fixed), state)

    def loop(self, condition: Callable[[T], Any], update: Callable[[T], T], state: T) -> T:
        """While the condition is not 0. From then on, ``update`` has to change nothing."""
        return lax.while_loop(lambda state: condition(state).astype(bool), update, state)


INLINE = Runner()
