"""Every choice of precision: of results, of certificates and of sweeps, and what `optimal` allows.

Results have the problem's own dtype. On the host, numbers that float32 cannot tell apart are worked
on in float64 all the same, for this thread and this call alone.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxja.problem.model import Problem, cost_arrays, numbers_of
from jaxja.runtime.placement import is_ieee, platform

_SAMPLE = 10**6
FINEST_FLOAT32_TOL = 2e-4


class Precision(NamedTuple):
    """The dtypes in which costs and bounds are computed, and in which the sweeps run."""

    working: str
    sweeps: str

    def enabled(self) -> contextlib.AbstractContextManager[Any]:
        return high_precision() if "float64" in self else contextlib.nullcontext()

    @property
    def tolerance(self) -> float:
        """How near the bound must come to a cost that is not an integer, to prove it optimal."""
        return 1e-5 if self.working == "float32" else 1e-6 if self.sweeps == "float32" else 1e-9


def check_dtype(dtype: Any) -> None:
    if dtype == np.float64 and not is_ieee():
        raise ValueError(
            f"float64 is only emulated on a {platform().upper()}, and cannot carry a bound: "
            "pass float32 arrays, or call this outside jit"
        )


@contextlib.contextmanager
def finest_precision() -> Iterator[None]:
    """`high_precision`, on the CPU if the device lacks float64 and JAX has a CPU enabled."""
    with contextlib.ExitStack() as stack:
        if not is_ieee():
            with contextlib.suppress(RuntimeError):
                stack.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
        with high_precision():
            yield


def high_precision() -> contextlib.AbstractContextManager[Any]:
    """Enable float64 for this thread and this block alone, or disable it if the device lacks it."""
    return jax.enable_x64(is_ieee())


def own_dtype(problem: Problem) -> np.dtype[Any]:
    """The widest dtype among θ and τ, as far as JAX has it enabled."""
    leaves = cost_arrays(problem, unmatched=False)
    return jax.dtypes.canonicalize_dtype(np.result_type(*(leaf.dtype for leaf in leaves)))


def result_dtype(wanted: np.dtype[Any], cost: Any) -> np.dtype[Any]:
    """The wanted dtype, unless the cost is out of its range."""
    info = np.finfo(wanted)
    out_of_range = 0 < abs(cost) < float(info.tiny) or float(info.max) < abs(cost) < np.inf
    return np.dtype(np.float64) if out_of_range else info.dtype


def shows_integer(shown: np.floating, cost: Any) -> bool:
    """Whether a result is an integer cost exactly. Past 2²⁴, float32 could only be so by luck."""
    return bool(float(shown) == cost and (shown.dtype != np.float32 or abs(cost) <= 2**24))


def to_device(values: Any) -> Any:
    """Host values as JAX arrays, but for those that this would round."""
    leaves, form = jax.tree.flatten(jax.tree.map(np.asarray, values))
    exact = {
        i: a for i, a in enumerate(leaves) if jax.dtypes.canonicalize_dtype(a.dtype) == a.dtype
    }
    return jax.tree.unflatten(form, (dict(enumerate(leaves)) | jax.device_put(exact)).values())


def float32_resolves(problem: Problem) -> bool:
    """Whether float32 can tell the costs apart: no extreme size, offset or penalty is left."""
    if problem._parts:
        weights = np.abs(np.asarray(problem._weights))
        weights = weights[weights > 0]
        even = weights.size == 0 or 1e-6 * max(weights.max(), 1) < min(weights.min(), 1)
        return even and all(map(float32_resolves, problem._parts))
    sizes = []
    for leaf in jax.tree.leaves(numbers_of(problem)):
        values = np.asarray(leaf).ravel()
        values = np.abs(values[:: 1 + values.size // _SAMPLE])
        values = np.sort(values[np.isfinite(values) & (values > 0)]).astype(np.float64)
        sizes.append(largest := float(values[-1]) if values.size else 0.0)
        if largest == 0:
            continue
        # Penalties can be most of the entries, and then show as a jump below the largest ones.
        below = values[max(int(np.searchsorted(values, 1e-2 * largest)) - 1, 0)]
        if (
            not 1e-12 < largest < 1e12
            or largest > 1e6 * min(values[len(values) // 2], below)
            or 0 < largest - values[0] < 1e-3 * largest
        ):
            return False
    first = problem.linear is not None
    pairs = sizes[first : first + len(problem.quadratic)]
    singles = max(sizes[:first] + sizes[first + len(pairs) :], default=0)
    pair = pairs[0] if problem._loss is None else problem._loss.size(*pairs)
    return not 0 < 1e6 * min(pair, singles) < max(pair, singles)


def choose(
    resolves: bool, dtype: DTypeLike, sweep_dtype: DTypeLike | None, tol: float | None = None
) -> Precision:
    """The precision for results in ``dtype``, given whether `float32_resolves` the problem.

    With a ``tol``, the sweeps run in float32 if that can reach it, whatever the results are in.
    """
    working = "float64" if is_ieee() and (dtype == np.float64 or not resolves) else "float32"
    if sweep_dtype is not None:
        return Precision(working, jax.dtypes.canonicalize_dtype(sweep_dtype).name)
    quick = resolves and tol is not None and tol >= FINEST_FLOAT32_TOL
    return Precision(working, "float32" if quick else working)
