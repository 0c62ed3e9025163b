"""Gromov-Wasserstein on pairs of teeth, beside POT and OTT-JAX.

POT starts from random vertices for as long as jaxja took, compiling aside. OTT-JAX runs its default
entropic solver on matrices scaled to a largest entry of 1, and every plan gets the plain cost.
"""

import time
from typing import Any

import jax
import numpy as np
import ot
from ott.geometry.geometry import Geometry
from ott.problems.quadratic.quadratic_problem import QuadraticProblem
from ott.solvers.linear.sinkhorn import Sinkhorn
from ott.solvers.quadratic.gromov_wasserstein import GromovWasserstein

import jaxja
from experiments import harness
from experiments.harness import Row, Run, timed
from jaxja.shapes import Settings
from jaxja.shapes.surface.shape import distances, load

_PEERS = ("POT, restarts", "POT", "OTT-JAX")


@jax.jit
def by_ott(C1: Any, C2: Any, p: Any, q: Any, epsilon: float) -> Any:
    problem = QuadraticProblem(Geometry(C1 / C1.max()), Geometry(C2 / C1.max()), a=p, b=q)
    return GromovWasserstein(Sinkhorn(), epsilon=epsilon)(problem).matrix


def _case(spaces: tuple[Any, ...], seed: int, epsilon: float) -> Row:
    (p, q), rng = spaces[2:], np.random.default_rng(seed)
    found, seconds = timed(jaxja.gromov_wasserstein, *spaces)
    restarts, end = list[float](), time.perf_counter() + seconds
    while not restarts or time.perf_counter() < end:
        start = ot.emd(p, q, rng.random((len(p), len(q))))
        restarts.append(ot.gromov.gromov_wasserstein2(*spaces, G0=start))
    plan, ott_seconds = timed(by_ott, *spaces, epsilon)
    third = jaxja.gromov_wasserstein(*spaces, relaxation="memoli", descents=1).lower_bound
    return {
        "cost": found.cost,
        "bound": found.lower_bound,
        "relaxation": found.relaxation,
        "Mémoli": third,
        "seconds": seconds,
        "POT": ot.gromov.gromov_wasserstein2(*spaces),
        "POT, restarts": min(restarts),
        "starts": len(restarts),
        "OTT-JAX": ot.gromov.gwloss(*ot.gromov.init_matrix(*spaces), np.asarray(plan, float)),
        "OTT-JAX, seconds": ott_seconds,
    }


def measure(run: Run) -> None:
    files, rng = sorted((run.data / "teeth" / "meshes").iterdir()), np.random.default_rng(7)
    most = max(map(max, run.config["cases"]))
    picked = rng.permutation(len(files))[: run.config["pairs"] + 1]
    teeth = [distances(load(files[at], Settings(points=most, refine=most))[1]) for at in picked]
    for m, n in run.config["cases"]:
        for at in range(run.config["pairs"]):
            p, q = (rng.uniform(0.2, 1.8, k) if m != n else np.ones(k) for k in (m, n))
            spaces = teeth[at][:m, :m], teeth[at + 1][:n, :n], p / p.sum(), q / q.sum()
            case, arguments = {"sizes": f"{m} and {n}", "pair": at}, (at, run.config["epsilon"])
            if at == 0:
                run.kept(case | {"pair": "to compile"}, _case, spaces, *arguments)
            run.row(case, _case, spaces, *arguments)
        rows = run.rows[-run.config["pairs"] :]
        each = {key: np.array([row[key] for row in rows]) for key in rows[0]}
        print(
            f"within 1%: {(each['bound'] >= 0.99 * each['cost']).sum()};",
            f"no dearer than POT: {(each['cost'] <= each['POT, restarts'] * (1 + 1e-6)).sum()};",
            f"bound over Mémoli's: {np.median(each['bound'] / each['Mémoli']):.3g}; over the cost:",
            *(f"{key} {np.median(each[key] / each['cost']):.3g}," for key in ("bound", *_PEERS)),
            *(
                f"{key} {np.median(each[key]):.3g}"
                for key in ("seconds", "starts", "OTT-JAX, seconds")
            ),
        )


def draw(run: Run, axes: Any) -> None:
    for key in ("Mémoli", "bound", *_PEERS):
        axes.ecdf(np.divide(run.column(key), run.column("cost")), label=key)
    axes.set(xlabel="over jaxja's cost", ylabel="share of pairs")
    axes.legend()


if __name__ == "__main__":
    harness.main("gromov", measure, draw)
