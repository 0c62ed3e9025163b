"""`solve_lp`: the relaxation alone."""

import functools
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxja.control import choose
from jaxja.problem import budget, checks, precision
from jaxja.problem.model import Problem, check_problem, square_size
from jaxja.relaxation import annealing, plain
from jaxja.relaxation.annealing import Model, Relaxation
from jaxja.relaxation.gradients import with_envelope
from jaxja.relaxation.passes import Potentials
from jaxja.relaxation.progress import DEFAULT_MAX_SWEEPS, MAX_STAGES, Progress, lp_status
from jaxja.solvers import host
from jaxja.status import RUNNING, Status

State = TypeVar("State", Relaxation, plain.Plain)
Warm = tuple[Potentials, Array]
"""Potentials in the units of the costs, and the β that they came from."""

# Starting a little warmer than the last solve ended lets x move to the new costs.
_WARM_BETA = 1 / 4


class History(NamedTuple):
    """One entry a stage. Entries after the last stage repeat it."""

    beta: Array
    lower_bound: Array
    energy: Array
    residual: Array
    sweeps: Array


_Ending = tuple[Potentials, Array, Array, Progress, History]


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

    ``lower_bound`` and ``energy`` have the gradient of the relaxation's optimum.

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
    """
    check_problem(problem)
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
        return _solve_lp(problem, tol, limit, warm, schedule, sweep_dtype)
    plan = host.plan(problem, sweep_dtype)
    with plan.precision.enabled():
        sweeps = None if schedule == "paper" else plan.precision.sweeps
        found = _solve_lp(plan.problem, tol, limit, reduced_warm(plan, warm), schedule, sweeps)
    return _restated(plan, found, sweep_dtype)


def _rescaled(values: Any, factor: Any, dtype: DTypeLike) -> Any:
    with np.errstate(all="ignore"):
        scale = budget.nearest(factor, np.float64)
        return jax.tree.map(lambda leaf: (np.asarray(leaf) * scale).astype(dtype), values)


def reduced_warm(plan: host.Plan, warm: Warm | None) -> Warm | None:
    """A warm start in the units of the reduced problem."""
    if warm is None or len(warm[0].r) != square_size(plan.reduction.problem):
        return None
    factor, dtype = Fraction(plan.reduction.factor), plan.precision.sweeps
    return _rescaled(warm[0], 1 / factor, dtype), _rescaled(warm[1], factor, dtype)


def _restated(plan: host.Plan, found: LPResult, sweep_dtype: DTypeLike | None) -> LPResult:
    """The result for a reduced problem as that for the given one."""
    reduction, factor = plan.reduction, Fraction(plan.reduction.factor)
    dtype = precision.result_dtype(plan.dtype, reduction.bound(found.lower_bound))
    if (reduction.offset, factor, plan.precision.working) == (0, 1, dtype.name):
        return found

    def restated(values: Array, round_off: Any = budget.rounded_down) -> np.ndarray:
        given = [round_off(reduction.bound(value), dtype) for value in np.ravel(values)]
        return np.reshape(given, values.shape)

    duals, history = dtype if sweep_dtype is None else found.beta.dtype, found.history
    result = found._replace(
        x=np.asarray(found.x, dtype),
        lower_bound=restated(found.lower_bound),
        rounded_bound=restated(found.rounded_bound),
        energy=restated(found.energy, budget.nearest),
        potentials=_rescaled(found.potentials, factor, duals),
        beta=_rescaled(found.beta, 1 / factor, duals),
        history=history._replace(
            beta=_rescaled(history.beta, 1 / factor, duals),
            lower_bound=restated(history.lower_bound),
            energy=restated(history.energy, budget.nearest),
            residual=np.asarray(history.residual, dtype),
        ),
    )
    return jax.tree.map(precision.to_device, result)  # type: ignore[no-any-return]


def as_warm(problem: Problem, result: LPResult | None) -> Warm | None:
    """What a warm start needs from an earlier result."""
    if result is None:
        return None
    if not isinstance(result, LPResult):
        raise TypeError(f"warm_start must be a result of solve_lp, not {type(result).__name__}")
    checks.check_shape("warm_start.potentials.r", result.potentials.r, (square_size(problem),))
    return result.potentials, result.beta


def start(model: Model, warm: Warm | None) -> Relaxation:
    """A warm start if one is given and holds no NaN, else a cold one."""
    cold = annealing.cold_start(model)
    if warm is None:
        return cold
    duals, beta = lax.stop_gradient(warm)
    state = annealing.warm_start(model, duals, beta * _WARM_BETA, beta * _WARM_BETA)
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in state.run.potentials]).all()
    return choose(finite & (beta > 0), state, cold)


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
        now = state.progress
        return state, History(
            state.beta, now.certificate.bound, now.energy, now.residual, now.sweeps
        )

    return lax.scan(stage, state, length=MAX_STAGES)


def _tuned(model: Model, warm: Warm | None, tol: Array, limit: Array) -> _Ending:
    def advance(state: Relaxation, budget: Array) -> Relaxation:
        budget = jnp.minimum(budget, annealing.SWEEPS_PER_CHECK)
        return annealing.advance(model, state, budget, annealing.haste_for(tol))

    (run, _, _, progress), history = _anneal(model, start(model, warm), advance, tol, limit)
    return run.potentials, annealing.matching(model, run), run.beta, progress, history


def _paper(model: Model, tol: Array, limit: Array) -> _Ending:
    def advance(state: plain.Plain, budget: Array) -> plain.Plain:
        return plain.advance(model, state, tol, budget)

    (point, _, beta, progress), history = _anneal(model, plain.start(model), advance, tol, limit)
    return plain.potentials(point), jnp.exp(point.log_x), beta, progress, history


@functools.partial(jax.jit, static_argnames=("schedule", "sweep_dtype"))
def _solve_lp(
    problem: Problem,
    tol: Array,
    limit: Array,
    warm: Warm | None,
    schedule: str,
    sweep_dtype: DTypeLike | None,
) -> LPResult:
    model, tol = annealing.prepare(problem, sweep_dtype), lax.stop_gradient(tol)
    if schedule == "tuned":
        p, x, beta, progress, history = _tuned(model, warm, tol, limit)
    else:
        p, x, beta, progress, history = _paper(model, tol, limit)
    status = lp_status(progress, model.facts, tol, limit)
    status = jnp.where(status == RUNNING, Status.STALLED, status).astype(jnp.int32)
    bound, rounded = (
        jnp.where(status == Status.INFEASIBLE, jnp.inf, b) for b in progress.certificate[:2]
    )
    failed = status >= Status.INFEASIBLE
    energy = jnp.where(status == Status.INVALID_INPUT, jnp.nan, progress.energy)
    bound, energy = with_envelope((bound, energy), problem, model.square.allowed, p, beta, x)
    return LPResult(
        x=jnp.where(failed, jnp.nan, x[: problem.shape[0], : problem.shape[1]]).astype(bound.dtype),
        lower_bound=bound,
        rounded_bound=rounded,
        energy=energy,
        sweeps=progress.sweeps,
        status=status,
        potentials=jax.tree.map(lambda leaf: leaf / beta, p),
        beta=beta,
        stages=progress.stages,
        history=history,
    )
