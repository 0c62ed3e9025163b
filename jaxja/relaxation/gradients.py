"""Gradients of the optimal value, by the envelope theorem, and the refusal of all others."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxja.problem.model import Problem
from jaxja.relaxation.protocol import Iterate, Relaxation

_NOT_LINEAR = (
    "the doubly nonnegative bound has a gradient, but no second derivative: "
    "use solve_lp or soft_matching"
)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_envelope(
    relaxation: Relaxation, values: tuple[Array, ...], problem: Problem, allowed: Array, at: Iterate
) -> tuple[Array, ...]:
    """``values``, each with the derivative ``Σ x dθ + Σ y dτ`` of the relaxation's optimum."""
    return values


@with_envelope.defjvp
def _envelope(relaxation: Relaxation, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """A linear program's x and y stay put as its costs move, so this rule holds at every order."""
    values, problem, allowed, at = primals

    def value(problem: Problem) -> Array:
        return relaxation.value(problem._embedded()._replace(allowed=allowed), at)

    point = problem if relaxation.linear else first_order_only(_NOT_LINEAR, problem)
    change = jax.jvp(value, (point,), (tangents[1],))[1]
    return with_envelope(relaxation, *primals), tuple(change.astype(v.dtype) for v in values)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def first_order_only(complaint: str, values: Any) -> Any:
    """For the rule of a derivative, which must not be differentiated in its turn."""
    return values


@first_order_only.defjvp
def _refuse(complaint: str, primals: Any, tangents: Any) -> Any:
    raise NotImplementedError(complaint)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def without_derivative(complaint: str, values: Any, beside: Array) -> Any:
    """Results that move with the scalar ``beside``, at a rate that nothing computes.

    Reverse mode raises if it needs one of them. Forward mode computes the tangents of all results,
    whichever are used later, so there theirs are NaN.
    """
    return values


@without_derivative.defjvp
def _unknown_tangents(complaint: str, primals: Any, tangents: Any) -> Any:
    unknown = _unknown.bind(tangents[1], complaint=complaint)

    def tangent(zero: Array) -> Array:
        if zero.dtype == jax.dtypes.float0:
            return zero
        return jnp.ones_like(zero) * unknown.astype(zero.dtype)

    return without_derivative(complaint, *primals), jax.tree.map(tangent, tangents[0])


def without_any_derivative(complaint: str, values: Any, *inputs: Any) -> Any:
    """`without_derivative` for results that move with every float among some inputs."""
    floats = [leaf for leaf in jax.tree.leaves(inputs) if leaf.dtype.kind == "f"]
    return without_derivative(
        complaint, values, sum(leaf.sum(dtype=jnp.float32) for leaf in floats)
    )


def _not_a_number(tangent: Array, complaint: str) -> Array:
    return jnp.full_like(tangent, jnp.nan)


def _transposed(cotangent: Any, _: Any, complaint: str) -> list[None]:
    if not isinstance(cotangent, ad.Zero):
        raise NotImplementedError(complaint)
    return [None]


_unknown = core.Primitive("unknown_tangent")
_unknown.def_impl(_not_a_number)
_unknown.def_abstract_eval(lambda tangent, complaint: tangent)
mlir.register_lowering(_unknown, mlir.lower_fun(_not_a_number, multiple_results=False))
batching.defvectorized(_unknown)
ad.defjvp(_unknown, lambda tangent, _, complaint: _unknown.bind(tangent, complaint=complaint))
ad.primitive_transposes[_unknown] = _transposed
