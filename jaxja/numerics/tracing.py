"""Tell arrays that can be read from those that are being traced."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

AnyArray = Any
"""A NumPy array, a JAX array or a tracer."""


def traced(*values: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def on_host(*values: Any) -> bool:
    """Whether the values can be read, and a program that is called with them runs at once."""
    return not traced(values, jax.device_put(np.int32(0)))


def namespace(*values: Any) -> Any:
    """``jax.numpy`` if any leaf is a tracer, else ``numpy``."""
    return jnp if traced(values) else np
