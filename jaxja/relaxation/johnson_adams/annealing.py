"""The tuned outer loop: β doubles in each stage, and every stage is certified.

By the paper's Lemma 2, its product of iterates amounts to doubling β and the potentials.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.problem.dense.dummies import Kept
from jaxja.problem.dense.square import Square, in_dtype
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
from jaxja.relaxation.protocol import Iterate, Relaxation, Stepped
from jaxja.relaxation.stopping import MAX_STAGES
from jaxja.runtime.control import choose, when
from jaxja.runtime.placement import platform

Warm = tuple[Potentials, Array]
"""Potentials in the units of the costs, and the β to start at."""

# Where the first stage starts and ends, in units of one over the scale of the costs.
FIRST_BETA = 8.0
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


def _next_goal(scale: Array, stage: Stage, done: Array, slack: Array) -> tuple[Run, Goal]:
    """A stage that has ended is followed by one to twice its β."""
    before = jnp.where(stage.ended, 0, stage.run.sweeps)
    target = jnp.where(stage.ended, 2 * stage.target, stage.target)
    # No stage takes much longer than all before it together.
    goal = goal_at(scale, target, _STAGE_SWEEPS + done - before, slack)
    return stage.run._replace(sweeps=before), goal


def advance(
    costs: Costs,
    scale: Array,
    stage: Stage,
    done: Array,
    most: Array,
    slack: Array,
    hasty: bool = True,
) -> tuple[Stage, Array, Array]:
    """Sweep to the end of a stage, or ``most`` times. Also returns how often, and the slack.

    Unless it is ``hasty``, the slack is known not to be above 1.
    """
    # Haste pays only if the gap closes soon. Else the potentials fall behind β for good.
    fading = slack * jnp.square(_HASTE / jnp.maximum(done, _HASTE).astype(slack.dtype))
    slack = jnp.maximum(fading, jnp.minimum(slack, 1))
    start, goal = _next_goal(scale, stage, done, slack)
    run = sweep_toward(
        dataclasses.replace(costs, rough=slack > 1 if hasty else None), start, goal, most
    )
    return (
        Stage(run, goal.beta, run.beta >= goal.beta, stage.kept),
        run.sweeps - start.sweeps,
        slack,
    )


def one_sweep(costs: Costs, scale: Array, stage: Stage, done: Array, beta: Array | None) -> Stage:
    """At a given β, or as `advance` would take it. β stays once the precision is used up."""
    run, goal = _next_goal(scale, stage, done, jnp.float32(1))
    if beta is None:
        spent = stage.ended & ((run.noise > _NOISE_LIMIT) | (run.beta * scale > 2.0**MAX_STAGES))
        goal = goal._replace(beta=jnp.where(spent, run.beta, goal.beta))
    else:
        goal = goal_at(scale, jnp.asarray(beta, run.beta.dtype), jnp.int32(0))
    # A run that has arrived sweeps only while it is not settled.
    run = run._replace(error_ratio=jnp.where(run.beta >= goal.beta, jnp.inf, run.error_ratio))
    run = sweep_toward(costs, run, goal, jnp.int32(1))
    return Stage(run, goal.beta, run.beta >= goal.beta, stage.kept)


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


def costs_of(model: Model) -> Costs:
    return sweep_costs(model.fast, model.kept, model.kernels)


@dataclasses.dataclass(frozen=True)
class JohnsonAdams(Relaxation):
    """The tuned Sinkhorn algorithm. With ``energy``, a step within a stage measures that too."""

    energy: bool = False
    name: ClassVar[str] = "johnson-adams"

    def init(self, model: Model, warm: Warm | None) -> Iterate:
        cold = cold_start(model)
        if warm is None:
            return cold
        duals, beta = lax.stop_gradient(warm)
        found = set_out(model, duals, beta, beta)
        finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in found.inner.run.potentials]).all()
        return choose(finite & (beta > 0), found, cold)

    def step(self, model: Model, now: Iterate, sweeps: Array, slack: Array) -> Stepped:
        costs, scale, done = costs_of(model), model.stats.scale, now.progress.sweeps
        stage, swept, slack = advance(costs, scale, now.inner, done, sweeps, slack, not self.energy)
        x = matching(model.fast, run := stage.run)

        def measured(_: Array) -> Array:
            return entropy(costs, run.potentials, run.beta) - (x * run.log_x).sum()

        # The entropy takes a pass, and no estimate rests on it before two stages have ended.
        unknown, wanted = (
            jnp.full_like(run.beta, jnp.inf),
            stage.ended & (now.progress.rise < jnp.inf),
        )
        spread = measured(unknown) if self.energy else when(wanted, measured, unknown)
        return x, stage, (stage, swept, slack, spread)

    @staticmethod
    def certify(model: Model, progress: Progress, evidence: Any) -> Progress:
        stage, swept, slack, spread = evidence
        p, beta, dtype = stage.run.potentials, stage.run.beta, model.square.linear.dtype
        # The Lagrangian is off by the square of the residual, and Σθx + Στy by the residual itself.
        total = (p.r.astype(dtype) + p.s.astype(dtype)).sum() + spread.astype(dtype)
        energy = jnp.where(spread == jnp.inf, progress.energy, total / beta.astype(dtype))
        rough = _ROUGH_LOSS * jnp.maximum(slack - 1, 0).astype(dtype)
        return recorded(progress, certify(model, p, beta, rough), energy, stage, swept)

    def value(self, square: Square, now: Iterate) -> Array:
        run, square = now.inner.run, in_dtype(square, now.x.dtype)
        costs = sweep_costs(square, now.inner.kept, differentiable=True)
        return expected_cost(costs, run.potentials, run.beta, now.x)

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
