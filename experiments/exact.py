"""Proofs of optimality within a time limit, beside HiGHS's MIP solver and OR-Tools CP-SAT.

jaxja's limit includes its compiling. So do its times, for each size that the run meets first.
"""

import itertools
from typing import Any

import numpy as np

import jaxja
from experiments import datasets, harness, highs
from experiments.harness import Row, Run, timed
from jaxja.runtime.workers import cores


def _jaxja(problem: jaxja.Problem, limit: float) -> Row:
    result, seconds = timed(jaxja.solve_exact, problem, limit)
    return {
        "cost": result.cost,
        "bound": result.lower_bound,
        "optimal": result.optimal,
        "seconds": seconds,
        "nodes": result.nodes,
    }


def cp_sat(flow: np.ndarray, distance: np.ndarray, limit: float) -> Row:
    """One place for each facility, all different, and a table look-up for each pair's cost."""
    from ortools.sat.python import cp_model

    n, model = len(flow), cp_model.CpModel()
    places, terms = [model.new_int_var(0, n - 1, "") for _ in range(n)], []
    model.add_all_different(places)
    for i, k in itertools.combinations_with_replacement(range(n), 2):
        table = (flow[i, k] * distance + (i != k) * flow[k, i] * distance.T).astype(int)
        if table.any():
            rows = [
                (j, l, int(cost)) for (j, l), cost in np.ndenumerate(table) if (j == l) == (i == k)
            ]
            terms.append(
                model.new_int_var_from_domain(cp_model.Domain.from_values([r[2] for r in rows]), "")
            )
            model.add_allowed_assignments([places[i], places[k], terms[-1]], rows)
    model.minimize(sum(terms))
    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds, solver.parameters.num_workers = limit, max(8, cores())
    optimal = solver.solve(model) == cp_model.OPTIMAL
    return {
        "cost": solver.objective_value,
        "bound": solver.best_objective_bound,
        "optimal": optimal,
        "seconds": solver.wall_time,
    }


def measure(run: Run) -> None:
    config = run.config
    for name, best in datasets.best_known(run.data, config["cases"]).items():
        run.row(
            {"name": name, "solver": "jaxja", "best": best},
            _jaxja,
            datasets.qaplib(run.data, name),
            config["time_limit"],
        )
    print(f"proven optimal: {sum(run.column('optimal'))} of {len(run.rows)}")
    for name in config["drezner"]:
        flow, distance = jaxja.read_problem(run.data / "drezner" / f"{name}.dat").quadratic
        order = np.random.default_rng(0).permutation(len(flow))
        for label, at in ((name, np.sort(order)), (f"{name}, renumbered", order)):
            problem = jaxja.koopmans_beckmann(flow[at][:, at], distance)
            run.row({"name": label, "solver": "jaxja"}, _jaxja, problem, config["time_limit"])
    for name in config["dd"]:
        run.row(
            {"name": name, "solver": "jaxja"},
            _jaxja,
            jaxja.read_problem(run.data / "dd" / name),
            config["time_limit"],
        )
    limit = config["sample_time_limit"]
    for name in config["sample"]:
        problem = datasets.qaplib(run.data, name)
        run.row({"name": name, "solver": "jaxja, sample"}, _jaxja, problem, limit)
        for solver in config["peers"]:
            peer = {"HiGHS": highs.exact, "CP-SAT": cp_sat}[solver]
            run.row(
                {"name": name, "solver": solver}, harness.isolated, peer, *problem.quadratic, limit
            )


def draw(run: Run, axes: Any) -> None:
    names = list(dict.fromkeys(run.column("name")))
    for solver in dict.fromkeys(run.column("solver")):
        for optimal, mark in ((True, "o"), (False, "x")):
            if rows := run.column("name", solver=solver, optimal=optimal):
                seconds = run.column("seconds", solver=solver, optimal=optimal)
                axes.semilogy(
                    list(map(names.index, rows)),
                    seconds,
                    mark,
                    label=solver + ("" if optimal else ", not proven"),
                )
    axes.set_xticks(range(len(names)), names, rotation=90, fontsize=8)
    axes.set_ylabel("seconds")
    axes.legend()


if __name__ == "__main__":
    harness.main("exact", measure, draw)
