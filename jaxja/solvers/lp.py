"""`solve_lp` and `solve_dnn`: a relaxation alone."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxja.numerics import budget
from jaxja.numerics.tracing import AnyArray, on_host
from jaxja.presolve.conversion import in_form
from jaxja.presolve.presolved import Presolved, presolve
from jaxja.problem import checks, precision
from jaxja.problem.dense.square import to_table
from jaxja.problem.model import Problem, check_problem, square_size
from jaxja.problem.statistics import EXHAUSTIVE_SIZE, Model, prepare
from jaxja.relaxation import gilmore_lawler
from jaxja.relaxation.dnn.steps import DoublyNonnegative
from jaxja.relaxation.gradients import with_envelope, without_derivative
from jaxja.relaxation.johnson_adams.annealing import JohnsonAdams, Warm
from jaxja.relaxation.johnson_adams.passes import Potentials
from jaxja.relaxation.johnson_adams.plain import PaperSchedule
from jaxja.relaxation.johnson_adams.resuming import Bookmark, bookmark_of, resumed, warm_from
from jaxja.relaxation.johnson_adams.stepping import LPState
from jaxja.relaxation.protocol import Iterate, Relaxation
from jaxja.relaxation.stopping import (
    DEFAULT_MAX_SWEEPS,
    MAX_STAGES,
    SWEEPS_PER_CHECK,
    Options,
    lp_status,
    slack_for,
)
from jaxja.runtime.batching import with_batching_rule
from jaxja.runtime.control import INLINE, Runner, when
from jaxja.runtime.placement import on_input_device
from jaxja.runtime.programs import TINY, Programs
from jaxja.runtime.sharding import sharded_like
from jaxja.runtime.writing import PathLike
from jaxja.solvers.bounds import Variant, first_iterate, raise_bound
from jaxja.solvers.policy import width_of
from jaxja.status import RUNNING, Status

_NO_DERIVATIVE = (
    "of a relaxation's results, only lower_bound, rounded_bound and energy have a derivative: "
    "use soft_matching for an x that has one, or put the others through jax.lax.stop_gradient"
)


class History(NamedTuple):
    """One entry a stage. Entries after the last stage repeat it."""

    beta: Array
    lower_bound: Array
    energy: Array
    residual: Array
    sweeps: Array


class LPResult(NamedTuple):
    """The result of `solve_lp`.

    Attributes:
        x: (n1, n2), the relaxed matching.
        lower_bound: never above the optimum of the relaxation, or of the problem.
        rounded_bound: ``lower_bound``, rounded up if all costs are integers.
        energy: an estimate of the optimum of the relaxation. It is not a bound.
        potentials: the dual variables, in the units of the costs.
        beta: the last inverse temperature.
        bookmark: where the schedule stood, for a warm start.
    """

    x: Array
    lower_bound: Array
    rounded_bound: Array
    energy: Array
    sweeps: Array
    status: Array
    potentials: Potentials
    beta: Array
    stages: Array
    history: History
    bookmark: Bookmark | None = None


@on_input_device
def solve_lp(
    problem: Problem,
    tol: Any = 1e-3,
    *,
    max_sweeps: Any = DEFAULT_MAX_SWEEPS,
    warm_start: LPResult | LPState | None = None,
    schedule: str = "tuned",
    sweep_dtype: DTypeLike | None = None,
) -> LPResult:
    """Solve the Johnson-Adams relaxation, and certify a lower bound.

    The two bounds and ``energy`` have the derivatives of the relaxation's optimum. The other
    fields have none: ``grad`` raises if it needs one, and `soft_matching` gives an x that has.

    Args:
        problem: the problem to relax.
        tol: the relative distance of ``lower_bound`` from the relaxation's optimum to aim for.
        max_sweeps: the most sweeps, over all stages. The bound is valid however few.
        warm_start: a result or a state for a problem of the same size. On the same problem, the
            solve goes on where that one stopped.
        schedule: ``"tuned"``, or ``"paper"`` for plain projections of a stored y.
        sweep_dtype: ``float32`` sweeps a float64 problem faster. The bound is still
            certified in the problem's own dtype.

    >>> from jaxja import koopmans_beckmann
    >>> result = solve_lp(koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]]))
    >>> float(result.rounded_bound)
    11.0

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §3 to §5.
    """
    check_problem(problem)
    checks.check_option("tol", tol)
    if schedule not in ("tuned", "paper"):
        raise ValueError(f'schedule must be "tuned" or "paper", not {schedule!r}')
    limit, tol = checks.as_count("max_sweeps", max_sweeps, positive=True), checks.as_tolerance(tol)
    if schedule == "paper":
        checks.check_size(square_size(problem), stored=True)
        if warm_start is not None or sweep_dtype is not None:
            raise ValueError("the paper's schedule takes no warm_start and no sweep_dtype")
        return _relaxed(problem, PaperSchedule(), Options(tol, limit, tol, limit))
    options, start = Options(tol, limit, slack_for(tol), limit), warm_from(problem, warm_start)
    return _relaxed(problem, JohnsonAdams(energy=True), options, sweep_dtype, start)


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
    checks.check_option("tol", tol)
    limit = checks.as_count("max_iterations", max_iterations, positive=True)
    options = Options(checks.as_tolerance(tol), limit, every=np.int32(4 * SWEEPS_PER_CHECK))
    found = _relaxed(problem, DoublyNonnegative(), options, sweep_dtype, cache=cache)
    return DNNResult(found.x, found.lower_bound, found.rounded_bound, found.sweeps, found.status)


_Start = tuple[Warm | None, Bookmark | None]


def _relaxed(
    problem: Problem,
    relaxation: Relaxation,
    options: Options,
    sweep_dtype: DTypeLike | None = None,
    start: _Start = (None, None),
    cache: PathLike | None = None,
) -> LPResult:
    """Presolve, raise the bound, and postsolve."""
    if not on_host(problem, options, start) or problem._size is not None:
        return _traced(in_form(problem, relaxation.form), start, options, relaxation, sweep_dtype)
    # The potentials are about all of the points, so fixed pairs stay in while they fit.
    shrink = relaxation.expensive or square_size(problem) > checks.MAX_SIZE
    presolved = presolve(problem, relaxation.form, sweep_dtype, shrink=shrink)
    n, problem, dtype = presolved.n, presolved.last.problem, presolved.precision.sweeps
    relaxation, run = relaxation.for_problem(problem), Programs(cache)
    with presolved.precision.enabled():
        if relaxation.expensive:
            run = run.for_size(n)
            model = run.setup(
                prepare, presolved.cast(problem._padded(n)), dtype=dtype, kernels=run.kernels
            )
            relaxation = relaxation.for_mask(np.asarray(model.square.allowed)[:n])
            _drive(run.but(compile_only=True), model, start, options, relaxation)
            found = _drive(run, model, start, options, relaxation)[0]
        else:
            run, warm = run.but(one_core=n <= TINY), reduced_warm(presolved, start[0], n)
            variant = Variant(relaxation, dtype, run.kernels)
            found = run(_whole, presolved.cast(problem), (warm, start[1]), options, variant=variant)
    return _postsolved(presolved, found, sweep_dtype)


def _drive(
    run: Runner, model: Model, start: _Start, options: Options, relaxation: Relaxation
) -> tuple[LPResult, Iterate]:
    def stage(now: Iterate, _: None) -> tuple[Iterate, History]:
        """One doubling of β."""
        now = raise_bound(
            run, relaxation, model, now, options._replace(max_stages=now.progress.stages + 1)
        )
        beta, at = relaxation.warm_start(now)[1], now.progress
        return now, History(beta, at.certificate.bound, at.energy, at.residual, at.sweeps)

    warm, bookmark = start
    last, history = run.setup(first_iterate, model, warm, relaxation=relaxation), None
    if bookmark is not None:
        last = resumed(last, bookmark)
    if relaxation.expensive:
        last = raise_bound(run, relaxation, model, last, options)
    else:
        last, history = lax.scan(stage, last, length=MAX_STAGES)
    found = run.setup(_result, model, last, history, options, relaxation=relaxation)
    if bookmark is not None:
        bookmark = bookmark_of(last, bookmark.problem, found.status == Status.CONVERGED)
    return found._replace(bookmark=bookmark), last


def _result(
    model: Model, last: Iterate, history: Any, options: Options, relaxation: Relaxation
) -> LPResult:
    progress = last.progress
    status = lp_status(progress, model.stats, options)
    status = jnp.where(status == RUNNING, Status.STALLED, status).astype(jnp.int32)
    failed = status >= Status.INFEASIBLE
    # After an early stop, the Gilmore-Lawler bound may still be the better one.
    best = when(
        ~failed & ((status != Status.CONVERGED) | relaxation.expensive),
        lambda found: jax.tree.map(jnp.maximum, found, gilmore_lawler.certify(model)[0]),
        progress.certificate,
    )
    if history is not None:
        ended = history.sweeps == progress.sweeps
        history = history._replace(lower_bound=jnp.where(ended, best.bound, history.lower_bound))
    bound, rounded = (jnp.where(status == Status.INFEASIBLE, jnp.inf, b) for b in best[:2])
    return LPResult(
        jnp.where(failed, jnp.nan, last.x).astype(bound.dtype),
        bound,
        rounded,
        jnp.where(status == Status.INVALID_INPUT, jnp.nan, progress.energy),
        progress.sweeps,
        status,
        *relaxation.warm_start(last),
        stages=progress.stages,
        history=history,
    )


def _whole(problem: Problem, start: _Start, options: Options, variant: Variant) -> LPResult:
    model = prepare(problem, variant.dtype, kernels=variant.kernels)
    found = _drive(INLINE, model, start, options, variant.relaxation)[0]
    return found._replace(x=to_table(problem, found.x))


@functools.partial(jax.jit, static_argnums=(3, 4))
def _traced(
    problem: Problem, start: _Start, options: Options, relaxation: Relaxation, dtype: Any
) -> LPResult:
    def drive(run: Runner, problem: Problem, start: _Start, options: Options) -> tuple[Any, ...]:
        model = prepare(problem, dtype)
        return *_drive(run, model, start, options, relaxation), model.square.allowed

    found, last, allowed = with_batching_rule(
        drive, width_of(problem, relaxation), problem, start, options
    )
    values: Any = with_envelope(
        relaxation, found[1:4], sharded_like(found.status, problem), allowed, last
    )
    others = to_table(problem, found.x), *found[4:-1]
    x, *rest = without_derivative(_NO_DERIVATIVE, others, values[0])
    return LPResult._make([x, *values, *rest, found.bookmark])


def _rescaled(values: Any, factor: Any, dtype: DTypeLike) -> Any:
    with np.errstate(all="ignore"):
        scale = budget.nearest(factor, np.float64)
        return jax.tree.map(lambda leaf: (np.asarray(leaf) * scale).astype(dtype), values)


def reduced_warm(presolved: Presolved, warm: Warm | None, n: int) -> Warm | None:
    """A warm start in the units of the reduced problem, padded to size n.

    Zeros at β = 0 stand for none, so that a first warm start compiles nothing.
    """
    factor, dtype = presolved.factor, presolved.precision.sweeps
    if warm is None or len(warm[0].r) != presolved.n:
        if n > EXHAUSTIVE_SIZE:
            return None
        cube, line = np.zeros((n, n, n), dtype), np.zeros(n, dtype)
        return Potentials(cube, cube, line, line), np.zeros((), dtype)  # type: ignore[arg-type, return-value]
    duals = _rescaled(warm[0], 1 / factor, dtype)
    duals = jax.tree.map(lambda leaf: np.pad(leaf, (0, n - len(leaf))), duals)
    return duals, _rescaled(warm[1], factor, dtype)


def _postsolved(presolved: Presolved, found: LPResult, sweep_dtype: DTypeLike | None) -> LPResult:
    """The result for a reduced problem as that for the given one."""
    factor, shape = presolved.factor, presolved.reductions[0].given.shape
    dtype = precision.result_dtype(presolved.dtype, presolved.bound(found.lower_bound))
    same = found.x.shape == presolved.last.problem.shape == shape
    same &= found.x.dtype == dtype == presolved.dtype
    if same and (presolved.bound(0), factor) == (0, 1):
        return found

    def restated(values: Array, round_off: Any = budget.rounded_down) -> Any:
        given = [round_off(presolved.bound(value), dtype) for value in np.ravel(values)]
        return np.reshape(given, values.shape)

    duals, history = dtype if sweep_dtype is None else presolved.precision.sweeps, found.history
    result = found._replace(
        x=presolved.soft_matching(found.x, dtype),
        lower_bound=restated(found.lower_bound),
        rounded_bound=restated(found.rounded_bound),
        energy=restated(found.energy, budget.nearest),
        potentials=_rescaled(found.potentials, factor, duals),
        beta=_rescaled(found.beta, 1 / factor, duals),
        history=history
        and history._replace(
            beta=_rescaled(history.beta, 1 / factor, duals),
            lower_bound=restated(history.lower_bound),
            energy=restated(history.energy, budget.nearest),
            residual=_rescaled(history.residual, 1, dtype),
        ),
    )
    return precision.to_device(result)
