"""Every bound, cost and `optimal` against exact arithmetic, on problems with awkward numbers."""

from typing import Any

from experiments import awkward, harness
from experiments.awkward import Form
from experiments.harness import Row, Run


def _counted(form: Form, count: int) -> Row:
    found = awkward.check(form, range(count))
    return found | {"false": len(found["false"]), "first": next(iter(found["false"]), "")}


def measure(run: Run) -> None:
    for *fields, count in run.config["cases"]:
        form = Form(*fields)
        run.row(form._asdict() | {"count": count}, _counted, form, count)
    print(f"{sum(run.column('false'))} false statements in {sum(run.column('problems'))} problems")


def draw(run: Run, axes: Any) -> None:
    solvers = list(dict.fromkeys(run.column("solver")))
    series = {
        key: [sum(run.column(key, solver=solver)) for solver in solvers]
        for key in ("problems", "proven", "false")
    }
    harness.bars(axes, solvers, series, "count")


if __name__ == "__main__":
    harness.main("soundness", measure, draw)
