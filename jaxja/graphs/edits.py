"""What editing one graph into another costs, and the edits that a mapping of nodes implies."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from jaxja.problem.checks import MAX_SIZE

Attributes = dict[str, Any]
Cost = float | Sequence[float]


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

    @property
    def numbers(self) -> list[float]:
        if np.shape(self.cost) not in ((), (3,)):
            raise ValueError(
                f"{self.kind}_cost must be one number, or (substitute, delete, insert)"
            )
        return np.broadcast_to(np.asarray(self.cost, float), 3).tolist()  # type: ignore[no-any-return]

    @property
    def is_plain(self) -> bool:
        return not (self.match or self.substitute or self.delete or self.insert)

    @property
    def is_symmetric(self) -> bool:
        return self.is_plain and self.numbers[1] == self.numbers[2]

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

        def price(a: Attributes, b: Attributes) -> float:
            if self.substitute:
                return self.substitute(a, b)
            if self.match:
                return 0 if self.match(a, b) else substitute
            same = self.label is None or np.array_equal(a.get(self.label), b.get(self.label))  # type: ignore[arg-type]
            return 0 if same else substitute

        found = Prices(
            np.array([[price(a, b) for b in right] for a in left], float).reshape(
                len(left), len(right)
            ),
            np.array([self.delete(a) if self.delete else delete for a in left], float),
            np.array([self.insert(b) if self.insert else insert for b in right], float),
        )
        if not all((part >= 0).all() for part in found) or np.isinf(np.append(*found[1:])).any():
            raise ValueError(
                f"{self.kind} costs must be at least 0, and finite for deleting and inserting"
            )
        return found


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

    def once(self, classes: np.ndarray) -> np.ndarray:
        """Where a graph has an edge, with each edge in one place."""
        return np.asarray(classes >= 0 if self.directed else np.triu(classes >= 0))


def check_labels(graphs: Sequence[nx.Graph], nodes: Rule, edges: Rule) -> None:
    """A label that nothing has is a misspelt one, which would silently count no differences."""
    for rule, view in ((nodes, "nodes"), (edges, "edges")):
        items = (item[-1] for graph in graphs for item in getattr(graph, view)(data=True))
        names = [set(item) for item in items] if rule.label is not None else []
        if names and rule.label not in (known := set().union(*names)):
            others = ", ".join(sorted(map(str, known))) or "none"
            raise ValueError(f"no {rule.kind} has the label {rule.label!r}; there are: {others}")


def costs_of(g: nx.Graph, h: nx.Graph, nodes: Rule, edges: Rule, fixed: Any = None) -> EditCosts:
    if (n := max(len(g), len(h))) > MAX_SIZE:
        raise ValueError(f"n = {n} is past the size limit of {MAX_SIZE} nodes for an edit distance")
    if g.is_directed() != h.is_directed() and g.number_of_edges() and h.number_of_edges():
        raise ValueError("one graph is directed and the other is not: convert one of them")
    sides = []
    for graph in (g, h):
        index, listed = {node: at for at, node in enumerate(graph)}, list(graph.edges(data=True))
        classes, items = edges.classes([data for _, _, data in listed])
        matrix = np.full((len(graph),) * 2, -1)
        ends = [[index[e[s]] for e in listed] for s in (0, 1)]
        matrix[ends[0], ends[1]] = classes
        matrix = matrix if graph.is_directed() else np.maximum(matrix, matrix.T)
        sides.append((*nodes.classes([data for _, data in graph.nodes(data=True)]), matrix, items))
    (a, first, left, left_edges), (b, second, right, right_edges) = sides
    found = nodes.prices(first, second)
    return EditCosts(
        Prices(found.substitute[np.ix_(a, b)], found.delete[a], found.insert[b]),
        edges.prices(left_edges, right_edges),
        left,
        right,
        any(graph.is_directed() and graph.number_of_edges() > 0 for graph in (g, h)),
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
    for j in np.setdiff1d(np.arange(len(right)), p).tolist():
        yield Edit("insert", "node", None, right[j], float(nodes.insert[j]))
    for j, l in np.argwhere(task.once(task.right) & ~kept).tolist():
        cost = float(edges.insert[task.right[j, l]])
        yield Edit("insert", "edge", None, (right[j], right[l]), cost)
