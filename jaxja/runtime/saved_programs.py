"""Compiled programs in a folder, one to a file.

JAX's own cache is keyed by the lowered program, so every process would still trace for seconds.
These are kept under a key that needs no tracing. A folder that cannot be used only costs time.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import zlib
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from jaxja.runtime.writing import PathLike, atomic

MAX_BYTES = 2**28
"""Past this, the programs that were used longest ago are deleted."""


class Entry(NamedTuple):
    path: Path

    def load(self) -> Any:
        """The program, or None. Whatever is wrong with a file, a new one mends it."""
        from jax.experimental.serialize_executable import deserialize_and_load

        try:
            code, inputs, outputs = pickle.loads(zlib.decompress(self.path.read_bytes()))
            if b"lapack" in code:
                _link_lapack()
            program = deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.local_devices()[:1]
            )
        except Exception:
            return None
        with contextlib.suppress(OSError):
            os.utime(self.path)
        return program

    def save(self, program: Any) -> None:
        from jax.experimental.serialize_executable import serialize

        with contextlib.suppress(OSError, ValueError, RuntimeError, pickle.PicklingError):
            data = zlib.compress(pickle.dumps(serialize(program)), 1)
            self.path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            with atomic(self.path) as file:
                file.write(data)
            _prune(self.path.parent)


def entry(folder: PathLike, key: Hashable) -> Entry | None:
    """Where a program goes, or None if it cannot be saved."""
    config, text = jax.config.values, repr(key)
    # A program out of JAX's own cache would be saved without its machine code.
    cached = config["jax_enable_compilation_cache"] and config["jax_compilation_cache_dir"]
    # Saving is tested on one CPU device alone, and a user's function has no lasting name.
    lone_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    if cached or not lone_cpu or "of_difference" in text or "of_both" in text:
        return None
    name = hashlib.sha256((_environment() + text).encode()).hexdigest()
    return Entry(Path(folder).expanduser() / f"{name}.program")


@functools.cache
def _link_lapack() -> None:
    """JAX looks LAPACK's routines up when it lowers a call to one, which loading a program skips.

    The program would then jump to a null pointer.
    """
    jax.jit(jax.lax.linalg.eigh).lower(jax.ShapeDtypeStruct((2, 2), np.float32))


def _prune(folder: Path) -> None:
    """Delete the oldest programs until the rest fit."""
    room, files = MAX_BYTES, [(path.stat(), path) for path in folder.glob("*.program")]
    for facts, path in sorted(files, key=lambda file: -file[0].st_mtime):
        if (room := room - facts.st_size) < 0:
            path.unlink(missing_ok=True)


@functools.cache
def _environment() -> str:
    """Everything besides its arguments that a program depends on. That is its format version."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    code = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    versions = jax.__version__, jaxlib.__version__, np.__version__, sys.version
    machine = platform.node(), platform.machine(), np.show_config("dicts").get("SIMD Extensions")
    flags = sorted(item for item in os.environ.items() if item[0].startswith(("JAX_", "XLA_")))
    return repr((code, versions, machine, flags))
