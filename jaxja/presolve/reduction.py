"""A problem in numbers that floats hold well, made on the host before any cast.

Fixed pairs, offsets and common factors come out, and penalties that no good matching pays are
capped. For every matching, ``true cost ≥ offset + factor · reduced cost``, with equality but for
those caps and the rounding of sums with fixed pairs. So a bound on the reduced problem gives one
on the problem as it was given.
"""

import dataclasses
import math
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxja.numerics import budget, exact
from jaxja.presolve import offsets, scaling, shrinking
from jaxja.problem import given, stacking
from jaxja.problem.dense.constructors import summed
from jaxja.problem.given import Numbers
from jaxja.problem.model import Free, Problem, all_points, exact_numbers, terms_of


@dataclasses.dataclass(frozen=True, eq=False)
class Reduction:
    """The reduced ``problem``, and the way back to the ``given`` one, which has no padding.

    Attributes:
        whole: every given number is an integer.
        free: the points of the reduced problem.
        length: that of a permutation, with any padding that the given problem had.
    """

    given: Problem
    problem: Problem
    offset: exact.Exact
    factor: exact.Exact
    whole: bool
    free: Free
    length: int

    @property
    def integral(self) -> bool:
        """Whether every cost is an integer. A user's loss can make fractions of any numbers."""
        return self.whole and not any(t._loss and t._loss.function for t in terms_of(self.given))

    def bound(self, value: Any) -> Any:
        """An exact value of the reduced problem in the given terms."""
        return value if isinstance(value, float) else self.offset + self.factor * value

    def matching(self, p: np.ndarray) -> np.ndarray:
        """A permutation of the reduced square problem as a matching in the given numbering."""
        (rows, columns, fixed), found = self.free, np.full(self.length, -1, np.int32)
        p, found[: len(fixed)] = p[: len(rows)], fixed
        real = (p >= 0) & (p < len(columns))
        found[rows[real]] = columns[p[real]]
        return found

    def soft_matching(self, x: Any, dtype: Any) -> Any:
        """An x of the reduced square problem as one of the given problem."""
        rows, columns, fixed = self.free
        found = (fixed[:, None] == np.arange(self.given.shape[1])).astype(dtype)
        found[np.ix_(rows, columns)] = np.asarray(x)[: len(rows), : len(columns)]
        return found

    def reduced_matching(self, matching: np.ndarray) -> np.ndarray:
        """The other way. A last pair that stands for the points taken out is matched too."""
        rows, columns, _ = self.free
        place = np.full(max(self.given.shape[1], matching.max() + 1) + 1, -1, np.int32)
        place[columns] = np.arange(len(columns))
        extra = self.problem.n - len(rows)
        return np.pad(place[matching[rows]], (0, extra), constant_values=len(columns))


def converted(given: Problem, problem: Problem, free: Free | None = None) -> Reduction:
    """To a problem of another form, on the same points or on some ``free`` ones."""
    trimmed = stacking.trimmed(given)
    whole = all(map(exact.is_whole, jax.tree.leaves(exact_numbers(trimmed))))
    return Reduction(trimmed, problem, 0, 1, whole, free or all_points(trimmed), given.n)


class _Reduced(NamedTuple):
    problem: Problem
    offset: exact.Exact
    factor: exact.Exact
    whole: bool


def reduce(problem: Problem, ceiling: Any = math.inf, *, shrink: bool = True) -> Reduction:
    """Reduce a problem whose values are known. ``ceiling`` is the cost of some matching."""
    trimmed = stacking.trimmed(problem)
    free = shrinking.free_points(trimmed, shrink and problem._tabular and _is_valid(trimmed))
    try:
        reduced, offset, factor, whole = _reduced(trimmed, free, ceiling, 1)
    except (OverflowError, FloatingPointError):
        # The sum with the fixed pairs is not finite, which only the whole problem can judge.
        free = all_points(trimmed)
        reduced, offset, factor, whole = _reduced(trimmed, free, ceiling, 1)
    reduced._check_size()
    constant = min(max(budget.nearest(Fraction(offset) / factor, float), -1e37), 1e37)
    origin = reduced._origin._replace(constant=np.asarray(constant))
    reduced = dataclasses.replace(reduced, _origin=origin)
    return Reduction(trimmed, reduced, offset, factor, whole, free, problem.n)


def _is_valid(problem: Problem) -> bool:
    """A problem that was built under a trace may hold anything. The solver gives it a status."""
    singles = map(np.asarray, jax.tree.leaves((problem.linear, problem.unmatched)))
    others = map(np.asarray, jax.tree.leaves((problem.quadratic, problem._weights)))
    return (
        all(leaf.min() > -math.inf for leaf in singles)
        and all(-math.inf < leaf.min() and leaf.max() < math.inf for leaf in others)
        and all(map(_is_valid, problem._parts))
    )


def _reduced(problem: Problem, free: Free, ceiling: Any, sign: int) -> _Reduced:
    """With ``sign`` -1, the reduced costs may err upward and not downward."""
    if problem._parts:
        return _reduced_sum(problem, free, sign)
    numbers, loss = exact_numbers(problem), problem._loss
    built_in = loss is None or loss.function is None
    whole = all(map(exact.is_whole, jax.tree.leaves(numbers)))
    factor: exact.Exact = 1
    offset, inexact = factor - 1, False
    if _is_valid(problem):
        first: exact.Exact = 0
        if problem._tabular:
            numbers, first = offsets.without_pair_offsets(numbers, loss)
        numbers, second = shrinking.shrunk(numbers, loss, free, sign)
        numbers, third = offsets.without_linear_offsets(numbers)
        offset = first + second + third
        if built_in:
            if ceiling < math.inf:
                numbers = scaling.capped(numbers, loss, ceiling - offset)
            numbers, factor, inexact = scaling.scaled(numbers, loss, whole)
    origin = given.origin_of(numbers)
    origin = origin._replace(rounded=np.float32(2)) if inexact else origin
    floats = jax.tree.map(lambda leaf: leaf.astype(np.float64, copy=False), numbers)
    reduced = dataclasses.replace(problem, **floats._asdict(), _origin=origin, _rest=())
    return _Reduced(reduced, offset, factor, whole)


def _reduced_sum(problem: Problem, free: Free, sign: int) -> _Reduced:
    """Each part's factor goes into its weight."""
    weights = np.asarray(problem._weights, np.float64)
    parts = [
        _reduced(part, free, math.inf, -sign if weight < 0 else sign)
        for part, weight in zip(problem._parts, weights, strict=True)
    ]
    problems, factor = tuple(part.problem for part in parts), Fraction(1)
    if not np.isfinite(weights).all():
        return _Reduced(summed(problems, weights, problem._origin), 0, 1, False)
    whole = exact.is_whole(weights) and all(part.whole for part in parts)
    offset = sum(w * part.offset for w, part in zip(exact.objects(weights), parts, strict=True))
    folded = exact.objects(weights) * np.array([part.factor for part in parts], object)
    if whole and all(w % 1 == 0 for w in folded):
        factor = Fraction(math.gcd(*map(int, folded)) or 1)
    largest = abs(folded).max() / factor
    if largest and not 2.0**-24 < largest < 2.0**53:
        factor *= Fraction(2) ** scaling.exponent(largest)
    folded = exact.held(folded / factor)
    origin = given.origin_of(Numbers(None, (folded,), None))
    return _Reduced(summed(problems, folded.astype(np.float64), origin), offset, factor, whole)
