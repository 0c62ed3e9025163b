"""A problem in numbers that floats hold well, made on the host before any cast.

Offsets and common factors come out exactly, and penalties that no good matching pays are capped.
For every matching, ``true cost ≥ offset + factor · reduced cost``, with equality unless it pays a
capped penalty. So a bound on the reduced problem gives one on the problem as it was given.
"""

import dataclasses
import functools
import math
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from jaxja.problem import budget, exact, given, precision, stacking
from jaxja.problem.given import Numbers
from jaxja.problem.losses import Loss
from jaxja.problem.model import Problem, exact_numbers
from jaxja.problem.objective import exact_cost

# Integers under the first need no common factor. Other costs are scaled into the range.
_SMALL = 2**20
_RANGE = 2.0**-24, 2.0**60
# A cap has to shrink the largest cost by this much to be worth another solve.
_CAP_GAIN = 2**8


@dataclasses.dataclass(frozen=True, eq=False)
class Reduction:
    """The reduced ``problem``, and the way back to the ``given`` one.

    Attributes:
        numbers: the given costs, as exact arrays.
        whole: every given cost is an integer.
    """

    given: Problem
    numbers: Numbers
    problem: Problem
    offset: exact.Exact
    factor: exact.Exact
    whole: bool

    def bound(self, reduced: Any) -> Any:
        """A value of the reduced problem in the given terms, exactly."""
        value = exact.number(float(reduced))
        return value if isinstance(value, float) else self.offset + self.factor * value

    def matching(self, reduced: np.ndarray) -> np.ndarray:
        """A matching of the reduced problem in the given numbering."""
        p = np.full(self.given.n, -1, np.int32)
        p[: self.problem.n] = reduced[: self.problem.n]
        return p

    def cost(self, p: np.ndarray) -> tuple[Any, Any]:
        """The true cost of a matching in the given numbering, and its error."""
        return exact_cost(self.numbers, self.given._loss, p[: self.numbers.quadratic[0].shape[0]])


def reduce(problem: Problem, ceiling: Any = math.inf) -> Reduction:
    """Reduce a problem whose values are known. ``ceiling`` is the cost of some matching."""
    trimmed, loss = stacking.trimmed(problem), problem._loss
    original = numbers = exact_numbers(trimmed)
    offset: exact.Exact = 0
    factor: exact.Exact = 1
    whole = (loss is None or loss.function is None) and _is_whole(numbers)
    inexact = False
    if _is_valid(numbers):
        numbers, offset = _without_pair_offsets(numbers, loss)
        numbers, more = _without_linear_offsets(numbers)
        offset += more
        if loss is None or loss.function is None:
            numbers = _capped(numbers, loss, ceiling - offset) if ceiling < math.inf else numbers
            numbers, factor, inexact = _scaled(numbers, loss, whole)
    origin = given.origin_of(numbers)._replace(
        constant=np.asarray(np.clip(budget.nearest(Fraction(offset) / factor, float), -1e37, 1e37))
    )
    origin = origin._replace(rounded=np.float32(2)) if inexact else origin
    floats = jax.tree.map(lambda leaf: leaf.astype(np.float64, copy=False), numbers)
    return Reduction(problem, original, Problem(*floats, origin, None, loss), offset, factor, whole)


def _is_whole(numbers: Numbers) -> bool:
    return all(map(exact.is_whole, jax.tree.leaves(numbers)))


def _is_valid(numbers: Numbers) -> bool:
    """A problem that was built under a trace may hold anything. The solver gives it a status."""
    singles = jax.tree.leaves((numbers.linear, numbers.unmatched))
    return all((leaf > -math.inf).all() for leaf in singles) and all(
        -math.inf < leaf.min() and leaf.max() < math.inf for leaf in numbers.quadratic
    )


