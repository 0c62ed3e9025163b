"""Cost, bound and time beside SciPy, pygmtools and pylibmgm. jaxja's compiling is not timed."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pygmtools
from scipy.optimize import linear_sum_assignment, quadratic_assignment

import jaxja
from experiments import datasets, harness
from experiments.harness import Row, Run, timed
from jaxja.problem.precision import high_precision


def _jaxja(problem: jaxja.Problem) -> Row:
    jaxja.solve(problem, sweep_dtype="float32")
    result, seconds = timed(jaxja.solve, problem, sweep_dtype="float32")
    return {"cost": result.cost, "bound": result.lower_bound, "seconds": seconds}


def _scipy(method: str, problem: jaxja.Problem) -> Row:
    result, seconds = timed(
        quadratic_assignment, *problem.quadratic, method, {"rng": np.random.default_rng(0)}
    )
    return {"cost": result.fun, "seconds": seconds}


def _pygmtools(method: str, problem: jaxja.Problem) -> Row:
    """It maximises a non-negative affinity, so costs are taken from their largest."""
    n1, n2 = problem.shape
    tau = (
        problem.quadratic[0]
        if len(problem.quadratic) == 1
        else np.einsum("ik,jl->ijkl", *problem.quadratic)
    )
    cost = (tau + tau.transpose(2, 3, 0, 1)).transpose(1, 0, 3, 2).reshape(n1 * n2, -1) / 2
    if problem.linear is not None:
        cost += np.diag(problem.linear.T.ravel())
    soft, seconds = timed(getattr(pygmtools, method), (cost.max() - cost) / np.ptp(cost), n1, n2)
    return {
        "cost": jaxja.objective(problem, linear_sum_assignment(soft, maximize=True)[1]),
        "seconds": seconds,
    }


def solve_with_pylibmgm(path: Path, problem: jaxja.Problem) -> Row:
    import pylibmgm

    solution, seconds = timed(pylibmgm.solver.solve_gm, pylibmgm.io.parse_dd_file_gm(path))
    return {"cost": jaxja.objective(problem, solution.labeling()), "seconds": seconds}


def measure(run: Run) -> None:
    shared = {"jaxja": _jaxja} | {
        name.upper(): functools.partial(_pygmtools, name) for name in ("rrwm", "ipfp")
    }
    with high_precision():
        for name in run.config["instances"]:
            path = run.data / "dd" / name
            if name.endswith(".dd"):
                problem, others = (
                    jaxja.read_problem(path),
                    {"pylibmgm": functools.partial(solve_with_pylibmgm, path)},
                )
            else:
                problem = datasets.qaplib(run.data, name)
                others = {
                    method.upper(): functools.partial(_scipy, method) for method in ("faq", "2opt")
                }
            for solver, call in (shared | others).items():
                run.row({"name": name, "solver": solver}, call, problem)


def draw(run: Run, axes: Any) -> None:
    for solver in dict.fromkeys(run.column("solver")):
        bests = np.array(
            [min(run.column("cost", name=name)) for name in run.column("name", solver=solver)]
        )
        excess = 100 * (run.column("cost", solver=solver) - bests) / np.abs(bests)
        axes.semilogx(run.column("seconds", solver=solver), excess, "o", label=solver)
    axes.set(
        xlabel="seconds", ylabel="% above the best cost found", yscale="symlog", ylim=(-0.2, None)
    )
    axes.legend()


if __name__ == "__main__":
    harness.main("peers", measure, draw)
