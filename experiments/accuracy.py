"""How far the certified bound is under the LP optimum, as a share of the tolerance."""

from typing import Any

import jax

import jaxja
from experiments import datasets, harness
from experiments.harness import Row, Run


def _case(problem: jaxja.Problem, optimum: float, dtype: str, tol: float) -> Row:
    with jax.enable_x64(dtype == "float64"):
        result = jaxja.solve_lp(problem, tol)
    status = jaxja.Status(int(result.status)).name
    return {
        "error_over_tol": (1 - float(result.lower_bound) / optimum) / tol,
        "sweeps": result.sweeps,
        "status": status,
    }


def measure(run: Run) -> None:
    for dtype, tol in run.config["tolerances"].items():
        for row in datasets.table(run.data / "qaplib" / "lp_optima.csv"):
            problem = datasets.qaplib(run.data, row["name"])
            run.row(
                {"name": row["name"], "dtype": dtype},
                _case,
                problem,
                float(row["lp_optimum"]),
                dtype,
                tol,
            )


def draw(run: Run, axes: Any) -> None:
    series = {
        f"{dtype}, tol {tol:g}": run.column("error_over_tol", dtype=dtype)
        for dtype, tol in run.config["tolerances"].items()
    }
    harness.bars(axes, list(dict.fromkeys(run.column("name"))), series, "error of the bound / tol")
    axes.axhline(1, color="black")


if __name__ == "__main__":
    harness.main("accuracy", measure, draw)
