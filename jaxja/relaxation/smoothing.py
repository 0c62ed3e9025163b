"""A relaxation at one β, where entropy makes its solution smooth in the costs."""

import functools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxja.numerics.implicit import at_optimum
from jaxja.problem.model import Problem
from jaxja.problem.statistics import Model
from jaxja.relaxation.protocol import Relaxation
from jaxja.runtime.control import Runner


class Settled(NamedTuple):
    """Where sweeps ended. The potentials are times ``beta``, which may fall short of the goal."""

    x: Array
    potentials: Any
    beta: Array
    residual: Array
    sweeps: Array
    status: Array


class Smoothing:
    """An instance is hashable. It is the `Conditions` of a problem and a β.

    Attributes:
        relaxation: the one that it smooths.
    """

    relaxation: ClassVar[Relaxation]

    def settle(
        self, run: Runner, model: Model, beta: Array, tol: Array, limit: Array, warm: Any
    ) -> Settled:
        """Sweep until the residual at β is ``tol``. ``warm`` is in the units of the costs."""
        raise NotImplementedError

    def unrolled(self, problem: Problem, allowed: Array, beta: Array, count: int) -> Settled:
        """So many sweeps, as a differentiable function."""
        raise NotImplementedError

    def blank(self, problem: Problem) -> Any:
        """The shapes of the potentials."""
        raise NotImplementedError

    def stationarity(self, inputs: Any, allowed: Array, potentials: Any) -> tuple[Array, Any]:
        raise NotImplementedError

    def curvature(self, inputs: Any, allowed: Array, point: Array) -> Any:
        raise NotImplementedError

    def dual(self, inputs: Any, allowed: Array, potentials: Any) -> Array:
        """A lower bound on cost minus entropy over β, which the best potentials attain."""
        raise NotImplementedError


def schedule(beta: Array, mean_square: Array | float, count: int) -> Array:
    """The β before the first of so many sweeps, and that of each.

    It starts where β times the costs, which have this mean square at ``beta``, is about 4. The last
    third of the sweeps are at ``beta``.
    """
    left = jnp.maximum(1 - jnp.arange(count + 1, dtype=beta.dtype) / max(2 * count // 3, 1), 0)
    return beta * (4 + mean_square / 16) ** (-left / 2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def free_energy(smoothing: Smoothing, steps: int, found: Any, inputs: Any, allowed: Array) -> Array:
    """The least cost minus entropy over β. Its gradient needs no linear solve."""
    return smoothing.dual(inputs, allowed, found[1])


@free_energy.defjvp
def _envelope(smoothing: Smoothing, steps: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (_, inputs, allowed), p = primals, at_optimum(smoothing, steps, *primals)[1]
    return jax.jvp(lambda inputs: smoothing.dual(inputs, allowed, p), (inputs,), (tangents[1],))