def _without_pair_offsets(numbers: Numbers, loss: Loss | None) -> tuple[Numbers, exact.Exact]:
    """Take out of each array the offsets that change the cost of every matching alike."""
    n1, n2 = numbers.quadratic[0].shape[0], numbers.quadratic[-1].shape[-1]
    if numbers.unmatched is not None:
        return numbers, 0
    rows, columns = np.eye(n1, dtype=bool), np.eye(n2, dtype=bool)
    if loss is None:
        rows, columns = rows[:, None, :, None], columns[None, :, None, :]
        parts, free = [(rows & columns, ~rows & ~columns)], [True]
    else:
        parts = [(rows, ~rows), (columns, ~columns)]
        alike = loss.kind == "squared" and n1 == n2
        free = [n2 <= n1, n1 <= n2] if loss.kind == "product" else [alike, alike]

    def offset(array: np.ndarray, part: np.ndarray) -> Any:
        values = array[part] if array.dtype == object or array.size < 10**6 else None
        if values is None:
            low, high = (
                array.min(where=part, initial=np.inf),
                array.max(where=part, initial=-np.inf),
            )
        else:
            low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
        # A small constant does no harm, and leaving it keeps the tolerances as they were.
        return 0 if low > high or (low == high and abs(low) < 2**10) else given.offset_of(low, high)

    quadratic = list(numbers.quadratic)
    for at, array in enumerate(quadratic):
        if free[at] and any(offsets := [offset(array, part) for part in parts[at]]):
            less = given.minus_parts(array, parts[at][0], *offsets)
            quadratic[at] = np.where(parts[at][0] | parts[at][1], less, 0)
    if all(new is old for new, old in zip(quadratic, numbers.quadratic, strict=True)):
        return numbers, 0
    p = np.where(np.arange(n1) < n2, np.arange(n1), -1)
    before, after = (
        exact_cost(Numbers(None, arrays, None), loss, p)[0]
        for arrays in (numbers.quadratic, tuple(quadratic))
    )
    return numbers._replace(quadratic=tuple(quadratic)), before - after


def _without_linear_offsets(numbers: Numbers) -> tuple[Numbers, exact.Exact]:
    """A point that pays exactly one entry of its row or column can pay the least of them ahead."""
    if numbers.linear is None:
        return numbers, 0
    linear, unmatched, offset = numbers.linear, list(numbers.unmatched or ()), 0
    for side in (0, 1):
        if unmatched or len(linear) <= linear.shape[1]:
            table = np.column_stack([linear, unmatched[side]]) if unmatched else linear
            least = table.min(1)
            least = np.where(exact.finite(least), least, 0)
            if _is_offset(least, table):
                table, offset = exact.minus(table, least[:, None]), offset + exact.total(least)
                linear = table[:, : linear.shape[1]]
                if unmatched:
                    unmatched[side] = table[:, -1]
        linear = linear.T
    return Numbers(linear, numbers.quadratic, tuple(unmatched) or None), offset  # type: ignore[arg-type]


