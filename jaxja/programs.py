"""Compile the steps of a solver as separate programs, and keep the recent ones.

Compiling is most of a first call. Separate programs are each traced once however often they are
used, compile while the next is traced, and need not all be optimised.
"""

import collections
import contextvars
import copy
import functools
import os
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array

from jaxja.control import Runner
from jaxja.formats.files import PathLike
from jaxja.formats.saved_programs import SavedPrograms
from jaxja.placement import Kernels, has_wide_vectors, kernels, platform

T = TypeVar("T")

# A program holds a few megabytes and about a hundred memory mappings. One size takes nine.
_KEPT = 90
# Up to this size, the cold steps are short even without the optimiser, which is 4/5 of compiling.
# The others run as fast at its first level as at its highest.
_SMALL = 64
# Up to this size, handing half of a kernel to another thread takes longer than running it.
TINY = 40

_Flags = tuple[tuple[str, Any], ...]
_LEVEL = "xla_backend_optimization_level"
_ONE_MODULE = "xla_cpu_parallel_codegen_split_count", 1
_UNOPTIMISED = (_LEVEL, 0), ("xla_cpu_use_fusion_emitters", False), _ONE_MODULE
_LIGHTLY_OPTIMISED = (_LEVEL, 1), _ONE_MODULE
_ONE_CORE = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)
_WIDE = "xla_cpu_prefer_vector_width", 512

_recent: collections.OrderedDict[Hashable, Future[Any]] = collections.OrderedDict()
_lock = threading.Lock()
_unknown_options: set[str] = set()


class Programs(Runner):
    """Runs each step as a program of its own, with the control flow on the host.

    Args:
        folder: where to keep programs between processes, if anywhere.
    """

    def __init__(self, folder: PathLike | None = None) -> None:
        self._saved = None if folder is None else SavedPrograms(folder)
        self._small = self._one_core = False
        self._pool: ThreadPoolExecutor | None = None
        self._stop: Callable[[], Any] | None = None

    def for_size(self, n: int) -> "Programs":
        sized = self.on_one_core(n <= TINY)
        sized._small = n <= _SMALL
        return sized

    def on_one_core(self, wanted: bool) -> "Programs":
        """A runner whose kernels are not split among threads, for when all cores have work."""
        runner = copy.copy(self)
        runner._one_core = wanted
        return runner

    def until(self, stop: Callable[[], Any]) -> "Programs":
        """A runner that raises TimeoutError if ``stop()`` holds while it waits for the compiler."""
        impatient = copy.copy(self)
        impatient._stop = stop
        return impatient

    def __call__(self, function: Callable[..., T], *arguments: Any, **static: Any) -> T:
        return self._run(function, arguments, static, self._flags(False))  # type: ignore[no-any-return]

    def cold(self, function: Callable[..., T], *arguments: Any, **static: Any) -> T:
        return self._run(function, arguments, static, self._flags(True))  # type: ignore[no-any-return]

    def when(self, condition: Array, update: Callable[[T], T], state: T) -> T:
        return update(state) if self._pool or condition else state

    def loop(self, condition: Callable[[T], Any], update: Callable[[T], T], state: T) -> T:
        if self._pool:
            condition(state)
            return update(state)
        while condition(state):
            state = update(state)
        return state

    def repeat(self, count: Array, update: Callable[[T], T], state: T) -> T:
        for _ in range(1 if self._pool else int(count)):
            state = update(state)
        return state

    def prefetch(self, work: Callable[["Programs"], object]) -> None:
        """Start to compile every step of some work. It gets zeros in place of each result."""
        rehearsal = copy.copy(self)
        rehearsal._pool = ThreadPoolExecutor(3)
        try:
            work(rehearsal)
        finally:
            rehearsal._pool.shutdown(wait=False)

    def is_compiled(self, function: Any, *arguments: Any, **static: Any) -> bool:
        """Whether a cold step has been compiled, or is being so."""
        return _key(function, arguments, static, self._flags(True)) in _recent

    def _flags(self, cold: bool) -> _Flags:
        """Options for XLA's CPU compiler. Those in the user's XLA_FLAGS are left as they are."""
        if platform() != "cpu":
            return ()
        flags: _Flags = (_UNOPTIMISED if cold else _LIGHTLY_OPTIMISED) if self._small else ()
        flags += (_WIDE,) * has_wide_vectors()
        given = os.environ.get("XLA_FLAGS", "")
        return tuple(flag for flag in flags + _ONE_CORE * self._one_core if flag[0] not in given)

    def _run(self, function: Any, arguments: Any, static: dict[str, Any], flags: _Flags) -> Any:
        key = _key(function, arguments, static, flags)
        with _lock:
            if key not in _recent:
                _recent[key] = self._start(
                    key, functools.partial(function, **static), arguments, flags
                )
            _recent.move_to_end(key)
            program = _recent[key]
            while len(_recent) > _KEPT:
                _recent.popitem(last=False)
        if self._pool:
            return jax.tree.map(_zeros, program.results)  # type: ignore[attr-defined]
        while self._stop and not program.done() and not wait([program], 0.05).done:
            if self._stop():
                raise TimeoutError
        try:
            compiled = program.result()
        except Exception:
            _recent.pop(key, None)
            raise
        return compiled(*arguments)

    def _start(self, key: Hashable, function: Any, arguments: Any, flags: _Flags) -> Future[Any]:
        """Trace here, where JAX's settings hold, and compile in another thread."""
        saved = self._saved and self._saved.entry(key)
        program: Future[Any] = Future()
        if saved and (loaded := saved.load()):
            program.set_result(loaded)
            program.results = loaded.out_info  # type: ignore[attr-defined]
            return program
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), arguments)
        context = contextvars.copy_context()
        context.run(kernels.set, Kernels(16 if _WIDE in flags else 8, _ONE_CORE[0] not in flags))
        lowered = context.run(jax.jit(function).lower, *shapes)

        def build() -> Any:
            compiled = _compile(lowered, flags)
            if saved:
                saved.save(compiled)
            return compiled

        pool = self._pool or ThreadPoolExecutor(1)
        program = pool.submit(build)
        if not self._pool:
            pool.shutdown(wait=False)
        program.results = lowered.out_info  # type: ignore[attr-defined]
        return program


def _key(function: Any, arguments: Any, static: dict[str, Any], flags: _Flags) -> Hashable:
    leaves, form = jax.tree.flatten(arguments)
    types = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
    settings = jax.enable_x64.value, jax.default_device.value, flags
    return function.__module__, function.__qualname__, form, types, tuple(static.items()), settings


def _zeros(result: Any) -> np.ndarray:
    return np.broadcast_to(np.zeros((), result.dtype), result.shape)


def _compile(lowered: Any, flags: _Flags) -> Any:
    """A later XLA may not know an option. The others still hold."""
    options = {name: value for name, value in flags if name not in _unknown_options}
    try:
        return lowered.compile(options)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if not (refused := {name for name in options if name in str(error)}):
            raise
    _unknown_options.update(refused)
    return _compile(lowered, flags)
