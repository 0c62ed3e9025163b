"""Maron and Lipman's concave Frank-Wolfe: repeatedly jump to the best vertex of the gradient."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.numerics.tracing import namespace, traced
from jaxja.problem.dense.square import Square
from jaxja.problem.statistics import Form
from jaxja.runtime.control import batch_maximum, indices

MAX_STEPS = 4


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
        if traced(steps):
            direction = lax.cond(batch_maximum(steps < max_steps), gradient, lambda _: direction, p)
        elif steps < max_steps:
            direction = gradient(p)
        return direction, xp.where(better, p, best), xp.where(better, new, lowest), steps

    state = direction, *start, np.int32(0)
    if traced(state):
        return lax.while_loop(lambda state: state[3] < max_steps, step, state)[1:3]
    while state[3] < max_steps:
        state = step(state)
    return state[1:3]


def frank_wolfe(form: Form | Square, preference: Array, max_steps: Any) -> tuple[Array, Array]:
    """`descend` from the assignment that minimises ``preference``."""
    dtype = form.linear.dtype
    start = preference.astype(dtype), (indices(len(preference)), jnp.asarray(jnp.inf, dtype))
    return descend(
        lambda c: form.assign(c).permutation, form.gradient, form.cost, *start, max_steps
    )
