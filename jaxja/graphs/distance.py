"""`edit_distance`: the cheapest way to turn one graph into another."""

import collections
import dataclasses
import math
from collections.abc import Callable, Hashable
from typing import Any

from jaxja.formats.text.files import PathLike
from jaxja.graphs import edits, inputs
from jaxja.graphs.edits import Cost, Edit, EditCosts, Metric, Rule
from jaxja.graphs.effort import solve_within
from jaxja.graphs.formulation import (
    answer_of,
    by_degrees,
    formulate,
    postsolve,
    savings_of,
    with_degrees,
)
from jaxja.presolve.verdict import Solution
from jaxja.problem.checks import check_option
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


def metric_of(arguments: dict[str, Any], graphs: list[Any]) -> Metric:
    """From the arguments of `edit_distance`."""
    names = "label", "cost", "match", "subst_cost", "del_cost", "ins_cost"
    given = collections.defaultdict[str, Any](lambda: None, arguments)
    nodes, edges = (
        Rule(kind, *(given[f"{kind}_{name}"] for name in names)) for kind in ("node", "edge")
    )
    nodes = dataclasses.replace(nodes, label=inputs.node_label(nodes.label, graphs))
    edits.check_labels(graphs, nodes, edges)
    return Metric(nodes, edges)


def as_threshold(threshold: float | None) -> float:
    """Three edits of 0.1 are within 0.3, although their floats add up to a little more."""
    check_option("threshold", threshold)
    return math.inf if threshold is None else float(threshold) * (1 + 2.0**-50)


def solve_pair(
    task: EditCosts, time_limit: float | None, threshold: float, cache: PathLike | None
) -> Solution:
    if not task.nodes.substitute.size:
        return by_degrees(task)
    quick = threshold < math.inf and not task.fixed.size
    if quick and (found := by_degrees(task)).lower_bound > threshold:
        return found
    savings, limits = savings_of(task), {"time_limit": time_limit, "cache": cache}
    found = solve_within(
        formulate(task, savings), _WORK, cutoff=savings.units.cutoff(threshold), **limits
    )[0]
    return with_degrees(task, postsolve(task, savings.units, answer_of(found)))


def edited(g: Any, h: Any, metric: Metric, seeds: Any, *limits: Any) -> EditDistance:
    """``limits`` are those of `solve_pair`."""
    left, right = list(g), list(h)
    task = metric.costs(
        metric.classes(g), metric.classes(h), inputs.seed_indices(seeds, left, right)
    )
    p, distance, lower, _, optimal, status, *_ = solve_pair(task, *limits)
    mapping = {node: right[j] for node, j in zip(left, p, strict=True) if j >= 0}
    steps = list(edits.edits_of(task, p, left, right))
    return EditDistance(
        float(distance), float(lower), bool(optimal), mapping, steps, Status(int(status))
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
    threshold: float | None = None,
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
        node_label: the attribute that tells nodes apart. Substituting equal ones is free. For
            molecules it is ``"element"`` by default.
        edge_label: the same for edges.
        node_cost: one number, or (substitute, delete, insert).
        edge_cost: the same for edges.
        time_limit: seconds to spend on a proof; ``inf`` goes on until there is one. By default
            the work is bounded, which proves most molecules, and most graphs of up to 30 nodes.
        seeds: nodes that have to match, as a dict or as pairs of names.
        threshold: stop as soon as ``lower_bound`` is above this.
        cache: as in `jaxja.solve`.

    The other arguments are networkx's functions of attribute dicts, and come before the labels
    and the numbers.

    >>> import networkx as nx
    >>> result = edit_distance(nx.cycle_graph(4), nx.path_graph(3))
    >>> result.distance, result.optimal, [edit.operation for edit in result.edits]
    (3.0, True, ['delete', 'delete', 'delete'])

    Reference: Bougleux et al., "Graph edit distance as a quadratic assignment problem", 2017.
    """
    arguments, remaining = dict(locals()), countdown(time_limit)
    both = list(map(inputs.as_graph, inputs.loaded([g, h])))
    metric = metric_of(arguments, both)
    return edited(*both, metric, seeds, remaining(), as_threshold(threshold), cache)
