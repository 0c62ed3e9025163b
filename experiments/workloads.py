"""Each feature on a generated input of some size, through each interface and through a peer.

Run as a file, it times one such call in a new process. It uses public names alone, so that it can
time another release too.
"""

import itertools
import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from resource import RUSAGE_CHILDREN, RUSAGE_SELF, getrusage
from typing import Any

import jax
import numpy as np

import jaxja

Calls = dict[str, Callable[[], Any]]
_GAP = 0.01


def _command(*words: Any) -> Callable[[], Any]:
    """Each call writes to a new folder, wherever a word is ``OUT``."""

    def call() -> None:
        given = [tempfile.mkdtemp(dir=".") if word == "OUT" else str(word) for word in words]
        subprocess.run([sys.executable, "-m", "jaxja", *given], check=True, capture_output=True)

    return call


def _transformed(function: Callable[..., Any], value: str, stacks: Any) -> Calls:
    """A function of arrays on the first member of some stacks, and under ``vmap`` on all."""
    first = [stack[0] for stack in stacks]
    one, many = jax.jit(function), jax.jit(jax.vmap(function))
    slope = jax.jit(jax.grad(lambda *arrays: getattr(function(*arrays), value)))
    return {
        "plain": lambda: function(*first),
        "jit": lambda: one(*first),
        "vmap": lambda: many(*stacks),
        "grad": lambda: slope(*first),
    }


def _matrices(n: int, count: int = 16) -> np.ndarray:
    upper = np.triu(np.random.default_rng(1).integers(0, 100, (2, count, n, n)), 1)
    return (upper + upper.swapaxes(2, 3)).astype(np.float32)


def _spaces(count: int, n: int) -> np.ndarray:
    """The distances within clouds of several proportions."""
    rng = np.random.default_rng(1)
    clouds = rng.normal(size=(count, n, 3)) * rng.uniform(0.3, 2, (count, 1, 3))
    return np.linalg.norm(clouds[:, :, None] - clouds[:, None], axis=-1).astype(np.float32)


def _teeth(count: int) -> list[Any]:
    from jaxja.shapes import examples

    rng, kinds = np.random.default_rng(1), itertools.cycle(("ridged", "four-cusp", "three-cusp"))
    return [examples.scrambled(examples.crown(next(kinds), rng), rng)[0] for _ in range(count)]


