"""``jaxja solve``."""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxja.cli import common
from jaxja.cli.common import bounded
from jaxja.cli.records import print_record, timed_solve
from jaxja.formats.problems import qaplib
from jaxja.formats.problems.convergence import write_convergence
from jaxja.formats.problems.problem_files import read_problem, read_problems
from jaxja.formats.text.files import naming, unpacked_name
from jaxja.formats.text.numbers import plain
from jaxja.presolve.verdict import Solution
from jaxja.problem.model import Problem, square_size
from jaxja.problem.precision import high_precision
from jaxja.relaxation import choice
from jaxja.relaxation.dnn import steps as dnn
from jaxja.solvers.certainty.margins import margins
from jaxja.solvers.policy import Policy
from jaxja.status import Status

_WIDE_GAP = 0.02


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("files", nargs="*", metavar="FILE", type=Path, help="QAPLIB .dat, .npz or .dd files")
    add("--flow", type=Path, metavar="FILE", help="a CSV or .npy matrix, to go with --distance")
    add("--distance", type=Path, metavar="FILE", help="a CSV or .npy matrix, to go with --flow")
    add("--unequal", action="store_true", help="accept two matrices of different sizes")
    add(
        "--tol",
        type=bounded(float, 0, strict=True),
        default=1e-3,
        metavar="T",
        help="relative accuracy of the relaxation (default 1e-3)",
    )
    add(
        "--relaxation",
        choices=choice.NAMES,
        default="auto",
        help="what gives the bound; with --exact or --time-limit, auto may go on to dnn",
    )
    add("--time-limit", type=bounded(float, 0), metavar="S", help="seconds for each problem")
    add("--exact", action="store_true", help="close the gap by branch and bound")
    add("--node-limit", type=bounded(int, 1), metavar="N", help="the most nodes for --exact")
    add(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="save --exact as it goes, and resume it from there",
    )
    add(
        "--gap",
        type=bounded(float, 0),
        default=0.0,
        metavar="G",
        help="stop at this gap, such as 0.01",
    )
    add("--margins", action="store_true", help="list the points whose places are the least sure")
    add("--scheduler", metavar="ADDRESS", help="run --exact on a Dask cluster")
    add("--seed", type=int, default=0, metavar="N", help="seed of the search (default 0)")
    add("--start", type=Path, metavar="SLN", help="an .sln file to start the search from")
    add(
        "--sln",
        type=Path,
        metavar="PATH",
        help="write the solution to an .sln file, or into a folder",
    )
    add(
        "--plot",
        type=Path,
        metavar="PATH",
        help="draw cost and bound to a .png, .svg or .pdf file, or into a folder",
    )
    common.add_json(parser)


def execute(args: argparse.Namespace) -> int:
    sources, status = _sources(args), 0
    for name in ("node_limit", "checkpoint", "scheduler"):
        if getattr(args, name) is not None and not args.exact:
            raise ValueError(f"--{name.replace('_', '-')} needs --exact")
    if args.checkpoint is not None:
        if len(sources) > 1:
            raise ValueError("--checkpoint holds the proof of one problem, and there are several")
        common.check_writable(args.checkpoint.parent)
    written: set[Path] = set()
    for path, distance in sources:
        try:
            problems = (
                {
                    unpacked_name(path).stem: read_problem(
                        path, distance=distance, unequal=args.unequal
                    )
                }
                if distance
                else read_problems(path, unequal=args.unequal)
            )
            many = len(sources) > 1 or len(problems) > 1
            if many and args.checkpoint is not None:
                raise ValueError(
                    f"{path}: --checkpoint holds one proof, and this has several problems"
                )
            for name, problem in problems.items():
                sln = _target(args.sln, name, (".sln",), many, written)
                plot = _target(args.plot, name, common.PICTURES, many, written)
                with naming(path):
                    result = _solve_one(name, problem, args, sln, plot)
                if int(result.status) == Status.INTERRUPTED:
                    return common.INTERRUPTED
        except BrokenPipeError:
            raise
        except (ValueError, OSError) as error:
            status = common.complain(error)
    return status


def _sources(args: argparse.Namespace) -> list[tuple[Path, Path | None]]:
    """Each problem file, or pair of matrix files. Just two such files are flow and distance."""
    if (args.flow is None) != (args.distance is None):
        raise ValueError("--flow and --distance go together")
    matrices = [
        path
        for path in args.files
        if unpacked_name(path).suffix.lower() in (".csv", ".tsv", ".npy")
    ]
    sources: list[tuple[Path, Path | None]] = [
        (path, None) for path in args.files if path not in matrices or len(matrices) != 2
    ]
    if len(matrices) == 2:
        sources.append((matrices[0], matrices[1]))
    if args.flow is not None:
        sources.append((args.flow, args.distance))
    if not sources:
        raise ValueError("give a problem file, or --flow and --distance")
    return sources


def _target(
    path: Path | None, name: str, suffixes: tuple[str, ...], many: bool, written: set[Path]
) -> Path | None:
    """Where one problem's output goes. Problems of the same name do not overwrite each other."""
    if path is None:
        return None
    if path.suffix.lower() in suffixes and not path.is_dir():
        if many:
            raise ValueError(f"{path}: there are several problems, so give a folder")
        common.check_writable(path.parent)
        return path
    common.check_writable(path)
    stem = name.replace(":", "-")
    names = (
        path / f"{stem}{f'-{copy}' if copy > 1 else ''}{suffixes[0]}"
        for copy in range(1, len(written) + 2)
    )
    target = next(candidate for candidate in names if candidate not in written)
    written.add(target)
    return target


def _solve_one(
    name: str, problem: Problem, args: argparse.Namespace, sln: Path | None, plot: Path | None
) -> Solution:
    guess = None if args.start is None else qaplib.read_sln(args.start, problem)
    policy = Policy.of(
        vars(args), target_gap=args.gap, warm_start=guess, branch=args.exact, float64=True
    )
    result, trace, record = timed_solve(name, problem, policy)
    asked = args.margins and record["status"] != "interrupted"
    record |= {"margins": _least_sure(problem, result, args.cache)} if asked else {}
    (common.print_json if args.json else print_record)(record)
    plain_run = args.relaxation == "auto" and not policy.automatic and not args.json
    if plain_run and record["status"] != "interrupted" and record["gap"] > max(_WIDE_GAP, args.gap):
        print(f"  {_advice(square_size(problem))}", flush=True)
    if sln is not None:
        qaplib.write_sln(sln, np.asarray(result.permutation), float(result.cost))
    if plot is not None:
        write_convergence(plot, name, trace.points)
    return result


def _least_sure(problem: Problem, result: Solution, cache: Path | None) -> list[dict[str, Any]]:
    """The points that could go elsewhere, with the least sure first."""
    with high_precision():
        wide = jax.tree.map(lambda leaf: np.asarray(leaf, float), problem)
        found = jax.device_get(margins(wide, result.permutation, cache=cache))
    return [
        {
            "point": at,
            "lower": plain(float(found.lower[at])) if np.isfinite(found.lower[at]) else None,
            "upper": plain(float(found.upper[at])),
            "instead": int(found.permutations[at, at]),
        }
        for at in np.lexsort([found.lower, found.upper]).tolist()
        if found.upper[at] < np.inf
    ]


def _advice(n: int) -> str:
    if n <= dnn.MAX_SIZE:
        return "To narrow the gap, add --time-limit 60 for a tighter bound, or --exact for a proof."
    return "To narrow the gap, add --exact --time-limit 600, which searches on and branches."
