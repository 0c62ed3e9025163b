"""Large graphs beside SciPy's FAQ, graspologic and pygmtools. Compiling is not counted."""

import importlib.util
import signal
from typing import Any

import networkx as nx
import numpy as np
from scipy.optimize import quadratic_assignment

from experiments import datasets, harness
from experiments.harness import Row, Run, timed
from jaxja import graphs


def _faq(a: np.ndarray, b: np.ndarray, restarts: int) -> np.ndarray:
    options = {"maximize": True, "rng": np.random.default_rng(0)}
    starts = ["barycenter"] + ["randomized"] * (restarts - 1)
    runs = (quadratic_assignment(a, b, options=options | {"P0": start}) for start in starts)
    return np.asarray(max(runs, key=lambda found: found.fun).col_ind)


def _graspologic(a: np.ndarray, b: np.ndarray, restarts: int) -> np.ndarray:
    from graspologic.match import graph_match

    return np.asarray(graph_match(a, b, rng=0).indices_B)


def _pygmtools(a: np.ndarray, b: np.ndarray, restarts: int) -> np.ndarray:
    """Graduated assignment is its one solver that needs no n⁴ affinity matrix."""
    import pygmtools

    found = pygmtools.gamgm(
        np.array([a, b]), np.zeros((2, 2, *a.shape)), n_univ=len(a), backend="numpy"
    )
    return np.asarray(found[0, 1].argmax(1))


def _case(solver: str, a: Any, b: Any, truth: np.ndarray, restarts: int) -> Row:
    if solver == "jaxja":
        graphs.match(a, b)
        found, seconds = timed(graphs.match, a, b)
        p, row = np.array(list(found.mapping.values())), {"bound": found.upper_bound}
    else:
        peer = {"FAQ": _faq, "graspologic": _graspologic, "pygmtools": _pygmtools}[solver]
        (p, seconds), row = timed(peer, a, b, restarts), {}
    return {"score": (a * b[p][:, p]).sum(), "right": (p == truth).mean(), "seconds": seconds} | row


def _within(seconds: int, *arguments: Any) -> Row:
    """`_case`, or no result if it takes longer. The peers loop in Python, which a signal stops."""

    def give_up(*_: object) -> None:
        raise TimeoutError

    usual = signal.signal(signal.SIGALRM, give_up)
    signal.alarm(seconds)
    try:
        return _case(*arguments)
    except TimeoutError:
        return {"stopped_after": seconds}
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, usual)


def _generated(n: int) -> Row:
    g, rng = nx.powerlaw_cluster_graph(n, 4, 0.3, seed=0), np.random.default_rng(0)
    h, order = g.copy(), rng.permutation(n)
    h.add_edges_from(rng.integers(0, n, (g.size() // 20, 2)).tolist())
    found, seconds = timed(graphs.match, g, nx.to_scipy_sparse_array(h)[order][:, order])
    right = np.mean([order[j] == i for i, j in found.mapping.items()])
    return {"score": found.score, "right": right, "seconds": seconds, "bound": found.upper_bound}


def measure(run: Run) -> None:
    config = run.config
    peers = list(filter(importlib.util.find_spec, config["peers"]))
    for more in config["yeast"]:
        for solver in ("jaxja", "FAQ", *(peers if more == config["yeast"][-1] else ())):
            case = {"name": f"yeast {more}%", "solver": solver}
            run.row(case, _within, config["patience"], solver, *datasets.yeast(run.data, more), 1)
    for name in config["connectomes"]:
        for solver in ("jaxja", "FAQ"):
            sides = datasets.hemispheres(run.data, name)
            run.row({"name": name, "solver": solver}, _case, solver, *sides, config["restarts"])
    for n in config["cases"]:
        run.row({"name": f"{n} nodes", "solver": "jaxja"}, harness.isolated, _generated, n)


def draw(run: Run, axes: Any) -> None:
    names = run.column("name", solver="FAQ")
    series = {
        solver: run.column("right", solver=solver)[: len(names)] for solver in ("jaxja", "FAQ")
    }
    harness.bars(axes, names, series, "share of nodes that are right")


if __name__ == "__main__":
    harness.main("large_graphs", measure, draw)
