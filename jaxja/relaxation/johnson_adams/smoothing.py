"""Johnson-Adams at a chosen β: x, and the conditions that its derivative comes from."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.problem.dense.dummies import kept_of
from jaxja.problem.dense.square import to_square
from jaxja.problem.model import Problem, square_size
from jaxja.problem.statistics import Model
from jaxja.relaxation.johnson_adams import annealing
from jaxja.relaxation.johnson_adams.passes import (
    Costs,
    Potentials,
    live,
    log_marginals,
    log_x,
    mean_square,
    real_pairs,
    sweep_costs,
)
from jaxja.relaxation.johnson_adams.sweeps import Goal, Run, run_from, sweep_toward, unrolled
from jaxja.relaxation.protocol import Relaxation
from jaxja.relaxation.smoothing import Settled, Smoothing, schedule
from jaxja.runtime.control import Runner, choose
from jaxja.runtime.sharding import sharded_like
from jaxja.status import Status

_PATIENCE = 200
_SWEEPS_A_STEP = 64


def stationarity(costs: Costs, p: Potentials, beta: Array) -> tuple[Array, Potentials]:
    """x, and the gradient of the convex dual ``Σx + Σy - Σr - Σs``, which is 0 at the optimum."""
    sides = costs.sides(p)
    logs = log_x(costs, sides, beta)
    x = jnp.where(costs.allowed, jnp.exp(logs), 0)
    over_l, over_k = log_marginals(costs, sides, beta, lax.stop_gradient(logs))
    marginals = zip((over_l, over_k.swapaxes(1, 2)), live(costs.allowed, costs.size), strict=True)
    a, b = (jnp.where(active, 2 * (jnp.exp(m) - x[None]), 0) for m, active in marginals)
    return x, Potentials(a, b, x.sum(1) - costs.rows, x.sum(0) - costs.columns)


def _costs(problem: Problem, allowed: Array, kept: Any = None) -> Costs:
    square = to_square(problem)._replace(allowed=allowed)
    return sweep_costs(square, kept, exact=True, differentiable=True)


@dataclasses.dataclass(frozen=True)
class SmoothJohnsonAdams(Smoothing):
    relaxation: ClassVar[Relaxation] = annealing.JohnsonAdams()

    def settle(
        self, run: Runner, model: Model, beta: Array, tol: Array, limit: Array, warm: Any
    ) -> Settled:
        costs = sweep_costs(model.square, model.kept, exact=True)
        way = annealing.goal_at(model.stats.scale, beta, jnp.int32(_PATIENCE))

        def sweeps_left(now: Run) -> Array:
            done = ((now.beta >= beta) & now.settled) | jnp.isnan(now.residual)
            return jnp.where(done, 0, jnp.clip(limit - now.sweeps, 0, _SWEEPS_A_STEP))

        def step(_: Runner, now: Run, costs: Costs, way: Goal, tol: Array, most: Array) -> Run:
            there = now.beta >= way.beta
            goal = way._replace(residual=jnp.where(there, tol, way.residual))
            now = sweep_toward(costs, now, goal, most)
            arrived = ~there & (now.beta >= way.beta)
            return now._replace(error_ratio=jnp.where(arrived, jnp.inf, now.error_ratio))

        def advance(now: Run) -> Run:
            return run.when(most := sweeps_left(now), step, now, costs, way, tol, most)

        first = annealing.cold_start(model, beta).inner.run
        if warm is not None:
            live_a, live_b = live(allowed := real_pairs(model.square), model.square.size)
            masks = Potentials(live_a, live_b, allowed.any(1), allowed.any(0))
            p = jax.tree.map(lambda mask, leaf: jnp.where(mask, beta * leaf, 0), masks, warm)
            size = sum(abs(leaf).sum() for leaf in p)
            first = choose((size > 0) & (size < jnp.inf), run_from(p, beta), first)
        last = run.loop(sweeps_left, advance, first)
        status = jnp.select(
            [last.beta < beta, last.residual <= tol, last.settled],
            [Status.MAX_SWEEPS, Status.CONVERGED, Status.STALLED],
            Status.MAX_SWEEPS,
        )
        x = annealing.matching(model.square, last)
        return Settled(x, last.potentials, last.beta, last.residual, last.sweeps, status)

    def unrolled(self, problem: Problem, allowed: Array, beta: Array, count: int) -> Settled:
        costs = _costs(problem, allowed, kept_of(problem.shape, len(allowed)))
        betas = schedule(beta, mean_square(costs, beta), count)
        zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, beta.dtype), self.blank(problem))
        first = run_from(zeros, betas[0], -jnp.log(costs.rows.sum()))
        last = unrolled(costs, sharded_like(betas[0], first), betas[1:])
        x = annealing.matching(to_square(problem)._replace(allowed=allowed), last)
        status = jnp.int32(Status.MAX_SWEEPS)
        return Settled(x, last.potentials, beta, last.residual, last.sweeps, status)

    def blank(self, problem: Problem) -> Potentials:
        n = square_size(problem)
        return Potentials(*(jax.ShapeDtypeStruct((n,) * rank, float) for rank in (3, 3, 1, 1)))  # type: ignore[arg-type]

    def stationarity(self, inputs: Any, allowed: Array, potentials: Any) -> tuple[Array, Any]:
        return stationarity(_costs(inputs[0], allowed), potentials, inputs[1])

    def curvature(self, inputs: Any, allowed: Array, point: Array) -> Potentials:
        costs, weight = _costs(inputs[0], allowed), 6 * (point + jnp.finfo(point.dtype).eps)
        a, b = (jnp.where(mask, weight[None], 0) for mask in live(costs.allowed, costs.size))
        return Potentials(a, b, costs.rows, costs.columns)

    def dual(self, inputs: Any, allowed: Array, potentials: Any) -> Array:
        costs, beta = _costs(inputs[0], allowed), inputs[1]
        slope = stationarity(costs, potentials, beta)[1]
        # Σx + Σy, less what it is on the polytope.
        excess = costs.rows.sum() * slope.r.sum() + slope.a.sum() / 2
        return ((costs.rows * (potentials.r + potentials.s)).sum() - excess) / beta
