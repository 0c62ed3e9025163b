"""Exact optimal transport, by the network simplex method.

A vertex of the couplings is a tree on the rows, the columns and a root. Each node knows its parent
alone, and sums along the tree take log n steps of pointer jumping, so a pivot is a few kernels.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxja.numerics.assignment import assign
from jaxja.runtime.control import block, first_minimum, indices, pick

_PRICED = 16_384
_PIVOTS_A_NODE = 60


class Vertex(NamedTuple):
    """For each row, then each column, then the root: its parent, and the mass between the two.

    Mass that goes to the root has no partner yet.
    """

    parent: Array
    flow: Array

    def ends(self, m: int) -> tuple[Array, Array, Array]:
        """The row and column of each node's arc, and whether it joins the two."""
        nodes = indices(len(self.parent))
        i, j = jnp.minimum(nodes, self.parent), jnp.maximum(nodes, self.parent) - m
        real = self.parent < nodes[-1]
        return jnp.where(real, i, 0), jnp.where(real, j, 0), real

    def plan(self, m: int) -> Array:
        i, j, real = self.ends(m)
        empty = jnp.zeros_like(self.flow, shape=(m, len(i) - m - 1))
        return empty.at[i, j].add(jnp.where(real, self.flow, 0))


def no_plan(p: Array, q: Array) -> Vertex:
    flow = jnp.pad(jnp.concatenate([p, q]), (0, 1))
    return Vertex(jnp.full(len(flow), len(flow) - 1, jnp.int32), flow)


def _jumps(parent: Array) -> list[Array]:
    """The ancestors that are 1, 2, 4, ... generations up."""
    found = [parent]
    for _ in range((len(parent) - 2).bit_length() - 1):
        found.append(_taken(found[-1], found[-1]))
    return found


def _taken(values: Array, at: Array) -> Array:
    return values.at[at].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _down(values: Array, jumps: list[Array]) -> Array:
    """For each node, the sum over itself and its ancestors. The root has to hold 0."""
    for up in jumps:
        values = values + _taken(values, up)
    return values


def _pivoted(now: Vertex, jumps: list[Array], signs: Array, i: Array, j: Array) -> Vertex:
    """Send as much as can go from node i to node j, and drop an arc that this empties."""
    nodes = indices(len(signs))
    depth = _down((nodes < nodes[-1]).astype(jnp.int32), jumps)
    # 1 on the way up from i, and -1 on the way up from j, until the two meet.
    side = (nodes == i).astype(jnp.int32) - (nodes == j).astype(jnp.int32)
    for up in jumps:
        side = side.at[up].add(side, mode="promise_in_bounds", wrap_negative_indices=False)
    change = side.astype(signs.dtype) * signs
    room = jnp.where(change > 0, now.flow, jnp.inf)
    moved = room.min()
    # Cunningham's rule against cycling drops the last empty arc on the way round.
    order = jnp.where(side < 0, depth - 2 * len(nodes), -depth)
    out = first_minimum(jnp.where(room == moved, order, 1))
    flow, from_row = now.flow - moved * change, pick(side, out) > 0
    # The arcs between the new one and the dropped one turn round.
    turning = (side == pick(side, out)) & (depth > pick(depth, out))
    places = jnp.where(turning, now.parent, len(nodes))
    parent, flow = (
        old.at[places].set(new, mode="drop", wrap_negative_indices=False)
        for old, new in ((now.parent, nodes), (flow, flow))
    )
    hung = nodes == jnp.where(from_row, i, j)
    return Vertex(jnp.where(hung, jnp.where(from_row, j, i), parent), jnp.where(hung, moved, flow))


def transport(cost: Array, start: Vertex) -> tuple[Vertex, Array]:
    """The cheapest vertex, from any other; and the duals of the columns. It ends on NaN too."""
    (m, n), cost = cost.shape, cost - cost.min(1, keepdims=True)
    offsets = cost.min(0)
    size = jnp.fmax((cost - offsets[None]).max(), jnp.finfo(cost.dtype).tiny)
    cost = jnp.nan_to_num((cost - offsets[None]) / size)
    signs = jnp.array([1] * m + [-1] * n + [0], cost.dtype)
    count = min(m, max(_PRICED // n, 1))
    blocks, noise = -(-m // count), 16 * jnp.finfo(cost.dtype).eps

    def potentials(now: Vertex, jumps: list[Array]) -> Array:
        i, j, real = now.ends(m)
        return _down(signs * jnp.where(real, _taken(cost.ravel(), i * n + j), 1), jumps)

    def step(state: tuple[Vertex, Array, Array]) -> tuple[Vertex, Array, Array]:
        now, turn, idle = state
        duals, first = potentials(now, jumps := _jumps(now.parent)), turn % blocks * count
        first = jnp.minimum(first, m - count)
        least = (block(cost, first, count) + duals[None, m:-1]).min(1) - block(duals, first, count)
        i = first + first_minimum(least)
        j, gains = first_minimum(pick(cost, i) + duals[m:-1]), least.min() < -noise
        new = _pivoted(now, jumps, signs, i, m + j)
        new = Vertex(*(jnp.where(gains, a, b) for a, b in zip(new, now, strict=True)))
        return new, turn + 1, jnp.where(gains, 0, idle + 1)

    found = lax.while_loop(
        lambda state: (state[2] < blocks) & (state[1] < _PIVOTS_A_NODE * (m + n)),
        step,
        (start, jnp.int32(0), jnp.int32(0)),
    )[0]
    duals = potentials(found, _jumps(found.parent))[m:-1]
    return found, offsets + size * (duals.mean() - duals)


def best_plan(cost: Array, start: Vertex | None) -> tuple[Array, Array, Vertex | None]:
    """The plan, the duals and the vertex of `transport`.

    No ``start`` stands for equal sizes and even weights, for which an assignment is much quicker.
    """
    if start is None:
        found = assign(cost)
        chosen = found.permutation[:, None] == indices(len(cost))[None]
        return chosen.astype(cost.dtype) / len(cost), found.column_duals, None
    vertex, duals = transport(cost, start)
    return vertex.plan(len(cost)), duals, vertex
