"""The error budget: every way in which a computed cost can differ from the true one.

| source     | where it is allowed for |
|------------|-------------------------|
| cast       | `Origin` and `accuracy_of` record it; `input_error` and `loss_error` carry it |
| scaling    | exact on the host; `rounded_down` brings a bound back |
| underflow  | `accuracy_of` detects it; `loss_error` carries it |
| loss       | `rounding` for the built-in ones; `as_written.py` and `intervals.py` for a user's |
| summation  | `rounding`, `sum_error`, `weighted_sum`, `bounded_sum` and `lowered` |
| assignment | `assignment_bound`, `slots_bound` and `transport_bound` |

A relaxation lowers each cost by its error before it uses it, and a proof of optimality raises the
cost of the permutation by its own. An error of 0 means that the number is exact.
"""

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.numerics.intervals import enclose
from jaxja.numerics.losses import Loss
from jaxja.numerics.tracing import AnyArray
from jaxja.runtime.placement import is_ieee


class Origin(NamedTuple):
    """What a problem's arrays cannot tell once they have been cast. All are floats.

    Attributes:
        rounded: 1 if float32 rounds a number that is not an integer, and 2 if float64 does too.
            Integers need no flag, since only those past `exact_limit` can have been rounded.
        overflows: 1 if float32 turns a finite number into an infinity.
        constant: about what was taken out of every cost. Only relative tolerances read it.
    """

    rounded: AnyArray
    overflows: AnyArray
    constant: AnyArray


class Accuracy(NamedTuple):
    """How far the numbers in the working precision can be trusted.

    Attributes:
        exact_below: sums and products under this are exact; 0 unless all inputs are integers.
        cast_from: inputs of this size or more may have been rounded.
        underflow: what an input or a result can lose by being flushed to zero; 0 if none can be.
    """

    exact_below: Array
    cast_from: Array
    underflow: Array


def exact_limit(dtype: Any) -> float:
    """A dtype holds every integer up to this."""
    return 2 / float(jnp.finfo(dtype).eps)


def _magnitude_bits(array: Array) -> Array:
    """XLA compares a subnormal number as 0, so only its bits show it."""
    bits = jnp.finfo(array.dtype).bits
    return lax.bitcast_convert_type(array, f"int{bits}") & ((1 << bits - 1) - 1)


def power_of_two_below(size: Array) -> tuple[Array, Array]:
    """The largest normal one that is at most ``size`` and has a normal inverse, and that inverse.

    Both are made from bits, since neither ``pow`` nor a division is exact on every device.
    """
    info = jnp.finfo(size.dtype)
    bias = info.maxexp - 1
    field = jnp.clip(_magnitude_bits(size) >> info.nmant, 1, 2 * bias - 1)
    return (
        lax.bitcast_convert_type(field << info.nmant, size.dtype),
        lax.bitcast_convert_type(2 * bias - field << info.nmant, size.dtype),
    )


def accuracy_of(given: Sequence[Array], origin: Origin, dtype: Any, degree: int = 2) -> Accuracy:
    """The accuracy of arrays once they are in ``dtype``. A term has up to ``degree`` factors."""
    info = jnp.finfo(dtype)
    rounded = origin.rounded > (0 if info.bits == 32 else 1)
    underflow, whole = jnp.where(rounded, info.tiny, 0).astype(dtype), ~rounded
    for array in given:
        own, bits = jnp.finfo(array.dtype), _magnitude_bits(array)
        # From here up, even the rounding error of a squared difference is a normal number.
        safe = np.asarray(4 * (float(own.tiny) / float(own.eps) ** 3) ** (1 / degree), own.dtype)
        small = ((bits > 0) & (bits < safe.view(bits.dtype))).any()
        underflow = jnp.maximum(underflow, jnp.where(small, float(own.tiny), 0).astype(dtype))
        whole &= ~small & (array == jnp.round(array)).all()
    limit = jnp.asarray(exact_limit(dtype), dtype)
    return Accuracy(jnp.where(whole, limit, 0), jnp.where(rounded, 0, limit), 4 * underflow)


