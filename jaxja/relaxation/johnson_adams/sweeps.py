"""The tuned inner loop: symmetric projections on potentials, with restarted momentum.

β rises a little with every sweep, as fast as the iterates can follow. Unlike a jump, that keeps
the momentum, which the slowest parts of the error need.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.problem.pairs import pad_to
from jaxja.relaxation.johnson_adams.passes import Costs, Potentials, live, log_marginal, log_x
from jaxja.relaxation.johnson_adams.projection import closed_form

_LOOSEST_RESIDUAL = 0.035
# The dual's remaining climb, and the energy that the residual could hide, must both be small
# beside the entropy, which is of the order of n².
_CLIMB = 0.015
_HIDDEN_ENERGY = 0.3

_LEAST_BATCH = 8
SMALL = 24
"""Up to this n, a batch is faster on a CPU than its members one by one."""


class Goal(NamedTuple):
    """Where the sweeps are heading.

    Attributes:
        residual: the tolerance at ``beta``. On the way there it is looser, as 1/√β.
        slack: a factor on the tolerances for the climb and the hidden energy.
        patience: β doubles within this many sweeps, whatever the error_ratio.
    """

    beta: Array
    residual: Array
    slack: Array
    patience: Array


class Run(NamedTuple):
    """The state of the sweeps.

    Attributes:
        residual: the mean L1 error of the marginal constraints.
        noise: the residual that rounding alone would cause.
        error_ratio: the largest of the errors, each over its tolerance.
        age: sweeps since the momentum restarted.
        sweeps: sweeps toward the present goal.
    """

    potentials: Potentials
    previous: Potentials
    beta: Array
    log_x: Array
    residual: Array
    noise: Array
    error_ratio: Array
    age: Array
    sweeps: Array

    @property
    def settled(self) -> Array:
        return self.error_ratio <= 1


def run_from(potentials: Potentials, beta: Array) -> Run:
    """A run at rest."""
    x, zero, count = jnp.zeros_like(potentials.a[0]), jnp.zeros_like(beta), jnp.int32(0)
    return Run(potentials, potentials, beta, x, zero + jnp.inf, zero, zero + jnp.inf, count, count)


def _project(
    axis: int, costs: Costs, p: Potentials, beta: Array, old_x: Array
) -> tuple[Potentials, Array, Array]:
    """The mean of the projection onto one polytope and onto its mirror image.

    Returns the new potentials and log x, and the error of each constraint before the step.
    y[i, j, i, j] is x[i, j] itself, so the mean in Theorem 2 has n factors.
    """
    n = costs.count
    active = live(costs.allowed, costs.size)[1 - axis]
    marginal = jnp.where(active, log_marginal(axis, costs, p, beta, old_x), 0)
    new_x, normaliser = closed_form(
        jnp.where(costs.allowed, old_x, -jnp.inf), marginal.sum(0), _factors(n, old_x), axis
    )
    new_x = jnp.where(costs.allowed, new_x, 0)
    normaliser = jnp.where(normaliser == -jnp.inf, 0, normaliser * _factors(n, normaliser))
    step = jnp.where(active, new_x[None] - marginal, 0) / 2
    if axis == 1:
        p = p._replace(a=p.a + step, r=p.r - normaliser)
    else:
        p = p._replace(b=p.b + step, s=p.s - normaliser)
    return p, new_x, 2 * step * jnp.exp(new_x)[None]


def _factors(count: Any, array: Array) -> Any:
    return count if isinstance(count, int) else _behind(count, array)


def _sweep(costs: Costs, run: Run, goal: Goal) -> Run:
    """Raise β, and take one Nesterov step over both marginals."""
    rise = jnp.maximum(1 / (1 + jnp.square(run.error_ratio)), 1 / goal.patience)
    beta = jnp.minimum(run.beta * (1 + rise), goal.beta)
    growth, age = beta / run.beta, run.age.astype(beta.dtype)
    last = jax.tree.map(lambda new: new * _behind(growth, new), run.potentials)
    p = jax.tree.map(
        lambda kept, new, old: kept + (new - old) * _behind(growth * age / (age + 2), new),
        last,
        run.potentials,
        run.previous,
    )
    p, x, error_a = _project(1, costs, p, beta, log_x(costs, p, beta))
    p, x, error_b = _project(0, costs, p, beta, x)

    def mean(terms: Array) -> Array:
        return terms.sum((0, 1)) / costs.count**2

    # The errors are the dual gradient. The momentum restarts when the step points against it.
    ascent = mean((error_a * (p.a - last.a) + error_b * (p.b - last.b)).sum(0))
    hidden = mean((error_a * p.a + error_b * p.b).sum(0))
    residual = mean((jnp.abs(error_a) + jnp.abs(error_b)).sum(0)) / 2
    weight = jnp.where(costs.allowed, jnp.exp(x), 0)
    noise = 2 * jnp.finfo(x.dtype).eps * mean(((abs(p.a) + abs(p.b)) * weight[None]).sum(0))
    sweeps = run.sweeps + 1
    tol = jnp.minimum(goal.residual * jnp.sqrt(goal.beta / beta), _LOOSEST_RESIDUAL)
    dual_error = jnp.maximum(ascent * (age + 1) / _CLIMB, abs(hidden) / _HIDDEN_ENERGY)
    error_ratio = jnp.fmax(residual / jnp.maximum(tol, noise), dual_error / goal.slack)
    age = jnp.where(ascent < 0, 0, run.age + 1)
    return Run(p, last, beta, x, residual, noise, error_ratio, age, sweeps)


def _behind(number: Array, array: Array) -> Array:
    """Line up one number for each member of a batch with the trailing axes of an array."""
    return jnp.expand_dims(number, range(array.ndim - number.ndim))


def _loop(costs: Costs, run: Run, goal: Goal, budget: Array) -> Run:
    first, arrived = run.sweeps, run.beta >= goal.beta

    def busy(run: Run) -> Array:
        unfinished = jnp.where(arrived, ~run.settled, run.beta < goal.beta)
        return unfinished & (run.sweeps - first < budget) & ~jnp.isnan(run.residual)

    def sweep(run: Run) -> Run:
        new = _sweep(costs, run, goal)
        if run.beta.ndim == 0:
            return new
        return jax.tree.map(lambda a, b: jnp.where(_behind(busy(run), a), a, b), new, run)

    return lax.while_loop(lambda run: busy(run).any(), sweep, run)


def _wide_loop(costs: Costs, run: Run, goal: Goal, budget: Array) -> Run:
    """Pad the axis j once for all the sweeps."""

    def resized(run: Run, width: int) -> Run:
        return run._replace(
            potentials=run.potentials.with_width(width),
            previous=run.previous.with_width(width),
            log_x=pad_to(run.log_x[:, :width], 1, width, 0),
        )

    wide = costs.widened()
    return resized(_loop(wide, resized(run, wide.pairs.width), goal, budget), len(run.log_x))


def _sweep_toward(costs: Costs, run: Run, goal: Goal, budget: Array) -> Run:
    return _wide_loop(costs.balanced(), run, goal, budget)


sweep_toward = jax.custom_batching.custom_vmap(_sweep_toward)
"""Sweep until β reaches the goal or, if it is there already, until the run settles.

Either way it stops after ``budget`` sweeps.
"""


@sweep_toward.def_vmap
def _sweep_toward_batch(size: int, batched: list[Any], *arguments: Any) -> tuple[Run, Run]:
    """Small problems cannot fill SIMD vectors alone, so their batch becomes the innermost axis."""
    flags, everything = tuple(batched), jax.tree.map(lambda _: True, arguments[1])
    if size < _LEAST_BATCH or arguments[0].linear.shape[-1] > SMALL:
        # Looking for symmetry is left out: under vmap, both forms of the pass would run.
        axes = jax.tree.map(lambda flag: 0 if flag else None, flags)
        return jax.vmap(_wide_loop, axes)(*arguments), everything

    def to_back(leaf: Array, flag: bool) -> Array:
        return jnp.moveaxis(leaf, 0, -1) if flag else jnp.repeat(leaf[..., None], size, -1)

    run = _loop(*jax.tree.map(to_back, arguments, flags))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), run), everything
