"""KL projections onto the one-sided local polytope and the Johnson-Adams polytope.

This is the paper's section on lifted polytopes, on a stored y and in logarithms.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.problem import checks
from jaxja.status import Status


def closed_form(
    log_z: Array, log_product: Array, factors: Any, axis: int, log_counts: Array | float = 0.0
) -> tuple[Array, Array]:
    """Theorem 2: x is the normalised geometric mean of z and the marginals of w.

    Args:
        log_z: (n, n).
        log_product: (n, n), the sum over k of ``log Σ_l w[i, j, k, l]``.
        factors: how many factors that mean has, z included.
        axis: the axis along which x sums to one.
        log_counts: of how many points each entry stands for in that sum.

    Returns:
        ``log x``, and the logarithm of the normaliser. Each marginal of w is then rescaled to x.
    """
    log_q = (log_z + log_product) / factors
    normaliser = jax.nn.logsumexp(log_q + log_counts, axis, keepdims=True)
    return log_q - normaliser, normaliser.squeeze(axis)


class LogPoint(NamedTuple):
    """A point (x, y), with the total rescaling that each of the four polytopes has applied."""

    log_x: Array
    log_y: Array
    scalings: Array  # (4, n, n, n), each with the axes of y that its marginal keeps
    normalisers: Array  # (2, n), for rows and columns


class Projection(NamedTuple):
    """The result of `jap_project`. ``residual`` is the largest error in any constraint."""

    x: Array
    y: Array
    residual: Array
    sweeps: Array
    status: Array


# The axis of y that each polytope sums: OLP, OLPᵀ, OLP⋄ and OLPᵀ⋄.
_SUMMED_AXES = (3, 2, 1, 0)


def start_at(log_z: Array, log_w: Array) -> LogPoint:
    n = len(log_z)
    zeros = functools.partial(jnp.zeros, dtype=log_z.dtype)
    return LogPoint(log_z, log_w, zeros((4, n, n, n)), zeros((2, n)))


def _beside_marginal(x: Array, axis: int) -> Array:
    return x[:, :, None] if axis >= 2 else x[None, :, :]


def _project(point: LogPoint, axis: int) -> LogPoint:
    marginal = jax.nn.logsumexp(point.log_y, axis)
    log_product = marginal.sum(2 if axis >= 2 else 0)
    factors = len(point.log_x) + 1
    log_x, normaliser = closed_form(point.log_x, log_product, factors, axis % 2)
    # An empty marginal has x = 0, and its y stays 0.
    empty = jnp.isneginf(marginal)
    scaling = _beside_marginal(log_x, axis) - jnp.where(empty, 0, marginal)
    return LogPoint(
        log_x,
        point.log_y + jnp.expand_dims(scaling, axis),
        point.scalings.at[3 - axis].add(jnp.where(jnp.isneginf(scaling), 0, scaling)),
        point.normalisers.at[1 - axis % 2].add(-factors * normaliser),
    )


def _residual(point: LogPoint) -> Array:
    x, y = jnp.exp(point.log_x), jnp.exp(point.log_y)
    errors = [x.sum(0) - 1, x.sum(1) - 1]
    errors += [y.sum(axis) - _beside_marginal(x, axis) for axis in _SUMMED_AXES]
    return jnp.stack([jnp.abs(error).max() for error in errors]).max()


def alternate(point: LogPoint, tol: Array, max_sweeps: Array) -> tuple[LogPoint, Array, Array]:
    """Sweep over the four projections; returns the point, its residual and the sweeps."""

    def sweep(state: tuple[LogPoint, Array, Array]) -> tuple[LogPoint, Array, Array]:
        point = functools.reduce(_project, _SUMMED_AXES, state[0])
        return point, _residual(point), state[2] + 1

    tol = jnp.asarray(tol, point.log_x.dtype)
    start = point, jnp.asarray(jnp.inf, point.log_x.dtype), jnp.int32(0)
    return lax.while_loop(lambda s: (s[1] > tol) & (s[2] < max_sweeps), sweep, start)


def gangster_entries(n: int) -> Array:
    """Where y is 0 for every permutation: i = k or j = l, but not both."""
    same = jnp.eye(n, dtype=bool)
    return same[:, None, :, None] ^ same[None, :, None, :]


def _weights(z: Any, w: Any) -> tuple[Array, Array]:
    z, w = checks.as_floats("z", checks.as_square("z", z)), checks.as_floats("w", w)
    checks.check_shape("w", w, z.shape * 2)
    for name, array in (("z", z), ("w", w)):
        if not checks.traced(array) and (np.asarray(array) < 0).any():
            raise ValueError(f"{name} must not be negative")
    dtype = jnp.result_type(z, w)
    return jnp.asarray(z, dtype), jnp.asarray(w, dtype)


def olp_project(z: Any, w: Any) -> tuple[Array, Array]:
    """Minimise ``KL(x | z) + KL(y | w)`` over the one-sided local polytope (Theorem 2).

    The polytope is ``Σ_j x[i, j] = 1`` and ``Σ_l y[i, j, k, l] = x[i, j]``.

    Args:
        z: (n, n), positive.
        w: (n, n, n, n), positive; a zero stays zero in y.

    >>> x, y = olp_project(np.ones((2, 2)), np.ones((2, 2, 2, 2)))
    >>> round(float(x[0, 0]), 3), round(float(y[0, 0, 0, 0]), 3)
    (0.5, 0.25)

    Reference: Kushinsky, Maron, Dym and Lipman (2019), Theorem 2.
    """
    return _olp_project(*_weights(z, w))


@jax.jit
def _olp_project(z: Array, w: Array) -> tuple[Array, Array]:
    point = _project(start_at(jnp.log(z), jnp.log(w)), axis=3)
    return jnp.exp(point.log_x), jnp.exp(point.log_y)


def jap_project(
    z: Any, w: Any, tol: Any = 1e-5, max_sweeps: Any = 10_000, *, gangster: bool = True
) -> Projection:
    """Minimise ``KL(x | z) + KL(y | w)`` over the Johnson-Adams polytope.

    Args:
        z: (n, n), positive.
        w: (n, n, n, n), positive. It need not be symmetric.
        tol: stop when no constraint is off by more than this.
        max_sweeps: the most rounds of the four projections.
        gangster: hold y at 0 wherever a permutation must have it 0.

    >>> found = jap_project(np.ones((2, 2)), np.ones((2, 2, 2, 2)))
    >>> round(float(found.x[0, 0]), 3)
    0.5

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §4.
    """
    checks.check_option("tol", tol)
    return _jap_project(*_weights(z, w), tol, checks.as_count("max_sweeps", max_sweeps), gangster)


@functools.partial(jax.jit, static_argnames="gangster")
def _jap_project(z: Array, w: Array, tol: Array, max_sweeps: Array, gangster: bool) -> Projection:
    log_w = jnp.log(jnp.where(gangster_entries(len(z)), 0, w) if gangster else w)
    point, residual, sweeps = alternate(start_at(jnp.log(z), log_w), tol, max_sweeps)
    x, y = jnp.exp(point.log_x), jnp.exp(point.log_y)
    valid = (z >= 0).all() & (w >= 0).all() & jnp.isfinite(z).all() & jnp.isfinite(w).all()
    status = jnp.select(
        [~(valid & (tol >= 0)), jnp.isnan(x.sum() + y.sum()), residual <= tol],
        [Status.INVALID_INPUT, Status.INFEASIBLE, Status.CONVERGED],
        Status.MAX_SWEEPS,
    )
    return Projection(x, y, residual, sweeps, status.astype(jnp.int32))
