"""Four ways from the projection to the LP, as error against sweeps: the paper's section on LPs.

Regularisation projects exp(-βc) once. The proximal method projects the last iterate times
exp(-βc), again and again, and the product of iterates takes all of them in place of the last.
Those are judged by their energy, and the tuned sweeps by their certified bound.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxja
from experiments import datasets, harness
from experiments.harness import Row, Run

_CHECKS = 40


@jax.jit
def _projected(logs: Any, tol: Array, most: Array) -> tuple[Any, Array, Array]:
    found = jaxja.jap_project(logs[0], logs[1], tol, most, log=True)
    return (found.x, found.y), found.residual <= tol, found.sweeps


def _plain(problem: jaxja.Problem, case: Row, tol: float, checks: list[int]) -> Iterator[float]:
    """After each of these numbers of sweeps, the energy of the last projection that has ended."""
    costs = jaxja.lifted_costs(problem)
    step = case["beta"] / costs[1].std()

    def tilted(logs: Any) -> Any:
        return jax.tree.map(lambda log, cost: log - step * cost, logs, costs)

    product, done, ended = jax.tree.map(jnp.zeros_like, costs), 0, None
    start, tol = tilted(product), 0.0 if case["method"] == "regularisation" else tol
    for check in checks:
        while done < check:
            point, settled, sweeps = _projected(start, tol, check - done)
            start, done, ended = point, done + int(sweeps), point if settled else ended
            if settled and case["method"] == "proximal":
                start = tilted(point)
            elif settled:
                start = tilted(product := jax.tree.map(jnp.add, product, point))
        yield _energy(costs, jax.tree.map(jnp.exp, ended or point))


def _tuned(problem: jaxja.Problem, checks: list[int]) -> Iterator[float]:
    """The certified bound after each of these numbers of sweeps."""
    state = jaxja.lp_init(problem)
    for check in checks:
        for _ in range(check - int(state.sweeps)):
            state = jaxja.lp_step(problem, state)
        yield float(jaxja.certify(problem, state))


def _energy(costs: Any, point: Any) -> float:
    return sum(float(jnp.vdot(cost, part)) for cost, part in zip(costs, point, strict=True))


def _case(problem: jaxja.Problem, case: Row, config: dict[str, Any]) -> Row:
    checks = np.unique(np.geomspace(8, config["sweeps"], _CHECKS).round()).astype(int).tolist()
    with jax.enable_x64(True):
        if case["method"] == "default":
            return {"sweeps": checks, "value": list(_tuned(problem, checks))}
        return {"sweeps": checks, "value": list(_plain(problem, case, config["inner"], checks))}


def measure(run: Run) -> None:
    table = datasets.table(run.data / "qaplib" / "lp_optima.csv")
    optima = {row["name"]: float(row["lp_optimum"]) for row in table}
    for name in run.config["instances"]:
        for case in run.config["cases"]:
            problem = datasets.qaplib(run.data, name)
            curve = run.kept({"name": name} | case, _case, problem, case, run.config)
            label = case["method"] + (f", β = {case['beta']}" if "beta" in case else "")
            for sweeps, value in zip(curve["sweeps"], curve["value"], strict=True):
                error = abs(1 - value / optima[name])
                run.add({"name": name, "method": label, "sweeps": sweeps, "error": error})


def draw(run: Run, axes: Any) -> None:
    names = run.config["instances"]
    for name, panel in zip(names, harness.panels(axes, len(names)), strict=True):
        for method in dict.fromkeys(run.column("method")):
            sweeps, error = (run.column(k, name=name, method=method) for k in ("sweeps", "error"))
            panel.loglog(sweeps, np.maximum(error, 1e-6), label=method)
        panel.set(title=name, xlabel="sweeps", ylim=(1e-5, 1))
        panel.grid(alpha=0.3)
    figure = panel.figure
    figure.supylabel("relative distance from the LP optimum", fontsize=10)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3)


if __name__ == "__main__":
    harness.main("outer_loop", measure, draw)
