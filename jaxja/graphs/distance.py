"""`edit_distance`: the cheapest way to turn one graph into another."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

from jaxja.formats.files import PathLike
from jaxja.graphs import edits, inputs
from jaxja.graphs.edits import Cost, Edit, EditCosts, Rule
from jaxja.graphs.effort import solve_within
from jaxja.graphs.formulation import formulate, postsolve
from jaxja.presolve.verdict import Solution
from jaxja.runtime.clock import countdown
from jaxja.status import Status

Function = Callable[..., Any] | None

_WORK = 5e8


@dataclasses.dataclass(frozen=True)
class EditDistance:
    """The result of `edit_distance`.

    Attributes:
        distance: the cost of ``edits``.
        lower_bound: no edits cost less.
        optimal: ``distance`` is proven to be the edit distance.
        mapping: the node of the second graph for each node of the first that is not deleted.
        edits: what to change, in order.
        status: why it stopped.
    """

    distance: float
    lower_bound: float
    optimal: bool
    mapping: dict[Hashable, Hashable]
    edits: list[Edit]
    status: Status


def rules(arguments: dict[str, Any]) -> tuple[Rule, Rule]:
    """Those for nodes and for edges, from the arguments of `edit_distance`."""
    names = "label", "cost", "match", "subst_cost", "del_cost", "ins_cost"
    nodes, edges = (
        Rule(kind, *(arguments[f"{kind}_{name}"] for name in names)) for kind in ("node", "edge")
    )
    return nodes, edges


def solve_pair(task: EditCosts, time_limit: float | None, cache: PathLike | None) -> Solution:
    if not task.nodes.substitute.size:
        return postsolve(task)
    problem, unit, _ = formulate(task)
    return postsolve(
        task, unit, solve_within(problem, _WORK, time_limit=time_limit, cache=cache)[0]
    )


def edit_distance(
    g: Any,
    h: Any,
    node_label: str | None = None,
    edge_label: str | None = None,
    node_cost: Cost = 1,
    edge_cost: Cost = 1,
    time_limit: float | None = None,
    *,
    seeds: Any = None,
    node_match: Function = None,
    edge_match: Function = None,
    node_subst_cost: Function = None,
    node_del_cost: Function = None,
    node_ins_cost: Function = None,
    edge_subst_cost: Function = None,
    edge_del_cost: Function = None,
    edge_ins_cost: Function = None,
    cache: PathLike | None = None,
) -> EditDistance:
    """The least total cost of substituting, deleting and inserting nodes and edges.

    A deleted node's edges are paid for, and an undirected edge is paid once.

    Args:
        g: the graph to edit, of at most 512 nodes.
        h: the graph to reach.
        node_label: the attribute that tells nodes apart. Substituting equal ones is free.
        edge_label: the same for edges.
        node_cost: one number, or (substitute, delete, insert).
        edge_cost: the same for edges.
        time_limit: seconds to spend on a proof; ``inf`` goes on until there is one. By default
            the work is bounded, which proves most graphs of up to 30 nodes.
        seeds: nodes that have to match, as a dict or as pairs of names.
        cache: as in `jaxja.solve`.

    The other arguments are networkx's functions of attribute dicts, and come before the labels
    and the numbers.

    >>> import networkx as nx
    >>> result = edit_distance(nx.cycle_graph(4), nx.path_graph(3))
    >>> result.distance, result.optimal, [edit.operation for edit in result.edits]
    (3.0, True, ['delete', 'delete', 'delete'])

    Reference: Bougleux et al., "Graph edit distance as a quadratic assignment problem", 2017.
    """
    chosen = rules(locals())
    remaining = countdown(time_limit)
    g, h = map(inputs.as_graph, inputs.loaded([g, h]))
    edits.check_labels([g, h], *chosen)
    left, right = list(g), list(h)
    task = edits.costs_of(g, h, *chosen, inputs.seed_indices(seeds, left, right))
    p, distance, lower, _, optimal, status, *_ = solve_pair(task, remaining(), cache)
    mapping = {node: right[j] for node, j in zip(left, p, strict=True) if j >= 0}
    steps = list(edits.edits_of(task, p, left, right))
    return EditDistance(
        float(distance), float(lower), bool(optimal), mapping, steps, Status(int(status))
    )
