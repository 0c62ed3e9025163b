"""What editing one graph into another costs, and the edits that a mapping of nodes implies."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from jaxja.problem.checks import MAX_SIZE

Attributes = dict[str, Any]
Cost = float | Sequence[float]

MAX_PRICES = 2**23
"""The most pairs of a kind of edge in one graph and a kind in the other."""


@dataclasses.dataclass(frozen=True)
class Edit:
    """One step from the first graph to the second.

    Attributes:
        operation: ``"substitute"``, ``"delete"`` or ``"insert"``.
        kind: ``"node"`` or ``"edge"``.
        a: the node, or the two ends of the edge, in the first graph; None for an insertion.
        b: the same in the second graph; None for a deletion.
    """

    operation: str
    kind: str
    a: Any
    b: Any
    cost: float


class Prices(NamedTuple):
    """The costs of some nodes, or classes of edges, of one graph against those of another."""

    substitute: np.ndarray
    delete: np.ndarray
    insert: np.ndarray


def same_label(a: Any, b: Any) -> bool:
    plain = isinstance(a, str | int | float) and isinstance(b, str | int | float)
    return a == b if plain else np.array_equal(a, b)


@dataclasses.dataclass(frozen=True)
class Rule:
    """How to price nodes or edges. A function comes before ``match``, and that before a label."""

    kind: str
    label: str | None
    cost: Cost
    match: Callable[[Attributes, Attributes], bool] | None = None
    substitute: Callable[[Attributes, Attributes], float] | None = None
    delete: Callable[[Attributes], float] | None = None
    insert: Callable[[Attributes], float] | None = None

    @functools.cached_property
    def numbers(self) -> list[float]:
        if np.shape(self.cost) not in ((), (3,)):
            raise ValueError(
                f"{self.kind}_cost must be one number, or (substitute, delete, insert)"
            )
        return np.broadcast_to(np.asarray(self.cost, float), 3).tolist()

    @property
    def is_plain(self) -> bool:
        return not (self.match or self.substitute or self.delete or self.insert)

    @property
    def is_symmetric(self) -> bool:
        return self.is_plain and self.numbers[1] == self.numbers[2]

    def least_sums(self, items: list[Attributes], inserted: bool) -> np.ndarray:
        """For each count from 0, the least that it costs to delete, or to insert, so many items."""
        price = self.insert if inserted else self.delete
        prices = sorted(map(price, items)) if price else [self.numbers[1 + inserted]] * len(items)
        return np.cumsum([0.0, *prices])

    def classes(self, items: list[Attributes]) -> tuple[np.ndarray, list[Attributes]]:
        """The class of each item, and one item of each class. A class is priced only once."""
        found: dict[Any, tuple[int, Attributes]] = {}
        numbers = []
        for at, item in enumerate(items):
            key: Any = (item.get(self.label or ""),) if self.is_plain else tuple(item.items())
            try:
                hash(key)
            except TypeError:
                key = at
            numbers.append(found.setdefault(key, (len(found), item))[0])
        return np.array(numbers, int), [item for _, item in found.values()]

    def prices(self, left: list[Attributes], right: list[Attributes]) -> Prices:
        substitute, delete, insert = self.numbers
        if len(left) * len(right) > MAX_PRICES:
            raise ValueError(
                f"{len(left):,} and {len(right):,} kinds of {self.kind}s are past the limit of "
                f"{MAX_PRICES:,} pairs of kinds: round their labels, or leave them out"
            )

        def price(a: Attributes, b: Attributes) -> float:
            if self.substitute:
                return self.substitute(a, b)
            if self.match:
                return 0 if self.match(a, b) else substitute
            return (
                0
                if self.label is None or same_label(a.get(self.label), b.get(self.label))
                else substitute
            )

        table = [price(a, b) for a in left for b in right]
        lost = [self.delete(a) if self.delete else delete for a in left]
        gained = [self.insert(b) if self.insert else insert for b in right]
        if not all(cost >= 0 for cost in table) or not all(
            0 <= c < math.inf for c in lost + gained
        ):
            raise ValueError(
                f"{self.kind} costs must be at least 0, and finite for deleting and inserting"
            )
        shape = len(left), len(right)
        return Prices(
            np.array(table, float).reshape(shape), np.array(lost, float), np.array(gained, float)
        )


class EditCosts(NamedTuple):
    """All that decides an edit distance, as arrays.

    Attributes:
        left, right: (n, n), the class of the edge between two nodes, or -1. An undirected edge
            stands both ways.
        fixed: (2, count), nodes that have to match.
    """

    nodes: Prices
    edges: Prices
    left: np.ndarray
    right: np.ndarray
    directed: bool
    fixed: np.ndarray

    @property
    def is_whole(self) -> bool:
        return all((part == np.rint(part)).all() for part in (*self.nodes, *self.edges))

    def once(self, classes: np.ndarray) -> np.ndarray:
        """Where a graph has an edge, with each edge in one place."""
        points = np.arange(len(classes))
        return np.asarray((classes >= 0) & (self.directed | (points[:, None] <= points)))


def check_labels(graphs: Sequence[nx.Graph], nodes: Rule, edges: Rule) -> None:
    """A label that nothing has is a misspelt one, which would silently count no differences."""
    for rule, view in ((nodes, "nodes"), (edges, "edges")):

        def names(view: str = view) -> Iterator[Attributes]:
            return (item[-1] for graph in graphs for item in getattr(graph, view)(data=True))

        missing = rule.label is not None and all(rule.label not in item for item in names())
        if missing and next(names(), None) is not None:
            known = set().union(*names())
            others = ", ".join(sorted(map(str, known))) or "none"
            raise ValueError(f"no {rule.kind} has the label {rule.label!r}; there are: {others}")


def check_size(graph: nx.Graph) -> int:
    if (n := len(graph)) > MAX_SIZE:
        raise ValueError(f"n = {n} is past the size limit of {MAX_SIZE} nodes for an edit distance")
    return n


class Classes(NamedTuple):
    """A graph as the class of each node and of each edge, and one item of each class."""

    nodes: np.ndarray
    node_items: list[Attributes]
    edges: np.ndarray
    edge_items: list[Attributes]
    directed: bool


@dataclasses.dataclass(frozen=True)
class Metric:
    """How to price the edits between any two graphs."""

    nodes: Rule
    edges: Rule

    @property
    def is_symmetric(self) -> bool:
        return self.nodes.is_symmetric and self.edges.is_symmetric

    def listed(self, graph: nx.Graph) -> list[tuple[Hashable, Hashable, Attributes]]:
        return list(graph.edges(data=True))

    def items(self, graph: nx.Graph) -> tuple[list[Attributes], list[Attributes]]:
        """The nodes and the edges as they are priced, each once."""
        edges = {(u, v): data for u, v, data in self.listed(graph)}
        return [data for _, data in graph.nodes(data=True)], [edges[e] for e in graph.edges()]

    def classes(self, graph: nx.Graph) -> Classes:
        n = check_size(graph)
        index, listed = {node: at for at, node in enumerate(graph)}, self.listed(graph)
        classes, items = self.edges.classes([data for _, _, data in listed])
        matrix = np.full((n, n), -1, np.int32)
        matrix[tuple([index[e[s]] for e in listed] for s in (0, 1))] = classes
        matrix = matrix if graph.is_directed() else np.where(matrix < 0, matrix.T, matrix)
        nodes = self.nodes.classes([data for _, data in graph.nodes(data=True)])
        return Classes(*nodes, matrix, items, graph.is_directed() and bool(listed))

    def costs(self, g: Classes, h: Classes, fixed: Any = None) -> EditCosts:
        if g.directed != h.directed and g.edge_items and h.edge_items:
            raise ValueError("one graph is directed and the other is not: convert one of them")
        found = self.nodes.prices(g.node_items, h.node_items)
        return EditCosts(
            Prices(
                found.substitute[g.nodes][:, h.nodes], found.delete[g.nodes], found.insert[h.nodes]
            ),
            self.edges.prices(g.edge_items, h.edge_items),
            g.edges,
            h.edges,
            g.directed or h.directed,
            np.zeros((2, 0), int) if fixed is None else fixed,
        )


def edits_of(
    task: EditCosts, p: np.ndarray, left: Sequence[Hashable], right: Sequence[Hashable]
) -> Iterator[Edit]:
    """In an order in which they can be applied. A substitution that costs nothing is no edit."""
    nodes, edges, kept = task.nodes, task.edges, np.zeros(task.right.shape, bool)
    for i, k in np.argwhere(task.once(task.left)).tolist():
        j, l, a = p[i], p[k], task.left[i, k]
        b = task.right[j, l] if min(j, l) >= 0 else -1
        if b < 0 or edges.substitute[a, b] > math.fsum([edges.delete[a], edges.insert[b]]):
            yield Edit("delete", "edge", (left[i], left[k]), None, float(edges.delete[a]))
            continue
        kept[j, l], kept[l, j] = True, kept[l, j] or j == l or not task.directed
        if cost := float(edges.substitute[a, b]):
            yield Edit("substitute", "edge", (left[i], left[k]), (right[j], right[l]), cost)
    for i, j in enumerate(p.tolist()):
        if j < 0:
            yield Edit("delete", "node", left[i], None, float(nodes.delete[i]))
        elif cost := float(nodes.substitute[i, j]):
            yield Edit("substitute", "node", left[i], right[j], cost)
    for j in sorted(set(range(len(right))) - set(p.tolist())):
        yield Edit("insert", "node", None, right[j], float(nodes.insert[j]))
    for j, l in np.argwhere(task.once(task.right) & ~kept).tolist():
        cost = float(edges.insert[task.right[j, l]])
        yield Edit("insert", "edge", None, (right[j], right[l]), cost)
