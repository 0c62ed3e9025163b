"""Maron and Lipman's concave Frank-Wolfe: repeatedly jump to the best vertex of the gradient."""

import jax.numpy as jnp
from jax import Array, lax

from jaxja.control import indices, pick
from jaxja.problem.assignment import assign
from jaxja.problem.pairs import Pairs, entries
from jaxja.problem.square import Square, square_cost

_MAX_STEPS = 4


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


def frank_wolfe(square: Square, preference: Array) -> tuple[Array, Array]:
    """Start at the assignment that minimises ``preference``, and step while the cost falls.

    Returns the best permutation and its cost.
    """
    State = tuple[Array, Array, Array, Array]

    def step(state: State) -> State:
        direction, best, lowest, steps = state
        p = assign(jnp.where(square.allowed, direction, jnp.inf)).permutation
        cost = square_cost(square, p)
        better = cost < lowest
        return (
            gradient(square.linear, square.pairs, p),
            jnp.where(better, p, best),
            jnp.where(better, cost, lowest),
            jnp.where(better, steps + 1, _MAX_STEPS),
        )

    dtype = square.linear.dtype
    start = (
        preference.astype(dtype),
        indices(len(preference)),
        jnp.asarray(jnp.inf, dtype),
        jnp.int32(0),
    )
    return lax.while_loop(lambda state: state[3] < _MAX_STEPS, step, start)[1:3]
