"""The tuned outer loop: β doubles in each stage, and every stage is certified.

By the paper's Lemma 2, its product of iterates amounts to doubling β and the potentials.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxja.problem.model import Problem
from jaxja.problem.square import Square, to_square
from jaxja.problem.survey import Survey, survey
from jaxja.relaxation.certificate import certify
from jaxja.relaxation.passes import Costs, Potentials, entropy, live, sweep_costs
from jaxja.relaxation.progress import Progress, no_progress, record
from jaxja.relaxation.sweeps import Goal, Run, pursue, run_from

SWEEPS_PER_CHECK = 32
"""A certificate costs about three sweeps."""

# Where the first stage starts and ends, in units of one over the scale of the costs.
_FIRST_BETA = 2.0
_FIRST_TARGET = 256.0
# The inner tolerance at β = 1 in those units.
_RESIDUAL = 0.25
_NOISE_LIMIT = 0.05
_STAGE_SWEEPS = 1000


class Model(NamedTuple):
    """Everything about a problem that stays fixed while it is solved."""

    square: Square
    facts: Survey
    costs: Costs


class Relaxation(NamedTuple):
    """The state of the outer loop. ``target`` is the β at which this stage ends."""

    run: Run
    target: Array
    ended: Array
    progress: Progress

    @property
    def beta(self) -> Array:
        return self.run.beta


def prepare(problem: Problem, dtype: DTypeLike | None = None) -> Model:
    """Embed and survey a problem. No gradient flows through the model."""
    constrained = any(a is not None for a in (problem.linear, problem.unmatched, problem._size))
    square, facts = survey(to_square(jax.lax.stop_gradient(problem)), constrained=constrained)
    return Model(square, facts, sweep_costs(square, dtype))


def cold_start(model: Model, target: Array | None = None) -> Relaxation:
    """Start with potentials that take the offsets out of the costs."""
    facts, allowed = model.facts, model.square.allowed
    a = jnp.where(live(allowed)[0], facts.floor[:, :, None] / 4, 0)
    r = jnp.where(allowed, model.square.linear + 2 * a.sum(0), jnp.inf).min(1)
    duals = Potentials(a, jnp.zeros_like(a), jnp.where(jnp.isfinite(r), r, 0), jnp.zeros_like(r))
    target = _FIRST_TARGET / facts.scale if target is None else target
    return warm_start(model, duals, jnp.minimum(_FIRST_BETA / facts.scale, target), target)


def warm_start(model: Model, duals: Potentials, beta: Array, target: Array) -> Relaxation:
    """Set out from β toward ``target``, with potentials in the units of the costs."""
    dtype = model.costs.linear.dtype
    p = jax.tree.map(lambda leaf: (leaf * beta).astype(dtype), duals)
    run = run_from(p, beta.astype(dtype))
    return Relaxation(run, target.astype(dtype), jnp.bool_(False), no_progress(model.square))


def duals(run: Run) -> Potentials:
    """The potentials in the units of the costs."""
    return jax.tree.map(lambda leaf: leaf / run.beta, run.potentials)


def matching(model: Model, run: Run) -> Array:
    """The current x."""
    return jnp.where(model.square.allowed, jnp.exp(run.log_x), 0)


def haste_for(tol: Array, target_gap: Array | float = 0.0) -> Array:
    """What a stage leaves undone costs more in each later one, so a small ``tol`` slows them all.

    A large one does not hurry them, or the estimate of the error would fail. A gap to stop at
    does, since the bound itself shows when that is reached.
    """
    return jnp.clip(jnp.maximum(jnp.minimum(tol / 1e-3, 1), target_gap / 1e-3), 0.05, 10)


def goal_at(model: Model, beta: Array, patience: Array, haste: Array | float = 1.0) -> Goal:
    """How closely to follow the way to β.

    The tolerance tightens as 1/√β, since with a fixed one the bound levels off short of the
    optimum. ``haste`` above 1 gets a rough bound sooner, and a fine one later.
    """
    haste = jnp.asarray(haste, beta.dtype)
    residual = _RESIDUAL * jnp.sqrt(haste / (beta * model.facts.scale.astype(beta.dtype)))
    return Goal(beta, residual, haste, patience.astype(beta.dtype))


def advance(
    model: Model, state: Relaxation, budget: Array, haste: Array | float = 1.0
) -> Relaxation:
    """Sweep to the end of a stage, or ``budget`` times if that is sooner, and certify."""
    square, facts, costs = model
    before, progress = jnp.where(state.ended, 0, state.run.sweeps), state.progress
    target = jnp.where(state.ended, 2 * state.target, state.target)
    # No stage takes much longer than all before it together.
    patience = _STAGE_SWEEPS + progress.sweeps - before
    goal = goal_at(model, target, patience, haste)
    run = pursue(costs, state.run._replace(sweeps=before), goal, budget)

    # The Lagrangian is off by the square of the residual, and Σθx + Στy by the residual itself.
    p, dtype = run.potentials, square.linear.dtype
    spread = entropy(costs, p, run.beta) - (matching(model, run) * run.log_x).sum()
    total = (p.r.astype(dtype) + p.s.astype(dtype)).sum() + spread.astype(dtype)
    energy, ended = total / run.beta.astype(dtype), run.beta >= target
    progress = record(progress, certify(square, facts, p, run.beta), energy, ended)._replace(
        residual=run.residual.astype(dtype),
        # Every round either sweeps, ends a stage or gives up, so loops over rounds are bounded.
        exhausted=jnp.where(ended, run.noise > _NOISE_LIMIT, run.sweeps == before)
        | jnp.isnan(run.residual),
        sweeps=progress.sweeps + run.sweeps - before,
    )
    return Relaxation(run, target, ended, progress)
