"""The Johnson-Adams relaxation step by step, for loops and schedules of one's own."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxja.presolve.conversion import in_form
from jaxja.problem import checks
from jaxja.problem.dense.dummies import kept_of
from jaxja.problem.dense.square import Square, to_square, to_table
from jaxja.problem.model import Problem, check_problem, square_size
from jaxja.problem.statistics import examined, prepare
from jaxja.projections import gangster_entries
from jaxja.relaxation.gradients import without_any_derivative
from jaxja.relaxation.johnson_adams import annealing, certificate, passes
from jaxja.relaxation.johnson_adams.annealing import JohnsonAdams, Stage
from jaxja.relaxation.johnson_adams.passes import Potentials
from jaxja.relaxation.johnson_adams.resuming import Bookmark, resumed, warm_from
from jaxja.relaxation.johnson_adams.sweeps import SMALL
from jaxja.runtime.batching import Width, with_batching_rule
from jaxja.runtime.control import indices
from jaxja.runtime.placement import on_cpu, on_input_device
from jaxja.status import RUNNING, Status

_LANES = 256
_NO_DERIVATIVE = (
    "the steps of the relaxation have no derivative: use solve_lp for that of the bound and "
    "soft_matching for that of x, or put them through jax.lax.stop_gradient"
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LPState:
    """Where the sweeps stand. It is a ``warm_start`` for `lp_init`, `solve_lp` and `solve`.

    Attributes:
        x: (n1, n2), the relaxed matching.
        beta: the inverse temperature.
        residual: the mean error of the constraints that the last sweep mended; at first ``inf``.
        sweeps: how many steps led here.
        potentials: the dual variables, in the units of the costs.
    """

    x: Array
    beta: Array
    residual: Array
    sweeps: Array
    potentials: Potentials
    # The momentum and the schedule. Its run has no potentials of its own.
    _stage: Stage
    _scale: Array
    _fingerprint: Array

    @property
    def bookmark(self) -> Bookmark:
        """With it, a solve of the same problem goes on at this β."""
        stage, unknown = self._stage, np.array([-np.inf, np.inf, np.inf], np.float32)
        ahead = jnp.where(stage.ended, 2, 1) * stage.target / self.beta
        return Bookmark(self._fingerprint, ahead, stage.run.error_ratio, stage.run.age, unknown)


def _dense(problem: Problem, *states: LPState, stored: bool = False) -> Problem:
    check_problem(problem)
    checks.check_size(n := square_size(problem), stored=stored)
    for state in states:
        if not isinstance(state, LPState):
            raise TypeError(f"state must come from lp_init, but is a {type(state).__name__}")
        for name, leaf, rank in zip("abrs", state.potentials, (3, 3, 1, 1), strict=True):
            checks.check_shape(f"state.potentials.{name}", leaf, (n,) * rank)
    return in_form(problem, "dense")


def _constant(function: Any) -> Any:
    """Compile a function of a problem, and refuse its derivative."""

    @functools.wraps(function)
    def refusing(*arguments: Any) -> Any:
        # The states of a batch are all in memory anyway. Large problems fill a CPU one by one.
        lanes = 1 if on_cpu() and square_size(arguments[0]) > SMALL else _LANES
        found = with_batching_rule(
            lambda _, *given: function(*given), Width(lanes, lanes), *arguments
        )
        return without_any_derivative(_NO_DERIVATIVE, found, arguments)

    return jax.jit(refusing)


def _stage_of(state: LPState, square: Square) -> Stage:
    def cast(leaf: Array) -> Array:
        return leaf.astype(square.linear.dtype) if leaf.dtype.kind == "f" else leaf

    stage, beta, duals = jax.tree.map(cast, (state._stage, state.beta, state.potentials))
    potentials = jax.tree.map(lambda leaf: leaf * beta, duals)
    return stage._replace(run=stage.run._replace(potentials=potentials, beta=beta))


def _matching(square: Square, stage: Stage) -> Array:
    """Before the first sweep of a warm start, only the potentials tell x."""
    run, costs = stage.run, passes.sweep_costs(square)
    log_x = passes.log_x(costs, costs.sides(run.potentials), run.beta)
    log_x = jnp.where(run.log_x == jnp.inf, jnp.minimum(log_x, 0), run.log_x)
    return annealing.matching(square, run._replace(log_x=log_x))


def _state_of(stage: Stage, x: Array, sweeps: Array, scale: Array, fingerprint: Any) -> LPState:
    run: Any = stage.run
    duals = jax.tree.map(lambda leaf: leaf / run.beta, run.potentials)
    rest = stage._replace(run=run._replace(potentials=None), kept=None)
    return LPState(x, run.beta, run.residual, sweeps, duals, rest, scale, fingerprint)


@on_input_device
def lp_init(problem: Problem, warm_start: Any = None) -> LPState:
    """The state before the first sweep of the Johnson-Adams relaxation.

    Args:
        problem: the problem to relax.
        warm_start: a state, or a result of `solve_lp`, for a problem of the same size.

    >>> from jaxja import koopmans_beckmann
    >>> lp_init(koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])).x.round(2).tolist()
    [[0.5, 0.5], [0.5, 0.5]]

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §5.
    """
    return _init(_dense(problem), *warm_from(problem, warm_start))


@_constant
def _init(problem: Problem, warm: Any, bookmark: Bookmark) -> LPState:
    model = prepare(problem)
    stage = resumed(JohnsonAdams().init(model, warm), bookmark).inner
    beta = jnp.where(model.stats.status == RUNNING, stage.run.beta, jnp.nan)
    stage = stage._replace(run=stage.run._replace(beta=beta))
    x = jnp.where(jnp.isnan(beta), beta, to_table(problem, _matching(model.square, stage)))
    return _state_of(stage, x, jnp.int32(0), model.stats.scale, bookmark.problem)


@on_input_device
def lp_step(problem: Problem, state: LPState, beta: ArrayLike | None = None) -> LPState:
    """One sweep of `solve_lp`: Theorem 2's projections of the rows and the columns, with momentum.

    Args:
        problem: the problem to relax.
        state: from `lp_init` or from the last step.
        beta: the inverse temperature of this sweep. By default it rises as fast as the sweeps can
            follow, until the precision is used up.

    >>> from jaxja import koopmans_beckmann
    >>> problem = koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])
    >>> int(lp_step(problem, lp_init(problem)).sweeps)
    1

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §4 and §5.
    """
    checks.check_option("beta", beta, positive=True)
    return _step(_dense(problem, state), state, beta)


@_constant
def _step(problem: Problem, state: LPState, beta: Array | None) -> LPState:
    square = examined(problem)[0]
    costs = passes.sweep_costs(square, kept_of(problem.shape, len(square.linear)))
    stage = annealing.one_sweep(costs, state._scale, _stage_of(state, square), state.sweeps, beta)
    x = to_table(problem, annealing.matching(square, stage.run))
    return _state_of(stage, x, state.sweeps + 1, state._scale, state._fingerprint)


@on_input_device
def certify(problem: Problem, state: LPState) -> Array:
    """A lower bound on the cost of every matching, whatever numbers the state holds.

    It is never above the optimum of the relaxation, and takes about as long as three sweeps. It is
    ``inf`` if no matching is allowed, and ``-inf`` for costs that are NaN or out of range.

    Args:
        problem: the problem to bound.
        state: any for a problem of this size. Only its ``potentials`` are read.

    >>> from jaxja import koopmans_beckmann
    >>> problem = koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])
    >>> bool(certify(problem, lp_init(problem)) <= 11)
    True

    Reference: Adams and Johnson (1994), for the dual of the relaxation.
    """
    return _certify(_dense(problem, state), state.potentials)


@_constant
def _certify(problem: Problem, potentials: Potentials) -> Array:
    model = prepare(problem)
    bound, status = certificate.certify(model, potentials, jnp.float32(1)).bound, model.stats.status
    failed = jnp.where(status == Status.INFEASIBLE, jnp.inf, -jnp.inf)
    return jnp.where(status == RUNNING, bound, failed.astype(bound.dtype))


@on_input_device
def lifted_costs(problem: Problem) -> tuple[Array, Array]:
    """θ and τ, so that a matching p costs ``Σ θ[i, p(i)] + Σ τ[i, p(i), k, p(k)]``.

    They have the shapes (n, n) and (n, n, n, n), with the size limit of `lawler`. Dummy points make
    a problem square, θ is ``inf`` for a forbidden pair, and a stored τ comes back symmetric.

    Args:
        problem: any problem.

    >>> from jaxja import koopmans_beckmann
    >>> theta, tau = lifted_costs(koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]]))
    >>> float(tau[0, 0, 1, 1])
    6.0

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §3.1, equation (1).
    """
    return _lifted_costs(_dense(problem, stored=True))


@jax.jit
def _lifted_costs(problem: Problem) -> tuple[Array, Array]:
    square = to_square(problem)
    points = indices(len(square.linear))
    own = square.pairs.at(*jnp.ix_(points, points) * 2).first_term()
    tau = square.pairs.at(*jnp.ix_(*[points] * 4))
    return jnp.where(square.allowed, square.linear - own, jnp.inf), tau.first_term()


@on_input_device
def lifted_solution(problem: Problem, state: LPState) -> tuple[Array, Array]:
    """The x and y that a state stands for, with the shapes and the size limit of `lifted_costs`.

    They lie in the Johnson-Adams polytope to within about the state's ``residual``.

    Args:
        problem: the problem that was relaxed.
        state: from `lp_init` or `lp_step`.

    >>> from jaxja import koopmans_beckmann
    >>> problem = koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])
    >>> lifted_solution(problem, lp_init(problem))[1].shape
    (2, 2, 2, 2)

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §3.1.
    """
    return _lifted_solution(_dense(problem, state, stored=True), state)


@_constant
def _lifted_solution(problem: Problem, state: LPState) -> tuple[Array, Array]:
    square = examined(problem)[0]
    stage, n = _stage_of(state, square), len(square.linear)
    (a, b, *_), x = stage.run.potentials, _matching(square, stage)
    i, j, k, l = jnp.ix_(*[indices(n)] * 4)
    pairs = stage.run.beta * square.pairs.at(i, j, k, l).value() / 2
    y = jnp.exp(a[k, i, j] + b[l, i, j] + a[i, k, l] + b[j, k, l] - pairs)
    real = passes.real_pairs(square)
    y = jnp.where(real[i, j] & real[k, l] & ~gangster_entries(n), y, 0)
    return x, jnp.where((i == k) & (j == l), x[i, j], y)
