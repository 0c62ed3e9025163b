"""Whole ``jaxja collection`` processes on a sample of the teeth, beside an earlier commit.

Each version first matches two teeth, which fills its cache of programs. The sample's time includes
preparing its meshes and writing the report, which count for less in a larger collection.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from experiments import datasets, harness
from experiments.harness import Row, Run, timed
from jaxja.formats.meshes import write_ply


def _case(run: Run, folders: dict[str, Path]) -> Row:
    files, count = sorted((run.data / "teeth" / "meshes").iterdir()), run.config["teeth"]
    picked, row = np.random.default_rng(0).permutation(len(files))[:count], {}
    with tempfile.TemporaryDirectory() as scratch:
        for part, numbers in (("two", picked[:2]), ("sample", picked)):
            Path(scratch, part).mkdir()
            for at in numbers:
                write_ply(Path(scratch, part, f"{at}.ply"), datasets.posed(files[at], at)[0])

        def collect(name: str, part: str, out: str) -> float:
            command = [
                sys.executable,
                "-m",
                "jaxja",
                "collection",
                Path(scratch, part),
                "--out",
                Path(scratch, name, out),
            ]
            settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(scratch, name, "cache"))}
            options = {"cwd": folders[name], "env": settings, "capture_output": True, "check": True}
            return timed(subprocess.run, command + run.config["flags"], **options)[1]

        for name in folders:
            row[f"{name}, first two"] = collect(name, "two", "two")
        for name in folders:
            row[name] = collect(name, "sample", "all")
            row[f"{name}, again"] = collect(name, "sample", "all")
    matching = [row[name] - row[f"{name}, again"] for name in ("before", "now")]
    return row | {
        "ratio": row["before"] / row["now"],
        "ratio_less_report": matching[0] / matching[1],
    }


def measure(run: Run) -> None:
    folders = {"now": harness.ROOT, "before": harness.checkout(run.config["commit"], run.out)}
    run.row({"teeth": run.config["teeth"]}, _case, run, folders)


def draw(run: Run, axes: Any) -> None:
    series = {key: run.column(key) for key in ("before", "now")}
    harness.bars(axes, [f"{run.config['teeth']} teeth"], series, "seconds")


if __name__ == "__main__":
    harness.main("collection_speed", measure, draw)
