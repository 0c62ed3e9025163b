"""`match`: the mapping of nodes that keeps the most edge weight."""

import dataclasses
import functools
from collections.abc import Hashable
from typing import Any

import numpy as np

from jaxja.formats.files import PathLike
from jaxja.graphs import inputs
from jaxja.graphs.effort import solve_within
from jaxja.presolve.conversion import on_edges_if_sparse
from jaxja.presolve.verdict import Solution
from jaxja.problem import checks
from jaxja.problem.dense import koopmans_beckmann
from jaxja.problem.model import Problem
from jaxja.problem.sums import combine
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
    found, relaxation = _solved(
        list(zip(a, b, strict=True)), fixed, time_limit=remaining(), seed=seed, cache=cache
    )
    pairs = zip(left, found.permutation.tolist(), strict=False)
    return GraphMatch(
        {node: right[j] for node, j in pairs if 0 <= j < len(right)},
        0 - float(found.cost),
        0 - float(found.lower_bound),
        float(found.gap),
        bool(found.optimal),
        Status(int(found.status)),
        relaxation,
    )


def _problem(layers: large.Layers, fixed: np.ndarray) -> Problem:
    pairs = fixed.T if fixed.size else None
    terms = [
        koopmans_beckmann(a.toarray(), b.toarray(), maximize=True, fixed=pairs) for a, b in layers
    ]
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
