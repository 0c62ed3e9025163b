"""Which device does the work: that of an input, else JAX's default one."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax import lax

P = ParamSpec("P")
R = TypeVar("R")


class Kernels(NamedTuple):
    """How a CPU will run the program that is being traced. No result's validity depends on it.

    Attributes:
        lanes: how many float32 numbers fill a vector.
        split: XLA may split a kernel among threads, which only a large one repays.
        cpu: whether the code is for a CPU, or None if that is only settled when it is lowered.
    """

    lanes: int = 8
    split: bool = True
    cpu: bool | None = None


kernels = contextvars.ContextVar("kernels", default=Kernels())  # noqa: B039  It is immutable.


@contextlib.contextmanager
def with_kernels(**changes: Any) -> Iterator[None]:
    token = kernels.set(kernels.get()._replace(**changes))
    try:
        yield
    finally:
        kernels.reset(token)


def on_device(cpu: Callable[[], R], accelerator: Callable[[], R]) -> R:
    """Either is right on any device. If the device is known, the other is not traced."""
    if (known := kernels.get().cpu) is not None:
        return cpu() if known else accelerator()
    cpu, accelerator = with_kernels(cpu=True)(cpu), with_kernels(cpu=False)(accelerator)
    return lax.platform_dependent(cpu=cpu, default=accelerator)  # type: ignore[no-any-return]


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
