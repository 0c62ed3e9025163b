"""The rounding error of a user's loss, by running its operations on intervals.

A loss such as ``1 - tanh(d)`` loses digits that its result does not show, and one with a threshold
jumps when its input is rounded. So each operation gets a radius beside its value, within which the
exact result lies. A radius of 0 means exact, and an infinite one that nothing is known.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

Ball = tuple[Any, Any]
"""A value and its radius."""

# XLA's tanh, exp, log and the like are not correctly rounded.
_FUNCTION_ULPS = 8
_CALLS = {"jit": "jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_CALLS |= {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "expand_dims", "transpose"}
_NEVER_STEEPER_THAN_ONE = {"neg", "abs", "clamp", "copy", "stop_gradient"}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_STEPS = {"floor", "ceil", "round", "sign", "is_finite", "and", "or", "xor", "not"}
_ARITHMETIC = {"add", "add_any", "sub", "mul", "square", "integer_pow", "rem"}
_POWERS = {"square", "integer_pow", "pow"}


def enclose(function: Callable[..., Array], *balls: Ball) -> Array:
    """How far the exact ``function`` of any numbers in the balls can be from the computed one."""
    traced = jax.make_jaxpr(function)(*(value for value, _ in balls))
    ((_, radius),) = _run(traced, balls, balls[0][0].dtype)
    return jnp.where(jnp.isnan(radius), jnp.inf, radius * (1 + 2.0**-10))


def _constant(value: Any, dtype: Any) -> Ball:
    """A constant with many digits, such as 0.1, was probably rounded."""
    if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
        return value, jnp.zeros(np.shape(value), dtype)
    size = jnp.abs(jnp.asarray(value)).astype(dtype)
    short = (size * 256 == jnp.round(size * 256)) & (size * jnp.finfo(dtype).eps < 2)
    return value, jnp.where(short | jnp.isinf(size), 0, size * jnp.finfo(dtype).eps)


def _run(program: Any, arguments: Sequence[Ball], dtype: Any) -> list[Ball]:
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    for name, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
        known[name] = _constant(value, dtype)

    def read(name: Any) -> Ball:
        if isinstance(name, core.Literal):
            literal: Any = name
            return _constant(jnp.asarray(literal.val, literal.aval.dtype), dtype)
        return known[name]

    for equation in jaxpr.eqns:
        balls, primitive = [read(name) for name in equation.invars], equation.primitive
        apply = functools.partial(primitive.bind, **equation.params)
        if primitive.name in _CALLS:
            results = _run(equation.params[_CALLS[primitive.name]], balls, dtype)
        elif primitive.name in _COMPARISONS and equation.invars[0] is equation.invars[1]:
            # A number is compared with itself to find NaN, and no rounding changes that.
            results = [(apply(balls[0][0], balls[0][0]), jnp.zeros_like(balls[0][1]))]
        elif primitive.multiple_results:
            values = apply(*(value for value, _ in balls))
            results = [
                (value, _general("", lambda *v, at=at, f=apply: f(*v)[at], value, balls, dtype))
                for at, value in enumerate(values)
            ]
        else:
            value = apply(*(value for value, _ in balls))
            radius = _radius(primitive.name, apply, value, balls, dtype)
            results = [(value, jnp.broadcast_to(radius, value.shape))]
        known.update(zip(equation.outvars, results, strict=True))
    return [read(name) for name in jaxpr.outvars]


def _radius(name: str, apply: Any, value: Array, balls: list[Ball], dtype: Any) -> Array:
    radii = [radius for _, radius in balls]
    numbers = [jnp.asarray(number).astype(dtype) for number, _ in balls]
    if name in _MOVES:
        return jnp.asarray(apply(*radii))
    if name in ("min", "max"):
        # An argument that is clearly not the result does not matter, however rough it is.
        result = value.astype(dtype)
        out = [jnp.abs(v - result) > 2 * (radii[0] + radii[1]) for v in numbers]
        return jnp.maximum(jnp.where(out[0], 0, radii[0]), jnp.where(out[1], 0, radii[1]))
    if name in _NEVER_STEEPER_THAN_ONE:
        return functools.reduce(jnp.maximum, radii)
    if name in _COMPARISONS:
        reach = radii[0] + radii[1]
        return ((reach != 0) & ~(jnp.abs(numbers[0] - numbers[1]) > 2 * reach)).astype(dtype)
    if name == "select_n":
        cases = zip(numbers[1:], radii[1:], strict=True)
        widest = functools.reduce(
            jnp.maximum, [jnp.abs(case - value.astype(dtype)) + radius for case, radius in cases]
        )
        chosen = apply(balls[0][0], *(jnp.broadcast_to(r, value.shape) for r in radii[1:]))
        return jnp.where(radii[0] == 0, chosen, widest)
    if name in ("add", "add_any", "sub"):
        return radii[0] + radii[1] + _own_error(name, value, balls, dtype)
    if name == "mul":
        spread = jnp.abs(numbers[0]) * radii[1] + (jnp.abs(numbers[1]) + radii[1]) * radii[0]
        return spread + _own_error(name, value, balls, dtype)
    return _general(name, apply, value, balls, dtype)


def _general(name: str, apply: Any, value: Array, balls: list[Ball], dtype: Any) -> Array:
    """Over so short an interval, a function is largest and smallest at the ends."""

    def ends(number: Any, radius: Array) -> list[Any]:
        number = jnp.asarray(number)
        if number.dtype == bool:
            return [number & (radius == 0), number | (radius != 0)]
        if not jnp.issubdtype(number.dtype, jnp.floating):
            return [number + sign * jnp.ceil(radius).astype(number.dtype) for sign in (-1, 1)]
        step = radius.astype(number.dtype)
        step += jnp.where(step != 0, jnp.finfo(number.dtype).eps * jnp.abs(number), 0)
        return [number - step, number + step]

    spread = jnp.zeros(value.shape, dtype)
    for corner in itertools.product(*(ends(*ball) for ball in balls)):
        # Past the edge of its domain, as under a root of 0, a function has no value to cover.
        moved = jnp.abs(apply(*corner).astype(dtype) - value.astype(dtype))
        spread = jnp.fmax(spread, moved)
    if name in _POWERS or name == "div":
        number, radius = balls[-1 if name == "div" else 0]
        across = (radius != 0) & (jnp.abs(number).astype(dtype) <= radius)
        pole = jnp.isinf(apply(*_with_zero(balls, name)))
        spread = jnp.where(across, jnp.where(pole, jnp.inf, spread + jnp.abs(value)), spread)
    if name in ("sin", "cos"):
        spread = balls[0][1]
    return spread * (1 + 2.0**-10) + _own_error(name, value, balls, dtype)


def _with_zero(balls: list[Ball], name: str) -> list[Any]:
    """The arguments of a quotient or a power, at the point where it may have a pole."""
    numbers = [jnp.asarray(number) for number, _ in balls]
    at = -1 if name == "div" else 0
    numbers[at] = jnp.zeros_like(numbers[at])
    return numbers


def _own_error(name: str, value: Array, balls: list[Ball], dtype: Any) -> Array:
    """The rounding of one operation."""
    if name in _STEPS or not jnp.issubdtype(value.dtype, jnp.floating):
        return jnp.zeros(value.shape, dtype)
    info, size = jnp.finfo(value.dtype), jnp.abs(value).astype(dtype)
    numbers = [jnp.asarray(number).astype(dtype) for number, _ in balls]
    known = functools.reduce(jnp.logical_and, [radius == 0 for _, radius in balls])
    whole = functools.reduce(jnp.logical_and, [v == jnp.round(v) for v in [*numbers, size]])
    exact = (size == 0) & functools.reduce(jnp.logical_or, [v == 0 for v in numbers])
    if name in _ARITHMETIC or name == "convert_element_type":
        # A negative power is under 1, unless it is exact.
        exact |= whole & (size > 0) & (size * float(info.eps) < 2)
    if name in ("add", "add_any", "sub"):
        exact |= (size == 0) & (jnp.abs(numbers[0]) == jnp.abs(numbers[1]))
    ulps = 1 if name in ("add", "add_any", "sub", "mul", "square") else _FUNCTION_ULPS
    return jnp.where(known & exact, 0, ulps * float(info.eps) * size + 4 * float(info.tiny))
