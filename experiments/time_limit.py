"""How closely a whole ``jaxja solve --time-limit`` process keeps its limit, with an empty cache."""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from experiments import datasets, harness
from experiments.harness import Row, Run, timed


def _case(n: int, limit: float, flags: list[str]) -> Row:
    flow, distance = datasets.random_problem(n, 0).quadratic
    with tempfile.TemporaryDirectory() as folder:
        path, settings = Path(folder, "problem.npz"), {"JAX_COMPILATION_CACHE_DIR": folder}
        np.savez(path, flow=flow, distance=distance)
        command = [sys.executable, "-m", "jaxja", "solve", path, "--time-limit", str(limit), *flags]
        done, seconds = timed(
            subprocess.run,
            [*command, "--json"],
            env=os.environ | settings,
            capture_output=True,
            check=True,
        )
    found, peak = json.loads(done.stdout), resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    kept = {key: found[key] for key in ("cost", "lower_bound", "relaxation", "sweeps", "status")}
    return kept | {"seconds": seconds, "solver_mb": peak / 1e3}


def measure(run: Run) -> None:
    for case in run.config["cases"]:
        arguments = case["n"], run.config["limit"], case.get("flags", [])
        run.row(
            {"n": case["n"], "flags": " ".join(arguments[2])}, harness.isolated, _case, *arguments
        )


def draw(run: Run, axes: Any) -> None:
    groups = [f"n = {row['n']} {row['flags']}" for row in run.rows]
    harness.bars(axes, groups, {"whole process": run.column("seconds")}, "seconds")
    axes.axhline(run.config["limit"], color="black")


if __name__ == "__main__":
    harness.main("time_limit", measure, draw)
