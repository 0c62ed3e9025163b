"""The tuned outer loop: β doubles in each stage, and every stage is certified.

By the paper's Lemma 2, its product of iterates amounts to doubling β and the potentials.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.problem.dummies import Kept
from jaxja.problem.square import Square, in_dtype
from jaxja.problem.statistics import Model
from jaxja.relaxation.johnson_adams.certificate import certify
from jaxja.relaxation.johnson_adams.passes import (
    Costs,
    Potentials,
    entropy,
    expected_cost,
    live,
    real_pairs,
    sweep_costs,
)
from jaxja.relaxation.johnson_adams.sweeps import Goal, Run, run_from, sweep_toward
from jaxja.relaxation.progress import Certificate, Progress, no_progress, record
from jaxja.relaxation.protocol import Iterate, Relaxation
from jaxja.runtime.control import Runner, choose, when
from jaxja.runtime.placement import platform

Warm = tuple[Potentials, Array]
"""Potentials in the units of the costs, and the β to start at."""

# Where the first stage starts and ends, in units of one over the scale of the costs.
FIRST_BETA = 5.0
FIRST_TARGET = 256.0
# The inner tolerance at β = 1 in those units.
_RESIDUAL = 0.7
_NOISE_LIMIT = 0.05
_STAGE_SWEEPS = 1000
# After this many sweeps, a slack above 1 fades.
_HASTE = 10
# The share of a rough bound that its certificate may give up, for each unit of slack.
_ROUGH_LOSS = 1e-4


class Stage(NamedTuple):
    """The state of the outer loop. ``target`` is the β at which this stage ends."""

    run: Run
    target: Array
    ended: Array
    kept: Kept | None = None


def cold_start(model: Model, target: Array | None = None) -> Iterate:
    """Start with potentials that take the offsets out of the costs."""
    stats, square, allowed = model.stats, model.square, real_pairs(model.square)
    a = jnp.where(live(allowed, square.size)[0], stats.floor[:, :, None] / 4, 0)
    r = jnp.where(allowed, square.linear + 2 * a.sum(0), jnp.inf).min(1)
    duals = Potentials(a, jnp.zeros_like(a), jnp.where(jnp.isfinite(r), r, 0), jnp.zeros_like(r))
    target = FIRST_TARGET / stats.scale if target is None else target
    beta = jnp.minimum(FIRST_BETA / stats.scale, target)
    return set_out(model, duals, beta, target, -jnp.log(square.points.astype(beta.dtype)))


def set_out(
    model: Model, duals: Potentials, beta: Array, target: Array, log_x: Array | float = jnp.inf
) -> Iterate:
    """Go from β toward ``target``, with potentials in the units of the costs."""
    dtype = model.fast.linear.dtype
    p = jax.tree.map(lambda leaf: (leaf * beta).astype(dtype), duals)
    run = run_from(p, beta.astype(dtype), log_x)
    stage = Stage(run, target.astype(dtype), jnp.bool_(False), model.kept)
    return Iterate(no_progress(model.square), jnp.zeros_like(model.fast.linear), stage)


def matching(square: Square, run: Run) -> Array:
    """The current x."""
    return jnp.where(real_pairs(square), jnp.exp(run.log_x), 0)


def goal_at(scale: Array, beta: Array, patience: Array, slack: Array | float = 1.0) -> Goal:
    """How closely to follow the way to β.

    The tolerance tightens as 1/√β, since with a fixed one the bound levels off short of the
    optimum. ``slack`` above 1 gets a rough bound sooner, and a fine one later.
    """
    slack = jnp.asarray(slack, beta.dtype)
    residual = _RESIDUAL * jnp.sqrt(slack / (beta * scale.astype(beta.dtype)))
    return Goal(beta, residual, slack, patience.astype(beta.dtype))


def advance(
    costs: Costs, scale: Array, stage: Stage, done: Array, most: Array, slack: Array
) -> tuple[Stage, Array, Array]:
    """Sweep to the end of a stage, or ``most`` times. Also returns how often, and the slack."""
    before = jnp.where(stage.ended, 0, stage.run.sweeps)
    target = jnp.where(stage.ended, 2 * stage.target, stage.target)
    # Haste pays only if the gap closes soon. Else the potentials fall behind β for good.
    fading = slack * jnp.square(_HASTE / jnp.maximum(done, _HASTE).astype(slack.dtype))
    slack = jnp.maximum(fading, jnp.minimum(slack, 1))
    # No stage takes much longer than all before it together.
    goal = goal_at(scale, target, _STAGE_SWEEPS + done - before, slack)
    run = sweep_toward(costs, stage.run._replace(sweeps=before), goal, most)
    return Stage(run, target, run.beta >= target, stage.kept), run.sweeps - before, slack


def recorded(
    progress: Progress, certificate: Certificate, energy: Array, stage: Stage, swept: Array
) -> Progress:
    run, ended = stage.run, stage.ended
    # Every round either sweeps, ends a stage or gives up, so loops over rounds are bounded.
    exhausted = jnp.where(ended, run.noise > _NOISE_LIMIT, swept == 0) | jnp.isnan(run.residual)
    return record(progress, certificate, energy, ended)._replace(
        residual=run.residual.astype(energy.dtype),
        exhausted=exhausted,
        sweeps=progress.sweeps + swept,
        stage_sweeps=jnp.where(ended, progress.sweeps + swept, progress.stage_sweeps),
    )


def _sweeps(
    square: Square, scale: Array, stage: Stage, done: Array, most: Array, slack: Array, always: bool
) -> tuple[Stage, Array, Array, Array, Array]:
    """`advance`, with x and the entropy of x and y.

    That takes a pass, and is measured ``always`` or else at the end of a stage alone.
    """
    costs = sweep_costs(square, stage.kept)
    stage, swept, slack = advance(costs, scale, stage, done, most, slack)
    x = matching(square, run := stage.run)

    def measured(_: Array) -> Array:
        return entropy(costs, run.potentials, run.beta) - (x * run.log_x).sum()

    spread = when(always | stage.ended, measured, jnp.full_like(run.beta, jnp.inf))
    return stage, x, swept, slack, spread


def _certified(
    model: Model, progress: Progress, stage: Stage, swept: Array, slack: Array, spread: Array
) -> Progress:
    square, run = model.square, stage.run
    p, dtype = run.potentials, square.linear.dtype
    # The Lagrangian is off by the square of the residual, and Σθx + Στy by the residual itself.
    total = (p.r.astype(dtype) + p.s.astype(dtype)).sum() + spread.astype(dtype)
    energy = jnp.where(spread == jnp.inf, progress.energy, total / run.beta.astype(dtype))
    rough = _ROUGH_LOSS * jnp.maximum(slack - 1, 0).astype(dtype)
    certificate = certify(square, model.stats, p, run.beta, model.kept, rough)
    return recorded(progress, certificate, energy, stage, swept)


@dataclasses.dataclass(frozen=True)
class JohnsonAdams(Relaxation):
    """The tuned Sinkhorn algorithm. With ``energy``, a step within a stage measures that too."""

    energy: bool = False
    name: ClassVar[str] = "johnson-adams"

    def start(self, model: Model, warm: Warm | None) -> Iterate:
        cold = cold_start(model)
        if warm is None:
            return cold
        duals, beta = lax.stop_gradient(warm)
        found = set_out(model, duals, beta, beta)
        finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in found.inner.run.potentials]).all()
        return choose(finite & (beta > 0), found, cold)

    def step(self, run: Runner, model: Model, now: Iterate, sweeps: Array, slack: Array) -> Iterate:
        arguments = model.fast, model.stats.scale, now.inner, now.progress.sweeps, sweeps, slack
        stage, x, *measures = run(_sweeps, *arguments, always=self.energy)
        return Iterate(run.check(_certified, model, now.progress, stage, *measures), x, stage)

    def value(self, square: Square, now: Iterate) -> Array:
        run, square = now.inner.run, in_dtype(square, now.x.dtype)
        return expected_cost(
            sweep_costs(square, now.inner.kept, differentiable=True),
            run.potentials,
            run.beta,
            now.x,
        )

    def warm_start(self, now: Iterate) -> Warm:
        run = now.inner.run
        return jax.tree.map(lambda leaf: leaf / run.beta, run.potentials), run.beta

    def restricted(
        self, duals: Potentials, rows: np.ndarray, columns: np.ndarray, allowed: np.ndarray
    ) -> Potentials:
        a, b, r, s = duals
        return Potentials(
            a[np.ix_(rows, rows, columns)], b[np.ix_(columns, rows, columns)], r[rows], s[columns]
        )

    def resume(self, model: Model, duals: Potentials, gap: Array, lag: Array) -> Iterate:
        # Entropy costs the bound about one over β for each two free rows. Start where that is the
        # gap. Potentials that lag would never catch up there, so they set out from a smaller β.
        free, scale = (model.square.allowed.sum(1) > 1).sum().astype(gap.dtype), model.stats.scale
        sharpness = free**2 / jnp.stack([gap + lag, gap]) * scale
        beta, target = jnp.fmin(jnp.fmax(sharpness, 1), 2**14) / scale
        return set_out(model, duals, beta, target)

    def seconds(self, n: int) -> float:
        return (1e-9 if platform() == "cpu" else 1e-10) * n**4

    def numbers(self, n: int) -> int:
        return 40 * n**3
