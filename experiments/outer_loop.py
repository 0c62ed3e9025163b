"""Four ways from the projection to the LP, as error against sweeps: the paper's section on LPs.

Regularisation projects exp(-βc) once. The proximal method projects the last iterate times
exp(-βc), again and again, and the product of iterates takes all of them in place of the last.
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
from jaxja.problem.statistics import Model, prepare
from jaxja.relaxation.johnson_adams import plain
from jaxja.relaxation.johnson_adams.certificate import certify
from jaxja.relaxation.johnson_adams.projection import LogPoint, alternate

_CHECKS = 40
_tilted = jax.jit(plain.tilted)


@jax.jit
def _sweeps(model: Model, point: LogPoint, beta: Array, tol: Array, most: Array) -> tuple[Any, ...]:
    point, residual, sweeps = alternate(point, tol, most)
    bound = certify(model.square, model.stats, plain.potentials(point), beta).bound
    return point, residual <= tol, sweeps, bound


def _plain(problem: jaxja.Problem, case: Row, tol: float, checks: list[int]) -> Iterator[float]:
    """The best bound after each of these numbers of sweeps."""
    model = jax.jit(prepare)(problem)
    step = beta = case["beta"] / model.stats.scale
    base = jax.jit(plain.PaperSchedule().start)(model, None).inner.product
    point, done, best = _tilted(model, base, step), 0, -np.inf
    tol = 0.0 if case["method"] == "regularisation" else tol
    for check in checks:
        while done < check:
            point, settled, sweeps, bound = _sweeps(model, point, beta, tol, check - done)
            done, best = done + int(sweeps), max(best, float(bound))
            if settled and case["method"] == "proximal":
                point, beta = _tilted(model, point, step), beta + step
            elif settled:
                base = jax.tree.map(jnp.add, base, point)
                point, beta = _tilted(model, base, step), 2 * beta
        yield best


def _case(problem: jaxja.Problem, case: Row, config: dict[str, Any]) -> Row:
    checks = np.unique(np.geomspace(8, config["sweeps"], _CHECKS).round()).astype(int).tolist()
    with jax.enable_x64(True):
        if case["method"] != "default":
            return {"sweeps": checks, "bound": list(_plain(problem, case, config["inner"], checks))}
        history = jax.device_get(
            jaxja.solve_lp(problem, config["tol"], max_sweeps=config["sweeps"]).history
        )
    sweeps, first = np.unique(history.sweeps, return_index=True)
    return {"sweeps": sweeps.tolist(), "bound": history.lower_bound[first].tolist()}


def measure(run: Run) -> None:
    table = datasets.table(run.data / "qaplib" / "lp_optima.csv")
    optima = {row["name"]: float(row["lp_optimum"]) for row in table}
    for name in run.config["instances"]:
        for case in run.config["cases"]:
            problem = datasets.qaplib(run.data, name)
            curve = run.kept({"name": name} | case, _case, problem, case, run.config)
            label = case["method"] + (f", β = {case['beta']}" if "beta" in case else "")
            for sweeps, bound in zip(curve["sweeps"], curve["bound"], strict=True):
                error = 1 - bound / optima[name]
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
    figure.supylabel("relative distance of the bound from the LP optimum", fontsize=10)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=3)


if __name__ == "__main__":
    harness.main("outer_loop", measure, draw)
