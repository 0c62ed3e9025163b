"""x at a chosen β, and its derivative from the conditions of optimality."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.problem.model import Problem
from jaxja.problem.square import to_square
from jaxja.problem.statistics import prepare
from jaxja.relaxation.johnson_adams import annealing
from jaxja.relaxation.johnson_adams.passes import (
    Costs,
    Potentials,
    live,
    log_marginals,
    log_x,
    sweep_costs,
)
from jaxja.relaxation.johnson_adams.sweeps import Goal, Run, sweep_toward
from jaxja.runtime.control import Runner
from jaxja.status import RUNNING, Status

_MAX_CG_STEPS = 2000
_PATIENCE = 200
_SWEEPS_A_STEP = 64


def settle(
    run: Runner, problem: Problem, beta: Array, tol: Array, max_sweeps: Array
) -> tuple[tuple[Array, Potentials], Array, Array, Array, Array]:
    """Settle at β. Returns the point, the allowed pairs, the residual, the sweeps and a status."""
    model = prepare(problem)
    costs, tol = sweep_costs(model.square, model.kept, exact=True), tol.astype(beta.dtype)
    valid = (beta > 0) & jnp.isfinite(beta) & (tol >= 0)
    status = jnp.where(valid, model.stats.status, Status.INVALID_INPUT)
    limit = jnp.where(status == RUNNING, max_sweeps, 0)
    way = annealing.goal_at(model.stats.scale, beta, jnp.int32(_PATIENCE))

    def sweeps_left(now: Run) -> Array:
        done = ((now.beta >= beta) & now.settled) | jnp.isnan(now.residual)
        return jnp.where(done, 0, jnp.clip(limit - now.sweeps, 0, _SWEEPS_A_STEP))

    def step(_: Runner, now: Run, costs: Costs, way: Goal, tol: Array, most: Array) -> Run:
        there = now.beta >= way.beta
        now = sweep_toward(
            costs, now, way._replace(residual=jnp.where(there, tol, way.residual)), most
        )
        arrived = ~there & (now.beta >= way.beta)
        return now._replace(error_ratio=jnp.where(arrived, jnp.inf, now.error_ratio))

    def advance(now: Run) -> Run:
        return run.when(most := sweeps_left(now), step, now, costs, way, tol, most)

    last = run.loop(sweeps_left, advance, annealing.cold_start(model, beta).inner.run)
    ending = jnp.select(
        [status != RUNNING, last.beta < beta, last.residual <= tol, last.settled],
        [status, Status.MAX_SWEEPS, Status.CONVERGED, Status.STALLED],
        Status.MAX_SWEEPS,
    )
    found = annealing.matching(model.square, last), last.potentials
    return found, model.square.allowed, last.residual, last.sweeps, ending.astype(jnp.int32)


def stationarity(costs: Costs, p: Potentials, beta: Array) -> tuple[Array, Potentials]:
    """x, and the gradient of the convex dual ``Σx + Σy - Σr - Σs``, which is 0 at the optimum."""
    sides = costs.sides(p)
    logs = log_x(costs, sides, beta)
    x = jnp.where(costs.allowed, jnp.exp(logs), 0)
    over_l, over_k = log_marginals(costs, sides, beta, lax.stop_gradient(logs))
    marginals = zip((over_l, over_k.swapaxes(1, 2)), live(costs.allowed, costs.size), strict=True)
    a, b = (jnp.where(active, 2 * (jnp.exp(m) - x[None]), 0) for m, active in marginals)
    return x, Potentials(a, b, x.sum(1) - 1, x.sum(0) - 1)


@jax.custom_jvp
def at_optimum(
    found: tuple[Array, Potentials], problem: Problem, beta: Array, allowed: Array
) -> tuple[Array, Potentials]:
    """x and the potentials, as the functions of the problem and of β that they are."""
    return found


@at_optimum.defjvp
def _implicit_derivative(primals: Any, tangents: Any) -> tuple[Any, Any]:
    from jax.scipy.sparse.linalg import cg  # Slow to import.

    # Going through the function again makes this rule itself differentiable.
    (x, p), (_, problem, beta, allowed) = at_optimum(*primals), primals

    def conditions(problem: Problem, beta: Array, p: Potentials) -> tuple[Array, Potentials]:
        square = to_square(problem)._replace(allowed=allowed)
        return stationarity(sweep_costs(square, exact=True, differentiable=True), p, beta)

    direct, push = jax.jvp(
        lambda problem, beta: conditions(problem, beta, p), (problem, beta), tuple(tangents[1:3])
    )[1]

    # The Hessian is singular where potentials cancel. A trace of its diagonal makes it definite.
    eps = float(jnp.finfo(x.dtype).eps)
    weight, ones = jnp.broadcast_to(6 * (lax.stop_gradient(x) + eps), p.a.shape), jnp.ones_like(p.r)
    diagonal = Potentials(weight, weight, ones, ones)

    def hessian(v: Potentials) -> Potentials:
        curvature = jax.jvp(lambda p: conditions(problem, beta, p)[1], (p,), (v,))[1]
        return jax.tree.map(lambda h, d, v: h + 8 * eps * d * v, curvature, diagonal, v)

    def conjugate_gradients(operator: Any, right: Potentials) -> Potentials:
        scale = functools.partial(
            jax.tree.map, jnp.multiply, jax.tree.map(jnp.reciprocal, diagonal)
        )
        return cg(operator, right, M=scale, tol=eps ** (2 / 3), maxiter=_MAX_CG_STEPS)[0]

    # JAX's own cg cannot be transposed in its right side, which reverse mode needs.
    change = lax.custom_linear_solve(hessian, push, conjugate_gradients, symmetric=True)
    live_a, live_b = live(allowed, to_square(problem).size)
    change = change._replace(a=jnp.where(live_a, change.a, 0), b=jnp.where(live_b, change.b, 0))
    through = change.r[:, None] + change.s[None, :] - 2 * (change.a + change.b).sum(0)
    return (x, p), (direct - x * through, jax.tree.map(jnp.negative, change))
