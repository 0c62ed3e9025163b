"""Mixed precision for callers on the host: costs and bounds in float64, sweeps in float32."""

import contextlib
from typing import Any

import jax
import numpy as np

from jaxja.problem.model import Problem


def high_precision() -> contextlib.AbstractContextManager[Any]:
    """Enable float64 for this thread and this block alone, unless the device lacks it."""
    return contextlib.nullcontext() if jax.default_backend() == "tpu" else jax.enable_x64(True)


def fastest_sweep_dtype(problem: Problem, tol: float) -> str | None:
    """``"float32"`` if that can reach ``tol`` and tell the costs apart, else None."""
    if tol < 2e-4:
        return None
    for leaf in jax.tree.leaves((problem.linear, problem.quadratic, problem.unmatched)):
        values = np.asarray(leaf).ravel()
        values = np.abs(values[:: 1 + values.size // 10**6])
        values = values[np.isfinite(values) & (values > 0)]
        if values.size == 0:
            continue
        largest, spread = values.max(), np.ptp(values)
        if (
            not 1e-12 < largest < 1e12
            or largest > 1e6 * np.median(values)
            or 0 < spread < 1e-3 * largest
        ):
            return None
    return "float32"
