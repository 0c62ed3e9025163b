"""The rounding error of a user's loss, by running its operations on intervals.

A loss such as ``1 - tanh(d)`` loses digits that its result does not show, and one with a threshold
jumps when its input is rounded. So each operation gets a radius beside its value, within which the
exact result lies. A radius of 0 means exact, and an infinite one that nothing is known.

This file walks through a program and its sub-programs. `radii.py` has the rule of each operation.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxja.numerics import radii
from jaxja.numerics.as_written import as_written
from jaxja.numerics.radii import Ball

_CALLS = {"jit": "jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_CALLS |= {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


def enclose(function: Callable[..., Array], *balls: Ball) -> Array:
    """How far the exact ``function`` of any numbers in the balls can be from the computed one."""
    traced = jax.make_jaxpr(function)(*(value for value, _ in balls))
    ((_, radius),) = _run(traced, balls, balls[0][0].dtype)
    return jnp.where(jnp.isnan(radius), jnp.inf, radius * radii.MARGIN)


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
        results = _step(equation, [read(name) for name in equation.invars], dtype)
        for name, (value, radius) in zip(equation.outvars, results, strict=True):
            known[name] = value, jnp.broadcast_to(radius, jnp.shape(value)).astype(dtype)
    return [read(name) for name in jaxpr.outvars]


def _step(equation: Any, balls: list[Ball], dtype: Any) -> list[Ball]:
    primitive, params = equation.primitive, equation.params
    if primitive.name in _CALLS:
        return _run(params[_CALLS[primitive.name]], balls, dtype)
    if primitive.name == "optimization_barrier":
        return [(lax.optimization_barrier(value), radius) for value, radius in balls]
    if primitive.name in _SUB_PROGRAMS:
        return _SUB_PROGRAMS[primitive.name](balls, dtype, **params)
    if primitive.name in radii.COMPARISONS and equation.invars[0] is equation.invars[1]:
        # A number is compared with itself to find NaN, and no rounding changes that.
        balls = [(value, jnp.zeros_like(radius)) for value, radius in balls]
    apply = functools.partial(primitive.bind, **params)
    value = apply(*(value for value, _ in balls))
    radius = radii.radius_of(radii.Operation(primitive.name, apply, value, balls, dtype))
    if radius is None:
        warnings.warn(
            f"the loss calls {primitive.name}, whose rounding error jaxja does not know here, "
            "so it gets no lower bound",
            stacklevel=1,
        )
        radius = jax.tree.map(lambda _: jnp.inf, value)
    return (
        list(zip(value, radius, strict=True)) if primitive.multiple_results else [(value, radius)]
    )


def _cond(balls: list[Ball], dtype: Any, branches: Any, **_: Any) -> list[Ball]:
    """Every branch runs, since rounding may have picked the wrong one."""
    cases = zip(*(_run(branch, balls[1:], dtype) for branch in branches), strict=True)
    return [radii.selected(balls[0], list(results), dtype) for results in cases]


def _scan(balls: list[Ball], dtype: Any, jaxpr: Any, **params: Any) -> list[Ball]:
    if "num_consts" in params:
        constants, carried = params["num_consts"], params["num_carry"]
    else:
        constants, carried, _ = map(len, params["ft_in"].unpack())

    def step(carry: list[Ball], row: list[Ball]) -> tuple[list[Ball], list[Ball]]:
        results = _run(jaxpr, [*balls[:constants], *carry, *row], dtype)
        return results[:carried], results[carried:]

    start, rows = balls[constants : constants + carried], balls[constants + carried :]
    last, stacked = lax.scan(step, start, rows, params["length"], params["reverse"])
    return last + stacked


def _while(balls: list[Ball], dtype: Any, **params: Any) -> list[Ball]:
    """Nothing is known of the results if rounding may have changed the number of trips."""
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def tested(state: list[Ball], doubt: Any) -> tuple[list[Ball], Array, Array]:
        ((go_on, radius),) = _run(params["cond_jaxpr"], [*balls[:first], *state], dtype)
        return state, go_on, doubt | (radius != 0)

    def trip(carry: Any) -> tuple[list[Ball], Array, Array]:
        return tested(_run(params["body_jaxpr"], balls[first:second] + carry[0], dtype), carry[2])

    state, _, doubt = lax.while_loop(lambda carry: carry[1], trip, tested(balls[second:], False))
    return [(value, jnp.where(doubt, jnp.inf, radius)) for value, radius in state]


def _polynomial(balls: list[Ball], dtype: Any, **_: Any) -> list[Ball]:
    """Newer JAX has one primitive for ``polyval``, which is Horner's rule."""

    def horner(x: Array, *rising: Array) -> Array:
        return functools.reduce(lambda total, term: total * x + term, rising[::-1])

    written = functools.partial(as_written, horner)
    return _run(jax.make_jaxpr(written)(*(value for value, _ in balls)), balls, dtype)


_SUB_PROGRAMS: dict[str, Callable[..., list[Ball]]] = {
    "cond": _cond,
    "scan": _scan,
    "while": _while,
    "polynomial": _polynomial,
}
