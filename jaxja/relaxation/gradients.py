"""Gradients of the optimal value, by the envelope theorem."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxja.problem import checks
from jaxja.problem.model import Problem
from jaxja.relaxation.protocol import Iterate, Relaxation

_NOT_LINEAR = (
    "the doubly nonnegative bound has a gradient, but no second derivative: "
    "use solve_lp or soft_matching"
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_envelope(
    relaxation: Relaxation, values: tuple[Array, ...], problem: Problem, allowed: Array, at: Iterate
) -> tuple[Array, ...]:
    """``values``, each with the derivative ``Σ x dθ + Σ y dτ`` of the relaxation's optimum."""
    return values


@with_envelope.defjvp
def _envelope(relaxation: Relaxation, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """A linear program's x and y stay put as its costs move, so this rule holds at every order."""
    values, problem, allowed, at = primals

    def value(problem: Problem) -> Array:
        return relaxation.value(problem._embedded()._replace(allowed=allowed), at)

    point = problem if relaxation.linear else first_order_only(_NOT_LINEAR, problem)
    change = jax.jvp(value, (point,), (tangents[1],))[1]
    return with_envelope(relaxation, *primals), tuple(change.astype(v.dtype) for v in values)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def first_order_only(complaint: str, values: Any) -> Any:
    """For the rule of a derivative, which must not be differentiated in its turn."""
    return values


@first_order_only.defjvp
def _refuse(complaint: str, primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(complaint)


def pairwise_distances(points: Any) -> Array:
    """Euclidean distances between the rows of ``points``, with gradient 0 where they are 0.

    ``jnp.linalg.norm`` has a NaN gradient on the diagonal.

    Args:
        points: (n, dimensions). Entry [i, k] of the result is ``|points[i] - points[k]|``.

    >>> pairwise_distances([[0, 0], [3, 4]]).tolist()
    [[0.0, 5.0], [5.0, 0.0]]

    Reference: `distortion`, which takes two such matrices.
    """
    points = jnp.asarray(checks.as_floats("points", points))
    if points.ndim != 2:
        raise ValueError(f"points must have shape (n, dimensions), not {points.shape}")
    squared = jnp.square(points[:, None, :] - points[None, :, :]).sum(2)
    return jnp.where(squared == 0, 0, jnp.sqrt(jnp.where(squared == 0, 1, squared)))
