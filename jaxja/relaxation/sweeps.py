"""The tuned inner loop: symmetric projections on potentials, with restarted momentum."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.relaxation.passes import Costs, Potentials, live, log_marginal, log_x
from jaxja.relaxation.projection import closed_form

# A run has settled when the dual's remaining climb, and the energy that the residual could
# hide, are both small beside the entropy, which is of the order of n². A residual
# tolerance above the usual one loosens these too.
USUAL_RESIDUAL = 1e-2
_CLIMB = 0.05
_HIDDEN_ENERGY = 0.3

_LEAST_BATCH = 8
SMALL = 24
"""Up to this n, a batch is faster on a CPU than its members one by one."""


class Run(NamedTuple):
    """The state of the sweeps at one β.

    Attributes:
        residual: the mean L1 error of the marginal constraints.
        noise: the residual that rounding alone would cause.
        age: sweeps since the momentum restarted.
        sweeps: sweeps at this β.
    """

    potentials: Potentials
    previous: Potentials
    log_x: Array
    residual: Array
    noise: Array
    settled: Array
    age: Array
    sweeps: Array


def run_from(potentials: Potentials) -> Run:
    """A run at rest."""
    x, zero = jnp.zeros_like(potentials.a[0]), jnp.zeros((), potentials.a.dtype)
    count = jnp.int32(0)
    return Run(potentials, potentials, x, zero + jnp.inf, zero, jnp.bool_(False), count, count)


def _project(
    axis: int, costs: Costs, p: Potentials, beta: Array, old_x: Array
) -> tuple[Potentials, Array, Array]:
    """The mean of the projection onto one polytope and onto its mirror image.

    Returns the new potentials and log x, and the error of each constraint before the step.
    y[i, j, i, j] is x[i, j] itself, so the mean in Theorem 2 has n factors.
    """
    n = len(old_x)
    active = live(costs.allowed)[1 - axis]
    marginal = jnp.where(active, log_marginal(axis, costs, p, beta, old_x), 0)
    new_x, normaliser = closed_form(
        jnp.where(costs.allowed, old_x, -jnp.inf), marginal.sum(0), n, axis
    )
    new_x = jnp.where(costs.allowed, new_x, 0)
    step = jnp.where(active, new_x[None] - marginal, 0) / 2
    if axis == 1:
        p = p._replace(a=p.a + step, r=p.r - n * normaliser)
    else:
        p = p._replace(b=p.b + step, s=p.s - n * normaliser)
    return p, new_x, 2 * step * jnp.exp(new_x)[None]


def _sweep(costs: Costs, run: Run, beta: Array, tol: Array) -> Run:
    """One Nesterov step over both marginals."""
    age, last = run.age.astype(beta.dtype), run.potentials
    p = jax.tree.map(
        lambda new, old: new + (new - old) * _behind(age / (age + 2), new), last, run.previous
    )
    p, x, error_a = _project(1, costs, p, beta, log_x(costs, p, beta))
    p, x, error_b = _project(0, costs, p, beta, x)

    def mean(terms: Array) -> Array:
        return terms.sum((0, 1, 2)) / len(x) ** 2

    # The errors are the dual gradient. The momentum restarts when the step points against it.
    ascent = mean(error_a * (p.a - last.a) + error_b * (p.b - last.b))
    hidden = mean(error_a * p.a + error_b * p.b)
    residual = mean(jnp.abs(error_a) + jnp.abs(error_b)) / 2
    weight = jnp.where(costs.allowed, jnp.exp(x), 0)[None]
    noise = 2 * jnp.finfo(x.dtype).eps * mean((jnp.abs(p.a) + jnp.abs(p.b)) * weight)
    sweeps = run.sweeps + 1
    slack = jnp.square(jnp.maximum(tol / USUAL_RESIDUAL, 1))
    climbing = (ascent * sweeps.astype(x.dtype) > _CLIMB * slack) | (
        jnp.abs(hidden) > _HIDDEN_ENERGY * slack
    )
    settled = (residual <= jnp.maximum(tol, noise)) & ~climbing
    return Run(p, last, x, residual, noise, settled, jnp.where(ascent < 0, 0, run.age + 1), sweeps)


def _behind(number: Array, array: Array) -> Array:
    """Line up one number for each member of a batch with the trailing axes of an array."""
    return jnp.expand_dims(number, range(array.ndim - number.ndim))


def _loop(costs: Costs, run: Run, beta: Array, tol: Array, budget: Array) -> Run:
    first = run.sweeps

    def busy(run: Run) -> Array:
        return ~run.settled & (run.sweeps - first < budget) & ~jnp.isnan(run.residual)

    def sweep(run: Run) -> Run:
        new = _sweep(costs, run, beta, tol)
        if beta.ndim == 0:
            return new
        return jax.tree.map(lambda a, b: jnp.where(_behind(busy(run), a), a, b), new, run)

    return lax.while_loop(lambda run: busy(run).any(), sweep, run)


def _converge(costs: Costs, run: Run, beta: Array, tol: Array, budget: Array) -> Run:
    return _loop(costs.widened(), run, beta, tol, budget)


converge = jax.custom_batching.custom_vmap(_converge)
"""Sweep until the run settles within ``tol``, or for ``budget`` more sweeps."""


@converge.def_vmap
def _converge_batch(size: int, batched: list[Any], *arguments: Any) -> tuple[Run, Run]:
    """Small problems cannot fill SIMD vectors alone, so their batch becomes the innermost axis."""
    everything = jax.tree.map(lambda _: True, arguments[1])
    if size < _LEAST_BATCH or arguments[0].linear.shape[-1] > SMALL:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        return jax.vmap(_converge, axes)(*arguments), everything

    def to_back(leaf: Array, flag: bool) -> Array:
        return jnp.moveaxis(leaf, 0, -1) if flag else jnp.repeat(leaf[..., None], size, -1)

    run = _loop(*jax.tree.map(to_back, arguments, tuple(batched)))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), run), everything
