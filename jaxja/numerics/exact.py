"""Numbers without rounding, on the host.

An exact array is a float array, or an array of Python integers and fractions where float64 would
round. Its infinities stay floats.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np

Exact = Fraction | int

_DIGIT = 16


def number(value: Any) -> Any:
    """One value as an int or a Fraction, unless it is NaN or infinite."""
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    if value != value or value in (math.inf, -math.inf):
        return float(value)
    ratio = Fraction(*value.as_integer_ratio())
    return ratio.numerator if ratio.denominator == 1 else ratio


def objects(array: np.ndarray) -> np.ndarray:
    """An array of `number`."""
    if array.dtype.kind in "iu":
        return array.astype(object)
    return np.array([number(value) for value in array.flat], object).reshape(array.shape)


def held(array: np.ndarray) -> np.ndarray:
    """Real numbers of any dtype as an exact array."""
    if array.dtype.kind in "biu" and -(2**53) <= int(array.min()) <= int(array.max()) <= 2**53:
        return array.astype(np.float64)
    given = objects(array)
    rounded = given.astype(np.float64)
    return rounded if ((rounded == given) | np.isnan(rounded)).all() else given


def finite(array: np.ndarray) -> np.ndarray:
    return np.asarray(abs(array) < math.inf)


def is_whole(array: np.ndarray) -> bool:
    """Whether every finite entry is an integer."""
    if array.dtype == object:
        return all(value % 1 == 0 for value in array[finite(array)])
    return bool((array == np.rint(array)).all())


def layers(array: np.ndarray) -> list[np.ndarray]:
    """Float arrays, largest first, that add up to an exact array."""
    if array.dtype != object:
        return [array]
    found = [array.astype(np.float64)]
    rest = np.where(finite(array), array, 0)
    # A fraction such as 1/3 goes on until its digits underflow.
    while True:
        rest = rest - objects(np.where(np.isfinite(found[-1]), found[-1], 0))
        if not (layer := np.asarray(rest).astype(np.float64)).any():
            return found
        found.append(layer)


def joined(first: Any, *rest: Any) -> np.ndarray:
    """The exact array of some `layers`."""
    first = np.asarray(first)
    if not any(np.any(layer) for layer in rest):
        return first.astype(np.float64, copy=False)
    known = np.isfinite(first)
    total = sum(objects(np.where(known, layer, 0)) for layer in (first, *rest))
    return held(np.where(known, total, first.astype(object)))


def over_one_unit(*arrays: np.ndarray) -> tuple[list[np.ndarray], Exact]:
    """Finite exact arrays as multiples of one unit, so that Python's integers can work on them."""
    if any(array.dtype == object for array in arrays):
        return [objects(array) for array in arrays], 1
    parts = [np.frexp(array) for array in arrays]
    least = min(int(exponents.min(initial=0)) for _, exponents in parts)
    return [
        np.ldexp(digits, 53).astype(np.int64).astype(object) << (exponents - least).astype(object)
        for digits, exponents in parts
    ], Fraction(2) ** (least - 53)


def digits(array: np.ndarray) -> tuple[np.ndarray, Exact] | None:
    """Finite floats as digits along a new first axis, lowest first, and the unit of the lowest.

    Sums of products of such digits are exact in float64, and far quicker than Python's integers.
    None if there are too many numbers for that, or their range is too wide.
    """
    if array.dtype != np.float64 or array.size > 2**18:
        return None
    power, found = math.frexp(abs(array).max(initial=0))[1], list[np.ndarray]()
    while abs(power) < 500 and len(found) < 12:
        power -= _DIGIT
        found.append(np.trunc(array * 2.0**-power))
        if not (array := array - found[-1] * 2.0**power).any():
            return np.array(found[::-1]), Fraction(2) ** power
    return None


def of_digits(products: np.ndarray) -> int:
    """The number whose entry [i, j] counts products of the `digits` at places i and j."""
    return sum(int(count) << _DIGIT * (i + j) for (i, j), count in np.ndenumerate(products))


def total(array: np.ndarray) -> Exact:
    """The sum of a finite exact array."""
    if array.dtype != object and is_whole(array) and abs(array).max(initial=0) < 2**33:
        return int(array.astype(np.int64).sum())
    (values,), unit = over_one_unit(array)
    return values.sum() * unit


def minus(array: np.ndarray, offset: Any) -> np.ndarray:
    """``array - offset`` for finite offsets, as an exact array."""
    offset = np.asarray(offset)
    if object not in (array.dtype, offset.dtype):
        with np.errstate(over="ignore", invalid="ignore"):
            less = array - offset
            if (np.isinf(array) | ((less + offset == array) & (array - less == offset))).all():
                return np.asarray(less)
    known = finite(array)
    return held(np.where(known, objects(np.where(known, array, 0)) - objects(offset), math.inf))
