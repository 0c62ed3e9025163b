"""`solve_lp`, once compiled, beside HiGHS on the same LP and at the same tolerance."""

from typing import Any

import numpy as np

import jaxja
from experiments import datasets, harness, highs
from experiments.harness import Row, Run, timed


def _case(problem: jaxja.Problem, repeats: int, config: dict[str, Any]) -> Row:
    tol, (flow, distance) = config["tol"], problem.quadratic
    compiling = timed(jaxja.solve_lp, problem, tol, max_sweeps=1)[1]
    ours, theirs = [], []
    for _ in range(repeats):
        result, seconds = timed(jaxja.solve_lp, problem, tol)
        ours.append(seconds)
        runs = [highs.relaxation(flow, distance, config["method"], tol, config["time_limit"])]
        # With presolve it only matters whether HiGHS is faster.
        limit = runs[0]["seconds"]
        runs.append(highs.relaxation(flow, distance, config["method"], tol, limit, "on"))
        theirs.append(min(run["seconds"] for run in runs))
    return {
        "bound": result.lower_bound,
        "highs_value": runs[0]["value"],
        "highs_solved": any(run["solved"] for run in runs),
        "compile": compiling,
        "jaxja": np.median(ours),
        "highs": np.median(theirs),
        "ratio": np.median(theirs) / np.median(ours),
    }


def measure(run: Run) -> None:
    for name, repeats in run.config["cases"].items():
        problem = datasets.qaplib(run.data, name)
        run.row({"name": name, "repeats": repeats}, _case, problem, repeats, run.config)


def draw(run: Run, axes: Any) -> None:
    harness.bars(
        axes,
        run.column("name"),
        {key: run.column(key) for key in ("jaxja", "highs")},
        "seconds",
        log=True,
    )


if __name__ == "__main__":
    harness.main("lp_speed", measure, draw)
