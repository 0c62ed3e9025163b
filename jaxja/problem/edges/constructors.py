"""Problems whose pair costs are those of an edge on an edge, and `edge_matching`."""

import dataclasses
import operator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.numerics.tracing import AnyArray, namespace, traced
from jaxja.problem import checks, given, padding, stacking
from jaxja.problem.assembly import Arguments, assembled
from jaxja.problem.dense.constructors import lawler
from jaxja.problem.edges.arcs import Links, link_model, links_of, to_link_square
from jaxja.problem.given import Numbers
from jaxja.problem.model import (
    Extent,
    Free,
    Problem,
    all_points,
    exact_numbers,
    in_one_dtype,
    keeping_device,
    square_size,
)
from jaxja.problem.objective import exact_total, with_singles
from jaxja.problem.sparse.constructors import summed_down

MAX_PAIRS = 2**25
"""The most entries of ``edge_costs``."""

# Johnson-Adams only adds much where a gap of this share of all rewards is left.
_WIDE_GAP = 0.1
_DENSE_UP_TO = 64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class EdgeProblem(Problem):
    _links: tuple[Links, Links] = dataclasses.field(kw_only=True)

    _form: ClassVar[str] = "edges"
    _relaxation: ClassVar[str] = "edges"
    _tabular: ClassVar[bool] = False

    _embedded = to_link_square
    _model = link_model

    @property
    def shape(self) -> tuple[int, int]:
        return self.linear.shape[-2:]  # type: ignore[union-attr]

    @property
    def _extent(self) -> Extent:
        n, (left, right) = square_size(self), (graph.ends.shape[-1] for graph in self._links)
        return Extent(min(n, 12), n // 4, 2 * (left * right + n * (left + right)))

    def _check_size(self) -> None:
        checks.check_size(square_size(self))

    def _indices(self) -> tuple[AnyArray, ...]:
        return tuple(np.asarray(graph.edges()) for graph in self._links)

    def _padded(self, wanted: int, mixed: bool = False) -> Problem:
        """Graphs with about as many links as nodes, as molecules have, share a program too."""
        problem = stacking.bucketed(self, wanted, mixed)
        n, counts = max(problem.shape), [graph.ends.shape[1] for graph in self._links]
        step = max(n // 8, 2)
        links = [n + step * max(-((n - count) // step), 1) for count in counts]
        links = [max(links)] * 2 if max(links) <= 2 * min(links) else links
        edges = [m + -m % count for m, count in zip(self.quadratic[0].shape, links, strict=True)]
        edges[1] = max(edges[1], 2 * links[1])

        def longer(numbers: Numbers) -> Numbers:
            (costs,) = numbers.quadratic
            more = [(0, new - old) for new, old in zip(edges, costs.shape, strict=True)]
            return numbers._replace(quadratic=(np.pad(costs, more),))

        graphs = tuple(map(Links.padded, self._links, links, edges))
        return dataclasses.replace(stacking.with_numbers(problem, longer), _links=graphs)  # type: ignore[call-arg]

    def _met(self, p: Any) -> Any:
        """(m1, m2): where a matching lays an edge on an edge."""
        left, right = (graph.edges() for graph in self._links)
        return ((p[left][:, :, None] == right[:, None]) & (right >= 0)[:, None]).all(0) & (
            left[0] >= 0
        )[:, None]

    def _exact_cost(self, p: np.ndarray) -> tuple[Any, Any]:
        numbers = exact_numbers(self)
        return exact_total(numbers, None, p, self.shape[1], [numbers.quadratic[0][self._met(p)]])

    def _traced_cost(self, p: Array) -> Array:
        problem = in_one_dtype(self)
        return with_singles(problem, p, jnp.where(self._met(p), problem.quadratic[0], 0))

    def _plus_linear(self, table: Array) -> Problem:
        return dataclasses.replace(self, linear=table + jnp.asarray(self.linear))

    def _gains_from_dense(self, gap: float) -> bool:
        rewards = np.maximum(-np.asarray(self.quadratic[0]), 0)
        most = min(rewards.max(0).sum(), rewards.max(1).sum())
        return 12 < square_size(self) <= _DENSE_UP_TO and bool(gap > _WIDE_GAP * most)

    def _dense_part(self, allowed: np.ndarray | None = None) -> tuple[Problem, Free] | None:
        """All of it. Edges that stand twice have their costs added and rounded down."""
        problem = stacking.trimmed(self)
        numbers, (n1, n2), (left, right) = exact_numbers(problem), problem.shape, self._indices()
        tails, heads = left[:, :, None] * n2 + right[:, None]
        real = (left[0] >= 0)[:, None] & (right[0] >= 0)[None]
        places = tails[real].astype(np.int64) * (n1 * n2) + heads[real]
        tau = summed_down(places, numbers.quadratic[0][real], n1 * n2, 2)
        options: Any = {"forbidden": None if allowed is None else ~allowed[:n1, :n2]}
        dense = lawler(numbers.linear, tau, unmatched=numbers.unmatched, **options)
        return dense if self._size is None else stacking.pad(dense, self.shape), all_points(self)


@keeping_device
def edge_matching(
    node_costs: Any,
    edges1: Any,
    edges2: Any,
    edge_costs: Any,
    *,
    maximize: bool = False,
    forbidden: Any = None,
    fixed: Any = None,
    unmatched: Any = None,
    sizes: Any = None,
    max_links: int | None = None,
) -> Problem:
    """Minimise ``Σ node_costs[i, p[i]]``, plus ``edge_costs[e, f]`` where p lays edge e on edge f.

    Time and memory grow as m1 · m2, so this is the form for molecules and keypoints. Its bound is
    tight when edge costs are rewards: at most 0, or at least 0 with ``maximize``. It leaves out
    those of the other sign.

    Args:
        node_costs: (n1, n2); ``inf`` forbids a pair.
        edges1: (m1, 2), the tail and the head of each edge of the first graph. They may be traced,
            and a row of -1 is padding.
        edges2: (m2, 2), the same for the second. Tail has to meet tail, so for undirected graphs,
            list these edges both ways.
        edge_costs: (m1, m2).
        max_links: the most pairs of nodes that a graph joins. It saves time on traced edges that
            are listed both ways, which otherwise each get room of their own.

    The other options are those of `koopmans_beckmann`.

    >>> from jaxja import solve
    >>> path, star = [(0, 1), (1, 2)], [(0, 1), (1, 0), (0, 2), (2, 0)]
    >>> found = solve(edge_matching(np.zeros((3, 3)), path, star, -np.ones((2, 4))))
    >>> int(found.permutation[1]), float(found.cost), bool(found.optimal)
    (0, -2.0, True)

    Reference: D'Ascenzo, Meffert, Mutzel and Rossi, "Enhancing graph edit distance computation:
    stronger and orientation-based ILP formulations", VLDB 2025.
    """
    if max_links is not None and operator.index(max_links) < 1:
        raise ValueError(f"max_links must be at least 1, not {max_links}")
    node_costs = checks.as_array("node_costs", node_costs)
    if node_costs.ndim != 2 or not node_costs.size:
        raise ValueError(f"node_costs must be a matrix, but has shape {node_costs.shape}")
    checks.check_size(max(shape := node_costs.shape))
    counts = (padding.as_sizes(sizes, shape) or [np.array(shape, np.float32)])[0]
    graphs, real, valid = [], [], np.True_
    for side, (name, edges) in enumerate((("edges1", edges1), ("edges2", edges2))):
        edges, in_range = padding.index_pairs(name, edges, (shape[side],) * 2)
        real.append(((edges >= 0) & (edges.astype(np.float32) < counts[side])).all(1))
        edges = namespace(real[-1]).where(real[-1][:, None], edges, -1)
        # No array may be empty, so an empty one gets a row of padding.
        graphs.append(
            links_of(edges if len(edges) else np.full((1, 2), -1), shape[side], max_links)
        )
        fits = graphs[-1].listed[0].max() < (max_links or np.inf)
        if not (traced(fits) or fits):
            raise ValueError(f"{name} joins more than {max_links} pairs of nodes")
        valid = valid & in_range & fits
    if (count := len(real[0]) * len(real[1])) > MAX_PAIRS:
        raise ValueError(f"{count} pairs of edges are past the size limit of {MAX_PAIRS}")
    paid, costs = real[0][:, None] & real[1][None], checks.as_array("edge_costs", edge_costs)
    if count == costs.size == 0:
        paid = np.zeros([graph.listed.shape[1] for graph in graphs], bool)
        costs = paid.astype(np.float32)
    checks.check_shape("edge_costs", costs, paid.shape)
    costs = checks.as_numbers("edge_costs", padding.cleared_records("edge_costs", costs, paid))
    origin = given.origin_of(Numbers(None, (), None))
    blank = EdgeProblem(node_costs, (costs,), None, origin, _links=(graphs[0], graphs[1]))
    options = Arguments(node_costs, maximize, forbidden, fixed, unmatched, sizes)
    problem = stacking.with_numbers(
        assembled(blank, "node_costs", options),
        lambda numbers: numbers._replace(quadratic=(padding.only(numbers.quadratic[0], paid),)),
    )
    problem._check_size()
    return dataclasses.replace(
        problem, quadratic=(padding.only(problem.quadratic[0], valid, np.nan),)
    )
