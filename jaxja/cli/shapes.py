"""``jaxja match``, ``jaxja collection`` and ``jaxja classify``.

`jaxja.shapes` is imported only when one of them runs, because it is optional and slow to load.
"""

import argparse
import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxja.cli import common
from jaxja.cli.common import bounded
from jaxja.cli.progress import Trace


def add_settings(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--points",
        type=bounded(int, 4),
        metavar="N",
        help="points that the relaxation matches (default 50)",
    )
    add(
        "--refine",
        type=bounded(int, 4),
        metavar="N",
        help="points that the match is extended to (default 400)",
    )
    add(
        "--metric",
        choices=("euclidean", "geodesic"),
        default="euclidean",
        help="geodesic is for shapes that bend",
    )
    add(
        "--energy",
        choices=("stretched", "shape", "intrinsic", "distances"),
        help="what the certified match minimises (default stretched; intrinsic if geodesic)",
    )
    add(
        "--partial",
        action=argparse.BooleanOptionalAction,
        help="one shape may be a fragment of the other (default: only one that clearly is)",
    )
    add(
        "--outer-surface",
        dest="outer",
        action=argparse.BooleanOptionalAction,
        help="keep what is seen from outside (default: where the others have no inner surface)",
    )
    add("--no-scale", dest="scale", action="store_false", help="keep the files' own units")
    add("--no-reflections", dest="reflections", action="store_false", help="never mirror a shape")
    add(
        "--no-pose-check",
        dest="check_pose",
        action="store_false",
        help="keep the certified pose even if another fits the surfaces better",
    )
    method = parser.add_mutually_exclusive_group().add_argument
    method(
        "--quick",
        dest="method",
        action="store_const",
        const="quick",
        help="skip the relaxation: faster, with no bound",
    )
    method(
        "--exact",
        dest="method",
        action="store_const",
        const="exact",
        help="close the gap by branch and bound",
    )
    add(
        "--gap",
        type=bounded(float, 0),
        metavar="G",
        help="stop at this gap (default 0.01, or 0 with --exact)",
    )
    add(
        "--time-limit",
        type=bounded(float, 0),
        metavar="S",
        help="seconds for each pair, with --exact",
    )
    add("--seed", type=int, metavar="N", help="seed of the search (default 0)")
    common.add_json(parser)


def _add_ascii(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--ascii-ply", action="store_true", help="write meshes as text, for geomorph"
    )


def settings_of(args: argparse.Namespace) -> dict[str, Any]:
    from jaxja.shapes import Settings

    names = (field.name for field in dataclasses.fields(Settings))
    return {name: getattr(args, name) for name in (*names, "cache")}


def configure_match(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "a", metavar="A", type=Path, help="a mesh, a point cloud or a segmented volume"
    )
    parser.add_argument("b", metavar="B", type=Path, help="the shape to lay on A")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="write the correspondence, the aligned mesh, a picture and a 3D view",
    )
    parser.add_argument("--dense", action="store_true", help="also map every vertex of A to B")
    add_settings(parser)
    _add_ascii(parser)


def match(args: argparse.Namespace) -> int:
    from jaxja import shapes

    if args.out is not None:
        common.check_writable(args.out)
    with Trace("match") as trace:
        result = shapes.match(
            args.a,
            args.b,
            out=args.out,
            progress=trace,
            dense=args.dense,
            ascii_ply=args.ascii_ply,
            **settings_of(args),
        )
    if args.json:
        fields = vars(result).items()
        common.print_json({k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in fields})
    else:
        rows: dict[str, object] = {
            "verdict": result.verdict,
            "distance": f"{result.distance:.6f}",
            "procrustes": f"{result.procrustes:.6f}",
            "reflection": "yes"
            if result.reflection
            else "no"
            + ": a shape is symmetric, so left cannot be told from right" * result.symmetric,
            **(
                {"overlap": f"{result.overlap:.0%} of the whole"}
                if args.partial or result.overlap < 1
                else {}
            ),
            "energy": result.energy,
            "cost": f"{result.cost:.6g}",
            "lower bound": "none" if result.lower_bound is None else f"{result.lower_bound:.6g}",
            "gap": "none" if result.gap is None else f"{100 * result.gap:.3g}%",
            "margin": "none" if result.margin is None else f"{100 * result.margin:.3g}%",
            "pose": f"overruled: the pose used costs {result.returned_cost:.6g}, "
            f"a gap of {100 * (result.returned_gap or 0):.3g}%"
            if result.overruled
            else "as matched",
            "pairs": f"{len(result.pairs)}, "
            + (f"written to {args.out}" if args.out else "listed by --json or --out"),
        }
        if result.vertex_map is not None:
            rows["vertex map"] = f"{(result.vertex_map >= 0).sum()} vertices, likewise"
        common.print_table(f"{args.b.name} on {args.a.name}", rows)
    return common.INTERRUPTED if result.status == "interrupted" else 0


