"""The tuned inner loop: row-wise projections on potentials, with restarted momentum.

β rises a little with every sweep, as fast as the iterates can follow. Unlike a jump, that keeps
the momentum, which the slowest parts of the error need.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.problem.dense import dummies
from jaxja.problem.dense.pairs import Factored, pad_to, simple_parts
from jaxja.relaxation.johnson_adams.passes import Costs, Potentials, live, log_x
from jaxja.relaxation.johnson_adams.rows import Side, project_rows
from jaxja.runtime.batching import LEAST_LANES
from jaxja.runtime.control import indices

# The most that β grows in one sweep, as a share of itself.
_RISE = 1.15
# The momentum is age / (age + lag).
_LAG = 3.4
# Without restarts, it stops growing at this age.
_OLDEST = 16
_LOOSEST_RESIDUAL = 0.1
# The dual's remaining climb must be small beside the entropy, which is of the order of n².
_CLIMB = 0.045

# Up to this n, looking for symmetry takes longer to compile than it saves.
_FEW_POINTS = 16
SMALL = 24
"""Up to this n, a batch is faster on a CPU than its members one by one."""


class Goal(NamedTuple):
    """Where the sweeps are heading.

    Attributes:
        residual: the tolerance at ``beta``. On the way there it is looser, as 1/√β.
        slack: a factor on the tolerance for the climb.
        patience: β doubles within this many sweeps, whatever the errors are.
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


def run_from(potentials: Potentials, beta: Array, log_x: Array | float = jnp.inf) -> Run:
    """A run at rest. ``log_x`` is about that of the marginals, or ``inf`` if not known."""
    x, zero, count = jnp.full_like(potentials.a[0], log_x), jnp.zeros_like(beta), jnp.int32(0)
    return Run(potentials, potentials, beta, x, zero + jnp.inf, zero, zero + jnp.inf, count, count)


def _errors(costs: Costs, old: Side, new: Side, last: Array) -> tuple[Array, Array]:
    """The errors that a step mended are the dual's gradient.

    Returns their mean size, and their mean along the way from ``last``.
    """
    step, columns = new.a - old.a, pad_to(costs.columns, 0, new.log_x.shape[1], 0)
    x = jnp.where(costs.allowed, jnp.exp(new.log_x), 0) * costs.rows[:, None] * columns[None]
    # A CPU takes twice as long over one sum along all three axes.
    totals = [costs.total(part, costs.rows) for part in (abs(step), step * (new.a - last))]
    size, along = (
        (x * total).sum((0, 1)) / costs.rows.sum(0) ** 2
        for total in lax.optimization_barrier(totals)
    )
    return size, along


def _turned(log_x: Array, costs: Costs) -> Array:
    """log x of the transpose, for these costs."""
    return pad_to(log_x[:, : len(costs.rows)].swapaxes(0, 1), 1, costs.linear.shape[1], 0)


def _step(
    rows: Costs, columns: Costs, run: Run, beta: Array, momentum: Array | float
) -> tuple[Run, Side, Side, Array]:
    """One Nesterov step at a new β, over the rows and then the columns.

    Also returns the columns before and after their turn, and the factor of `project_rows`.
    """
    growth = beta / run.beta
    last = jax.tree.map(lambda new: new * _behind(growth, new), run.potentials)
    p = jax.tree.map(
        lambda kept, new, old: kept + (new - old) * _behind(growth * momentum, new),
        last,
        run.potentials,
        run.previous,
    )
    x = pad_to(log_x(rows, p, beta), 1, rows.linear.shape[1], 0)
    # x is a product of 2n potentials, and strays much further than the marginals of y do.
    near = jnp.where(run.log_x == jnp.inf, x, lax.stop_gradient(run.log_x * _behind(growth, x)))
    a, r, x = project_rows(rows, Side(p.a, p.r, x), p.b, beta, near)[0]
    before = Side(p.b, p.s, _turned(x, columns))
    after, factor = project_rows(columns, before, a, beta, before.log_x)
    p, x = Potentials(a, after.a, r, after.r), _turned(after.log_x, rows)
    new = run._replace(potentials=p, previous=last, beta=beta, log_x=x, sweeps=run.sweeps + 1)
    return new, before, after, factor


