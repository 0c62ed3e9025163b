"""Search for a sparse problem: let some rows move at once, by one linear assignment.

Among rows that share no edge the cost is linear, so that assignment is their best move. A walk
first frees more rows than that and adds noise, to leave its local minimum.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.problem.sparse.blocks import Blocks

_STEPS = 8
_SHAKES = 2


def walk(blocks: Blocks, scale: Array, start: Array, key: Array) -> tuple[Array, Array, Array]:
    """The matching that a walk ends at, its cost, and the next key."""
    n, width = blocks.linear.shape
    random = jax.random.wrap_key_data(key, impl="threefry2x32")
    bits = jax.random.bits(random, (_STEPS + 1, n + 2, width + 2), jnp.uint32)
    noise = (bits >> 8).astype(blocks.linear.dtype) * 2.0**-24
    # From one row in a hundred to most of them, since no one strength suits every problem.
    share = 0.01 ** noise[-1, 0, 0]

    def move(p: Array, step: tuple[Array, Array]) -> tuple[Array, None]:
        shaking, noise = step
        rank = noise[:n, -1:]
        outranked = blocks.over_edges(
            (blocks.at_ends(rank, 0)[::-1] >= blocks.at_ends(rank, 0)) * 1
        )
        free = (outranked == 0) | (shaking & (noise[:n, -2:-1] < share))
        held = blocks.columns == p[:, None]
        taken = blocks.at_columns(blocks.over_columns((held & ~free) * 1)) > 0
        costs = blocks.gradient(p) + shaking * share * 4 * scale * noise[:n, :width]
        found = blocks.assign(jnp.where(held | (free & ~taken), costs, jnp.inf))
        return jnp.where(found.feasible, found.permutation, p), None

    p = lax.scan(move, start, (jnp.arange(_STEPS) < _SHAKES, noise[:-1]))[0]
    return p, blocks.cost(p), bits[-1, 1, :2]