def may_be_negative(array: Array, accuracy: Accuracy) -> Array:
    """Whether any given number can be below 0. One that underflowed has kept its sign."""
    return jnp.where(accuracy.underflow > 0, jnp.signbit(array), array < 0).any()


def rounding(size: Array, accuracy: Accuracy) -> Array:
    """The error of a few terms whose magnitudes add up to ``size``.

    It covers their casts, one product or square each, their sum, and its own subtraction.
    """
    error = 4 * jnp.finfo(size.dtype).eps * size + accuracy.underflow
    return jnp.where(size < accuracy.exact_below, 0, error)


def input_error(value: Array, accuracy: Accuracy) -> Array:
    """How far the given number can be from ``value``."""
    size = jnp.abs(value)
    error = jnp.where(size >= accuracy.cast_from, 0.51 * jnp.finfo(size.dtype).eps * size, 0)
    return error + accuracy.underflow


def loss_error(loss: Loss, a: Array, b: Array, accuracy: Accuracy) -> Array:
    """The error of ``loss(a, b)`` that is not small beside the result, as `rounding` is."""
    if loss.kind == "product":
        return accuracy.underflow * jnp.abs(a) + accuracy.underflow * jnp.abs(b)
    error_a, error_b = input_error(a, accuracy), input_error(b, accuracy)
    if loss.function is not None:
        return enclose(loss, (a, error_a), (b, error_b))
    shift = error_a + error_b
    return shift * (2 * jnp.abs(a - b) + shift) if loss.kind == "squared" else shift


def rounding_of_distances(matrix: Array, n: Any, eps: Any = None) -> tuple[Array, Array]:
    """The typical distance to a nearest neighbour, and the share of it that can be rounding.

    It is no allowance of a bound. Unlike a mean of all entries, it is blind to large penalties.
    """
    nearest = jnp.where(matrix == 0, jnp.inf, abs(matrix)).min(1)
    count = jnp.isfinite(nearest).sum(dtype=matrix.dtype)
    share = jnp.asarray(8 * n * (eps or jnp.finfo(matrix.dtype).eps), matrix.dtype)
    return jnp.where(count > 0, count / (1 / nearest).sum(), 0), share


def sum_error(size: Array, count: AnyArray, accuracy: Accuracy) -> Array:
    """The error of adding, in any order, ``count`` terms whose magnitudes add up to ``size``."""
    return rounding(size, accuracy) * (1 + count / 8)


def weighted_sum(
    weights: Array, parts: Sequence[tuple[Array, Array]], accuracy: Accuracy
) -> tuple[Array, Array]:
    """The weighted sum of values that have errors, and its error."""
    zero = jnp.zeros_like(parts[0][0])
    total, size, inherited = zero, zero, zero
    for at, (value, error) in enumerate(parts):
        term, doubt = weights[at] * value, input_error(weights[at], accuracy)
        total, size = total + term, size + jnp.abs(term)
        inherited += (jnp.abs(weights[at]) + doubt) * error + doubt * jnp.abs(value)
    # Twice the size, because half of an integer takes one more bit.
    return total, inherited * (1 + 2.0**-10) + sum_error(2 * size, len(parts), accuracy)


def accurate_sum(terms: Array) -> tuple[Array, Array]:
    """A sum, and a bound on its own error that hardly grows with the number of terms.

    Each term is split at a power of two so high that the upper parts add up exactly.
    """
    info, size = jnp.finfo(terms.dtype), jnp.abs(lax.stop_gradient(terms)).sum()
    unit, inverse = power_of_two_below(size * (4 * info.eps))
    upper = jnp.where(jnp.isfinite(size), jnp.round(terms * inverse) * unit, 0)
    lower = terms - upper
    total = upper.sum() + lower.sum(-1).sum()
    return total, info.eps * (jnp.abs(total) + sum(terms.shape) * jnp.abs(lower).sum())


