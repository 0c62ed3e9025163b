"""The radius of one operation's result, from the values and radii of its arguments."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxja.numerics.elementary import FUNCTIONS, Function
from jaxja.runtime.placement import is_ieee

Ball = tuple[Any, Any]
"""A value and its radius."""

MARGIN = 1 + 2.0**-10
"""Covers the rounding of the radii themselves."""
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")

_MOVES = ("broadcast_in_dim", "reshape", "squeeze", "expand_dims", "transpose", "slice", "rev")
_MOVES_OF_SEVERAL = ("concatenate", "stack", "unstack", "split", "pad", "tile")
_NEVER_STEEPER_THAN_ONE = ("neg", "abs", "clamp", "copy", "stop_gradient")
_STEPS = ("floor", "ceil", "round", "sign", "is_finite")
_SUMS = ("add", "add_any", "sub")
_POWERS = ("square", "integer_pow", "pow")
_EXACT_ON_INTEGERS = (*_SUMS, "mul", "square", "integer_pow", "rem", "convert_element_type")


class Operation(NamedTuple):
    """A primitive with its parameters, what it gave, and its arguments. Radii are in ``dtype``."""

    name: str
    apply: Any
    value: Any
    balls: list[Ball]
    dtype: Any

    @property
    def numbers(self) -> list[Array]:
        return [jnp.asarray(number).astype(self.dtype) for number, _ in self.balls]

    @property
    def radii(self) -> list[Array]:
        return [radius for _, radius in self.balls]


def radius_of(op: Operation) -> Any:
    """None for an operation with no rule, on complex numbers, or that a TPU only approximates."""
    if op.name not in _RULES or any(jnp.iscomplexobj(number) for number, _ in op.balls):
        return None
    inexact = op.name in FUNCTIONS or op.name == "rem" or op.apply.keywords.get("y", 0) < 0
    return None if inexact and not is_ieee() else _RULES[op.name](op)


def selected(index: Ball, cases: list[Ball], dtype: Any) -> Ball:
    """One of the cases. If the index is in doubt, the radius reaches all of them."""
    value = lax.select_n(index[0], *(case for case, _ in cases))
    chosen = lax.select_n(index[0], *(radius for _, radius in cases))
    away = (jnp.abs(jnp.asarray(case, dtype) - value.astype(dtype)) + r for case, r in cases)
    return value, jnp.where(index[1] == 0, chosen, functools.reduce(jnp.maximum, away))


def _extreme(op: Operation) -> Array:
    """An argument that is clearly not the result does not matter, however rough it is."""
    out = [jnp.abs(v - op.value.astype(op.dtype)) > 2 * sum(op.radii) for v in op.numbers]
    return jnp.maximum(jnp.where(out[0], 0, op.radii[0]), jnp.where(out[1], 0, op.radii[1]))


def _comparison(op: Operation) -> Array:
    (a, b), reach = op.numbers, sum(op.radii)
    return (reach != 0) & ~(jnp.abs(a - b) > 2 * reach)


def _logical(op: Operation) -> Array:
    """On integers these act on bits, and so are not monotone."""
    return _monotone(op) if op.value.dtype == bool else jnp.where(sum(op.radii) == 0, 0, jnp.inf)


def _product(op: Operation) -> Array:
    (a, b), (radius_a, radius_b) = op.numbers, op.radii
    return jnp.abs(a) * radius_b + (jnp.abs(b) + radius_b) * radius_a + _own_error(op)


def _total(op: Operation) -> Array:
    (terms,), (radius,) = op.numbers, op.radii
    whole = not jnp.issubdtype(op.value.dtype, jnp.floating)
    info, count = jnp.finfo(op.dtype if whole else op.value.dtype), op.apply(jnp.ones_like(terms))
    own = 0 if whole else count * (float(info.eps) * op.apply(jnp.abs(terms)) + float(info.tiny))
    return op.apply(radius) + own


def _lookup(op: Operation) -> Array:
    """If an index is in doubt, the result is still some entry of the table."""
    table, (radius, *doubts) = op.numbers[0], op.radii
    found = op.apply(radius, *(index for index, _ in op.balls[1:]))
    each = len(doubts) == 1 and doubts[0].shape[:-1] == found.shape
    sure = (doubts[0].sum(-1) if each else sum(doubt.sum() for doubt in doubts)) == 0
    return jnp.where(sure & (found >= 0), found, jnp.ptp(table) + radius.max())


def _ends(number: Any, radius: Array) -> list[Array]:
    number = jnp.asarray(number)
    if number.dtype == bool:
        return [number & (radius == 0), number | (radius != 0)]
    if not jnp.issubdtype(number.dtype, jnp.floating):
        return [number + sign * jnp.ceil(radius).astype(number.dtype) for sign in (-1, 1)]
    step = radius.astype(number.dtype)
    step += jnp.where(step != 0, jnp.finfo(number.dtype).eps * jnp.abs(number), 0)
    return [number - step, number + step]


def _monotone(op: Operation) -> Array:
    """For a function that is farthest from its value at the ends of the intervals."""
    sides, (_, low, high) = [_ends(*ball) for ball in op.balls], FUNCTIONS.get(op.name, Function())
    if low > -jnp.inf:
        sides[0] = [jnp.clip(end, low, high) for end in sides[0]]
    value, spread = op.value.astype(op.dtype), jnp.zeros(op.value.shape, op.dtype)
    for corner in itertools.product(*sides):
        # A fractional power of a negative number has no value to cover.
        spread = jnp.fmax(spread, jnp.abs(op.apply(*corner).astype(op.dtype) - value))
    unknown = jnp.isnan(sum(op.radii))
    return jnp.where(unknown, jnp.inf, spread * MARGIN + _own_error(op, spread))


def _around_zero(op: Operation) -> Array:
    """A power or a quotient, which turns or has a pole where its base or its divisor is 0."""
    at, numbers = -1 if op.name == "div" else 0, [jnp.asarray(number) for number, _ in op.balls]
    across = (op.radii[at] != 0) & (jnp.abs(op.numbers[at]) <= op.radii[at] * MARGIN)
    numbers[at] = jnp.zeros_like(numbers[at])
    at_zero = op.apply(*numbers).astype(op.dtype)
    return _monotone(op) + jnp.where(across, jnp.abs(at_zero - op.value.astype(op.dtype)), 0)


def _tangent(op: Operation) -> Array:
    clear_of_poles = jnp.abs(jnp.cos(op.numbers[0])) > 4 * op.radii[0]
    return jnp.where(clear_of_poles, _monotone(op), jnp.inf)


def _remainder(op: Operation) -> Array:
    """It moves with its arguments, unless it may have wrapped around."""
    (a, b), (radius_a, radius_b) = map(jnp.abs, op.numbers), op.radii
    moved, left = (radius_a + (a / b + 1) * radius_b) * MARGIN, jnp.abs(op.value).astype(op.dtype)
    wraps = (moved != 0) & ~((left > 2 * moved) & (b - left > 2 * moved))
    return moved + jnp.where(wraps, 2 * b, 0) + _own_error(op)


def _own_error(op: Operation, spread: Array | float = 0.0) -> Array:
    """The rounding of one operation, whose result may be up to ``spread`` larger."""
    name, value, numbers = op.name, op.value, op.numbers
    if name in _STEPS or not jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.zeros(value.shape, op.dtype)
    info, size = jnp.finfo(value.dtype), jnp.abs(value).astype(op.dtype)
    exact = (size == 0) & functools.reduce(jnp.logical_or, [v == 0 for v in numbers])
    if name in _EXACT_ON_INTEGERS:
        whole = functools.reduce(jnp.logical_and, [v == jnp.round(v) for v in [*numbers, size]])
        # A negative power is under 1, unless it is exact.
        exact |= whole & (size > 0) & (size * float(info.eps) < 2)
    if name in _SUMS:
        exact |= (size == 0) & (jnp.abs(numbers[0]) == jnp.abs(numbers[1]))
    if name in FUNCTIONS:
        # Where the allowance is endless the result has underflowed, and is 0.
        ulps: Any = jnp.minimum(FUNCTIONS[name].error(numbers[0]), 1 / float(info.eps))
    else:
        ulps = abs(op.apply.keywords["y"]) + 1 if name == "integer_pow" else 1
    error = ulps * float(info.eps) * (size + spread) + 4 * float(info.tiny)
    return jnp.where((sum(op.radii) == 0) & exact, 0, error)


def _for(names: Any, rule: Callable[[Operation], Any]) -> dict[str, Callable[[Operation], Any]]:
    return dict.fromkeys(names, rule)


_RULES = {
    **_for((*FUNCTIONS, *_STEPS, "convert_element_type"), _monotone),
    **_for((*_MOVES, *_MOVES_OF_SEVERAL), lambda op: op.apply(*op.radii)),
    **_for(_NEVER_STEEPER_THAN_ONE, lambda op: functools.reduce(jnp.maximum, op.radii)),
    **_for(_SUMS, lambda op: sum(op.radii) + _own_error(op)),
    **_for((*_POWERS, "div"), _around_zero),
    **_for(("sin", "cos"), lambda op: op.radii[0] + _own_error(op)),
    **_for(("min", "max"), _extreme),
    **_for(("and", "or", "xor", "not"), _logical),
    **_for(("gather", "dynamic_slice"), _lookup),
    **_for(COMPARISONS, _comparison),
    "select_n": lambda op: selected(op.balls[0], op.balls[1:], op.dtype)[1],
    "reduce_max": lambda op: op.apply(*op.radii),
    "reduce_min": lambda op: -op.apply(-op.radii[0]),
    "reduce_sum": _total,
    "mul": _product,
    "tan": _tangent,
    "rem": _remainder,
    "iota": lambda op: 0.0,
}
