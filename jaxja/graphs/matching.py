"""`match`: the mapping of nodes that keeps the most edge weight."""

import collections
import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from jaxja.formats.graphs.molecules import is_molecule
from jaxja.formats.text.files import PathLike
from jaxja.graphs import inputs
from jaxja.graphs.effort import solve_within
from jaxja.presolve.conversion import few_edges, on_edges_if_sparse
from jaxja.presolve.verdict import Solution
from jaxja.problem import checks
from jaxja.problem.dense.constructors import koopmans_beckmann
from jaxja.problem.dense.sums import combine
from jaxja.problem.edges.constructors import edge_matching
from jaxja.problem.model import Problem
from jaxja.runtime.clock import countdown
from jaxja.solvers import large
from jaxja.solvers.policy import Policy
from jaxja.status import Status

_WORK = 3e7


@dataclasses.dataclass(frozen=True)
class GraphMatch:
    """The result of `match`.

    Attributes:
        mapping: the node of the second graph for each matched node of the first.
        score: that of ``mapping``.
        upper_bound: no mapping scores more.
        gap: ``(upper_bound - score) / |score|``.
        optimal: proven optimal.
        status: why it stopped.
        relaxation: the name of the bound.
    """

    mapping: dict[Hashable, Hashable]
    score: float
    upper_bound: float
    gap: float
    optimal: bool
    status: Status
    relaxation: str


def match(
    g: Any,
    h: Any,
    weight: str | None = "weight",
    seeds: Any = None,
    time_limit: float | None = None,
    *,
    seed: int = 0,
    cache: PathLike | None = None,
) -> GraphMatch:
    """Maximise ``Σ A[i, k] · B[p(i), p(k)]`` over mappings p of the smaller graph's nodes.

    The sum is over ordered pairs, as in SciPy, so an undirected edge counts twice. Up to 100 free
    nodes, the bound is from a lifted relaxation. From there to 12,000, the answer is from annealed
    Sinkhorn and the bound is Gilmore-Lawler's. Sparse graphs of a few hundred nodes get both.
    Between molecules, only atoms of one element match.

    Args:
        g: a graph, or a list of them for the layers of a multilayer graph.
        h: the same, with as many layers.
        weight: the edge attribute that holds A and B. An edge without it weighs 1, as all do
            with None.
        seeds: nodes that are known to match, as a dict or as pairs of names.
        time_limit: seconds to spend on a proof. By default, only a small tree is searched.
        seed: of the search.
        cache: as in `jaxja.solve`.

    >>> import networkx as nx
    >>> result = match(nx.path_graph("abc"), nx.star_graph(2), seeds={"a": 1})
    >>> result.mapping, result.score, result.optimal
    ({'a': 1, 'b': 0, 'c': 2}, 4.0, True)

    Reference: Gold and Rangarajan, "A graduated assignment algorithm for graph matching", 1996.
    """
    remaining = countdown(time_limit)
    first, second = inputs.as_layers(g), inputs.as_layers(h)
    if len(first) != len(second):
        raise ValueError(f"the graphs have {len(first)} and {len(second)} layers")
    both = inputs.loaded([*first, *second])
    (left, a), (right, b) = (
        inputs.adjacency(s, weight) for s in (both[: len(first)], both[len(first) :])
    )
    fixed = inputs.seed_indices(seeds, left, right)
    if not (left and right):
        return GraphMatch({}, 0.0, 0.0, 0.0, True, Status.OPTIMAL, "gilmore-lawler")
    layers, elements = list(zip(a, b, strict=True)), _elements(both, left, right)
    if elements is not None:
        if (elements[0][fixed[0]] != elements[1][fixed[1]]).any():
            raise ValueError("a seed joins atoms of different elements")
        layers = _by_elements(layers[0], elements)
    found, relaxation = _solved(layers, fixed, time_limit=remaining(), seed=seed, cache=cache)
    pairs = {
        i: j for i, j in enumerate(found.permutation[: len(left)].tolist()) if 0 <= j < len(right)
    }
    pairs = pairs if elements is None else _like_with_like(pairs, *elements)
    return GraphMatch(
        {left[i]: right[j] for i, j in sorted(pairs.items())},
        0 - float(found.cost),
        0 - float(found.lower_bound),
        float(found.gap),
        bool(found.optimal),
        Status(int(found.status)),
        relaxation,
    )


