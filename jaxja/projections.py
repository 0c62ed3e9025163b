"""KL projections onto the one-sided local polytope and the Johnson-Adams polytope.

This is the paper's section on lifted polytopes, on a stored y and in logarithms.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.numerics.implicit import BACKWARD_STEPS, at_optimum
from jaxja.numerics.tracing import traced
from jaxja.problem import checks
from jaxja.runtime.batching import Width, with_batching_rule
from jaxja.runtime.control import Runner
from jaxja.runtime.sharding import sharded_like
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


def _weights(z: Any, w: Any, log: bool) -> tuple[Array, Array]:
    z, w = (checks.as_floats(name, v, infinite=log) for name, v in (("z", z), ("w", w)))
    if z.ndim != 2 or len(z) != z.shape[1]:
        raise ValueError(f"z must be a square matrix, but has shape {z.shape}")
    checks.check_shape("w", w, z.shape * 2)
    for name, array in (("z", z), ("w", w)):
        if not (traced(array) or _valid(np.asarray(array), log)):
            raise ValueError(f"{name} must not {'hold +inf' if log else 'be negative'}")
    dtype = jnp.result_type(z, w)
    return jnp.asarray(z, dtype), jnp.asarray(w, dtype)


def _valid(weights: Any, log: bool) -> Any:
    return ((weights < np.inf) & (log | (weights >= 0))).all()


def _logs(weights: Array, log: bool) -> Array:
    """The logarithms of some weights. That of 0 is a constant."""
    zero = weights == 0
    return weights if log else jnp.where(zero, -jnp.inf, jnp.log(jnp.where(zero, 1, weights)))


def _rescaled(weights: Array, scaling: Array, log: bool) -> Array:
    """The weights times ``exp(scaling)``, with the right derivative where a weight is 0."""
    scaled = jnp.exp(_logs(weights, log) + scaling)
    if log:
        return scaled
    most = np.log(jnp.finfo(weights.dtype).max) / 2
    return jnp.where(weights == 0, weights * jnp.exp(jnp.minimum(scaling, most)), scaled)


def olp_project(z: Any, w: Any, *, log: bool = False) -> tuple[Array, Array]:
    """Minimise ``KL(x | z) + KL(y | w)`` over the one-sided local polytope (Theorem 2).

    The polytope is ``Σ_j x[i, j] = 1`` and ``Σ_l y[i, j, k, l] = x[i, j]``. An entry of x that is
    0, because z is or a whole marginal of w is, has the derivative 0.

    Args:
        z: (n, n), positive.
        w: (n, n, n, n), positive; a zero stays zero in y.
        log: take and return logarithms, which do not underflow as β doubles.

    >>> x, y = olp_project(np.ones((2, 2)), np.ones((2, 2, 2, 2)))
    >>> round(float(x[0, 0]), 3), round(float(y[0, 0, 0, 0]), 3)
    (0.5, 0.25)

    Reference: Kushinsky, Maron, Dym and Lipman (2019), Theorem 2.
    """
    return _olp_project(*_weights(z, w, log), log)


@functools.partial(jax.jit, static_argnums=2)
def _olp_project(z: Array, w: Array, log: bool) -> tuple[Array, Array]:
    shift = lax.stop_gradient(_logs(w, log)).max(3, keepdims=True)
    empty = jnp.isneginf(shift)
    shift = jnp.where(empty, 0, shift)
    total = _rescaled(w, -shift, log).sum(3, keepdims=True)
    marginal = shift + jnp.log(jnp.where(empty, 1, total))
    log_product = jnp.where(empty, -jnp.inf, marginal).sum((2, 3))
    log_x = closed_form(_logs(z, log), log_product, len(z) + 1, 1)[0]
    scaling = log_x[:, :, None, None] - marginal
    return (log_x, w + scaling) if log else (jnp.exp(log_x), _rescaled(w, scaling, log))


def jap_project(
    z: Any,
    w: Any,
    tol: Any = 1e-5,
    max_sweeps: Any = 10_000,
    *,
    gangster: bool = True,
    log: bool = False,
) -> Projection:
    """Minimise ``KL(x | z) + KL(y | w)`` over the Johnson-Adams polytope.

    x and y have the derivatives of the exact projection, as closely as ``tol`` finds it.

    Args:
        z: (n, n), positive.
        w: (n, n, n, n), positive. It need not be symmetric.
        tol: stop when no constraint is off by more than this.
        max_sweeps: the most rounds of the four projections.
        gangster: hold y at 0 wherever a permutation must have it 0.
        log: z, w, x and y are logarithms.

    >>> found = jap_project(np.ones((2, 2)), np.ones((2, 2, 2, 2)))
    >>> round(float(found.x[0, 0]), 3)
    0.5

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §4.
    """
    checks.check_option("tol", tol)
    limit = checks.as_count("max_sweeps", max_sweeps)
    return _jap_project(*_weights(z, w, log), tol, limit, gangster, log)


@dataclasses.dataclass(frozen=True)
class _Optimality:
    """The `Conditions` of `jap_project`, whose potentials are the scalings and the normalisers."""

    log: bool

    def stationarity(self, inputs: Any, allowed: Any, potentials: Any) -> tuple[Any, Any]:
        (z, w), (scalings, (r, s)) = inputs, potentials
        taken = scalings[:2].sum((0, 3)) + scalings[2:].sum((0, 1))
        log_x = jnp.where(allowed[0], _logs(z, self.log) + r[:, None] + s[None] - taken, -jnp.inf)
        scaling = sum(jnp.expand_dims(scalings[3 - axis], axis) for axis in _SUMMED_AXES)
        scaling = jnp.where(allowed[1], scaling, -jnp.inf)
        x, y = jnp.exp(log_x), _rescaled(w, scaling, self.log)
        marginals = jnp.stack([y.sum(axis) - _beside_marginal(x, axis) for axis in _SUMMED_AXES])
        point = (log_x, jnp.where(allowed[1], w + scaling, -jnp.inf)) if self.log else (x, y)
        return point, (marginals, jnp.stack([x.sum(1), x.sum(0)]) - 1)

    def curvature(self, inputs: Any, allowed: Any, point: Any) -> Any:
        x = jnp.exp(point[0]) if self.log else point[0]
        x, n = jnp.where(allowed[0], 2 * (x + jnp.finfo(x.dtype).eps), 0), len(x)
        beside = [jnp.broadcast_to(_beside_marginal(x, axis), (n, n, n)) for axis in _SUMMED_AXES]
        return jnp.stack(beside), jnp.ones_like(x, shape=(2, n))


def _settled(_: Runner, log_z: Array, log_w: Array, tol: Array, max_sweeps: Array) -> Any:
    return alternate(start_at(log_z, log_w), tol, max_sweeps)


@functools.partial(jax.jit, static_argnums=(4, 5))
def _jap_project(
    z: Array, w: Array, tol: Array, max_sweeps: Array, gangster: bool, log: bool
) -> Projection:
    barred = gangster_entries(len(z)) & gangster
    logs = _logs(z, log), jnp.where(barred, -jnp.inf, _logs(w, log))
    width = Width(max(2**16 // w.size, 1), max(2**26 // w.size, 1))
    point, residual, sweeps = with_batching_rule(_settled, width, *logs, tol, max_sweeps)
    found = point[:2] if log else (jnp.exp(point.log_x), jnp.exp(point.log_y))
    alive = point.log_x > -jnp.inf
    allowed = alive, alive[:, :, None, None] & alive[None, None] & ~barred
    inputs = sharded_like(sweeps, (z, w))
    x, y = at_optimum(_Optimality(log), BACKWARD_STEPS, (found, point[2:]), inputs, allowed)[0]
    status = jnp.select(
        [~(_valid(z, log) & _valid(w, log) & (tol >= 0)), jnp.isnan(x.sum() + y.sum())],
        [Status.INVALID_INPUT, Status.INFEASIBLE],
        jnp.where(residual <= tol, Status.CONVERGED, Status.MAX_SWEEPS),
    )
    return Projection(x, y, residual, sweeps, status.astype(jnp.int32))
