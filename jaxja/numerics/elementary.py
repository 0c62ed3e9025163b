"""The elementary functions that a user's loss may call, and how far XLA's results can be off.

The tests measure every entry against arbitrary precision. A loss that calls any
other function gets no bound.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


def _few(x: Array) -> float:
    return 8


def _exponential(x: Array) -> Array:
    """XLA may round the argument on the way, and an exponential magnifies that."""
    return 8 + 2 * jnp.abs(x)


def _like_log1p(x: Array) -> float:
    """In float64, JAX 0.10 is 120 ε off near log1p(-0.414)."""
    return 256 if x.dtype == jnp.float64 else 8


class Function(NamedTuple):
    """One of JAX's primitives.

    Attributes:
        error: the most relative error at a first argument, in units of the dtype's ε.
        low, high: the ends of the domain of its first argument.
    """

    error: Callable[[Array], Array | float] = _few
    low: float = -math.inf
    high: float = math.inf


FUNCTIONS = {
    **dict.fromkeys(("exp", "exp2", "expm1", "sinh", "cosh"), Function(_exponential)),
    **dict.fromkeys(("log", "log2", "sqrt", "rsqrt"), Function(low=0)),
    **dict.fromkeys(("asin", "acos"), Function(low=-1, high=1)),
    **dict.fromkeys(("tanh", "erf", "sin", "cos", "tan", "atan", "asinh", "div"), Function()),
    "logistic": Function(lambda x: _exponential(jnp.minimum(x, 0))),
    "erfc": Function(lambda x: 32 + 2 * jnp.square(jnp.maximum(x, 0))),
    "log1p": Function(_like_log1p, low=-1),
    "atanh": Function(_like_log1p, low=-1, high=1),
    "acosh": Function(low=1),
    "cbrt": Function(),
    "pow": Function(),
}
