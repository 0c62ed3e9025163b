"""Bring exact costs into a range that floats hold well: common factors, and caps on penalties."""

import functools
import math
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from jaxja.numerics import exact
from jaxja.numerics.losses import Loss
from jaxja.problem.given import Numbers
from jaxja.runtime.placement import is_ieee

# Integers under the first need no common factor. Other costs are scaled into the range.
_SMALL = 2**20
_RANGE = 2.0**-24, 2.0**60
# A cap has to shrink the largest cost by this much to be worth another solve.
_CAP_GAIN = 2**8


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


def exponent(value: exact.Exact) -> int:
    """That of a power of two above a positive number, and within four times it."""
    return value.numerator.bit_length() - value.denominator.bit_length() + 1


def capped(numbers: Numbers, loss: Loss | None, ceiling: Any) -> Numbers:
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
        limit = Fraction(2) ** (exponent(room / weight) + 1) if room > 0 else Fraction(1)
        limit = max(limit, Fraction(1)) if exact.is_whole(array) else limit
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


def scaled(numbers: Numbers, loss: Loss | None, whole: bool) -> tuple[Numbers, exact.Exact, bool]:
    """Take out a factor. Also returns whether that made a number underflow."""
    factor: exact.Exact = 1
    if loss is not None and loss.kind == "product" and not all(m.any() for m in numbers.quadratic):
        numbers = numbers._replace(quadratic=tuple(np.zeros(m.shape) for m in numbers.quadratic))
    largest = largest_cost(numbers, loss)
    if whole and largest >= _SMALL:
        numbers, factor = _without_common_factor(numbers, loss)
        largest = Fraction(largest, factor)
    # Scaling would hide that integers are integers, so they keep all the range that there is.
    top = 2.0**960 if whole and is_ieee() else _RANGE[1]
    sizes = [size for size in (largest, *map(_largest, numbers.quadratic)) if size]
    if all(_RANGE[0] < size < top for size in sizes):
        return numbers, factor, False
    power = exponent(largest) if largest else 0
    if loss is None or loss.kind != "product":
        degree = 1 if loss is None else loss.degree
        powers = [power // degree] * len(numbers.quadratic)
        power = power // degree * degree
    else:
        left, right = (exponent(_largest(m) or 1) for m in numbers.quadratic)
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
