"""`soft_matching`: x at a chosen β, differentiated implicitly."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.problem import checks
from jaxja.problem.model import Problem, check_problem
from jaxja.problem.sparse import as_dense
from jaxja.problem.square import to_square
from jaxja.problem.survey import prepare
from jaxja.relaxation.johnson_adams import annealing
from jaxja.relaxation.johnson_adams.passes import (
    Costs,
    Potentials,
    live,
    log_marginals,
    log_x,
    sweep_costs,
)
from jaxja.relaxation.johnson_adams.sweeps import Run, sweep_toward
from jaxja.status import RUNNING, Status

_MAX_CG_STEPS = 2000
_PATIENCE = 200


class SoftMatching(NamedTuple):
    """The result of `soft_matching`. ``residual`` is the mean L1 error of the marginals."""

    x: Array
    residual: Array
    sweeps: Array
    status: Array


def soft_matching(
    problem: Problem, beta: Any, *, tol: Any = 1e-5, max_sweeps: Any = 5000
) -> SoftMatching:
    """The x that minimises the relaxation's cost minus the entropy of x and y over ``beta``.

    x is smooth in the costs and in ``beta``. Its derivative comes from one linear solve at the
    solution, so memory does not grow with the number of sweeps.

    Args:
        problem: the problem to relax.
        beta: the inverse temperature, in units of one over cost. Larger is sharper.
        tol: the residual to reach.
        max_sweeps: the most sweeps.

    >>> from jaxja import koopmans_beckmann
    >>> problem = koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])
    >>> soft_matching(problem, 5.0).x.argmax(1).tolist()
    [0, 1]

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §5.
    """
    check_problem(problem)
    problem = as_dense(problem)
    checks.check_option("beta", beta, positive=True)
    checks.check_option("tol", tol)
    return _soft_matching(
        problem,
        beta,
        checks.as_tolerance(tol),
        checks.as_count("max_sweeps", max_sweeps, positive=True),
    )


@jax.jit
def _soft_matching(problem: Problem, beta: Array, tol: Array, max_sweeps: Array) -> SoftMatching:
    model = prepare(problem)
    square, facts, costs = (
        model.square,
        model.facts,
        sweep_costs(model.square, model.kept, exact=True),
    )
    beta = jnp.asarray(beta, square.linear.dtype)
    target, tol = lax.stop_gradient((beta, tol.astype(beta.dtype)))
    valid = (target > 0) & jnp.isfinite(target) & (tol >= 0)
    status = jnp.where(valid, facts.status, Status.INVALID_INPUT)
    budget = jnp.where(status == RUNNING, max_sweeps, 0)
    way = annealing.goal_at(model, target, jnp.int32(_PATIENCE))

    def leg(index: Array, run: Run) -> Run:
        """First get to β, and then settle there."""
        goal = way._replace(residual=jnp.where(index == 0, way.residual, tol))
        run = run._replace(error_ratio=jnp.full_like(run.error_ratio, jnp.inf))
        return sweep_toward(costs, run, goal, budget - run.sweeps)

    run = lax.fori_loop(0, 2, leg, annealing.cold_start(model, target).inner.run)
    found = annealing.matching(square, run), run.potentials
    x = _at_optimum(found, problem, beta, square.allowed)[0]
    ending = jnp.select(
        [run.beta < target, run.residual <= tol, run.settled],
        [Status.MAX_SWEEPS, Status.CONVERGED, Status.STALLED],
        Status.MAX_SWEEPS,
    )
    return SoftMatching(
        x=jnp.where(status == RUNNING, x[: problem.shape[0], : problem.shape[1]], jnp.nan),
        residual=run.residual,
        sweeps=run.sweeps,
        status=jnp.where(status == RUNNING, ending, status).astype(jnp.int32),
    )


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
def _at_optimum(
    found: tuple[Array, Potentials], problem: Problem, beta: Array, allowed: Array
) -> tuple[Array, Potentials]:
    """x and the potentials, as the functions of the problem and of β that they are."""
    return found


@_at_optimum.defjvp
def _implicit_derivative(primals: Any, tangents: Any) -> tuple[Any, Any]:
    from jax.scipy.sparse.linalg import cg  # Slow to import.

    # Going through the function again makes this rule itself differentiable.
    (x, p), (_, problem, beta, allowed) = _at_optimum(*primals), primals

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
