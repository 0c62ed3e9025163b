"""One small network, trained through each matching layer, on keypoints of the Willow images.

It sees geometry alone: the keypoints of two images of one class, each turned at random and
shuffled, with their Delaunay edges. Accuracy is the share of keypoints matched rightly on images
that training never saw. Each layer is read out as it was trained: a soft one by the linear
assignment of its x, and a loss by `jaxja.solve`.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy.optimize import linear_sum_assignment
from scipy.spatial import Delaunay

import jaxja
from experiments import datasets, harness
from experiments.harness import Row, Run
from jaxja import learning

_HIDDEN, _EMBEDDED, _STEPS = 32, 8, 20


class Graph(NamedTuple):
    """Features of nodes and edges that ignore rotation. Edges go both ways, and -1 is padding."""

    nodes: Any
    edges: Any
    links: Any


def _graph(points: np.ndarray) -> Graph:
    n, centred = len(points), points - points.mean(0)
    z = (centred @ [1, 1j]) / np.sqrt(np.square(centred).sum(1).mean())
    sides = Delaunay(points).simplices[:, list(itertools.permutations(range(3), 2))]
    edges = np.unique(sides.reshape(-1, 2), axis=0)
    apart, (tails, heads) = np.sort(abs(z[:, None] - z[None]), 1), z[edges.T]
    degrees = np.bincount(edges[:, 0], minlength=n)
    nodes = np.column_stack([abs(z), apart[:, 1], apart.mean(1), apart[:, -1], degrees / 4])
    angle = (heads - tails) * tails.conj()
    angle /= np.maximum(abs(angle), 1e-9)
    links = np.column_stack([abs(heads - tails), abs(tails), abs(heads), angle.real, angle.imag])
    spare = [(0, 6 * n - 12 - len(edges)), (0, 0)]
    return Graph(nodes, np.pad(edges, spare, constant_values=-1), np.pad(links, spare))


def _pairs(images: list[np.ndarray], rng: np.random.Generator, count: int) -> Any:
    """Two graphs and their true match, stacked. ``images`` has the keypoints of each class."""

    def pair() -> tuple[Graph, Graph, np.ndarray]:
        first, second = rng.choice(images[rng.integers(len(images))], 2, replace=False)
        orders, angles = rng.random((2, len(first))).argsort(1), rng.random(2) * 2 * np.pi
        turns = [np.array([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]]) for a in angles]
        a, b = (_graph(p[o] @ t) for p, o, t in zip((first, second), orders, turns, strict=True))
        return a, b, np.argsort(orders[1])[orders[0]]

    return jax.tree.map(lambda *leaves: np.stack(leaves), *(pair() for _ in range(count)))


def _network(rng: np.random.Generator) -> Any:
    def layers() -> list[Any]:
        shapes = (5, _HIDDEN), (_HIDDEN, _EMBEDDED)
        return [(rng.normal(size=shape) / shape[0] ** 0.5, np.zeros(shape[1])) for shape in shapes]

    return {"nodes": layers(), "links": layers(), "gain": np.zeros(())}


def _affinities(network: Any, a: Graph, b: Graph) -> tuple[Array, Array]:
    """Between 0 and 1, for each two nodes and each two edges."""

    def alike(layers: Any, *features: Array) -> Array:
        (first, shift), (second, _) = layers
        u, v = (jnp.tanh(values @ first + shift) @ second for values in features)
        return jnp.exp(-jnp.square(u[:, None] - v[None]).sum(2))

    return alike(network["nodes"], a.nodes, b.nodes), alike(network["links"], a.links, b.links)


def _lifted(links: Array, a: Graph, b: Graph) -> Array:
    """(i, j, k, l): the affinity of the edges (i, k) and (j, l)."""
    (i, k), (j, l) = (jax.nn.one_hot(graph.edges.T, len(graph.nodes)) for graph in (a, b))
    return jnp.einsum("ef,ei,ek,fj,fl->ijkl", links, i, k, j, l)


def _doubly_stochastic(logs: Array) -> Array:
    def step(_: Any, logs: Array) -> Array:
        return jax.nn.log_softmax(jax.nn.log_softmax(logs, 0), 1)

    return jnp.exp(jax.lax.fori_loop(0, 10, step, logs))


def _sinkhorn(network: Any, a: Graph, b: Graph) -> Array:
    return _doubly_stochastic(10 * jnp.exp(network["gain"]) * _affinities(network, a, b)[0])


def _rrwm(network: Any, a: Graph, b: Graph) -> Array:
    """Reweighted random walks (Cho, Lee and Lee, ECCV 2010), with the settings of that paper."""
    nodes, links = _affinities(network, a, b)
    table = _lifted(links, a, b).reshape(nodes.size, -1) + jnp.diag(nodes.ravel())

    def step(_: Any, x: Array) -> Array:
        walked = (table @ x.ravel()).reshape(x.shape)
        jump = _doubly_stochastic(30 * walked / walked.max())
        return 0.2 * jump / jump.sum() + 0.8 * walked / walked.sum()

    x = jax.lax.fori_loop(0, _STEPS, step, jnp.full_like(nodes, 1 / nodes.size))
    return _doubly_stochastic(5 * jnp.exp(network["gain"]) * x / x.max())


def _problem(network: Any, a: Graph, b: Graph, dense: bool = False) -> jaxja.Problem:
    nodes, links = (-jnp.exp(network["gain"]) * table for table in _affinities(network, a, b))
    if dense:
        return jaxja.lawler(nodes, _lifted(links, a, b))
    return jaxja.edge_matching(nodes, a.edges, b.edges, links, max_links=len(a.edges) // 2)


def _soft(dense: bool = False, **options: Any) -> Callable[..., Array]:
    return lambda net, a, b: jaxja.soft_matching(_problem(net, a, b, dense), **options).x


def _missed(problem: jaxja.Problem, truth: Array) -> Array:
    return 1 - learning.hard_matching(problem)[jnp.arange(len(truth)), truth].mean()


SOFT: dict[str, Callable[..., Array]] = {
    "Sinkhorn": _sinkhorn,
    "RRWM": _rrwm,
    "unrolled": _soft(beta=3.0, unroll=_STEPS),
    "unrolled, dense": _soft(True, beta=10.0, unroll=_STEPS),
    "implicit": _soft(beta=3.0, tol=1e-3, max_sweeps=100, backward_steps=30),
}
LOSSES: dict[str, Callable[..., Array]] = {
    "hinge": learning.hinge_loss,
    "Fenchel-Young": functools.partial(learning.fenchel_young_loss, beta=3.0, tol=1e-2),
    "blackbox": _missed,
}


def _loss(layer: str, network: Any, batch: Any) -> Array:
    def one(a: Graph, b: Graph, truth: Array) -> Array:
        if layer in LOSSES:
            return LOSSES[layer](_problem(network, a, b), truth)
        return -jnp.log(SOFT[layer](network, a, b)[jnp.arange(len(truth)), truth] + 1e-6).mean()

    return jax.vmap(one)(*batch).mean()


def _accuracy(layer: str, network: Any, pairs: Any) -> float:
    def table(a: Graph, b: Graph) -> Array:
        if layer in SOFT:
            return SOFT[layer](network, a, b)
        return learning.hard_matching(_problem(network, a, b))

    tables = np.asarray(jax.jit(jax.vmap(table))(*pairs[:2]))
    return float(np.mean([linear_sum_assignment(-x)[1] for x in tables] == pairs[2]))


def _trained(run: Run, layer: str, seed: int, seen: Any, unseen: Any) -> Row:
    rng, config, loss = np.random.default_rng(seed), run.config, functools.partial(_loss, layer)
    start, batches = _network(rng), [_pairs(seen, rng, 16) for _ in range(config["steps"])]
    end = learning.fit(loss, start, batches, optax.adam(1e-2), progress=False).params
    step = jax.jit(jax.grad(loss))
    start = jax.tree.map(jnp.asarray, start)
    calls = {
        "first_step": lambda: step(start, batches[0]),
        "last_step": lambda: step(end, batches[0]),
    }
    accuracy = _accuracy(layer, end, _pairs(unseen, rng, config["pairs"]))
    return {"accuracy": accuracy, **harness.race(calls, 9)}


def measure(run: Run) -> None:
    classes: dict[str, dict[str, list[Any]]] = {}
    for row in datasets.table(run.data / "willow.csv"):
        image = classes.setdefault(row["class"], {}).setdefault(row["image"], [])
        image.append((float(row["x"]), float(row["y"])))
    images, count = [np.array(list(c.values())) for c in classes.values()], run.config["seen"]
    seen, unseen = [c[:count] for c in images], [c[count:] for c in images]
    if run.config["tuning"]:
        seen, unseen = [c[: count // 2] for c in seen], [c[count // 2 :] for c in seen]
    for layer, seed in itertools.product(run.config["cases"], range(run.config["seeds"])):
        run.row({"layer": layer, "seed": seed}, _trained, run, layer, seed, seen, unseen)


def draw(run: Run, axes: Any) -> None:
    layers = run.config["cases"]
    for layer in layers:
        axes.scatter(
            *(run.column(key, layer=layer) for key in ("last_step", "accuracy")), label=layer
        )
    axes.set(xscale="log", xlabel="seconds for a training step", ylabel="accuracy on unseen images")
    axes.legend()


if __name__ == "__main__":
    harness.main("willow", measure, draw)
