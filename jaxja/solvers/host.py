"""What a solver does before and after its device work, when the problem's values are known.

Before, the problem is reduced and a precision is chosen. After, the answer is restated in the
numbers that the caller gave: the cost is computed exactly, and `optimal` is decided again.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxja.problem import budget, precision
from jaxja.problem.model import Problem, numbers_of
from jaxja.problem.precision import Precision
from jaxja.problem.reduction import Reduction, largest_cost, reduce
from jaxja.solvers.solution import Solution, relative_gap
from jaxja.status import Status

_MAX_PROBES = 4


class Plan(NamedTuple):
    """A reduced problem, its precision, and the dtype of the results."""

    reduction: Reduction
    precision: Precision
    dtype: np.dtype[Any]

    @property
    def problem(self) -> Problem:
        """What the device gets."""
        with np.errstate(over="ignore", under="ignore"):
            working = self.precision.working
            return jax.tree.map(lambda leaf: np.asarray(leaf, working), self.reduction.problem)


def plan(
    problem: Problem,
    sweep_dtype: DTypeLike | None = None,
    *,
    float64_at: float | None = None,
    probe: Callable[[Plan], Solution] | None = None,
) -> Plan:
    """Reduce a problem and choose its precision.

    Args:
        float64_at: give results in float64, from the fastest sweeps that can reach this ``tol``.
        probe: finds some matching quickly. Its cost shows which penalties can be capped.
    """
    dtype = precision.own_dtype(problem) if float64_at is None else np.dtype(np.float64)

    def planned(reduction: Reduction) -> Plan:
        chosen = precision.choose(reduction.problem, dtype, sweep_dtype, float64_at)
        return Plan(reduction, chosen, dtype)

    def size(reduction: Reduction) -> Any:
        return largest_cost(numbers_of(reduction.problem), problem._loss) * reduction.factor

    found = planned(reduce(problem))
    cappable = problem._loss is None or problem._loss.function is None
    for _ in range(_MAX_PROBES * cappable):
        if probe is None or precision.float32_resolves(found.reduction.problem):
            break
        rough = probe(found)
        if rough.status >= Status.INFEASIBLE:
            break
        cost = found.reduction.cost(rough.permutation)[0]
        capped = reduce(problem, cost)
        if size(capped) >= size(found.reduction):
            break
        found = planned(capped)
    return found


def settle(plan: Plan, found: Solution) -> Solution:
    """A solution of the reduced problem as one of the given problem, in NumPy."""
    reduction, status = plan.reduction, Status(int(found.status))
    p, bound = reduction.matching(np.asarray(found.permutation)), reduction.bound(found.lower_bound)
    cost, error = (float(found.cost), 0) if status >= Status.INFEASIBLE else reduction.cost(p)
    dtype = precision.result_dtype(plan.dtype, cost)
    shown = budget.nearest(cost, dtype)
    if status < Status.INFEASIBLE and not np.isfinite(shown):
        status, p, bound = Status.INVALID_INPUT, np.full_like(p, -1), -math.inf
        shown = budget.nearest(math.nan, dtype)
    optimal = False
    if status < Status.INFEASIBLE:
        bound = math.ceil(bound) if reduction.whole and bound > -math.inf else bound
        short = math.inf if bound == -math.inf or not error < math.inf else cost - bound
        proven = short <= -error
        if reduction.whole:
            optimal = proven and float(shown) == cost
        else:
            own = Precision(plan.dtype.name, plan.dtype.name)
            allowed = max(plan.precision.tolerance, own.tolerance) * abs(float(shown))
            optimal = proven or (bool(found.optimal) and short <= 1.01 * allowed - error)
        if status == Status.RUNNING:
            optimal = False
        elif status != Status.INTERRUPTED and (optimal or proven or status == Status.OPTIMAL):
            status = Status.OPTIMAL if optimal else Status.STALLED
    lower = np.fmin(budget.rounded_down(bound, dtype), shown)
    return found._replace(
        permutation=p,
        cost=shown,
        lower_bound=lower,
        gap=relative_gap(shown, lower),
        optimal=np.bool_(optimal),
        status=np.int32(status),
    )
