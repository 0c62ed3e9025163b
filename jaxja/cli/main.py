"""The ``jaxja`` command."""

import argparse
import io
import logging
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import jaxja
from jaxja.cli import cache, common, demo, shapes, solve

_COMMANDS = {
    "demo": ("solve a generated problem and match generated shapes", demo.configure, demo.execute),
    "solve": ("solve quadratic assignment problems", solve.configure, solve.execute),
    "match": ("match two shapes", shapes.configure_match, shapes.match),
    "collection": (
        "match all pairs of a folder of shapes",
        shapes.configure_collection,
        shapes.collection,
    ),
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


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    args = parser().parse_args(arguments)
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


def run() -> NoReturn:
    """The entry point, which owns its process and so may set JAX's cache."""
    cache.enable()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    status = main()
    if status == common.INTERRUPTED:
        # Worker threads may be in the middle of a long computation.
        sys.stdout.flush()
        os._exit(status)
    sys.exit(status)
