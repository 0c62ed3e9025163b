"""The peak memory of a whole ``jaxja solve`` process, against n."""

import tempfile
from typing import Any

import numpy as np

from experiments import datasets, harness
from experiments.harness import Row, Run
from jaxja.cli.main import main


def solve_for(n: int, seconds: float) -> Row:
    """Memory does not grow with the sweeps, so a short run shows the peak."""
    flow, distance = datasets.random_problem(n, 0).quadratic
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/random.npz", flow=flow, distance=distance)
        return {"exit": main(["solve", f"{folder}/random.npz", "--time-limit", str(seconds)])}


def measure(run: Run) -> None:
    for n in run.config["sizes"]:
        run.row({"n": n}, harness.isolated, solve_for, n, run.config["seconds"])


def draw(run: Run, axes: Any) -> None:
    harness.bars(
        axes,
        [f"n = {n}" for n in run.column("n")],
        {"jaxja solve": run.column("peak_mb")},
        "peak MB",
    )


if __name__ == "__main__":
    harness.main("memory", measure, draw)