def _is_offset(least: np.ndarray, table: np.ndarray) -> bool:
    size = abs(least).max()
    with np.errstate(over="ignore"):
        above = (table - least[:, None])[exact.finite(table)] if size else least[:0]
    above = np.sort(above[above > 0])
    return bool(size >= 2**16 or len(above) and size >= given.OFFSET_RATIO * above[len(above) // 2])


def _largest(*arrays: np.ndarray) -> exact.Exact:
    """The largest finite magnitude."""
    ends = [end for array in arrays for end in (array.min(), array.max())]
    if math.inf in ends:
        return _largest(*(np.where(exact.finite(array), array, 0) for array in arrays))
    return max((abs(exact.number(end)) for end in ends), default=0)


def _singles(numbers: Numbers) -> list[np.ndarray]:
    return jax.tree.leaves((numbers.linear, numbers.unmatched))


def _with_singles(numbers: Numbers, change: Any, quadratic: Any) -> Numbers:
    linear, unmatched = jax.tree.map(change, (numbers.linear, numbers.unmatched))
    return Numbers(linear, tuple(quadratic), unmatched)


def largest_cost(numbers: Numbers, loss: Loss | None) -> exact.Exact:
    """About the size of the largest term."""
    sizes = [_largest(array) for array in numbers.quadratic]
    return max(_largest(*_singles(numbers)), sizes[0] if loss is None else loss.size(*sizes))


def _exponent(value: exact.Exact) -> int:
    """That of a power of two above a positive number, and within four times it."""
    return value.numerator.bit_length() - value.denominator.bit_length() + 1


def _capped(numbers: Numbers, loss: Loss | None, ceiling: Any) -> Numbers:
    """Lower each cost that alone puts a matching above the ceiling. The optimum stays the same."""
    quadratic = list(numbers.quadratic)
    n = len(quadratic[0]) + quadratic[-1].shape[-1]
    ends = [(exact.number(array.min()), exact.number(array.max())) for array in quadratic]
    if loss is None:
        least = ends[0][0]
    elif loss.kind == "product":
        least = min(a * b for a in ends[0] for b in ends[1])
    else:
        least = -loss.size(*map(_largest, quadratic)) if loss.negated else 0
    single = min((exact.number(array.min()) for array in _singles(numbers)), default=0)
    room = Fraction(ceiling) + n * n * max(-least, 0) + n * max(-single, 0)

    def cap(array: np.ndarray, weight: exact.Exact = 1, sign: int = 1) -> np.ndarray:
        limit = Fraction(2) ** (_exponent(room / weight) + 1) if room > 0 else Fraction(1)
        limit = max(limit, 1) if exact.is_whole(array) else limit
        if not 2.0**-1000 < limit < _largest(array) / Fraction(_CAP_GAIN):
            return array
        high = exact.finite(array) & (sign * array > float(limit))
        return exact.held(np.where(high, sign * exact.number(limit), array.astype(object)))

    if loss is None:
        quadratic = [cap(quadratic[0])]
    elif loss.kind == "product":
        for side, (low, high) in enumerate(ends[::-1]):
            other = abs(quadratic[1 - side])
            if (low >= 0 or high <= 0) and low != 0 or high != 0 and low == 0:
                weight = exact.number(other[other > 0].min())
                quadratic[side] = cap(quadratic[side], weight, 1 if low >= 0 else -1)
    return _with_singles(numbers, cap, quadratic)


def _scaled(numbers: Numbers, loss: Loss | None, whole: bool) -> tuple[Numbers, exact.Exact, bool]:
    """Take out a factor. Also returns whether that made a number underflow."""
    factor: exact.Exact = 1
    if loss is not None and loss.kind == "product" and not all(m.any() for m in numbers.quadratic):
        numbers = numbers._replace(quadratic=tuple(np.zeros(m.shape) for m in numbers.quadratic))
    largest = largest_cost(numbers, loss)
    if whole and largest >= _SMALL:
        numbers, factor = _without_common_factor(numbers, loss)
        largest = Fraction(largest, factor)
    # Scaling would hide that integers are integers, so they keep all the range that there is.
    top = 2.0**960 if whole and precision.has_float64() else _RANGE[1]
    sizes = [size for size in (largest, *map(_largest, numbers.quadratic)) if size]
    if all(_RANGE[0] < size < top for size in sizes):
        return numbers, factor, False
    power = _exponent(largest) if largest else 0
    if loss is None or loss.kind != "product":
        degree = 1 if loss is None else loss.degree
        powers = [power // degree] * len(numbers.quadratic)
        power = power // degree * degree
    else:
        left, right = (_exponent(_largest(m) or 1) for m in numbers.quadratic)
        powers = [(power + left - right) // 2, power - (power + left - right) // 2]
    inexact = []

    def shifted(array: np.ndarray, power: int) -> np.ndarray:
        with np.errstate(under="ignore", over="ignore"):
            result = np.ldexp(array.astype(np.float64), -power)
            inexact.append((np.ldexp(result, power) != array).any())
        return np.asarray(result)

    quadratic = map(shifted, numbers.quadratic, powers)
    numbers = _with_singles(numbers, functools.partial(shifted, power=power), quadratic)
    return numbers, factor * Fraction(2) ** power, any(inexact)


def _without_common_factor(numbers: Numbers, loss: Loss | None) -> tuple[Numbers, int]:
    def divisor(*arrays: np.ndarray) -> int:
        found = 0
        for array in arrays:
            for value in np.unique(array[exact.finite(array)]):
                if (found := math.gcd(found, int(value))) == 1:
                    return 1
        return found

    def divided(array: np.ndarray, by: int) -> np.ndarray:
        if by <= 1:
            return array
        known = exact.finite(array)
        quotients = exact.objects(np.where(known, array, 0)) // by
        return exact.held(np.where(known, quotients, math.inf))

    singles = divisor(*_singles(numbers))
    if loss is not None and loss.kind == "product":
        left, right = map(divisor, numbers.quadratic)
        factor = math.gcd(singles, left * right) or 1
        divisors = [math.gcd(left, factor), factor // math.gcd(left, factor)]
    else:
        degree, root = 1 if loss is None else loss.degree, divisor(*numbers.quadratic)
        root = (
            (root if root and singles % root**degree == 0 else 1)
            if degree > 1
            else math.gcd(root, singles) or 1
        )
        factor, divisors = root**degree, [root] * len(numbers.quadratic)
    quadratic = map(divided, numbers.quadratic, divisors)
    return _with_singles(numbers, functools.partial(divided, by=factor), quadratic), factor
