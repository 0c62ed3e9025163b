"""`common_subgraph`: the edge weight that two graphs cannot share, as an edit distance.

Nodes cost nothing. An edge can stand for another only if the labels of their ends agree, so any
node may meet any other, and the problem needs no dummy points to keep unlike ones apart.
"""

import dataclasses
import math
import numbers
from collections.abc import Hashable
from typing import Any

import networkx as nx

from jaxja.formats.text.files import PathLike
from jaxja.graphs import edits, inputs
from jaxja.graphs.distance import EditDistance, as_threshold, edited
from jaxja.graphs.edits import Attributes, Metric, Rule, same_label
from jaxja.runtime.clock import countdown
from jaxja.status import Status


@dataclasses.dataclass(frozen=True)
class CommonSubgraph:
    """The result of `common_subgraph`.

    Attributes:
        distance: the edge weight that ``mapping`` leaves unshared.
        lower_bound: no mapping leaves less.
        optimal: ``distance`` is proven to be the least.
        mapping: the node of the second graph for each matched node of the first.
        edges: those of the first graph that ``mapping`` lays on an edge of the second.
        status: why it stopped.
    """

    distance: float
    lower_bound: float
    optimal: bool
    mapping: dict[Hashable, Hashable]
    edges: list[tuple[Hashable, Hashable]]
    status: Status


def _weight(edge: Attributes) -> float:
    return edge["weight"]


def _difference(a: Attributes, b: Attributes) -> float:
    alike = all(same_label(a[end], b[end]) for end in ("tail", "head"))
    return abs(a["weight"] - b["weight"]) if alike else math.inf


@dataclasses.dataclass(frozen=True)
class Shared(Metric):
    """An undirected edge has a class for each direction."""

    label: str | None
    weight: str | None

    @classmethod
    def of(cls, graphs: list[nx.Graph], label: str | None, weight: str | None) -> "Shared":
        label, named = inputs.node_label(label, graphs), None if weight == "weight" else weight
        edits.check_labels(graphs, Rule("node", label, 0), Rule("edge", named, 0))
        edges = Rule("edge", None, 0, None, _difference, _weight, _weight)
        return cls(Rule("node", None, 0), edges, label, weight)

    @property
    def is_symmetric(self) -> bool:
        return True

    def listed(self, graph: nx.Graph) -> list[tuple[Hashable, Hashable, Attributes]]:
        labels, found = {node: data.get(self.label) for node, data in graph.nodes(data=True)}, []
        for u, near in graph.adjacency():
            for v, data in near.items():
                weight = data.get(self.weight, 1)
                if not (isinstance(weight, numbers.Real) and 0 <= float(weight) < math.inf):
                    raise ValueError(
                        f"the edge {u, v} has the weight {weight!r}, not one of 0 or more"
                    )
                found.append(
                    (u, v, {"tail": labels[u], "head": labels[v], "weight": float(weight)})
                )
        return found

    def result(self, g: nx.Graph, h: nx.Graph, found: EditDistance) -> CommonSubgraph:
        mapping = {
            a: b
            for a, b in found.mapping.items()
            if same_label(g.nodes[a].get(self.label), h.nodes[b].get(self.label))
        }
        shared = [e for e in g.edges() if h.has_edge(*map(mapping.get, e))]
        return CommonSubgraph(
            found.distance, found.lower_bound, found.optimal, mapping, shared, found.status
        )


def common_subgraph(
    g: Any,
    h: Any,
    node_label: str | None = None,
    weight: str | None = "weight",
    threshold: float | None = None,
    time_limit: float | None = None,
    *,
    cache: PathLike | None = None,
) -> CommonSubgraph:
    """The maximum common edge subgraph (MCES), and the edge weight that is not in it.

    Two matched edges leave the difference of their weights, and any other edge its whole weight.

    Args:
        g: a graph or a molecule, of at most 512 nodes.
        h: another.
        node_label: only nodes that agree in this attribute match. For molecules it is ``"element"``
            by default.
        weight: the edge attribute with the weights, which in a molecule is the bond order. An edge
            without it weighs 1, as all do with None.
        threshold: stop as soon as ``lower_bound`` is above this.
        time_limit: as in `edit_distance`.
        cache: as in `jaxja.solve`.

    >>> found = common_subgraph(nx.cycle_graph(5), nx.star_graph(3))
    >>> found.distance, len(found.edges), found.optimal
    (4.0, 2, True)

    Reference: Kretschmer, Seipp, Ludwig, Klau and Böcker, "Coverage bias in small molecule machine
    learning", Nature Communications 16, 554 (2025).
    """
    remaining = countdown(time_limit)
    g, h = map(inputs.as_graph, inputs.loaded([g, h]))
    metric = Shared.of([g, h], node_label, weight)
    return metric.result(
        g, h, edited(g, h, metric, None, remaining(), as_threshold(threshold), cache)
    )
