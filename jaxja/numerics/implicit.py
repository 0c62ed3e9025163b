"""The derivative of an entropic optimum, from its conditions of optimality."""

import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import lax

BACKWARD_STEPS = 2000


class Conditions(Protocol):
    """Those of a convex dual, in any pytree of potentials. An instance is hashable."""

    def stationarity(self, inputs: Any, allowed: Any, potentials: Any) -> tuple[Any, Any]:
        """The point that some potentials give, and the dual's gradient: 0 at the optimum."""

    def curvature(self, inputs: Any, allowed: Any, point: Any) -> Any:
        """About the diagonal of the dual's Hessian, and 0 for a potential with no constraint."""


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def at_optimum(
    conditions: Conditions, steps: int, found: tuple[Any, Any], inputs: Any, allowed: Any
) -> tuple[Any, Any]:
    """A point and its potentials, as the functions of the inputs that they are.

    A derivative takes at most so many steps of conjugate gradients.
    """
    return found


@at_optimum.defjvp
def _derivative(conditions: Conditions, steps: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    from jax.scipy.sparse.linalg import cg  # Slow to import.

    # Going through the function again makes this rule itself differentiable.
    (point, p), (_, inputs, allowed) = at_optimum(conditions, steps, *primals), primals
    direct, push = jax.jvp(
        lambda inputs: conditions.stationarity(inputs, allowed, p), (inputs,), (tangents[1],)
    )[1]

    def along(change: Any) -> tuple[Any, Any]:
        at = functools.partial(conditions.stationarity, inputs, allowed)
        return jax.jvp(at, (p,), (change,))[1]

    diagonal = conditions.curvature(*lax.stop_gradient((inputs, allowed, point)))
    eps = float(jnp.finfo(jax.tree.leaves(p)[0].dtype).eps)

    def live(values: Any) -> Any:
        return jax.tree.map(lambda d, v: jnp.where(d > 0, v, 0), diagonal, values)

    # The Hessian is singular where potentials cancel. A trace of its diagonal makes it definite.
    def hessian(v: Any) -> Any:
        curved = live(along(live(v))[1])
        return jax.tree.map(lambda h, d, v: h + 8 * eps * d * v, curved, diagonal, v)

    def scaled(values: Any) -> Any:
        return jax.tree.map(lambda d, v: v / jnp.where(d > 0, d, 1), diagonal, values)

    def conjugate_gradients(operator: Any, right: Any) -> Any:
        return cg(operator, live(right), M=scaled, tol=eps ** (2 / 3), maxiter=steps)[0]

    # JAX's own cg cannot be transposed in its right side, which reverse mode needs.
    change = lax.custom_linear_solve(hessian, live(push), conjugate_gradients, symmetric=True)
    change = jax.tree.map(jnp.negative, live(change))
    return (point, p), (jax.tree.map(jnp.add, direct, along(change)[0]), change)
