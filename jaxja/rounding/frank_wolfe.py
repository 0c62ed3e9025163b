"""Maron and Lipman's concave Frank-Wolfe: repeatedly jump to the best vertex of the gradient."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.control import indices, pick, while_loop
from jaxja.problem import blocks
from jaxja.problem.assignment import assign
from jaxja.problem.blocks import Blocks
from jaxja.problem.checks import namespace
from jaxja.problem.pairs import Pairs, entries
from jaxja.problem.square import Square, square_cost

MAX_STEPS = 4


def plane(pairs: Pairs, k: Array, l: Array, columns: Array) -> Array:
    """(i, t): what k → l costs together with i → ``columns[t]``."""
    return entries(pairs, k, l, indices(len(columns))[:, None], columns[None, :])


def gradient(linear: Array, pairs: Pairs, p: Array) -> Array:
    """The gradient of the cost at a permutation matrix."""
    points = indices(len(p))
    return lax.fori_loop(
        jnp.int32(0),
        jnp.int32(len(p)),
        lambda k, total: total + plane(pairs, k, pick(p, k), points),
        linear,
    )


def descend(
    vertex: Callable[[Any], Any],
    gradient: Callable[[Any], Any],
    cost: Callable[[Any], Any],
    direction: Any,
    start: tuple[Any, Any],
    max_steps: int,
) -> tuple[Any, Any]:
    """Jump to the best ``vertex`` for a direction, and go on from its gradient while that helps.

    ``start`` is a permutation and a cost to beat. Returns the best of both, in JAX or in NumPy.
    """

    def step(state: Any) -> Any:
        direction, best, lowest, steps = state
        p = vertex(direction)
        new = cost(p)
        xp, better = namespace(new), new < lowest
        steps = xp.where(better, steps + 1, max_steps)
        return gradient(p), xp.where(better, p, best), xp.where(better, new, lowest), steps

    return while_loop(lambda state: state[3] < max_steps, step, (direction, *start, np.int32(0)))[
        1:3
    ]


def nearest(square: Square, preference: Array) -> Array:
    """The allowed permutation that minimises ``preference``."""
    if isinstance(square, Blocks):
        return square.assign(preference).permutation
    return assign(jnp.where(square.allowed, preference, jnp.inf)).permutation


def frank_wolfe(
    square: Square, preference: Array, max_steps: Any = MAX_STEPS
) -> tuple[Array, Array]:
    """`descend` from the assignment that minimises ``preference``."""
    dtype = square.linear.dtype

    def slope(p: Array) -> Array:
        if isinstance(square, Blocks):
            return blocks.gradient(square, p)
        return gradient(square.linear, square.pairs, p)

    return descend(
        lambda direction: nearest(square, direction),
        slope,
        lambda p: square_cost(square, p),
        preference.astype(dtype),
        (indices(len(preference)), jnp.asarray(jnp.inf, dtype)),
        max_steps,
    )