def _molecules(count: int, atoms: int) -> list[Any]:
    """Trees with a ring or two, of a half to all of so many atoms."""
    import networkx as nx

    rng, found = np.random.default_rng(1), []
    for n in rng.integers(atoms // 2, atoms + 1, count).tolist():
        graph = nx.Graph((at, max(at - int(rng.integers(1, 4)), 0)) for at in range(1, n))
        graph.add_edges_from((at, at - 4) for at in rng.integers(4, max(n, 5), 2).tolist())
        nx.set_node_attributes(graph, {v: str(rng.choice([*"CCCCNO"])) for v in graph}, "element")
        found.append(graph)
    return found


def solve(n: int) -> Calls:
    from scipy.optimize import quadratic_assignment

    flow, distance = stacks = _matrices(n)
    np.savez("problem.npz", flow=flow[0], distance=distance[0])
    calls = _transformed(lambda *m: jaxja.solve(jaxja.koopmans_beckmann(*m)), "lower_bound", stacks)
    return calls | {
        "batch": lambda: jaxja.solve_batch(list(map(jaxja.koopmans_beckmann, flow, distance))),
        "command": _command("solve", "problem.npz"),
        "command, 20 s limit": _command("solve", "problem.npz", "--time-limit", 20),
        "SciPy": lambda: quadratic_assignment(flow[0], distance[0]).fun,
    }


def solve_lp(n: int) -> Calls:
    def peer() -> Any:
        import highs

        return highs.relaxation(*stacks[:, 0].astype(float), "hipdlp", 1e-3, 600)

    stacks = _matrices(n)
    relaxed = lambda *matrices: jaxja.solve_lp(jaxja.koopmans_beckmann(*matrices))  # noqa: E731
    return _transformed(relaxed, "lower_bound", stacks) | {"HiGHS": peer}


def solve_exact(n: int) -> Calls:
    flow, distance = _matrices(n)[:, 0]
    np.savez("problem.npz", flow=flow, distance=distance)
    return {
        "plain": lambda: jaxja.solve_exact(jaxja.koopmans_beckmann(flow, distance)),
        "command": _command("solve", "problem.npz", "--exact"),
    }


def soft_matching(n: int) -> Calls:
    def soft(first: Any, second: Any) -> Any:
        return jaxja.soft_matching(jaxja.distortion(first, second), 1.0).x

    first, second = _spaces(2, n)
    one, slope = jax.jit(soft), jax.jit(jax.grad(lambda *both: soft(*both).trace()))
    return {"jit": lambda: one(first, second), "grad": lambda: slope(first, second)}


def bones(pairs: int) -> Calls:
    """Matchings of 50 points, to a gap of 1%."""
    from jaxja import shapes

    def match(a: Any, b: Any) -> Any:
        return jaxja.solve(shapes.problem(a, b), target_gap=_GAP)

    described = map(shapes.features, _teeth(2 + int((2 * pairs) ** 0.5)))
    chosen = list(itertools.combinations(described, 2))[:pairs]
    stacks = jax.tree.map(lambda *leaves: np.stack(leaves), *chosen)
    many, problems = jax.jit(jax.vmap(match)), list(itertools.starmap(shapes.problem, chosen))
    return {
        "vmap": lambda: many(*stacks),
        "batch": lambda: jaxja.solve_batch(problems, target_gap=_GAP),
    }


def margins(n: int) -> Calls:
    from jaxja import shapes

    first, second = (shapes.features(tooth, n) for tooth in _teeth(2))
    problem = shapes.problem(first, second)
    p = np.asarray(jaxja.solve(problem, target_gap=_GAP).permutation)
    return {
        "solve": lambda: jaxja.solve(problem, target_gap=_GAP),
        "plain": lambda: jaxja.margins(problem, p),
        "rival": lambda: jaxja.rival(problem, p),
    }


def gromov_wasserstein(n: int) -> Calls:
    def peer() -> Any:
        import ot

        return ot.gromov.gromov_wasserstein2(first[0], second[0])

    first, second = _spaces(8, n), _spaces(8, 5 * n // 6)
    return _transformed(jaxja.gromov_wasserstein, "cost", (first, second)) | {"POT": peer}


def gromov_distances(count: int) -> Calls:
    def peer() -> Any:
        import ot

        return [ot.gromov.gromov_wasserstein2(*two) for two in itertools.combinations(spaces, 2)]

    np.savez("spaces.npz", spaces := _spaces(count, 24))
    return {
        "plain": lambda: jaxja.gromov_distances(spaces, k=3),
        "command": _command("gromov", "spaces.npz", "--top", 3, "--out", "OUT"),
        "POT": peer,
    }


def edit_distance(atoms: int) -> Calls:
    import networkx as nx

    from jaxja import graphs

    def alike(a: Any, b: Any) -> bool:
        return bool(a == b)

    for name, graph in zip("ab", both := _molecules(2, atoms), strict=True):
        nx.write_gml(graph, f"{name}.gml")
    return {
        "plain": lambda: graphs.edit_distance(both[0], both[1], "element"),
        "command": _command("graphs", "distance", "a.gml", "b.gml", "--node-label", "element"),
        "networkx": lambda: nx.graph_edit_distance(*both, alike, timeout=10),
    }


def edit_distances(count: int) -> Calls:
    from jaxja import graphs

    molecules = _molecules(count, 10)
    return {
        "plain": lambda: graphs.edit_distances(molecules, node_label="element"),
        "search": lambda: graphs.search(molecules[0], molecules, k=3, node_label="element"),
    }


def common_subgraph(count: int) -> Calls:
    from jaxja import graphs

    pairs = list(itertools.pairwise(_molecules(count + 1, 40)))
    return {"plain": lambda: [graphs.common_subgraph(*p, "element", threshold=10) for p in pairs]}


def graph_match(n: int) -> Calls:
    import networkx as nx
    from scipy.optimize import quadratic_assignment

    from jaxja import graphs

    first = nx.to_numpy_array(nx.barabasi_albert_graph(n, 3, 1))
    order = np.random.default_rng(1).permutation(n)
    second = first[np.ix_(order, order)]
    return {
        "plain": lambda: graphs.match(first, second),
        "SciPy": lambda: quadratic_assignment(first, second, options={"maximize": True}).fun,
    }


def shape_match(vertices: int) -> Calls:
    import trimesh

    from jaxja import shapes
    from jaxja.shapes.examples import crown

    rng = np.random.default_rng(1)
    for name in "ab":
        trimesh.Trimesh(*crown("ridged", rng, vertices), process=False).export(f"{name}.ply")
    return {
        "plain": lambda: shapes.match("a.ply", "b.ply"),
        "command": _command("match", "a.ply", "b.ply", "--out", "OUT"),
    }


def collection(each: int) -> Calls:
    """So many teeth of each of three kinds."""
    from jaxja.shapes.examples import write_collection

    meshes = write_collection(Path("teeth"), each)[0]
    template = meshes / "four-cusp-1.ply", "teeth/marks/four-cusp-1.mrk.json"
    return {
        "command": _command("collection", meshes, "--out", "OUT"),
        "landmarks": _command("landmarks", meshes, "--template", *template, "--out", "OUT"),
    }


def _timed(call: Callable[[], Any]) -> tuple[float, float]:
    """The seconds of the clock, and of the processor in this process and its children."""

    def now() -> np.ndarray:
        used = (getrusage(who) for who in (RUSAGE_SELF, RUSAGE_CHILDREN))
        return np.array([time.perf_counter(), sum(u.ru_utime + u.ru_stime for u in used)])

    began = now()
    jax.block_until_ready(call())
    return tuple(now() - began)


def measured(feature: str, size: str, interface: str) -> dict[str, float]:
    call = globals()[feature](int(size))[interface]
    first, later = _timed(call), [_timed(call)]
    later += [_timed(call) for _ in range(4 * (later[0][0] < 0.5))]
    # On Linux, a process's own ru_maxrss starts at its parent's size.
    own = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return {
        "first": first[0],
        "first_cpu": first[1],
        "second": later[0][0],
        "later": statistics.median(seconds for seconds, _ in later),
        "peak_mb": max(own, getrusage(RUSAGE_CHILDREN).ru_maxrss) * 1024 / 1e6,
    }


if __name__ == "__main__":
    print(json.dumps(measured(*sys.argv[1:])))
