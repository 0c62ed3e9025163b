"""Every bound, cost and `optimal` against exact arithmetic, on problems with awkward numbers."""

import itertools
from typing import Any

from experiments import awkward, harness
from experiments.awkward import Form
from experiments.harness import Row, Run


def _counted(form: Form, count: int) -> Row:
    found = awkward.check(form, range(count))
    return found | {"false": len(found["false"]), "first": next(iter(found["false"]), "")}


def measure(run: Run) -> None:
    """Each kind meets each solver in both precisions, and the shapes take turns."""
    config = run.config
    shapes = itertools.cycle(config["shapes"])
    for kind in config["kinds"]:
        for solver, x64 in itertools.product(config["solvers"], config["x64"]):
            form = Form(kind, next(shapes), solver, x64)
            run.row(form._asdict(), harness.isolated, _counted, form, config["each"])
        next(shapes)
    print(f"{sum(run.column('false'))} false statements in {sum(run.column('problems'))} problems")


def draw(run: Run, axes: Any) -> None:
    solvers = run.config["solvers"]
    series = {
        key: [sum(run.column(key, solver=solver)) for solver in solvers]
        for key in ("problems", "proven", "false")
    }
    harness.bars(axes, solvers, series, "count")


if __name__ == "__main__":
    harness.main("soundness", measure, draw)
