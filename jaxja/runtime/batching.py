"""Make a solver cheap under ``vmap``.

Left to itself, ``vmap`` holds the working memory of every member at once, and has all of them work
until the slowest is done. Here a batch runs in chunks, and its unfinished members are regrouped.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxja.runtime.control import INLINE, Runner, batch_maximum, indices, when
from jaxja.runtime.sharding import on_each_device

T = TypeVar("T")

_GROUPS_A_CHUNK = 16
# With fewer members than this to a kernel, a CPU is quicker on them one by one.
LEAST_LANES = 8
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Width(NamedTuple):
    """How many members of a batch gain from sharing a kernel, and how many fit in memory."""

    lanes: int
    room: int

    @property
    def chunk(self) -> int:
        """How many members are under way at a time."""
        return min(self.room, self.lanes * _GROUPS_A_CHUNK) if self.lanes > 1 else 1


class Grouped(Runner):
    """Under ``vmap``, it works on the members that need it alone, ``lanes`` of them at a time."""

    def __init__(self, lanes: int) -> None:
        self._lanes = lanes

    def loop(self, condition: Callable[[T], Any], update: Callable[[T], T], state: T) -> T:
        return lax.while_loop(
            lambda state: batch_maximum(condition(state).astype(bool)), update, state
        )

    def when(self, need: Array, update: Callable[..., T], state: T, *fixed: Any) -> T:
        one = jax.jit(lambda state, fixed: update(INLINE, state, *fixed))
        grouped = custom_vmap(
            lambda need, state, fixed: when(need > 0, lambda s: one(s, fixed), state)
        )

        @grouped.def_vmap
        def rule(size: int, batched: Any, need: Array, state: T, fixed: Any) -> tuple[T, T]:
            need, state = _broadcast(size, tuple(batched[:2]), (need, state))
            order, count = jnp.argsort(-need), (need > 0).sum()
            axes = jax.tree.map(lambda flag: 0 if flag else None, batched[2])

            def advance(group: Array, state: T) -> T:
                # The last member in need fills up the last group.
                members = order[jnp.minimum(group * self._lanes + indices(self._lanes), count - 1)]

                def take(leaf: Array) -> Array:
                    return leaf.at[members].get(**_IN_BOUNDS)

                own = jax.tree.map(
                    lambda flag, leaf: take(leaf) if flag else leaf, batched[2], fixed
                )
                new = jax.vmap(one, (0, axes))(jax.tree.map(take, state), own)
                return jax.tree.map(lambda a, b: a.at[members].set(b, **_IN_BOUNDS), state, new)

            state = lax.fori_loop(0, -(-count // self._lanes), advance, state)
            return state, jax.tree.map(lambda _: True, state)

        return grouped(need, state, fixed)


def _broadcast(size: int, batched: Any, values: T) -> T:
    def full(flag: bool, leaf: Array) -> Array:
        return leaf if flag else jnp.broadcast_to(leaf, (size, *leaf.shape))

    return jax.tree.map(full, batched, values)


def map_members(function: Callable[..., T], width: Width, members: Any, shared: Any) -> T:
    """``function(runner, member, shared)`` for each member along the first axis."""
    size = len(jax.tree.leaves(members)[0])
    count = -(-size // width.chunk)
    chunk = -(-size // max(count, 1))
    lanes = min(width.lanes, chunk)
    if lanes == 1:
        return lax.map(lambda member: function(INLINE, member, shared), members)
    # The last member fills up the last chunk.
    places = jnp.minimum(jnp.arange(count * chunk), size - 1).reshape(count, chunk)
    run = jax.vmap(
        lambda member: function(INLINE if lanes == chunk else Grouped(lanes), member, shared)
    )
    found = lax.map(lambda at: run(jax.tree.map(lambda leaf: leaf[at], members)), places)
    return jax.tree.map(lambda leaf: lax.collapse(leaf, 0, 2)[:size], found)


def with_batching_rule(function: Callable[..., T], width: Width, *arguments: Any) -> T:
    """``function(runner, *arguments)``, as a constant, with `map_members` as its ``vmap``."""
    leaves, form = jax.tree.flatten(lax.stop_gradient(arguments))
    # It is traced only once for a member alone, however many rules below call it.
    traced = jax.jit(
        lambda run, leaves: function(run, *jax.tree.unflatten(form, leaves)), static_argnums=0
    )

    def one(run: Runner, member: dict[int, Array], shared: dict[int, Array]) -> T:
        return traced(run, [leaf for _, leaf in sorted((member | shared).items())])

    def over(sizes: tuple[int, ...]) -> Callable[..., T]:
        """For members with these leading axes. A further ``vmap`` adds one."""

        @custom_vmap
        def call(members: dict[int, Array], shared: dict[int, Array]) -> T:
            if not sizes:
                return on_each_device(functools.partial(one, INLINE), (), members, shared)
            specs = (jax.typeof(leaf).sharding.spec for leaf in members.values())
            axes = [next(filter(None, names), None) for names in zip(*specs, strict=False)]
            return on_each_device(flat, axes[: len(sizes)], members, shared)

        def flat(members: dict[int, Array], shared: dict[int, Array]) -> T:
            own = next(iter(members.values())).shape[: len(sizes)]
            members = {at: lax.collapse(leaf, 0, len(own)) for at, leaf in members.items()}
            found = map_members(one, width, members, shared)
            return jax.tree.map(lambda leaf: leaf.reshape(own + leaf.shape[1:]), found)

        @call.def_vmap
        def rule(size: int, batched: Any, members: Any, shared: Any) -> tuple[T, T]:
            members = _broadcast(size, batched[0], members)
            for at in [at for at, flag in batched[1].items() if flag]:
                leaf = jnp.expand_dims(shared.pop(at), range(1, 1 + len(sizes)))
                members[at] = jnp.broadcast_to(leaf, (size, *sizes, *leaf.shape[1 + len(sizes) :]))
            found = over((size, *sizes))(members, shared)
            return found, jax.tree.map(lambda _: True, found)

        return call

    with jax.disable_jit(False):
        return over(())({}, dict(enumerate(leaves)))
