"""Cost and bound against the best known costs of QAPLIB, as ``jaxja solve`` gives them."""

from typing import Any

import numpy as np

import jaxja
from experiments import datasets, harness
from experiments.harness import Row, Run, timed
from jaxja.solvers.precision import fastest_sweep_dtype, high_precision


def _case(problem: jaxja.Problem, limit: float) -> Row:
    with high_precision():
        dtype = fastest_sweep_dtype(problem, 1e-3)
        jaxja.solve(problem, sweep_dtype=dtype, time_limit=0)
        result, seconds = timed(jaxja.solve, problem, sweep_dtype=dtype, time_limit=limit)
    status = jaxja.Status(int(result.status)).name
    return {
        "n": problem.n,
        "cost": result.cost,
        "bound": result.lower_bound,
        "status": status,
        "seconds": seconds,
    }


def measure(run: Run) -> None:
    for name, best in datasets.best_known(
        run.data, run.config["also"], run.config["largest"]
    ).items():
        run.row(
            {"name": name, "best": best},
            _case,
            datasets.qaplib(run.data, name),
            run.config["time_limit"],
        )
    excess = np.array(
        [
            r["cost"] / r["best"] - 1
            for r in run.rows
            if r["best"] and r["n"] <= run.config["largest"]
        ]
    )
    print(
        f"mean excess {excess.mean():.3%}; "
        f"best known reached on {(excess <= 0).sum()} of {len(excess)}"
    )
    print("proven optimal:", *run.column("name", status="OPTIMAL"))


def draw(run: Run, axes: Any) -> None:
    rows = sorted((row for row in run.rows if row["best"]), key=lambda row: row["name"])
    series = {
        key: [100 * (row[key] / row["best"] - 1) for row in rows] for key in ("cost", "bound")
    }
    harness.bars(axes, [row["name"] for row in rows], series, "% from the best known cost")


if __name__ == "__main__":
    harness.main("qaplib", measure, draw)