def _elements(graphs: list[Any], *nodes: list[Hashable]) -> list[np.ndarray] | None:
    """That of each node, if these are two molecules."""
    if len(graphs) > 2 or not all(isinstance(g, nx.Graph) and is_molecule(g) for g in graphs):
        return None
    sides = zip(graphs, nodes, strict=True)
    return [np.array([g.nodes[node]["element"] for node in some]) for g, some in sides]


def _by_elements(layer: tuple[Any, Any], elements: list[np.ndarray]) -> large.Layers:
    """A layer for the bonds from each element to each other, so that no others meet."""
    bonds = [matrix.tocoo() for matrix in layer]
    kinds = [e[m.row] + "-" + e[m.col] for m, e in zip(bonds, elements, strict=True)]

    def only(kind: str, side: int) -> Any:
        m, kept = bonds[side], kinds[side] == kind
        return sparse.csr_array((m.data[kept], (m.row[kept], m.col[kept])), m.shape)

    return [(only(kind, 0), only(kind, 1)) for kind in np.intersect1d(*kinds).tolist() or [""]]


def _like_with_like(pairs: dict[int, int], left: np.ndarray, right: np.ndarray) -> dict[int, int]:
    """Two unlike atoms add nothing to the score, so each takes a spare one of its own element."""
    pairs, spare = (
        {i: j for i, j in pairs.items() if left[i] == right[j]},
        collections.defaultdict(list),
    )
    for j in sorted(set(range(len(right))) - set(pairs.values()), reverse=True):
        spare[right[j]].append(j)
    return pairs | {i: spare[e].pop() for i, e in enumerate(left) if i not in pairs and spare[e]}


def _problem(layers: large.Layers, fixed: np.ndarray) -> Problem:
    options: dict[str, Any] = {"maximize": True, "fixed": fixed.T if fixed.size else None}
    # Products of bond orders and of other small halves are exact, and so are their sums.
    weights = np.concatenate([matrix.data for layer in layers for matrix in layer])
    small = max(matrix.shape[0] for matrix in layers[0]) <= checks.MAX_SIZE
    if small and len(layers) > 1 and np.isin(weights, np.arange(64) / 2).all():
        unions = [
            np.asarray(sum(m.toarray() for m in side)) > 0 for side in zip(*layers, strict=True)
        ]
        if few_edges(*unions):
            costs = sum(np.outer(a.toarray()[unions[0]], b.toarray()[unions[1]]) for a, b in layers)
            nodes = np.zeros(tuple(map(len, unions)))
            left, right = map(np.argwhere, unions)
            return edge_matching(nodes, left, right, costs, **options)
    terms = [koopmans_beckmann(a.toarray(), b.toarray(), **options) for a, b in layers]
    return combine(*terms) if len(terms) > 1 else on_edges_if_sparse(terms[0])


def _solved(layers: large.Layers, fixed: np.ndarray, **options: Any) -> tuple[Solution, str]:
    n = max(matrix.shape[0] for matrix in layers[0])
    if n - fixed.shape[1] <= large.LIFTED_UP_TO and n <= checks.MAX_GIVEN_SIZE:
        return solve_within(_problem(layers, fixed), _WORK, **options)
    for matrix in (matrix for layer in layers for matrix in layer):
        matrix.resize((n, n))
    whole = functools.partial(_problem, layers, fixed)
    policy = Policy(branch=True, float64=True, **options)
    return large.solve_large(layers, fixed, policy, whole, policy.time_limit is not None)
