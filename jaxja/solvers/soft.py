"""`soft_matching`: the relaxed matching at a chosen β."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxja.numerics.implicit import BACKWARD_STEPS, at_optimum
from jaxja.numerics.tracing import traced
from jaxja.presolve.conversion import in_form
from jaxja.problem import checks
from jaxja.problem.dense.square import to_table
from jaxja.problem.model import Problem, check_problem
from jaxja.problem.precision import own_dtype
from jaxja.problem.statistics import prepare
from jaxja.relaxation.choice import smoothing_of
from jaxja.relaxation.gradients import without_derivative
from jaxja.relaxation.smoothing import Settled, Smoothing, free_energy
from jaxja.runtime.batching import with_batching_rule
from jaxja.runtime.control import Runner
from jaxja.runtime.placement import on_input_device
from jaxja.runtime.sharding import sharded_like
from jaxja.solvers.policy import width_of
from jaxja.status import RUNNING, Status

_NO_DERIVATIVE = "the residual has a derivative only with unroll: put it through stop_gradient"


class SoftMatching(NamedTuple):
    """The result of `soft_matching`. ``residual`` is the mean L1 error of the marginals."""

    x: Array
    residual: Array
    sweeps: Array
    status: Array


@on_input_device
def soft_matching(
    problem: Problem,
    beta: Any,
    *,
    tol: Any = 1e-5,
    max_sweeps: Any = 5000,
    unroll: int | None = None,
    warm_start: Any = None,
    backward_steps: int = BACKWARD_STEPS,
    return_potentials: bool = False,
) -> Any:
    """The x that minimises the relaxation's cost minus the entropy of x and y over ``beta``.

    x is smooth in the costs and in ``beta``. Its derivative comes from one linear solve at the
    solution, so memory does not grow with the number of sweeps. Both take longer as x sharpens;
    with ``unroll`` neither does.

    Args:
        problem: the problem to relax.
        beta: the inverse temperature, in units of one over cost. Larger is sharper.
        tol: the residual to reach.
        max_sweeps: the most sweeps.
        unroll: take exactly so many sweeps, and differentiate through them. The status then only
            says whether they reached ``tol``.
        warm_start: the potentials of a similar problem, or its result from `solve_lp`.
        backward_steps: the most steps of the linear solve. With too few, the derivative is only
            an approximation.
        return_potentials: return the `SoftMatching` and its potentials, for a warm start.

    >>> from jaxja import koopmans_beckmann
    >>> problem = koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])
    >>> soft_matching(problem, 5.0).x.argmax(1).tolist()
    [0, 1]

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §5.
    """
    problem, smoothing, limits = _checked(problem, beta, tol, max_sweeps)
    for name, count in (("unroll", unroll), ("backward_steps", backward_steps)):
        if count is not None and (traced(count) or operator.index(count) < 1):
            raise ValueError(f"{name} must be a known number of at least 1, not {count}")
    warm = getattr(warm_start, "potentials", warm_start)
    if warm is not None:
        if unroll is not None:
            raise ValueError("unrolled sweeps take no warm_start")
        blank = smoothing.blank(problem)
        if type(warm) is not type(blank):
            raise TypeError(
                "warm_start must be potentials from soft_matching(..., return_potentials=True), "
                f"or a result of solve_lp, not {type(warm_start).__name__}"
            )
        for name, given, wanted in zip(blank._fields, warm, blank, strict=True):
            checks.check_shape(f"warm_start.{name}", given, wanted.shape)
    found = _soft_matching(problem, beta, *limits, warm, smoothing, unroll, backward_steps)
    return found if return_potentials else found[0]


def smoothed_optimum(problem: Problem, beta: Any, tol: Any, max_sweeps: Any) -> Array:
    """The least value of what `soft_matching` minimises."""
    problem, smoothing, limits = _checked(problem, beta, tol, max_sweeps)
    return _smoothed_optimum(problem, beta, *limits, smoothing)


def _checked(problem: Problem, beta: Any, tol: Any, max_sweeps: Any) -> tuple[Problem, Any, Any]:
    check_problem(problem)
    checks.check_option("beta", beta, positive=True)
    checks.check_option("tol", tol)
    limits = checks.as_tolerance(tol), checks.as_count("max_sweeps", max_sweeps, positive=True)
    smoothing = smoothing_of(problem)
    return in_form(problem, smoothing.relaxation.form), smoothing, limits


def _settled(
    smoothing: Smoothing, problem: Problem, beta: Any, tol: Array, limit: Array | None, warm: Any
) -> tuple[Settled, tuple[Problem, Array], Array]:
    """The sweeps' end, the problem and β that it is for, and the allowed pairs.

    With no ``limit`` nothing is swept, and the end has only a status.
    """

    def settle(
        run: Runner, problem: Problem, beta: Array, tol: Array, limit: Any, warm: Any
    ) -> Any:
        model = prepare(problem, lifted=limit is not None)
        valid = (beta > 0) & jnp.isfinite(beta) & (tol >= 0)
        status = jnp.where(valid, model.stats.status, Status.INVALID_INPUT).astype(jnp.int32)
        if limit is None:
            return Settled(None, None, beta, None, None, status), model.square.allowed  # type: ignore[arg-type]
        limit = jnp.where(status == RUNNING, limit, 0)
        found = smoothing.settle(run, model, beta, tol.astype(beta.dtype), limit, warm)
        status = jnp.where(status == RUNNING, found.status.astype(jnp.int32), status)
        return found._replace(status=status), model.square.allowed

    beta, width = jnp.asarray(beta, own_dtype(problem)), width_of(problem, smoothing.relaxation)
    warm = jax.tree.map(lambda leaf: leaf.astype(beta.dtype), warm)
    found, allowed = with_batching_rule(settle, width, problem, beta, tol, limit, warm)
    problem, beta = sharded_like(found.status, (problem, beta))
    return found, (problem, jnp.where(found.beta < beta, found.beta, beta)), allowed


@functools.partial(jax.jit, static_argnums=(5, 6, 7))
def _soft_matching(
    problem: Problem,
    beta: Array,
    tol: Array,
    limit: Array,
    warm: Any,
    smoothing: Smoothing,
    unroll: int | None,
    steps: int,
) -> tuple[SoftMatching, Any]:
    found, inputs, allowed = _settled(
        smoothing, problem, beta, tol, None if unroll else limit, warm
    )
    if unroll:
        status, found = found.status, smoothing.unrolled(inputs[0], allowed, inputs[1], unroll)
        ending = jnp.where(found.residual <= tol, Status.CONVERGED, Status.MAX_SWEEPS)
        ending = jnp.where(jnp.isfinite(found.x.sum()), ending, Status.INVALID_INPUT)
        x, status = found.x, jnp.where(status == RUNNING, ending.astype(jnp.int32), status)
    else:
        x, status = at_optimum(smoothing, steps, found[:2], inputs, allowed)[0], found.status
        found = found._replace(residual=without_derivative(_NO_DERIVATIVE, found.residual, x.sum()))
    x = jnp.where(status < Status.INFEASIBLE, to_table(problem, x), jnp.nan)
    potentials = jax.tree.map(lambda leaf: leaf / found.beta, found.potentials)
    return SoftMatching(x, found.residual, found.sweeps, status), jax.lax.stop_gradient(potentials)


@functools.partial(jax.jit, static_argnums=4)
def _smoothed_optimum(
    problem: Problem, beta: Array, tol: Array, limit: Array, smoothing: Smoothing
) -> Array:
    found, inputs, allowed = _settled(smoothing, problem, beta, tol, limit, None)
    value = free_energy(smoothing, BACKWARD_STEPS, found[:2], inputs, allowed)
    return jnp.where(found.status < Status.INFEASIBLE, value, jnp.nan)