def _sweep(rows: Costs, columns: Costs, run: Run, goal: Goal) -> Run:
    """Raise β as far as the errors allow, take a step, and measure them again."""
    rise = jnp.maximum(_RISE / (1 + jnp.square(run.error_ratio)), 1 / goal.patience)
    beta, age = jnp.minimum(run.beta * (1 + rise), goal.beta), run.age.astype(run.beta.dtype)
    momentum = age / (age + _LAG / jnp.cbrt(jnp.maximum(goal.slack, 1)))
    new, before, after, factor = _step(rows, columns, run, beta, momentum)

    # The rows' errors are mostly those of the rise of β, which one step mends.
    size, along = _errors(columns, before, after, new.previous.b)
    residual, climb = factor * size, factor**2 * along * (age + 1)
    noise = run.noise * (beta / run.beta)
    loosest = _LOOSEST_RESIDUAL * jnp.sqrt(goal.slack)
    tol = jnp.maximum(jnp.minimum(goal.residual * jnp.sqrt(goal.beta / beta), loosest), noise)
    error_ratio = jnp.fmax(residual / tol, climb / (_CLIMB * goal.slack))
    # The momentum restarts when the step points against it, or when it drives the errors up.
    astray = (climb < 0) | ((residual > 2 * loosest) & (residual > run.residual))
    age = jnp.where(astray, 0, run.age + 1)
    return new._replace(residual=residual, noise=noise, error_ratio=error_ratio, age=age)


def _behind(number: Array, array: Array) -> Array:
    """Line up one number for each member of a batch with the trailing axes of an array."""
    return jnp.expand_dims(number, range(array.ndim - number.ndim))


def _loop(rows: Costs, columns: Costs, run: Run, goal: Goal, most: Array) -> Run:
    first, arrived = run.sweeps, run.beta >= goal.beta

    def busy(run: Run) -> Array:
        unfinished = jnp.where(arrived, ~run.settled, run.beta < goal.beta)
        return unfinished & (run.sweeps - first < most) & ~jnp.isnan(run.residual)

    def sweep(run: Run) -> Run:
        new = _sweep(rows, columns, run, goal)
        if run.beta.ndim == 0:
            return new
        return jax.tree.map(lambda a, b: jnp.where(_behind(busy(run), a), a, b), new, run)

    return lax.while_loop(lambda run: busy(run).any(), sweep, run)


def _sides(costs: Costs, run: Run, wide: bool) -> tuple[Costs, Costs, Run]:
    """The costs of the rows and of the columns, and the run on `Costs.sides`."""
    rows, columns = (c.widened() if wide else c for c in (costs, costs.transposed()))
    across, down = rows.linear.shape[1], columns.linear.shape[1]

    def laid_out(p: Potentials) -> Potentials:
        p = costs.sides(p)
        return p._replace(a=pad_to(p.a, 2, across, 0), b=pad_to(p.b, 2, down, 0))

    x = pad_to(run.log_x[: len(costs.rows), : len(costs.columns)], 1, across, 0)
    new = run._replace(potentials=laid_out(run.potentials), previous=laid_out(run.previous))
    return rows, columns, new._replace(log_x=x)


