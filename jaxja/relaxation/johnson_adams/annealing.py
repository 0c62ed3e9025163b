"""The tuned outer loop: β doubles in each stage, and every stage is certified.

By the paper's Lemma 2, its product of iterates amounts to doubling β and the potentials.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.control import Runner, choose, when
from jaxja.placement import platform
from jaxja.problem.dummies import Kept
from jaxja.problem.square import Square, in_dtype, point_count
from jaxja.problem.survey import Model
from jaxja.relaxation.johnson_adams.certificate import certify
from jaxja.relaxation.johnson_adams.passes import (
    Potentials,
    entropy,
    expected_cost,
    live,
    real_pairs,
    sweep_costs,
)
from jaxja.relaxation.johnson_adams.sweeps import Goal, Run, run_from, sweep_toward
from jaxja.relaxation.progress import Progress, no_progress, record
from jaxja.relaxation.protocol import Iterate

Warm = tuple[Potentials, Array]
"""Potentials in the units of the costs, and the β that they came from."""

# Where the first stage starts and ends, in units of one over the scale of the costs.
_FIRST_BETA = 5.0
_FIRST_TARGET = 256.0
# The inner tolerance at β = 1 in those units.
_RESIDUAL = 0.7
_NOISE_LIMIT = 0.05
_STAGE_SWEEPS = 1000
# After this many sweeps, a slack above 1 fades.
_HASTE = 10
# The share of a rough bound that its certificate may give up, for each unit of slack.
_ROUGH_LOSS = 1e-4
# Starting a little warmer than the last solve ended lets x move to the new costs.
_WARM_BETA = 1 / 4


class Stage(NamedTuple):
    """The state of the outer loop. ``target`` is the β at which this stage ends."""

    run: Run
    target: Array
    ended: Array
    kept: Kept | None = None


def cold_start(model: Model, target: Array | None = None) -> Iterate:
    """Start with potentials that take the offsets out of the costs."""
    facts, square, allowed = model.facts, model.square, real_pairs(model.square)
    a = jnp.where(live(allowed, square.size)[0], facts.floor[:, :, None] / 4, 0)
    r = jnp.where(allowed, square.linear + 2 * a.sum(0), jnp.inf).min(1)
    duals = Potentials(a, jnp.zeros_like(a), jnp.where(jnp.isfinite(r), r, 0), jnp.zeros_like(r))
    target = _FIRST_TARGET / facts.scale if target is None else target
    beta = jnp.minimum(_FIRST_BETA / facts.scale, target)
    return _set_out(model, duals, beta, target, -jnp.log(point_count(square).astype(beta.dtype)))


def _set_out(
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


def goal_at(model: Model, beta: Array, patience: Array, slack: Array | float = 1.0) -> Goal:
    """How closely to follow the way to β.

    The tolerance tightens as 1/√β, since with a fixed one the bound levels off short of the
    optimum. ``slack`` above 1 gets a rough bound sooner, and a fine one later.
    """
    slack = jnp.asarray(slack, beta.dtype)
    residual = _RESIDUAL * jnp.sqrt(slack / (beta * model.facts.scale.astype(beta.dtype)))
    return Goal(beta, residual, slack, patience.astype(beta.dtype))


def _aim(model: Model, stage: Stage, done: Array, slack: Array) -> tuple[Goal, Array]:
    """Where the next sweeps head, and how many this stage has had."""
    before = jnp.where(stage.ended, 0, stage.run.sweeps)
    target = jnp.where(stage.ended, 2 * stage.target, stage.target)
    # Haste pays only if the gap closes soon. Else the potentials fall behind β for good.
    fading = slack * jnp.square(_HASTE / jnp.maximum(done, _HASTE).astype(slack.dtype))
    slack = jnp.maximum(fading, jnp.minimum(slack, 1))
    # No stage takes much longer than all before it together.
    return goal_at(model, target, _STAGE_SWEEPS + done - before, slack), before


def _sweeps(
    square: Square, kept: Kept | None, run: Run, goal: Goal, budget: Array, always: bool
) -> tuple[Run, Array]:
    """Sweep to the end of a stage, or ``budget`` times.

    Also returns the entropy of x and y, which takes a pass: ``always``, or else at the end alone.
    """
    costs = sweep_costs(square, kept)
    run = sweep_toward(costs, run, goal, budget)

    def measured(_: Array) -> Array:
        return entropy(costs, run.potentials, run.beta) - (matching(square, run) * run.log_x).sum()

    return run, when(always | (run.beta >= goal.beta), measured, jnp.full_like(run.beta, jnp.inf))


def _certified(
    model: Model, progress: Progress, run: Run, goal: Goal, before: Array, spread: Array
) -> tuple[Progress, Array, Array]:
    square, ended, swept = model.square, run.beta >= goal.beta, run.sweeps - before
    p, dtype, x = run.potentials, square.linear.dtype, matching(square, run)
    # The Lagrangian is off by the square of the residual, and Σθx + Στy by the residual itself.
    total = (p.r.astype(dtype) + p.s.astype(dtype)).sum() + spread.astype(dtype)
    energy = jnp.where(spread == jnp.inf, progress.energy, total / run.beta.astype(dtype))
    rough = _ROUGH_LOSS * jnp.maximum(goal.slack - 1, 0).astype(dtype)
    certificate = certify(square, model.facts, p, run.beta, model.kept, rough)
    # Every round either sweeps, ends a stage or gives up, so loops over rounds are bounded.
    exhausted = jnp.where(ended, run.noise > _NOISE_LIMIT, swept == 0) | jnp.isnan(run.residual)
    progress = record(progress, certificate, energy, ended)._replace(
        residual=run.residual.astype(dtype),
        exhausted=exhausted,
        sweeps=progress.sweeps + swept,
        stage_sweeps=jnp.where(ended, progress.sweeps + swept, progress.stage_sweeps),
    )
    return progress, x, ended


@dataclasses.dataclass(frozen=True)
class JohnsonAdams:
    """The tuned Sinkhorn algorithm. With ``energy``, a step within a stage measures that too."""

    energy: bool = False
    name: ClassVar[str] = "johnson-adams"
    linear: ClassVar[bool] = True
    lifted: ClassVar[bool] = True
    heavy: ClassVar[bool] = False

    def check(self, n: int) -> None:
        """It takes every size that a problem can have."""

    def fitted(self, allowed: np.ndarray) -> "JohnsonAdams":
        return self

    def start(self, model: Model, warm: Warm | None) -> Iterate:
        cold = cold_start(model)
        if warm is None:
            return cold
        duals, beta = lax.stop_gradient(warm)
        found = _set_out(model, duals, beta * _WARM_BETA, beta * _WARM_BETA)
        finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in found.inner.run.potentials]).all()
        return choose(finite & (beta > 0), found, cold)

    def step(self, run: Runner, model: Model, now: Iterate, budget: Array, slack: Array) -> Iterate:
        goal, before = run.cold(_aim, model, now.inner, now.progress.sweeps, slack)
        arguments = model.fast, model.kept, now.inner.run._replace(sweeps=before), goal, budget
        swept, spread = run(_sweeps, *arguments, always=self.energy)
        progress, x, ended = run.cold(_certified, model, now.progress, swept, goal, before, spread)
        return Iterate(progress, x, Stage(swept, goal.beta, ended, model.kept))

    def value(self, square: Square, now: Iterate) -> Array:
        run, square = now.inner.run, in_dtype(square, now.x.dtype)
        return expected_cost(
            sweep_costs(square, now.inner.kept, differentiable=True),
            run.potentials,
            run.beta,
            now.x,
        )

    def duals(self, now: Iterate) -> Potentials:
        run = now.inner.run
        return jax.tree.map(lambda leaf: leaf / run.beta, run.potentials)  # type: ignore[no-any-return]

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
        free, scale = (model.square.allowed.sum(1) > 1).sum().astype(gap.dtype), model.facts.scale
        sharpness = free**2 / jnp.stack([gap + lag, gap]) * scale
        beta, target = jnp.fmin(jnp.fmax(sharpness, 1), 2**14) / scale
        return _set_out(model, duals, beta, target)

    def seconds(self, n: int) -> float:
        return (1e-9 if platform() == "cpu" else 1e-10) * n**4

    def numbers(self, n: int) -> int:
        return 40 * n**3
