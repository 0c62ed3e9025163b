"""Presolve, which reduces a problem and picks its precision, and postsolve, which undoes that."""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxja.numerics import budget, exact
from jaxja.presolve import conversion
from jaxja.presolve.reduction import Reduction, converted, reduce
from jaxja.presolve.scaling import largest_cost
from jaxja.presolve.verdict import Answer, Solution, verdict
from jaxja.problem import precision
from jaxja.problem.model import Problem, numbers_of, square_size
from jaxja.problem.precision import Precision
from jaxja.status import Status

_MAX_PROBES = 4


class Presolved(NamedTuple):
    """A stack of reductions. Each starts from the problem that the one before it left.

    Attributes:
        dtype: that of the results.
        known: what work on an earlier form of the problem found.
    """

    reductions: tuple[Reduction, ...]
    precision: Precision
    dtype: np.dtype[Any]
    known: Solution | None = None

    @property
    def last(self) -> Reduction:
        return self.reductions[-1]

    @property
    def n(self) -> int:
        return square_size(self.last.problem)

    @property
    def factor(self) -> Fraction:
        return Fraction(math.prod(step.factor for step in self.reductions))

    def cast(self, problem: Problem) -> Problem:
        """The one place where a reduced problem is rounded. Its origin records what that loses."""
        with np.errstate(over="ignore", under="ignore"):
            return jax.tree.map(lambda leaf: np.asarray(leaf, self.precision.working), problem)

    def reduced_matching(self, matching: np.ndarray) -> np.ndarray:
        return functools.reduce(lambda p, step: step.reduced_matching(p), self.reductions, matching)

    def _undo(self, undo: Callable[[Reduction, Any], Any], value: Any) -> Any:
        return functools.reduce(lambda found, step: undo(step, found), self.reductions[::-1], value)

    def bound(self, value: Any) -> Any:
        """A value of the reduced problem in the given terms, exactly."""
        return self._undo(Reduction.bound, exact.number(float(value)))

    def reduced_cutoff(self, value: Any) -> np.floating:
        """A reduced bound that reaches this is above the given value."""
        if value == math.inf:
            return np.float32(np.inf)
        reduced = (Fraction(value) - self.bound(0)) / self.factor
        return -budget.rounded_down(-reduced - Fraction(1, 2**200), np.float32)

    def soft_matching(self, x: Any, dtype: Any) -> Any:
        return self._undo(lambda step, x: step.soft_matching(x, dtype), x)

    def postsolve(self, answer: Answer) -> Solution:
        """An answer to the reduced square problem as a solution of the given one, in NumPy."""
        first, p = self.reductions[0], self._undo(Reduction.matching, np.asarray(answer.matching))
        failed = int(answer.status) >= Status.INFEASIBLE
        if failed and self.known:
            return self.known
        cost, error = (math.nan, 0) if failed else first.given._exact_cost(p[: first.given.n])
        bound = self.bound(answer.bound)
        if self.known:
            bound = max(bound, exact.number(self.known.lower_bound))
            answer = answer._replace(sweeps=answer.sweeps + self.known.sweeps)
            if (other := first.given._exact_cost(self.known.permutation[: first.given.n]))[
                0
            ] < cost:
                p, (cost, error) = self.known.permutation, other
        own = Precision(self.dtype.name, self.dtype.name)
        return verdict(
            answer._replace(matching=p, bound=bound),
            cost,
            max(self.precision.tolerance, own.tolerance),
            error=error,
            dtype=self.dtype,
            whole=first.whole,
            integral=first.integral,
        )


def presolve(
    problem: Problem,
    form: str,
    sweep_dtype: DTypeLike | None = None,
    *,
    float64_at: float | None = None,
    probe: Callable[[Presolved], Solution] | None = None,
    shrink: bool = True,
) -> Presolved:
    """Bring a problem into a form, reduce it, and choose its precision.

    Args:
        float64_at: give results in float64, from the fastest sweeps that can reach this ``tol``.
        probe: finds some matching quickly. Its cost shows which penalties can be capped.
        shrink: take the fixed pairs out.
    """
    dtype = precision.own_dtype(problem) if float64_at is None else np.dtype(np.float64)
    given, problem = problem, conversion.in_form(problem, form)

    def size(reduction: Reduction) -> Any:
        return largest_cost(numbers_of(reduction.problem), problem._loss) * reduction.factor

    built_in = problem._loss is None or problem._loss.function is None
    probes = _MAX_PROBES * (problem._tabular and built_in and not problem._parts)
    reduction = reduce(problem, shrink=shrink)
    for left in range(probes, -1, -1):
        resolved = precision.float32_resolves(reduction.problem)
        chosen = precision.choose(resolved, dtype, sweep_dtype, float64_at)
        found = Presolved((reduction,), chosen, dtype)
        if resolved or not (left and probe) or (rough := probe(found)).status >= Status.INFEASIBLE:
            break
        cost = reduction.given._exact_cost(rough.permutation[: reduction.given.n])[0]
        if size(reduction := reduce(problem, cost, shrink=shrink)) >= size(found.last):
            break
    return (
        found
        if problem is given
        else found._replace(reductions=(converted(given, problem), found.last))
    )


def densified(
    before: Presolved,
    found: Solution,
    gap: float,
    allowed: np.ndarray | None,
    reduced: Callable[[Problem], Presolved],
) -> Presolved | None:
    """Go on from a solution to the dense problem on the pairs that are left, if there is one."""
    given = before.last.given
    if not given._gains_from_dense(gap) or (part := given._dense_part(allowed)) is None:
        return None
    step, after = converted(given, *part), reduced(part[0])
    reductions = *before.reductions[:-1], step, *after.reductions
    return Presolved(reductions, after.precision, before.dtype, found)
