"""The ``jaxja`` command."""

import argparse
import io
import logging
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import jax

import jaxja
from jaxja.cli import common, demo, devices, graphs, gromov, landmarks, shapes, solve
from jaxja.runtime.placement import on_cpu
from jaxja.runtime.workers import cores

_COMMANDS = {
    "demo": ("match generated bones and teeth", demo.configure, demo.execute),
    "solve": ("solve quadratic assignment problems", solve.configure, solve.execute),
    "graphs": ("match graphs, or measure edit distances", graphs.configure, graphs.execute),
    "gromov": ("find the nearest of many metric spaces", gromov.configure, gromov.execute),
    "match": ("match two shapes", shapes.configure_match, shapes.match),
    "collection": (
        "match all pairs of a folder of shapes",
        shapes.configure_collection,
        shapes.collection,
    ),
    "landmarks": ("place landmarks from templates", landmarks.configure, landmarks.execute),
    "devices": ("check and time each device", devices.configure, devices.execute),
    "classify": ("classify by nearest neighbour", shapes.configure_classify, shapes.classify),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(common.BAD_INPUT, f"{self.prog}: {message} (see {self.prog} --help)\n")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="jaxja", description="Quadratic assignment and shape matching, with a certified bound."
    )
    top.add_argument("--version", action="version", version=f"jaxja {jaxja.__version__}")
    commands = top.add_subparsers(required=True, metavar="COMMAND")
    for name, (summary, configure, execute) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary.capitalize() + ".")
        configure(command)
        command.set_defaults(execute=execute)
    return top


def main(arguments: Sequence[str] | None = None, cache: Path | None = None) -> int:
    """Run a command, and return its exit status. ``cache`` is a folder for compiled programs."""
    args = parser().parse_args(arguments)
    args.cache = cache
    handler, log = logging.StreamHandler(), logging.getLogger("jaxja")
    handler.setFormatter(logging.Formatter("jaxja: %(message)s"))
    log.addHandler(handler)
    try:
        return int(args.execute(args))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, ModuleNotFoundError) as error:
        return common.complain(error)
    except KeyboardInterrupt:
        common.note("interrupted; what was finished is kept")
        return common.INTERRUPTED
    finally:
        log.removeHandler(handler)


def _cache_folder() -> Path | None:
    """Where compiled programs go. On a CPU they replace JAX's own cache, which cannot heal."""
    named, wanted = (
        jax.config.values[f"jax_{key}"]
        for key in ("compilation_cache_dir", "enable_compilation_cache")
    )
    if not wanted or "://" in (named or ""):
        return None
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    try:
        usual = (base if base.is_absolute() else Path.home() / ".cache") / "jaxja"
    except RuntimeError:  # There may be no home.
        usual = None
    folder = Path(named) if named and named.strip() else usual
    if on_cpu():
        jax.config.update("jax_enable_compilation_cache", False)
    elif folder is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return folder


def run() -> NoReturn:
    """The entry point, which owns its process and so may set JAX's cache and threads."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # XLA counts the cores of the machine, and not the share that a container has of them.
    os.environ.setdefault("PJRT_NPROC", os.environ.get("NPROC", str(cores())))
    # Help and usage errors need no device, which can take seconds to start.
    parser().parse_args()
    status = main(cache=_cache_folder())
    if status == common.INTERRUPTED:
        # Worker threads may be in the middle of a long computation.
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)
