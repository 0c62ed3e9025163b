"""The tuned outer loop: β doubles from stage to stage, and every stage is certified.

By the paper's Lemma 2, its product of iterates amounts to doubling β and the potentials. They
are close to affine in β, so extrapolating from two stages is a better start than doubling.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxja.control import choose
from jaxja.problem.model import Problem
from jaxja.problem.square import Square, to_square
from jaxja.problem.survey import Survey, survey
from jaxja.relaxation.certificate import certify
from jaxja.relaxation.passes import Costs, Potentials, entropy, live, sweep_costs
from jaxja.relaxation.progress import Progress, no_progress, record
from jaxja.relaxation.sweeps import USUAL_RESIDUAL, Run, converge, run_from

FIRST_BETA = 2.0
"""In units of one over the scale of the costs."""

SWEEPS_PER_CHECK = 32
"""A certificate costs about three sweeps."""

_NOISE_LIMIT = 0.05
_STAGE_SWEEPS = 1000


class Model(NamedTuple):
    """Everything about a problem that stays fixed while it is solved."""

    square: Square
    facts: Survey
    costs: Costs


class Relaxation(NamedTuple):
    """The state of the outer loop. ``anchor`` holds the potentials that the stage before left."""

    run: Run
    anchor: Potentials
    beta: Array
    ended: Array
    progress: Progress


def prepare(problem: Problem, dtype: DTypeLike | None = None) -> Model:
    """Embed and survey a problem. No gradient flows through the model."""
    constrained = any(a is not None for a in (problem.linear, problem.unmatched, problem._size))
    square, facts = survey(to_square(jax.lax.stop_gradient(problem)), constrained=constrained)
    return Model(square, facts, sweep_costs(square, dtype))


def cold_start(model: Model, beta: Array | None = None) -> Relaxation:
    """Start with potentials that take the offsets out of the costs."""
    facts, allowed = model.facts, model.square.allowed
    a = jnp.where(live(allowed)[0], facts.floor[:, :, None] / 4, 0)
    r = jnp.where(allowed, model.square.linear + 2 * a.sum(0), jnp.inf).min(1)
    duals = Potentials(a, jnp.zeros_like(a), jnp.where(jnp.isfinite(r), r, 0), jnp.zeros_like(r))
    return warm_start(model, duals, FIRST_BETA / facts.scale if beta is None else beta)


def warm_start(model: Model, duals: Potentials, beta: Array) -> Relaxation:
    """Start at β from potentials in the units of the costs."""
    dtype = model.costs.linear.dtype
    p = jax.tree.map(lambda leaf: (leaf * beta).astype(dtype), duals)
    return Relaxation(
        run_from(p), p, beta.astype(dtype), jnp.bool_(False), no_progress(model.square)
    )


def duals(state: Relaxation) -> Potentials:
    """The potentials in the units of the costs."""
    return jax.tree.map(lambda leaf: leaf / state.beta, state.run.potentials)


def matching(model: Model, state: Relaxation) -> Array:
    """The current x."""
    return jnp.where(model.square.allowed, jnp.exp(state.run.log_x), 0)


def next_stage(state: Relaxation) -> Relaxation:
    """Double β. In the first stage, the anchor is still the starting potentials."""
    p, first = state.run.potentials, state.progress.stages <= 1
    guess = jax.tree.map(
        lambda new, old: new + jnp.where(first, old, 2 * (new - old)), p, state.anchor
    )
    return Relaxation(run_from(guess), p, 2 * state.beta, jnp.bool_(False), state.progress)


def advance(model: Model, state: Relaxation, tol: Array, budget: Array) -> Relaxation:
    """Sweep to the end of a stage, or ``budget`` times if that is sooner, and certify."""
    square, facts, costs = model
    state = choose(state.ended, next_stage(state), state)
    beta, progress = state.beta, state.progress
    # A fixed inner tolerance would make the bound level off short of the optimum. What a stage
    # leaves undone costs more in each later one, so a small ``tol`` tightens it sooner.
    ease = jnp.clip(tol / 1e-3, 1e-2, 50).astype(beta.dtype)
    coldness = beta * facts.scale.astype(beta.dtype) / 512
    inner = USUAL_RESIDUAL * jnp.sqrt(jnp.minimum(jnp.maximum(ease, 1), ease / coldness))
    # No stage takes much longer than all before it together.
    patience = _STAGE_SWEEPS + progress.sweeps - 2 * state.run.sweeps
    run = converge(costs, state.run, beta, inner, jnp.minimum(budget, patience))
    swept = run.sweeps - state.run.sweeps
    ended = run.settled | (swept >= patience)
    state = state._replace(run=run, ended=ended)

    # The Lagrangian is off by the square of the residual, and Σθx + Στy by the residual itself.
    p, dtype = run.potentials, square.linear.dtype
    spread = entropy(costs, p, beta) - (matching(model, state) * run.log_x).sum()
    energy = ((p.r.astype(dtype) + p.s.astype(dtype)).sum() + spread.astype(dtype)) / beta.astype(
        dtype
    )
    progress = record(progress, certify(square, facts, p, beta), energy, ended, run.settled)
    return state._replace(
        progress=progress._replace(
            residual=run.residual.astype(dtype),
            exhausted=(ended & (run.noise > _NOISE_LIMIT)) | jnp.isnan(run.residual),
            sweeps=progress.sweeps + swept,
        )
    )
