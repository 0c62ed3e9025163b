"""A cheap 2ᵗ for the pass, which spends most of its time on exponentials.

With t = e + f, it is 2ᵉ·((1 + f)² + 2)/3: within 0.4%, and with a continuous slope. That error
only bends the regulariser a little, and the bound is certified from the costs themselves.

2ᵉ·(1 + f) is cheaper still, and serves a rough bound. Its slope jumps, so the sweeps on it can
circle around their goal.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

ROUGH_FACTOR = 1.04
LIMIT = 100
"""Exponents are held to ± this, and NaN counts as the lower end."""


def clamp(values: Array, limit: float) -> Array:
    """Hold values to ±limit, with NaN as -limit. This is cheaper than ``jnp.clip``."""
    values = jnp.where(values > -limit, values, -limit)
    return jnp.where(values < limit, values, limit)


def offset(dtype: DTypeLike) -> int:
    """Adding this to t lays e and f out in the mantissa as a float's own two fields are."""
    return int(3 * jnp.finfo(dtype).maxexp - 1)


def _fields(raised: Array) -> Array:
    """The bits of ±2ᵉ·(1 + f), from ``t + offset``."""
    info, middle = jnp.finfo(raised.dtype), offset(raised.dtype)
    word = jnp.dtype(f"int{info.bits}")
    raised = jnp.where(raised > middle - LIMIT, raised, middle - LIMIT)
    highest = np.asarray(middle + LIMIT, raised.dtype).view(word)
    return jnp.minimum(lax.bitcast_convert_type(raised, word), highest) << info.nexp


def rough_exp2(raised: Array) -> Array:
    """2ᵗ times about `ROUGH_FACTOR`, from ``t + offset``. Its sign depends on the dtype."""
    return lax.bitcast_convert_type(_fields(raised), raised.dtype)


def thrice_exp2(raised: Array) -> Array:
    """3·2ᵗ from ``t + offset``. A caller can keep both constants out of its loop."""
    info, bits = jnp.finfo(raised.dtype), _fields(raised)
    one = (info.maxexp - 1) << info.nmant
    power = lax.bitcast_convert_type(bits & ((2 * info.maxexp - 1) << info.nmant), raised.dtype)
    mantissa = lax.bitcast_convert_type(bits & ((1 << info.nmant) - 1) | one, raised.dtype)
    return power * (mantissa * mantissa + 2)


def fast_exp2(t: Array) -> Array:
    return thrice_exp2(t + offset(t.dtype)) * (1 / 3)


def plain_log(value: Array) -> Array:
    """The logarithm of a normal, positive number. It is as accurate as XLA's, and much faster."""
    info = jnp.finfo(value.dtype)
    word = jnp.dtype(f"int{info.bits}")
    bits = lax.bitcast_convert_type(value, word)
    # The power of two that leaves a factor between √½ and √2, whose series is short.
    power = (bits - np.asarray(0.5**0.5, value.dtype).view(word)) >> info.nmant
    rest = lax.bitcast_convert_type(bits - (power << info.nmant), value.dtype)
    z = (rest - 1) / (rest + 1)
    terms: list[Any] = [2 / (2 * at + 1) for at in reversed(range(info.nmant // 5))]
    series = functools.reduce(lambda total, term: total * (z * z) + term, terms)
    return z * series + power.astype(jnp.int32).astype(value.dtype) * math.log(2)