def bounded_sum(terms: Array, errors: Array, accuracy: Accuracy) -> tuple[Array, Array]:
    """The sum of terms that have errors, and its error."""
    total, lost = accurate_sum(terms)
    exact = jnp.abs(terms).sum() < accuracy.exact_below
    lost = jnp.where(exact, 0, lost + terms.size * accuracy.underflow)
    return total, lost + errors.sum() * (1 + terms.size * float(jnp.finfo(terms.dtype).eps))


def lowered(value: Array) -> Array:
    """Below the exact result of the one operation that gave ``value``."""
    info = jnp.finfo(value.dtype)
    return jnp.where(jnp.isinf(value), value, value - 2 * info.eps * jnp.abs(value) - info.tiny)


def assignment_bound(cost: Array, column_duals: Array) -> tuple[Array, Array]:
    """A lower bound on a linear assignment problem from any duals, and their reduced costs."""
    eps = jnp.finfo(cost.dtype).eps
    shifted = lowered(cost - column_duals[None, :])
    u = shifted.min(1)
    error = (len(cost) + 2) * eps * (jnp.abs(u) + jnp.abs(column_duals)).sum()
    return (u + column_duals).sum() - error, (shifted - u[:, None]) * (1 - 2 * eps)


def slots_bound(
    cost: Array, at_slots: Callable[[Array], Array], column_duals: Array, constants: Array
) -> tuple[Array, Array]:
    """`assignment_bound` plus constants, if columns may stay free and no dual is above 0."""
    shifted = lowered(cost - at_slots(column_duals))
    u = shifted.min(1)
    terms = jnp.concatenate([u, column_duals, constants])
    total, lost = accurate_sum(terms)
    info = jnp.finfo(cost.dtype)
    return total - (lost + 2 * len(terms) * info.tiny), (shifted - u[:, None]) * (1 - 2 * info.eps)


def division_error() -> int:
    """How many ε a quotient or a root is off, beyond the few that every allowance covers."""
    return 0 if is_ieee() else 256


def weighted_error(size: Array, count: int) -> Array:
    """The error of a mean of ``count`` terms, under weights cast and divided by their sum.

    ``size`` is that mean of their magnitudes.
    """
    info = jnp.finfo(size.dtype)
    return (count + 4 + 4 * division_error()) * (info.eps * size + info.tiny)


def transport_bound(cost: Array, p: Array, q: Array, column_duals: Array) -> Array:
    """A lower bound on optimal transport from any duals. The weights are as in `weighted_error`."""
    u = jnp.where(q[None] > 0, lowered(cost - column_duals[None]), jnp.inf).min(1)
    terms = jnp.concatenate([jnp.where(w > 0, w * v, 0) for w, v in ((p, u), (q, column_duals))])
    return terms.sum() - weighted_error(abs(terms).sum(), len(terms))


def nearest(value: Fraction | float, dtype: Any) -> np.floating:
    """An exact number in ``dtype``, or an infinity if it is out of range."""
    try:
        number = float(value)
    except OverflowError:
        number = math.inf if value > 0 else -math.inf
    with np.errstate(over="ignore", under="ignore"):
        return np.dtype(dtype).type(number)


def rounded_down(value: Fraction | float, dtype: Any) -> np.floating:
    """The largest number of ``dtype`` that is not above an exact one, and is not subnormal."""
    number, info = nearest(value, dtype), np.finfo(dtype)
    if float(number) > value:
        with np.errstate(over="ignore", under="ignore"):
            number = np.nextafter(number, info.dtype.type(-np.inf))
    if 0 < abs(number) < info.tiny:
        return -info.tiny if number < 0 else info.dtype.type(0)
    return number
