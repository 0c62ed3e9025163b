"""Turn what users pass into checked arrays.

Host data stays in NumPy, unrounded, until a solver takes it. Values are checked
where they are known; traced values get a status from the solver instead.
"""

from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxja.numerics import exact
from jaxja.numerics.tracing import AnyArray, namespace, traced

MAX_SIZE = 512
"""Largest n with τ on the fly. The solver holds about twenty arrays of n³ numbers."""

MAX_GIVEN_SIZE = 4096
"""Largest n with its fixed pairs, which the host takes out."""

MAX_STORED_SIZE = 128
"""Largest n with a stored τ, of which the solver holds about three copies."""

_REAL = (int, float, Fraction, np.integer, np.floating, np.bool_)


def check_size(n: int, *, stored: bool = False) -> None:
    """Refuse a problem that is too large before anything is allocated for it."""
    limit = MAX_STORED_SIZE if stored else MAX_SIZE
    if n > limit:
        kind = " for a stored tau" if stored else ""
        raise ValueError(f"n = {n} is past the size limit of {limit}{kind}")


def as_array(name: str, value: Any) -> AnyArray:
    """A dense real array from an array, a nested list or a SciPy sparse matrix."""
    if hasattr(value, "toarray"):
        if max(value.shape) > MAX_STORED_SIZE**2:
            raise ValueError(f"{name} has shape {value.shape}, which is past the size limit")
        value = value.toarray()
    if not isinstance(value, jax.Array):
        try:
            value = jnp.asarray(value) if traced(value) else _from_python(value)
        except (ValueError, TypeError):
            raise ValueError(f"{name} is not a rectangular array of numbers") from None
    if traced(value) and any(jax.typeof(value).sharding.spec):
        value = jax.reshard(value, jax.P())  # A problem is solved on one device.
    if value.dtype == object and all(isinstance(entry, _REAL) for entry in value.flat):
        return value
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ValueError(f"{name} must hold real numbers, not {value.dtype}")
    return value


def _from_python(value: Any) -> np.ndarray:
    """NumPy rounds a large integer that shares a list with a float."""
    array = np.asarray(value)
    listed = isinstance(value, list | tuple) and array.dtype == np.float64
    if listed and (np.isfinite(array) & (abs(array) >= 2**53)).any():
        return np.array(value, object)
    return array


def as_numbers(name: str, value: Any, *, infinite: bool = False) -> AnyArray:
    """An exact array with no NaN, and no infinity unless ``infinite``; or a tracer as it is."""
    array = as_array(name, value)
    if array.size == 0:
        raise ValueError(f"{name} is empty")
    if jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4:
        array = namespace(array).asarray(array).astype(np.float32)
    if traced(array):
        return array
    if array.dtype not in (np.float32, np.float64):
        try:
            array = exact.held(np.asarray(array))
        except OverflowError:
            raise ValueError(f"{name} overflows float64: rescale it") from None

    def refuse(bad: np.ndarray, cause: str) -> None:
        if np.any(bad):
            where = np.unravel_index(np.argmax(bad), np.shape(bad))
            raise ValueError(f"{name}{[int(i) for i in where] or ''} {cause}")

    values = np.asarray(array)
    refuse(values != values, "is NaN")
    if not infinite:
        refuse(~exact.finite(values), "is infinite")
    return array


def as_floats(name: str, value: Any, *, infinite: bool = False) -> AnyArray:
    """A float array that JAX can take, for functions that prove nothing."""
    array = as_numbers(name, value, infinite=infinite)
    array = array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    largest = jnp.finfo(jax.dtypes.canonicalize_dtype(array.dtype)).max
    if not traced(array) and np.abs(array).max(where=np.isfinite(array), initial=0) > largest:
        raise ValueError(f"{name} overflows float32: rescale it, or enable float64 in JAX")
    return array


def as_square(name: str, value: Any, fixed: int = 0) -> AnyArray:
    """A finite square matrix within the size limit, not counting some ``fixed`` points."""

    def check(n: int) -> None:
        check_size(n - fixed)
        if n > MAX_GIVEN_SIZE:
            raise ValueError(f"n = {n} is past the size limit of {MAX_GIVEN_SIZE} with fixed pairs")

    shape = list(getattr(value, "shape", ()))
    if len(shape) == 2 and shape[0] == shape[1]:
        check(shape[0])
    array = as_numbers(name, value)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but has shape {array.shape}")
    check(len(array))
    return array


def check_shape(name: str, array: AnyArray, shape: tuple[int, ...]) -> None:
    """Refuse an array whose shape does not match the rest of the problem."""
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but the problem needs shape {shape}")


def check_option(name: str, value: Any, *, positive: bool = False) -> None:
    """Refuse a known option that is NaN or negative, or zero if it must be ``positive``."""
    if value is None or traced(value):
        return
    if not np.all(np.asarray(value) > 0 if positive else np.asarray(value) >= 0):
        raise ValueError(f"{name} must be {'above' if positive else 'at least'} 0, not {value}")


def as_count(name: str, value: Any, *, positive: bool = False) -> AnyArray:
    """A limit on a loop, as int32."""
    check_option(name, value, positive=positive)
    xp = jnp if traced(value) else np
    return xp.asarray(value if xp is jnp else np.minimum(value, 2**30)).astype(np.int32)


def as_tolerance(tol: Any) -> AnyArray:
    """One dtype for every tolerance, so that none of them recompiles."""
    return namespace(tol).asarray(tol, np.float32)
