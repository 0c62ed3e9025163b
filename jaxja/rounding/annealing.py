"""Annealed Sinkhorn on x alone, which maximises ``Σ A[i, k] · B[p(i), p(k)]`` for large graphs.

Each step moves x toward the doubly stochastic scaling of ``exp(β · gradient)``, and β rises. After
Gold and Rangarajan, "A graduated assignment algorithm for graph matching" (1996).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.runtime.control import indices

_SCALINGS = 8
_LONGEST_STEP = 0.5


class Graphs(NamedTuple):
    """The gradient is ``Σ a x bᵀ`` over ``terms``, of dense or sparse matrices.

    Attributes:
        partners: (n,), the column that each row is fixed to, else -1.
        taken: (n,), the columns that some row is fixed to.
    """

    terms: tuple[tuple[Any, Any], ...]
    partners: Array
    taken: Array


class Soft(NamedTuple):
    """x, its gradient, and the column potentials of the last scaling over β."""

    x: Array
    gradient: Array
    potentials: Array


def gradient(graphs: Graphs, x: Array) -> Array:
    return sum(a @ (b @ x.T).T for a, b in graphs.terms)  # type: ignore[return-value]


def _allowed(graphs: Graphs) -> Array:
    wanted = jnp.where(graphs.taken, indices(len(graphs.taken)), -1)
    return graphs.partners[:, None] == wanted[None, :]


def uniform(graphs: Graphs, key: Array) -> Soft:
    """With some noise, which breaks the symmetries."""
    n = len(graphs.partners)
    left, right = jax.random.uniform(
        jax.random.wrap_key_data(key, impl="threefry2x32"), (2, n), jnp.float32
    )
    x = jnp.where(_allowed(graphs), 1 + 0.5 * jnp.sin(1e3 * left[:, None] * right[None, :]), 0)
    x /= x.sum(1, keepdims=True)
    return Soft(x, gradient(graphs, x), jnp.zeros_like(left))


def anneal(graphs: Graphs, soft: Soft, beta: Array, rate: Array, count: Array) -> Soft:
    """Take ``count`` steps from β, which each multiplies by ``rate``."""

    def step(at: Array, soft: Soft) -> Soft:
        now = beta * rate**at
        logits = jnp.where(_allowed(graphs), now * (soft.gradient + soft.potentials), -jnp.inf)
        kernel = jnp.exp(jnp.maximum(logits - logits.max(1, keepdims=True), -40))
        columns = lax.fori_loop(
            0, _SCALINGS, lambda _, w: 1 / ((1 / (kernel @ w)) @ kernel), jnp.ones_like(kernel[0])
        )
        target = kernel * columns[None, :] / (kernel @ columns)[:, None]
        move, change = target - soft.x, gradient(graphs, target) - soft.gradient
        # Along a direction in which the score is concave, a long step would swing to and fro.
        entropy = (2 * jnp.square(move) / (target + soft.x)).sum()
        concave = now * jnp.maximum(-(move * change).sum(), 0)
        length = jnp.fmin(_LONGEST_STEP, entropy / (entropy + concave))
        potentials = soft.potentials + jnp.log(columns) / now
        return Soft(soft.x + length * move, soft.gradient + length * change, potentials)

    return lax.fori_loop(jnp.int32(0), count, step, soft)
