"""Control flow and indexing that stay cheap under ``vmap``."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxja.runtime.placement import ANY_JIT, Kernels, on_cpu

T = TypeVar("T")


# An accelerator's kernel takes at most so many terms of `folded`.
_TERMS = 32


@custom_vmap
def batch_maximum(value: Array) -> Array:
    """Under ``vmap``, the largest of all members' values, so that they share their control flow."""
    return value


batch_maximum.def_vmap(
    lambda size, batched, values: (batch_maximum(values.max(0, initial=0)), False)
)


def terms_a_step(n: int, on_a_cpu: int = 1) -> int:
    """How many of n terms to put in one kernel. More than a few spoil a CPU's vectorisation."""
    return on_a_cpu if on_cpu() else -(-n // -(-n // _TERMS))


def folded(visit: Callable[[Array, T], T], count: Any, start: T, terms: int) -> T:
    """``lax.fori_loop`` from 0, with so many ``terms`` to a step. The last one may pass ``count``.

    Unlike a reduction over one more axis, it never stores all terms, and a CPU vectorises it.
    """

    def step(at: Array, total: T) -> T:
        return lax.scan(
            lambda total, term: (visit(at * terms + term, total), None),
            total,
            np.arange(terms, dtype=np.int32),
            unroll=True,
        )[0]

    count = batch_maximum(count) if isinstance(count, Array) else np.int32(count)
    steps = (count + np.int32(terms - 1)) // terms
    return lax.fori_loop(np.int32(0), steps, visit if terms == 1 else step, start)


@custom_vmap
def _where_wanted(wanted: Array, new: Any, old: Any) -> Any:
    return new


@_where_wanted.def_vmap
def _member_by_member(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
    found = jax.vmap(choose, axes, axis_size=size)(*arguments)
    return found, jax.tree.map(lambda _: True, found)


def when(condition: Array, update: Callable[[T], T], state: T) -> T:
    """``update(state)`` if the condition holds, else ``state``.

    Unlike ``lax.cond``, it skips the update under ``vmap`` if no member needs it. A loop of one
    trip would not do, since XLA moves work out of a loop, where it always runs.
    """
    return lax.cond(
        batch_maximum(condition),
        lambda s: _where_wanted(condition, update(s), s),
        lambda s: s,
        state,
    )


def choose(condition: Any, first: T, second: T) -> T:
    """``jnp.where`` with a scalar condition, over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _slices(array: Array, first: Any, count: int, axis: int, drop: bool) -> Array:
    """Under ``vmap``, a dynamic slice would take kernels of its own to join its indices."""
    sizes = (*array.shape[:axis], count, *array.shape[axis + 1 :])
    axes = lax.GatherDimensionNumbers(tuple(range(array.ndim - drop)), (axis,) * drop, (axis,))
    first = lax.reshape(first, (1,))
    return lax.gather(array, first, axes, sizes, unique_indices=True, mode="promise_in_bounds")


def pick(array: Array, index: Array, axis: int = 0) -> Array:
    """One slice at an index that is known not to be negative."""
    return _slices(array, index, 1, axis, True)


def block(array: Array, first: Array, count: int, axis: int = 0) -> Array:
    """``count`` slices from an index that is known not to be negative."""
    return _slices(array, first, count, axis, False)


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

    @property
    def kernels(self) -> Kernels:
        return ANY_JIT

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
