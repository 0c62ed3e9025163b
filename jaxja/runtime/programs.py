"""Compile the steps of a solver as separate programs, and keep the recent ones.

Compiling is most of a first call. Separate programs are each traced once however often they are
used, compile while the next is traced, and need not all be optimised.
"""

import collections
import dataclasses
import functools
import os
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxja.runtime.control import Runner
from jaxja.runtime.placement import Kernels, has_wide_vectors, on_cpu
from jaxja.runtime.saved_programs import entry

T = TypeVar("T")

# A program holds a few megabytes and about a hundred memory mappings. One size takes eight.
_KEPT = 90
# Up to this size, setups are short even without the optimiser, which is 4/5 of
# compiling. The other steps run as fast at its first level as at its highest.
_SMALL = 64
# Up to this size, handing half of a kernel to another thread takes longer than running it.
TINY = 40

_Flags = tuple[tuple[str, Any], ...]
_LEVEL = "xla_backend_optimization_level"
_ONE_MODULE = "xla_cpu_parallel_codegen_split_count", 1
_PLAIN_KERNELS = "xla_cpu_use_fusion_emitters", False
_UNOPTIMISED = (_LEVEL, 0), _PLAIN_KERNELS, _ONE_MODULE
_LIGHTLY_OPTIMISED = (_LEVEL, 1), _ONE_MODULE
_ONE_CORE = "xla_disable_hlo_passes", "cpu-parallel-task-assigner"
_WIDE = "xla_cpu_prefer_vector_width", 512


class _Program(NamedTuple):
    compiled: Future[Any]
    results: Any


_recent: collections.OrderedDict[Hashable, _Program] = collections.OrderedDict()
_lock = threading.Lock()
_compilers = ThreadPoolExecutor(max(os.cpu_count() or 1, 3))
_unknown_options: set[str] = set()


@dataclasses.dataclass(frozen=True)
class Programs(Runner):
    """Runs each step as a program of its own, with the control flow on the host.

    Attributes:
        folder: where to keep programs between processes, if anywhere.
        size: that of the problem, which decides how hard the compiler works.
        one_core: kernels are not split among threads, for when all cores have work.
        stop: if this holds during a wait for the compiler, TimeoutError is raised.
        compile_only: steps only start to compile, and give zeros.
    """

    folder: Any = None
    size: float = np.inf
    one_core: bool = False
    stop: Callable[[], Any] | None = None
    compile_only: bool = False

    def __post_init__(self) -> None:
        if self.folder is not None and not os.fspath(self.folder):
            raise ValueError("cache must name a folder, or be None")

    def but(self, **changes: Any) -> "Programs":
        return dataclasses.replace(self, **changes)

    def for_size(self, n: int) -> "Programs":
        return self.but(size=n, one_core=n <= TINY)

    @property
    def kernels(self) -> Kernels:
        flags = self._flags(())
        return Kernels(lanes=16 if _WIDE in flags else 8, split=_ONE_CORE not in flags)

    def __call__(self, function: Callable[..., T], *arguments: Any, **static: Any) -> T:
        return self._run(_Call(function, arguments, static), _LIGHTLY_OPTIMISED)

    def brief(self, function: Callable[..., T], *arguments: Any, **static: Any) -> T:
        return self._run(_Call(function, arguments, static), (*_LIGHTLY_OPTIMISED, _PLAIN_KERNELS))

    def setup(self, function: Callable[..., T], *arguments: Any, **static: Any) -> T:
        return self._run(_Call(function, arguments, static), _UNOPTIMISED)

    def when(self, need: Array, update: Callable[..., T], state: T, *fixed: Any) -> T:
        return update(self, state, *fixed) if self.compile_only or int(need) > 0 else state

    def loop(self, condition: Callable[[T], Any], update: Callable[[T], T], state: T) -> T:
        while not self.compile_only and condition(state):
            state = update(state)
        return update(state) if self.compile_only else state

    def has_setup(self, function: Any, *arguments: Any, **static: Any) -> bool:
        """Whether it has been compiled, or is being so."""
        return (_Call(function, arguments, static).key, self._flags(_UNOPTIMISED)) in _recent

    def _flags(self, effort: _Flags) -> _Flags:
        """Options for XLA's CPU compiler. Those in the user's XLA_FLAGS are left as they are."""
        if not on_cpu():
            return ()
        flags = effort * (self.size <= _SMALL) + (_WIDE,) * has_wide_vectors()
        given = os.environ.get("XLA_FLAGS", "")
        return tuple(flag for flag in flags + (_ONE_CORE,) * self.one_core if flag[0] not in given)

    def _program(self, call: "_Call", effort: _Flags) -> _Program:
        key = call.key, self._flags(effort)
        with _lock:
            program = _recent[key] = _recent.get(key) or self._start(call, key[1])
            _recent.move_to_end(key)
            while len(_recent) > _KEPT:
                _recent.popitem(last=False)
        return program

    def _run(self, call: "_Call", effort: _Flags) -> Any:
        program = self._program(call, effort)
        if self.compile_only:
            return jax.tree.map(_zeros, program.results)
        while self.stop and not wait([program.compiled], 0.05).done:
            if self.stop():
                raise TimeoutError
        if program.compiled.exception():
            _recent.pop((call.key, self._flags(effort)), None)
        return program.compiled.result()(*call.arguments)

    def _start(self, call: "_Call", flags: _Flags) -> _Program:
        """Trace here, where JAX's settings hold, and compile in another thread."""
        saved = self.folder and entry(self.folder, (call.key, flags))
        if saved and (loaded := saved.load()):
            (ready := Future[Any]()).set_result(loaded)
            return _Program(ready, loaded.out_info)
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), call.arguments)
        with jax.disable_jit(False):
            lowered = jax.jit(call.function).lower(*shapes)

        def build() -> Any:
            compiled = _compile(lowered, flags)
            if saved:
                saved.save(compiled)
            return compiled

        return _Program(_compilers.submit(build), lowered.out_info)


class _Call:
    """``key`` has all that the program of a call depends on, apart from the compiler's options."""

    def __init__(self, function: Any, arguments: Any, static: dict[str, Any]) -> None:
        self.function, self.arguments = functools.partial(function, **static), arguments
        leaves, form = jax.tree.flatten(arguments)
        types = tuple([(leaf.shape, leaf.dtype) for leaf in leaves])
        name, settings = (function.__module__, function.__qualname__), tuple(static.items())
        self.key = name, form, types, settings, jax.enable_x64.value, jax.default_device.value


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
