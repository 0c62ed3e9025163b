"""How often branch and bound closes the gap of a pair of teeth, and what that costs.

The relaxation alone is `solve` with the same options. The gap is (cost - bound) / cost.
"""

from typing import Any

import numpy as np

import jaxja
from experiments import datasets, harness
from experiments.harness import Row, Run, timed
from jaxja.shapes.pair.certified import EXACT


def _case(problem: jaxja.Problem, config: dict[str, Any]) -> Row:
    options: dict[str, Any] = {"target_gap": config["gap"], **EXACT}
    alone, relaxation = timed(jaxja.solve_exact, problem, node_limit=1, **options)
    if alone.gap <= config["gap"]:
        result, exact = alone, relaxation
    else:
        result, exact = timed(
            jaxja.solve_exact, problem, node_limit=config["node_limit"], **options
        )
    return {
        "gap_alone": alone.gap,
        "gap": result.gap,
        "nodes": result.nodes,
        "relaxation": relaxation,
        "exact": exact,
    }


def measure(run: Run) -> None:
    config = run.config
    for seed in config["compile_on"]:
        _case(datasets.tooth_problem(run.data, seed, config["points"]), config)
    for seed in range(config["pairs"]):
        run.row(
            {"seed": seed}, _case, datasets.tooth_problem(run.data, seed, config["points"]), config
        )
    alone, exact = (
        sum(gap <= config["gap"] for gap in run.column(key)) for key in ("gap_alone", "gap")
    )
    ratio = np.mean(run.column("exact")) / np.mean(run.column("relaxation"))
    print(
        f"within the gap: {alone} by the relaxation alone, {exact} with branching, "
        f"in {ratio:.2f} times the time"
    )


def draw(run: Run, axes: Any) -> None:
    for key, label in (("gap_alone", "relaxation alone"), ("gap", "with branch and bound")):
        axes.ecdf(100 * np.array(run.column(key)), label=label)
    axes.set(xlabel="gap, %", ylabel="share of pairs")
    axes.legend()


if __name__ == "__main__":
    harness.main("teeth_gap", measure, draw)