def configure_collection(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", metavar="DIR", type=Path, help="a folder of meshes")
    add("--out", type=Path, required=True, help="the folder for results; run again to go on")
    add("--labels", type=Path, metavar="CSV", help="a table of labels to classify by")
    add("--reference", metavar="NAME", help="the mesh whose points go onto all the others")
    add("--neighbours", type=bounded(int, 0), metavar="K", help="match each to about K, not to all")
    add(
        "--exclude", nargs="+", action="extend", default=[], metavar="NAME", help="leave meshes out"
    )
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://HOST:8786")
    add_settings(parser)
    _add_ascii(parser)


def collection(args: argparse.Namespace) -> int:
    return run_collection(
        args.folder,
        args.out,
        args.json,
        labels=args.labels,
        scheduler=args.scheduler,
        reference=args.reference,
        neighbours=args.neighbours,
        exclude=args.exclude,
        ascii_ply=args.ascii_ply,
        **settings_of(args),
    )


def run_collection(folder: Path, out: Path, as_json: bool, **options: Any) -> int:
    from jaxja import shapes

    result = shapes.match_collection(folder, out, progress=True, **options)
    count = len(result.names)
    record = {"meshes": count, "pairs": result.measured, "computed": result.computed}
    if as_json:
        common.print_json(
            record
            | {
                "energy": result.energy,
                "symmetric": result.symmetric,
                "reference": result.reference,
                "doubtful": result.doubtful,
                "skipped": sorted(result.skipped),
                "scores": list(map(vars, result.scores)),
            }
        )
    else:
        skipped = f"; skipped {', '.join(sorted(result.skipped))}" if result.skipped else ""
        print("{meshes} meshes, {pairs} pairs ({computed} new)".format(**record) + skipped)
        symmetric = (
            f"; {len(result.symmetric)} symmetric, and left unmirrored" if result.symmetric else ""
        )
        print(f"energy: {result.energy}{symmetric}; reference: {result.reference}")
        _print_scores(result.scores)
        print_doubtful(result.doubtful)
        print(f"Open {out / 'report.html'}")
    return common.BAD_INPUT if result.skipped else 0


def configure_classify(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "distances", metavar="DISTANCES", type=Path, help="a square CSV, such as distances.csv"
    )
    parser.add_argument(
        "labels", metavar="LABELS", type=Path, help="a CSV of file names and labels"
    )
    common.add_json(parser)


def classify(args: argparse.Namespace) -> int:
    from jaxja import shapes

    scores = shapes.classify(args.distances, args.labels)
    if args.json:
        for score in scores:
            common.print_json(vars(score))
    else:
        _print_scores(scores)
    return 0


def _print_scores(scores: list[Any]) -> None:
    for score in scores:
        share = f" ({score.correct / score.total:.1%})" if score.total else ""
        relatives = f"{score.with_relative} had a relative to find"
        print(f"{score.level}: {score.correct}/{score.total} correct{share}; {relatives}")


def print_doubtful(doubtful: Mapping[str, str]) -> None:
    if doubtful:
        print(f"{len(doubtful)} to check, as specimens.csv and the report also say:")
        common.listed([f"{name}: {reasons}" for name, reasons in doubtful.items()])
