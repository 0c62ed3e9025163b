"""`solve_dnn`: the doubly nonnegative relaxation alone."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxja.control import INLINE, Runner
from jaxja.formats.files import PathLike
from jaxja.placement import on_input_device
from jaxja.problem import budget, checks, precision, stacking
from jaxja.problem.checks import AnyArray
from jaxja.problem.model import Problem, check_problem, square_size
from jaxja.problem.sparse import as_dense
from jaxja.problem.survey import Model, prepare
from jaxja.programs import Programs
from jaxja.relaxation import gilmore_lawler
from jaxja.relaxation.dnn.steps import DoublyNonnegative
from jaxja.relaxation.gradients import with_envelope
from jaxja.relaxation.progress import SWEEPS_PER_CHECK, Progress, lp_status
from jaxja.relaxation.protocol import Iterate
from jaxja.solvers import host
from jaxja.solvers.stepping import first_iterate
from jaxja.status import RUNNING, Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DNNResult:
    """The result of `solve_dnn`.

    Attributes:
        x: (n1, n2), the relaxed matching.
        lower_bound: never above the optimum of the problem.
        rounded_bound: ``lower_bound``, rounded up if all costs are integers.
        iterations: how many eigendecompositions it took.
        status: a `Status`.
    """

    x: Array
    lower_bound: AnyArray
    rounded_bound: AnyArray
    iterations: Array
    status: Array


@on_input_device
def solve_dnn(
    problem: Problem,
    tol: ArrayLike = 1e-3,
    *,
    max_iterations: ArrayLike = 10_000,
    sweep_dtype: DTypeLike | None = None,
    cache: PathLike | None = None,
) -> DNNResult:
    """Solve the doubly nonnegative (DNN) relaxation, and certify a lower bound.

    It minimises ``Σ θ x + Σ τ y`` over the Johnson-Adams polytope, where y as an n² × n² matrix
    must also be positive semidefinite. On hard problems that closes most of the gap of
    `solve_lp`. Time grows as n⁶, and n is at most 64. ``lower_bound`` has the gradient of the
    relaxation's optimum.

    Args:
        problem: the problem to relax.
        tol: the relative distance of ``lower_bound`` from the relaxation's optimum to aim for.
        max_iterations: the most iterations. The bound is valid however few.
        sweep_dtype: ``float32`` iterates on a float64 problem faster. The bound is still
            certified in the problem's own dtype.
        cache: as in `solve`.

    >>> from jaxja import koopmans_beckmann
    >>> result = solve_dnn(koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]]))
    >>> float(result.rounded_bound)
    11.0

    Reference: Graham, Hu, Im, Li and Wolkowicz, arXiv 2006.01529.
    """
    check_problem(problem)
    problem = as_dense(problem)
    checks.check_option("tol", tol)
    limit = checks.as_count("max_iterations", max_iterations, positive=True)
    tol, relaxation = checks.as_tolerance(tol), DoublyNonnegative()
    if not checks.on_host(problem, tol, limit) or problem._size is not None:
        relaxation.check(square_size(problem))
        return _traced(problem, tol, limit, sweep_dtype)  # type: ignore[no-any-return]
    plan = host.plan(problem, sweep_dtype)
    relaxation.check(n := square_size(plan.reduction.problem))
    padded = stacking.bucketed(plan.problem, n)
    run = Programs(cache).for_size(n)
    with plan.precision.enabled():
        model = run.cold(prepare, padded, dtype=plan.precision.sweeps)
        relaxation = relaxation.fitted(np.asarray(model.square.allowed)[:n])
        work = functools.partial(_relax, relaxation=relaxation, model=model, tol=tol, limit=limit)
        run.prefetch(work)
        found = work(run)[0]
    return _restated(plan, found)


def _relax(
    run: Runner, relaxation: DoublyNonnegative, model: Model, tol: Any, limit: Any
) -> tuple[DNNResult, Iterate]:
    def running(now: Iterate) -> Array:
        return run.cold(_is_running, model, now.progress, tol, limit)

    def advance(now: Iterate) -> Iterate:
        return relaxation.step(run, model, now, run.cold(_budget, now.progress, limit), tol)

    last = run.loop(running, advance, run.cold(first_iterate, model, relaxation=relaxation))
    return run.cold(_result, model, last.progress, last.x, tol, limit), last


def _is_running(model: Model, progress: Progress, tol: Array, limit: Array) -> Array:
    return lp_status(progress, model.facts, tol, limit) == RUNNING


def _budget(progress: Progress, limit: Array) -> Array:
    return jnp.minimum(limit - progress.sweeps, 4 * SWEEPS_PER_CHECK)


def _result(model: Model, progress: Progress, x: Array, tol: Array, limit: Array) -> DNNResult:
    status = lp_status(progress, model.facts, tol, limit)
    # After an early stop, the Gilmore-Lawler bound may still be the better one.
    best = jax.tree.map(jnp.maximum, progress.certificate, gilmore_lawler.certify(model)[0])
    failed, failure = status >= Status.INFEASIBLE, jnp.where(status == Status.INFEASIBLE, 1, -1)
    bound, rounded = (jnp.where(failed, failure * jnp.inf, b).astype(b.dtype) for b in best[:2])
    x = jnp.where(failed, jnp.nan, x).astype(bound.dtype)
    return DNNResult(x, bound, rounded, progress.sweeps, status)


@functools.partial(jax.jit, static_argnums=3)
def _traced(problem: Problem, tol: Array, limit: Array, dtype: DTypeLike | None) -> DNNResult:
    model, relaxation = prepare(problem, dtype), DoublyNonnegative()
    found, last = _relax(INLINE, relaxation, model, lax.stop_gradient(tol), limit)
    bounds = found.lower_bound, found.rounded_bound
    bound, rounded = with_envelope(relaxation, bounds, problem, model.square.allowed, last)
    x = found.x[: problem.shape[0], : problem.shape[1]]
    return dataclasses.replace(found, x=x, lower_bound=bound, rounded_bound=rounded)


def _restated(plan: host.Plan, found: DNNResult) -> DNNResult:
    """The result for a reduced problem as that for the given one."""
    reduction = plan.reduction
    bound, rounded = map(reduction.bound, (found.lower_bound, found.rounded_bound))
    dtype = precision.result_dtype(plan.dtype, bound)
    result = dataclasses.replace(
        found,
        x=reduction.soft_matching(found.x, dtype),
        lower_bound=budget.rounded_down(bound, dtype),
        rounded_bound=budget.rounded_down(rounded, dtype),
    )
    return jax.tree.map(precision.to_device, result)  # type: ignore[no-any-return]
