"""The answer to a problem, and the one place that decides whether it is optimal."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.numerics import budget
from jaxja.numerics.tracing import AnyArray
from jaxja.problem import precision
from jaxja.problem.dense.square import to_matching
from jaxja.problem.model import Problem
from jaxja.problem.objective import relative_gap, traced_cost
from jaxja.problem.precision import Precision
from jaxja.problem.statistics import Model
from jaxja.status import Status


class Solution(NamedTuple):
    """A matching, and a proof of how good it is.

    Attributes:
        permutation: i goes to ``permutation[i]``; -1 means unmatched.
        cost: the objective of ``permutation``.
        lower_bound: never above the optimum; rounded up if all costs are integers.
        gap: ``(cost - lower_bound) / |cost|``, and 0 when the two are equal, or when the cost is
            only the rounding of two copies of one shape.
        optimal: proven optimal: exactly for integer costs, else within a relative 1e-5 in
            float32, 1e-9 in float64, and 1e-6 in float64 with float32 sweeps.
        status: a `Status`.
        sweeps: the work that the relaxation took.
        nodes: the number of relaxations, which is 1 without branch and bound.
    """

    permutation: AnyArray
    cost: AnyArray
    lower_bound: AnyArray
    gap: AnyArray
    optimal: AnyArray
    status: AnyArray
    sweeps: AnyArray
    nodes: AnyArray


class Answer(NamedTuple):
    """What a solver found.

    Attributes:
        closed: it saw the bound come as near as it had to, or ruled out every other matching.
        copy: the cost is only the rounding of two copies of one shape.
    """

    matching: AnyArray
    bound: Any
    status: Any
    closed: bool
    sweeps: Any = np.int32(0)
    nodes: Any = np.int32(1)
    copy: Any = False


def verdict(
    answer: Answer,
    cost: Any,
    tolerance: float,
    *,
    error: Any = 0,
    dtype: Any = np.float64,
    whole: bool = False,
    integral: bool = False,
) -> Solution:
    """Decide cost, bound, status and ``optimal`` from exact numbers, whatever a solver says.

    Args:
        cost: that of the answer's matching, to within ``error``.
        tolerance: the share of the cost by which the bound of a closed answer may fall short.
        whole: every given number is an integer, so an optimal cost has to be shown exactly.
        integral: every cost is an integer, so the bound is rounded up and gets no tolerance.
    """
    p, bound, status, optimal = answer.matching, answer.bound, Status(int(answer.status)), False
    dtype = precision.result_dtype(dtype, cost)
    shown = budget.nearest(cost, dtype)
    if status >= Status.INFEASIBLE or not np.isfinite(shown):
        p, infeasible = np.full_like(p, -1), status == Status.INFEASIBLE
        status, bound = (status, math.inf) if infeasible else (Status.INVALID_INPUT, -math.inf)
        shown = budget.nearest(math.inf if infeasible else math.nan, dtype)
    else:
        bound = math.ceil(bound) if integral and bound > -math.inf else bound
        short = math.inf if bound == -math.inf or not error < math.inf else cost - bound
        proven, allowed = short <= -error, 1.01 * tolerance * abs(float(shown)) - error
        optimal = proven or (answer.closed and not integral and (answer.copy or short <= allowed))
        if whole and cost % 1 == 0:
            optimal = optimal and precision.shows_integer(shown, cost)
        if status == Status.RUNNING:
            optimal = False
        elif status != Status.INTERRUPTED and (optimal or proven or status == Status.OPTIMAL):
            status = Status.OPTIMAL if optimal else Status.STALLED
    lower = np.fmin(budget.rounded_down(bound, dtype), shown)
    gap = relative_gap(shown, shown if answer.copy else lower)
    work = answer.sweeps, answer.nodes
    return Solution(p, shown, lower, gap, np.bool_(optimal), np.int32(status), *work)


def traced_verdict(
    problem: Problem, p: Array, bound: Array, status: Array, sweeps: Array, copy: Array
) -> Solution:
    """Under ``jit`` there are no exact numbers, so the status from `appraise` stands."""
    failed, infeasible = status >= Status.INFEASIBLE, status == Status.INFEASIBLE
    p = jnp.where(failed, -1, to_matching(problem, p))
    cost = jnp.where(failed, jnp.where(infeasible, jnp.inf, jnp.nan), traced_cost(problem, p))
    bound = jnp.where(infeasible, jnp.inf, jnp.where(cost < bound, cost, bound))
    gap, optimal = jnp.where(copy, 0, relative_gap(cost, bound)), status == Status.OPTIMAL
    return Solution(p, cost, bound, gap, optimal, status, sweeps, jnp.ones_like(sweeps))


class Appraisal(NamedTuple):
    """A permutation's cost, and what a bound has to reach.

    Attributes:
        error: how far the true cost can be from ``cost``.
        level: no bound needs to be higher than this.
        provable: a bound at ``level`` proves it optimal. If not, rounding hides the rest.
    """

    cost: AnyArray
    error: AnyArray
    level: AnyArray
    provable: AnyArray


def appraise(model: Model, p: Array) -> Appraisal:
    """Integer costs get no tolerance.

    That of the others is relative to the spread of the costs too, so that a large common offset
    cannot make every permutation optimal.
    """
    square, stats = model.square, model.stats
    cost, error = square.bounded_cost(p)
    share = Precision(cost.dtype.name, model.fast.linear.dtype.name).tolerance
    tolerance = share * jnp.minimum(jnp.abs(cost + stats.constant), stats.spread)
    provable = jnp.where(stats.whole, stats.integral & (error == 0), error <= 0.75 * tolerance)
    level = jnp.where(stats.whole, cost, cost + (error - tolerance))
    level = jnp.where(provable, level, cost - jnp.maximum(tolerance, 4 * error))
    # The only permutation is optimal, but an integer cost still has to be shown exactly.
    alone = square.allowed.sum() == len(p)
    provable |= alone & ~stats.whole
    return Appraisal(cost, error, jnp.where(alone, -jnp.inf, level), provable)
