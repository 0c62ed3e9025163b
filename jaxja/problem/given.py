"""Keep the numbers that the caller gave, although a problem's leaves must be floats."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxja.numerics import exact
from jaxja.numerics.budget import Origin
from jaxja.numerics.tracing import AnyArray, namespace, traced

OFFSET_RATIO = 256
"""An offset is taken out when it is this many times the spread of the numbers around it."""


class Numbers(NamedTuple):
    """The cost arrays of a problem, named as in `Problem`."""

    linear: AnyArray | None
    quadratic: tuple[AnyArray, ...]
    unmatched: tuple[AnyArray, AnyArray] | None


def _layers(array: AnyArray) -> list[AnyArray]:
    if not (traced(array) and array.dtype.kind in "biu"):
        return exact.layers(array)
    dtype, bits = jnp.result_type(float), 8 * array.dtype.itemsize
    if bits <= jnp.finfo(dtype).nmant:
        return [array.astype(dtype)]
    high = array >> bits // 2 << bits // 2
    high, low = high.astype(dtype), (array - high).astype(dtype)
    first = lax.optimization_barrier(high + low)
    return [first, (high - first) + low]


def split(numbers: Numbers) -> list[Numbers]:
    """Floats that add up to the numbers. Nearly always, the first ones are all of them."""
    leaves, form = jax.tree.flatten(numbers)
    return [
        jax.tree.unflatten(
            form,
            (
                np.zeros(leaf.shape, np.float32) if layer is None else layer
                for leaf, layer in zip(leaves, level, strict=True)
            ),
        )
        for level in itertools.zip_longest(*map(_layers, leaves))
    ]


def origin_of(numbers: Numbers) -> Origin:
    """What casts would do to the numbers that are known now. Tracers have been cast already."""
    rounded, overflows = 0, False
    for leaf in jax.tree.leaves(numbers):
        if traced(leaf) or leaf.dtype == np.float32:
            continue
        leaf = np.asarray(leaf)
        with np.errstate(over="ignore", under="ignore"):
            single = leaf.astype(np.float64, copy=False).astype(np.float32)
        if (changed := leaf[single != leaf]).size:
            overflows |= bool((np.isinf(single) & exact.finite(leaf)).any())
            if not exact.is_whole(changed):
                rounded = max(rounded, 2 if leaf.dtype == object else 1)
    return Origin(*(np.asarray(value, np.float32) for value in (rounded, overflows, 0)))


def offset_of(low: Any, high: Any) -> Any:
    """The end of a narrow range that is nearer to 0, or else 0. Subtracting it is exact."""
    if traced(low, high):
        end: Any = jnp.where(low > 0, low, jnp.where(high < 0, high, 0))
        return jnp.where((high > low) & (high - low < jnp.abs(end // OFFSET_RATIO)), end, 0)
    end = low if low > 0 else high if high < 0 else 0
    return end if exact.number(high) - exact.number(low) < abs(end) / OFFSET_RATIO else 0


def without_common_offset(dx: AnyArray, dy: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Two matrices with the same differences, which a cast then cannot wipe out.

    A diagonal only ever meets a diagonal, so it has an offset of its own.
    """
    xp = namespace(dx, dy)
    if xp is jnp and not (traced(dx) and traced(dy) and dx.dtype == dy.dtype != bool):
        return dx, dy

    def offset(parts: list[AnyArray]) -> Any:
        values = xp.concatenate(parts)
        if len(values) == 0:
            return 0
        low, high = values.min(), values.max()
        return offset_of(low, high) if xp is jnp or low < high else 0

    matrices = [xp.asarray(m) for m in (dx, dy)]
    eyes = [np.eye(len(m), dtype=bool) for m in (dx, dy)]
    on = offset([m[eye] for m, eye in zip(matrices, eyes, strict=True)])
    off = offset([m[~eye] for m, eye in zip(matrices, eyes, strict=True)])
    if xp is np and on == off == 0:
        return dx, dy
    first, second = map(functools.partial(minus_parts, on=on, off=off), matrices, eyes)
    return first, second


def minus_parts(array: AnyArray, diagonal: AnyArray, on: Any, off: Any) -> AnyArray:
    """Subtract ``on`` where a mask holds and ``off`` elsewhere, exactly."""
    if traced(array, on, off):
        # Even subtracting 0 would flush a subnormal number.
        offsets = lax.stop_gradient(jnp.where(diagonal, on, off))
        return jnp.where(offsets == 0, array, array - offsets)
    offsets = exact.held(np.array([off, on], object))[diagonal.astype(np.int8)]
    less = exact.minus(array, offsets)
    single = array.dtype == np.float32 and (less.astype(np.float32) == less).all()
    return less.astype(np.float32) if single else less
