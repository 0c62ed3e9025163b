"""``jaxja landmarks``."""

import argparse
import math
from pathlib import Path
from typing import Any

from jaxja.cli import common
from jaxja.cli.shapes import add_settings, print_doubtful, settings_of


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("targets", nargs="+", metavar="TARGET", type=Path, help="a mesh, or a folder of them")
    add(
        "--template",
        nargs=2,
        action="append",
        required=True,
        metavar=("MESH", "MARKS"),
        type=Path,
        help="a mesh and its landmarks; give several for a consensus and its spread",
    )
    add("--out", type=Path, required=True, metavar="DIR", help="run again to go on from there")
    add("--scheduler", metavar="ADDRESS", help="a Dask scheduler, such as tcp://HOST:8786")
    add_settings(parser)


def _known(values: Any) -> Any:
    return [None if math.isnan(value) else value for value in values.tolist()]


def execute(args: argparse.Namespace) -> int:
    from jaxja.shapes.landmarks.study import run_study
    from jaxja.shapes.report.doubts import verdict_of
    from jaxja.shapes.settings import overridden

    settings = overridden(None, settings_of(args))
    common.check_writable(args.out)
    study = run_study(
        args.targets, args.template, args.out, settings, args.scheduler, True, args.cache
    )
    for name, found in study.found.items():
        spread, size = _known(found.spread), found.centroid_size
        if args.json:
            record = {"name": name, "points": list(map(_known, found.points))}
            verdict = verdict_of([study.doubtful[name]] if name in study.doubtful else [])
            common.print_json(
                record | {"spread": spread, "centroid_size": size, "verdict": verdict}
            )
            continue
        words = f"{spread.count(None)} missing" if None in spread else f"centroid size {size:.5g}"
        if widest := max(value or 0 for value in spread):
            words += f", largest spread {widest:.3g} at {found.names[spread.index(widest)]}"
        print(f"{name}: {len(spread)} landmarks, {words}")
    if not args.json:
        print_doubtful(study.doubtful)
        print(f"Open {args.out / 'report.html'}")
    return common.BAD_INPUT if study.skipped else 0
