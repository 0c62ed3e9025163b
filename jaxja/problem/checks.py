"""Turn what users pass into checked float arrays.

Host data stays in NumPy at its own precision until a solver takes it. Values are checked
where they are known; traced values get a status from the solver instead.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

MAX_SIZE = 512
"""Largest n with τ on the fly. The solver holds about twenty arrays of n³ numbers."""

MAX_STORED_SIZE = 128
"""Largest n with a stored τ, of which the solver holds about three copies."""

AnyArray = Any
"""A NumPy array, a JAX array or a tracer."""


def traced(*values: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: Any) -> Any:
    """``jax.numpy`` if any leaf is a JAX array, else ``numpy``."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np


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
            value = jnp.asarray(value) if traced(value) else np.asarray(value)
        except (ValueError, TypeError):
            raise ValueError(f"{name} is not a rectangular array of numbers") from None
    if not any(jnp.issubdtype(value.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ValueError(f"{name} must hold real numbers, not {value.dtype}")
    return value


def as_floats(name: str, value: Any, *, infinite: bool = False) -> AnyArray:
    """A float32 or float64 array with no NaN, and no infinity unless ``infinite``."""
    array = as_array(name, value)
    if array.size == 0:
        raise ValueError(f"{name} is empty")
    if array.dtype not in (np.float32, np.float64):
        half = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4
        array = array.astype(np.float32 if half else float)
    if not traced(array):
        _check_values(name, np.asarray(array), infinite)
    return array


def _check_values(name: str, values: np.ndarray, infinite: bool) -> None:
    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            where = np.unravel_index(bad.argmax(), bad.shape)
            raise ValueError(f"{name}{[int(i) for i in where] or ''} {cause}")

    refuse(np.isnan(values), "is NaN")
    if not infinite:
        refuse(np.isinf(values), "is infinite")
    if values.dtype != jax.dtypes.canonicalize_dtype(values.dtype):
        too_large = np.isfinite(values) & (np.abs(values) > np.finfo(np.float32).max)
        refuse(too_large, "overflows float32: rescale it, or enable float64 in JAX")


def as_square(name: str, value: Any) -> AnyArray:
    """A finite square matrix within the size limit."""
    shape = list(getattr(value, "shape", ()))
    if len(shape) == 2 and shape[0] == shape[1]:
        check_size(shape[0])
    array = as_floats(name, value)
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but has shape {array.shape}")
    check_size(len(array))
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


def float32_rounds(*arrays: AnyArray) -> bool:
    """Whether a cast to float32 would change a value that is known now."""
    with np.errstate(over="ignore"):
        return any(
            bool((np.asarray(array).astype(np.float32) != np.asarray(array)).any())
            for array in jax.tree.leaves(arrays)
            if not traced(array) and array.dtype == np.float64
        )
