"""`solve_lp`: the relaxation alone."""

from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxja.control import INLINE, when
from jaxja.placement import on_input_device
from jaxja.problem import budget, checks, precision
from jaxja.problem.model import Problem, check_problem, square_size
from jaxja.problem.sparse import as_dense
from jaxja.problem.survey import EXHAUSTIVE_SIZE, Model, prepare
from jaxja.programs import TINY, Programs
from jaxja.relaxation import gilmore_lawler
from jaxja.relaxation.gradients import with_envelope
from jaxja.relaxation.johnson_adams import plain
from jaxja.relaxation.johnson_adams.annealing import JohnsonAdams, Stage, Warm
from jaxja.relaxation.johnson_adams.passes import Potentials
from jaxja.relaxation.johnson_adams.sweeps import run_from
from jaxja.relaxation.progress import (
    DEFAULT_MAX_SWEEPS,
    MAX_STAGES,
    lp_status,
    slack_for,
)
from jaxja.relaxation.protocol import Iterate
from jaxja.solvers import host
from jaxja.status import RUNNING, Status

_TUNED = JohnsonAdams(energy=True)
State = TypeVar("State", Iterate, plain.Plain)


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


@on_input_device
def solve_lp(
    problem: Problem,
    tol: Any = 1e-3,
    *,
    max_sweeps: Any = DEFAULT_MAX_SWEEPS,
    warm_start: LPResult | None = None,
    schedule: str = "tuned",
    sweep_dtype: DTypeLike | None = None,
) -> LPResult:
    """Solve the Johnson-Adams relaxation, and certify a lower bound.

    The two bounds and ``energy`` have the derivatives of the relaxation's optimum. To JAX, the
    other fields are constants.

    Args:
        problem: the problem to relax.
        tol: the relative distance of ``lower_bound`` from the relaxation's optimum to aim for.
        max_sweeps: the most sweeps, over all stages. The bound is valid however few.
        warm_start: the result for a similar problem of the same size.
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
    problem = as_dense(problem)
    checks.check_option("tol", tol)
    if schedule not in ("tuned", "paper"):
        raise ValueError(f'schedule must be "tuned" or "paper", not {schedule!r}')
    if schedule == "paper":
        checks.check_size(square_size(problem), stored=True)
        if warm_start is not None or sweep_dtype is not None:
            raise ValueError("the paper's schedule takes no warm_start and no sweep_dtype")
    limit = checks.as_count("max_sweeps", max_sweeps, positive=True)
    tol, warm = checks.as_tolerance(tol), as_warm(problem, warm_start)
    if not checks.on_host(problem, tol, limit, warm) or problem._size is not None:
        return _traced(problem, tol, limit, warm, schedule=schedule, sweep_dtype=sweep_dtype)
    # The potentials are about all of the points, so fixed pairs stay in while they fit.
    plan = host.plan(problem, sweep_dtype, shrink=square_size(problem) > checks.MAX_SIZE)
    warm = reduced_warm(plan, warm, square_size(plan.reduction.problem))
    sweeps = None if schedule == "paper" else plan.precision.sweeps
    with plan.precision.enabled():
        found = Programs().on_one_core(square_size(plan.reduction.problem) <= TINY)(
            _solve_lp, plan.problem, tol, limit, warm, schedule=schedule, sweep_dtype=sweeps
        )
    return _restated(plan, found, sweep_dtype)


def _rescaled(values: Any, factor: Any, dtype: DTypeLike) -> Any:
    with np.errstate(all="ignore"):
        scale = budget.nearest(factor, np.float64)
        return jax.tree.map(lambda leaf: (np.asarray(leaf) * scale).astype(dtype), values)


def reduced_warm(plan: host.Plan, warm: Warm | None, n: int) -> Warm | None:
    """A warm start in the units of the reduced problem, padded to size n.

    Zeros at β = 0 stand for none, so that a first warm start compiles nothing.
    """
    factor, dtype = Fraction(plan.reduction.factor), plan.precision.sweeps
    if warm is None or len(warm[0].r) != square_size(plan.reduction.problem):
        if n > EXHAUSTIVE_SIZE:
            return None
        cube, line = np.zeros((n, n, n), dtype), np.zeros(n, dtype)
        return Potentials(cube, cube, line, line), np.zeros((), dtype)  # type: ignore[arg-type, return-value]
    duals = _rescaled(warm[0], 1 / factor, dtype)
    duals = jax.tree.map(lambda leaf: np.pad(leaf, (0, n - len(leaf))), duals)
    return duals, _rescaled(warm[1], factor, dtype)


def _restated(plan: host.Plan, found: LPResult, sweep_dtype: DTypeLike | None) -> LPResult:
    """The result for a reduced problem as that for the given one."""
    reduction, factor = plan.reduction, Fraction(plan.reduction.factor)
    dtype = precision.result_dtype(plan.dtype, reduction.bound(found.lower_bound))
    shrunk = reduction.problem.shape != reduction.given.shape
    if (reduction.offset, factor, plan.precision.working, shrunk) == (0, 1, dtype.name, False):
        return found

    def restated(values: Array, round_off: Any = budget.rounded_down) -> Any:
        given = [round_off(reduction.bound(value), dtype) for value in np.ravel(values)]
        return np.reshape(given, values.shape)

    duals, history = dtype if sweep_dtype is None else found.beta.dtype, found.history
    result = found._replace(
        x=reduction.soft_matching(found.x, dtype),
        lower_bound=restated(found.lower_bound),
        rounded_bound=restated(found.rounded_bound),
        energy=restated(found.energy, budget.nearest),
        potentials=_rescaled(found.potentials, factor, duals),
        beta=_rescaled(found.beta, 1 / factor, duals),
        history=history._replace(
            beta=_rescaled(history.beta, 1 / factor, duals),
            lower_bound=restated(history.lower_bound),
            energy=restated(history.energy, budget.nearest),
            residual=_rescaled(history.residual, 1, dtype),
        ),
    )
    return jax.tree.map(precision.to_device, result)  # type: ignore[no-any-return]


def as_warm(problem: Problem, result: LPResult | None) -> Warm | None:
    """What a warm start needs from an earlier result."""
    if result is None:
        return None
    if not isinstance(result, LPResult):
        raise TypeError(f"warm_start must be a result of solve_lp, not {type(result).__name__}")
    if square_size(problem) <= checks.MAX_SIZE:
        checks.check_shape("warm_start.potentials.r", result.potentials.r, (square_size(problem),))
    return result.potentials, result.beta


def _anneal(
    model: Model, state: State, advance: Callable[[State, Array], State], tol: Array, limit: Array
) -> tuple[State, History]:
    def stage(state: State, _: None) -> tuple[State, History]:
        stages = state.progress.stages
        state = lax.while_loop(
            lambda s: (
                (s.progress.stages == stages)
                & (lp_status(s.progress, model.facts, tol, limit) == RUNNING)
            ),
            lambda s: advance(s, limit - s.progress.sweeps),
            state,
        )
        now, beta = (
            state.progress,
            state.inner.run.beta if isinstance(state, Iterate) else state.beta,
        )
        return state, History(beta, now.certificate.bound, now.energy, now.residual, now.sweeps)

    return lax.scan(stage, state, length=MAX_STAGES)


def _tuned(model: Model, warm: Warm | None, tol: Array, limit: Array) -> tuple[Iterate, History]:
    def advance(now: Iterate, budget: Array) -> Iterate:
        return _TUNED.step(INLINE, model, now, budget, slack_for(tol))

    return _anneal(model, _TUNED.start(model, warm), advance, tol, limit)


def _paper(model: Model, tol: Array, limit: Array) -> tuple[Iterate, History]:
    def advance(state: plain.Plain, budget: Array) -> plain.Plain:
        return plain.advance(model, state, tol, budget)

    (point, _, beta, progress), history = _anneal(model, plain.start(model), advance, tol, limit)
    stage = Stage(run_from(plain.potentials(point), beta), beta, jnp.bool_(True))
    return Iterate(progress, jnp.exp(point.log_x), stage), history


def _solve_lp(
    problem: Problem,
    tol: Array,
    limit: Array,
    warm: Warm | None,
    schedule: str,
    sweep_dtype: DTypeLike | None,
) -> LPResult:
    model, tol = prepare(problem, sweep_dtype), lax.stop_gradient(tol)
    last, history = (
        _tuned(model, warm, tol, limit) if schedule == "tuned" else _paper(model, tol, limit)
    )
    progress, x, beta = last.progress, last.x, last.inner.run.beta
    status = lp_status(progress, model.facts, tol, limit)
    status = jnp.where(status == RUNNING, Status.STALLED, status).astype(jnp.int32)
    failed = status >= Status.INFEASIBLE
    # After an early stop, the Gilmore-Lawler bound may still be the better one.
    best = when(
        ~failed & (status != Status.CONVERGED),
        lambda found: jax.tree.map(jnp.maximum, found, gilmore_lawler.certify(model)[0]),
        progress.certificate,
    )
    ended = history.sweeps == progress.sweeps
    history = history._replace(lower_bound=jnp.where(ended, best.bound, history.lower_bound))
    bound, rounded = (jnp.where(status == Status.INFEASIBLE, jnp.inf, b) for b in best[:2])
    energy = jnp.where(status == Status.INVALID_INPUT, jnp.nan, progress.energy)
    values = bound, rounded, energy
    bound, rounded, energy = with_envelope(_TUNED, values, problem, model.square.allowed, last)
    return LPResult(
        x=jnp.where(failed, jnp.nan, x[: problem.shape[0], : problem.shape[1]]).astype(bound.dtype),
        lower_bound=bound,
        rounded_bound=rounded,
        energy=energy,
        sweeps=progress.sweeps,
        status=status,
        potentials=_TUNED.duals(last),
        beta=beta,
        stages=progress.stages,
        history=history,
    )


_traced = jax.jit(_solve_lp, static_argnames=("schedule", "sweep_dtype"))