def _whole(costs: Costs, run: Run, n: int) -> Run:
    """The run for all n points again, and the noise that it now has."""
    if costs.divisible:
        return _narrowed(costs, run)
    m, width, real = len(costs.rows), len(costs.columns), indices(n) < costs.size
    x = dummies.spread(run.log_x[:, :width], n)
    allowed = dummies.spread(costs.allowed, n) & real[:, None] & real[None, :]
    live_a, live_b = live(allowed, costs.size)

    def spread(p: Potentials) -> Potentials:
        cubes = p.a[:, :, :width], p.b[:, :, :m].swapaxes(1, 2)
        a, b, r, s = (dummies.spread(leaf, n) for leaf in (*cubes, p.r, p.s))
        if (m, width) == (n, n):
            return Potentials(a, b, r, s)
        return Potentials(
            jnp.where(live_a, a, 0),
            jnp.where(live_b, b, 0),
            *(jnp.where(real, v, 0) for v in (r, s)),
        )

    p, x = spread(run.potentials), jnp.where(allowed & (x != jnp.inf), x, 0)
    sizes = (abs(p.a) + abs(p.b)).sum(0) * jnp.where(allowed, jnp.exp(x), 0)
    noise = 2 * jnp.finfo(x.dtype).eps * sizes.sum() / costs.rows.sum() ** 2
    return run._replace(potentials=p, previous=spread(run.previous), log_x=x, noise=noise)


def _narrowed(costs: Costs, run: Run) -> Run:
    """`_whole` for weights, which have no dummy points."""
    m, n = costs.linear.shape
    p, previous = (
        one._replace(a=one.a[:, :, :n], b=one.b[:, :, :m].swapaxes(1, 2))
        for one in (run.potentials, run.previous)
    )
    x = jnp.where(run.log_x == jnp.inf, 0, run.log_x)[:, :n]
    sizes = costs.total(abs(p.a), costs.rows) + costs.total(abs(p.b), costs.columns)
    sizes *= jnp.exp(x) * jnp.outer(costs.rows, costs.columns)
    noise = 2 * jnp.finfo(x.dtype).eps * sizes.sum() / costs.rows.sum() ** 2
    return run._replace(potentials=p, previous=previous, log_x=x, noise=noise)


def unrolled(costs: Costs, run: Run, betas: Array) -> Run:
    """One sweep at each β, with no choice that depends on the costs, so that it is smooth in them.

    A derivative computes each sweep again from its potentials.
    """
    rows, columns, start = _sides(costs, run, False)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def sweep(run: Run, beta: Array) -> tuple[Run, None]:
        age = jnp.minimum(run.sweeps, _OLDEST).astype(beta.dtype)
        new, before, after, factor = _step(rows, columns, run, beta, age / (age + _LAG))
        size = _errors(*lax.stop_gradient((columns, before, after, before.a)))[0]
        return new._replace(residual=factor * size), None

    return _whole(costs, lax.scan(sweep, start, betas)[0], len(run.log_x))


def _sweep_toward(costs: Costs, run: Run, goal: Goal, most: Array) -> Run:
    costs = costs.balanced() if len(run.log_x) > _FEW_POINTS else costs
    return _whole(costs, _loop(*_sides(costs, run, True), goal, most), len(run.log_x))


sweep_toward = jax.custom_batching.custom_vmap(_sweep_toward)
"""Sweep until β reaches the goal or, if it is there already, until the run settles.

Either way it stops after ``most`` sweeps.
"""


@sweep_toward.def_vmap
def _sweep_toward_batch(size: int, batched: list[Any], *arguments: Any) -> tuple[Run, Run]:
    """Small problems cannot fill SIMD vectors alone, so their batch becomes the innermost axis."""
    everything = jax.tree.map(lambda _: True, arguments[1])
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
    parts = simple_parts(arguments[0].pairs)
    learned = any(isinstance(part, Factored) and part.loss.parameters for part in parts)
    if learned or size < LEAST_LANES or max(arguments[0].linear.shape[-2:]) > SMALL:
        return jax.vmap(_sweep_toward, axes)(*arguments), everything

    def sides(costs: Costs, run: Run, *rest: Any) -> tuple[Any, ...]:
        return *_sides(costs, run, False), *rest

    run = _loop(*jax.vmap(sides, axes, -1, axis_size=size)(*arguments))
    whole = functools.partial(_whole, n=arguments[1].log_x.shape[-1])
    return jax.vmap(whole, (axes[0], -1))(arguments[0], run), everything
