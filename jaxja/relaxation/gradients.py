"""Gradients of the optimal value, by the envelope theorem."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxja.problem import checks
from jaxja.problem.model import Problem
from jaxja.problem.square import to_square
from jaxja.relaxation.passes import Potentials, expected_cost, sweep_costs


@jax.custom_jvp
def with_envelope(
    values: tuple[Array, ...],
    problem: Problem,
    allowed: Array,
    p: Potentials,
    beta: Array,
    x: Array,
) -> tuple[Array, ...]:
    """``values``, each with the derivative ``Σ x dθ + Σ y dτ`` of the relaxation's optimum."""
    return values


@with_envelope.defjvp
def _envelope(primals: Any, tangents: Any) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    values, problem, allowed, p, beta, x = primals

    def energy(problem: Problem) -> Array:
        costs = sweep_costs(
            to_square(problem)._replace(allowed=allowed), x.dtype, differentiable=True
        )
        return expected_cost(costs, p, beta, x)

    change = jax.jvp(energy, (problem,), (tangents[1],))[1]
    return values, tuple(change.astype(value.dtype) for value in values)


def pairwise_distances(points: Any) -> Array:
    """Euclidean distances between the rows of ``points``, with gradient 0 where they are 0.

    ``jnp.linalg.norm`` has a NaN gradient on the diagonal.
    """
    points = jnp.asarray(checks.as_floats("points", points))
    if points.ndim != 2:
        raise ValueError(f"points must have shape (n, dimensions), not {points.shape}")
    squared = jnp.square(points[:, None, :] - points[None, :, :]).sum(2)
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))
