"""``jaxja demo``."""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from jaxja.cli import common, records, shapes
from jaxja.problem.dense.constructors import koopmans_beckmann
from jaxja.problem.model import Problem
from jaxja.runtime.workers import ticking
from jaxja.solvers.policy import Policy
from jaxja.status import Status

_SECONDS_A_SIGN = 7


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="the folder for the shapes and their report (default: a new temporary one)",
    )


def _layout(n: int) -> Problem:
    """Rooms at random places, and departments whose traffic roughly fits one hidden layout."""
    rng = np.random.default_rng(0)
    rooms, order = rng.integers(0, 30, (n, 2)), rng.permutation(n)
    distance = np.abs(rooms[:, None] - rooms[None]).sum(2)
    flow = np.maximum(25 - distance, 0)[np.ix_(order, order)] + rng.integers(0, 3, (n, n))
    return koopmans_beckmann(flow, distance)


def _sign_of_life(seconds: float) -> None:
    from tqdm import tqdm

    wipe = "\r\033[K" * sys.stderr.isatty()
    tqdm.write(f"{wipe}  still working after {seconds:.0f} s", sys.stderr)


def execute(args: argparse.Namespace) -> int:
    with ticking(_sign_of_life, _SECONDS_A_SIGN):
        return _run(args)


def _run(args: argparse.Namespace) -> int:
    print(
        "Placing 20 departments in 20 rooms. The first run compiles for a few seconds.\n",
        flush=True,
    )
    result, _, record = records.timed_solve(
        "layout", _layout(20), Policy(cache=args.cache, float64=True)
    )
    records.print_record(record)
    if int(result.status) == Status.INTERRUPTED:
        return common.INTERRUPTED
    try:
        from jaxja.shapes.examples import write_collection
    except ModuleNotFoundError as error:
        print(f"\nThe second half is left out, since {error}.")
        return 0
    print("\nMatching generated teeth of three kinds, each in a random pose.\n", flush=True)
    out = args.out or Path(tempfile.mkdtemp(prefix="jaxja-demo-"))
    meshes, labels = write_collection(out)
    return shapes.run_collection(
        meshes, out / "results", False, labels=labels, points=24, refine=200, cache=args.cache
    )
