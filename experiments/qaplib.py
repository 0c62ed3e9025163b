"""Cost and bound against the best known costs of QAPLIB: the paper's second figure."""

import fnmatch
from typing import Any

import numpy as np

import jaxja
from experiments import datasets, harness
from experiments.harness import Row, Run, timed
from jaxja.problem.precision import high_precision


def _case(problem: jaxja.Problem, limit: float) -> Row:
    """As ``jaxja solve --exact --time-limit`` does it. The limit includes compiling."""
    result, seconds = timed(jaxja.solve_exact, problem, limit)
    return {
        "n": problem.n,
        "cost": result.cost,
        "bound": result.lower_bound,
        "status": jaxja.Status(int(result.status)).name,
        "nodes": result.nodes,
        "seconds": seconds,
    }


def _lp(problem: jaxja.Problem, tol: float) -> Row:
    with high_precision():
        result = jaxja.solve_lp(problem, tol)
    return {"lp": result.lower_bound, "lp_status": jaxja.Status(int(result.status)).name}


def measure(run: Run) -> None:
    table = datasets.table(run.data / "qaplib" / "lp_optima.csv")
    independent = {row["name"]: float(row["lp_optimum"]) for row in table}
    for name, known in datasets.best_known(run.data, run.config["cases"]).items():
        problem = datasets.qaplib(run.data, name)
        if problem.n > run.config["largest"]:
            break
        row = run.kept({"name": name, "best": known}, _case, problem, run.config["time_limit"])
        if any(fnmatch.fnmatch(name, pattern) for pattern in run.config["lp_for"]):
            row |= run.kept({"name": name}, _lp, problem, run.config["lp_tol"])
        run.add(row | {"lp_independent": independent.get(name)})
    cost, bound, best = (np.array(run.column(key)) for key in ("cost", "bound", "best"))
    gap, nonzero = (cost - bound) / np.maximum(cost, 1), best > 0
    excess = cost[nonzero] / best[nonzero] - 1
    print(f"proven: {(gap == 0).sum()} of {len(best)} (the paper: 19)")
    print(f"gap: median {np.median(gap):.3%}, mean {gap.mean():.3%}")
    print(f"best known: {(excess <= 0).sum()} of {len(excess)}, mean excess {excess.mean():.4%}")


def draw(run: Run, axes: Any) -> None:
    rows = sorted(
        (r for r in run.rows if r["best"]), key=lambda r: (r["name"][:3], r["n"], r["name"])
    )
    for key, label, style in (
        ("cost", "cost", {"marker": "v", "color": "#d55e00"}),
        ("bound", "certified bound", {"marker": "^", "color": "#0072b2"}),
        ("lp", "LP optimum", {"marker": "_", "color": "black"}),
    ):
        percent = [100 * (row.get(key, np.nan) / row["best"] - 1) for row in rows]
        if np.isfinite(percent).any():
            axes.plot(percent, linestyle="", markersize=5, label=label, **style)
    families = [row["name"].rstrip("abcdefghij").rstrip("0123456789") for row in rows]
    starts = [families.index(family) for family in dict.fromkeys(families)]
    names = [name if families.count(name) > 1 else "" for name in dict.fromkeys(families)]
    axes.set_xticks(np.array(starts) - 0.5, names, ha="left", rotation=90)
    axes.set_yscale("symlog", linthresh=0.1)
    axes.yaxis.set_major_formatter("{x:g}%")
    axes.set_ylim(bottom=-100)
    axes.set(ylabel="from the best known cost", xlabel="instances, by family and size")
    axes.grid(alpha=0.3)
    axes.figure.legend(loc="outside upper center", ncols=3)


if __name__ == "__main__":
    harness.main("qaplib", measure, draw)
