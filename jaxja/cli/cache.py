"""The command line's caches of compiled programs.

JAX's own cache is keyed by the lowered program, so every run would still trace and lower for
seconds. The programs of `solve` are therefore kept under a key that needs no tracing.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

import jaxja
from jaxja.formats.files import atomic
from jaxja.solvers import stepping


def enable() -> None:
    """Keep compiled programs between runs. A cache that cannot be used only costs time."""
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    with contextlib.suppress(OSError, RuntimeError):
        if (folder := jax.config.values["jax_compilation_cache_dir"]) is None:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxja"
            folder.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
        if jax.config.values["jax_enable_compilation_cache"] and "://" not in str(folder):
            stepping.runner.set(_Programs(Path(folder)).run)


class _Programs:
    """Compiled programs in a folder, one to a file."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._loaded: dict[str, Callable[..., Any]] = {}

    def run(self, function: Any, *arguments: Any, **static: Any) -> Any:
        """Call a jitted function, through a saved program if there is one."""
        if jax.default_backend() != "cpu":  # Only there has saving been tested.
            return function(*arguments, **static)
        leaves, form = jax.tree.flatten(arguments)
        types = [jax.typeof(leaf) for leaf in leaves]
        key = repr((function.__name__, form, types, static, jax.enable_x64.value))
        if key not in self._loaded:
            name = hashlib.sha256((_environment() + key).encode()).hexdigest()
            path = self._folder / f"{name}.program"
            self._loaded[key] = _load(path) or _build(path, function.lower(*arguments, **static))
        return self._loaded[key](*arguments)


@functools.cache
def _environment() -> str:
    """Everything besides its arguments that a program depends on. That is its format version."""
    sources = sorted(Path(jaxja.__file__).parent.rglob("*.py"))
    code = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    versions = jaxja.__version__, jax.__version__, jaxlib.__version__, np.__version__, sys.version
    machine = platform.node(), platform.machine(), np.show_config("dicts").get("SIMD Extensions")
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    return repr((code, versions, machine, flags))


def _load(path: Path) -> Callable[..., Any] | None:
    """A file can be unusable in many ways, and compiling again mends them all."""
    try:
        code, inputs, outputs = pickle.loads(zlib.decompress(path.read_bytes()))
        return serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.devices()[:1]
        )
    except Exception:
        return None


@contextlib.contextmanager
def _without_jax_cache() -> Iterator[None]:
    def use(enabled: bool) -> None:
        jax.config.update("jax_enable_compilation_cache", enabled)
        compilation_cache.reset_cache()

    use(False)
    try:
        yield
    finally:
        use(True)


def _build(path: Path, lowered: Any) -> Callable[..., Any]:
    """Compile afresh, since a program from JAX's cache would be saved without its machine code."""
    with _without_jax_cache():
        program = lowered.compile()
    with contextlib.suppress(OSError, ValueError, RuntimeError):
        data = zlib.compress(pickle.dumps(serialize_executable.serialize(program)), 1)
        with atomic(path) as file:
            file.write(data)
    return program
