"""Which device does the work: that of an input, else JAX's default one."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
R = TypeVar("R")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Kernels:
    """How a CPU will run a program. No result's validity depends on it.

    Attributes:
        lanes: how many float32 numbers fill a vector.
        split: XLA may split a kernel among threads, which only a large one repays.
    """

    lanes: int
    split: bool


ANY_JIT = Kernels(lanes=8, split=True)
"""What a caller's own ``jit`` has."""


@functools.cache
def has_wide_vectors() -> bool:
    """Whether the CPU has AVX-512, which XLA only uses if it is asked to."""
    found = np.show_config("dicts").get("SIMD Extensions", {}).get("found", [])
    return not {"AVX512_SKX", "X86_V4"}.isdisjoint(found)


def current_device() -> Any:
    """The device that new work goes to, under `jax.default_device` too."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def platform() -> str:
    """That of the `current_device`."""
    return jax.default_backend() if jax.default_device.value is None else current_device().platform


def on_cpu() -> bool:
    """Whether to trace the form of a loop that suits a CPU. Either is right on any device."""
    return platform() == "cpu"


def is_ieee() -> bool:
    """Whether it has true float64, and functions that are good to a few ε. A TPU has neither."""
    return platform() in ("cpu", "gpu", "cuda", "rocm")


def working_memory() -> float:
    """The bytes that a batch may take by default: a gigabyte, or a share of an accelerator's."""
    facts = None if on_cpu() else current_device().memory_stats()
    return max((facts or {}).get("bytes_limit", 0) / 4, 1e9)


def device_of(*values: Any) -> Any:
    """The device that some array was put on, or None. A sharded array has no one device."""
    for leaf in jax.tree.leaves(values):
        concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        if concrete and leaf.committed and len(leaf.devices()) == 1:
            return next(iter(leaf.devices()))
    return None


def on_input_device(solver: Callable[P, R]) -> Callable[P, R]:
    """As JAX's own functions do, a solver works on the device that its input was put on.

    It is compiled even under `jax.disable_jit`, where its loops would take minutes and gigabytes.
    """

    @functools.wraps(solver)
    def placed(*arguments: P.args, **options: P.kwargs) -> R:
        device = device_of(arguments, options)
        place = contextlib.nullcontext() if device is None else jax.default_device(device)
        with place, jax.disable_jit(False):
            return solver(*arguments, **options)

    return placed


def inheriting_settings(function: Callable[P, R]) -> Callable[P, R]:
    """For another thread, which would else start from JAX's global precision and device."""
    x64, device = bool(jax.enable_x64.value), jax.default_device.value

    def call(*arguments: P.args, **options: P.kwargs) -> R:
        with jax.enable_x64(x64), jax.default_device(device), jax.disable_jit(False):
            return function(*arguments, **options)

    return call
