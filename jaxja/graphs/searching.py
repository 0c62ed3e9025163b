"""`search`: the graphs of a database that are near a query."""

import dataclasses
import operator
from collections.abc import Mapping, Sequence
from typing import Any

from jaxja.formats.graphs.graph_sets import read_graphs
from jaxja.formats.text.files import PathLike
from jaxja.graphs import inputs
from jaxja.graphs.all_pairs import Pairs, named
from jaxja.graphs.distance import Function, as_threshold, metric_of
from jaxja.graphs.edits import Cost
from jaxja.graphs.formulation import degree_bound
from jaxja.graphs.saved import Entry
from jaxja.runtime.jobs import Execution

_FIRST_ROUND = 32


@dataclasses.dataclass(frozen=True)
class Hit:
    """A graph that `search` found, with the fields of `EditDistance`."""

    name: str
    distance: float
    lower_bound: float
    optimal: bool


def check_limits(threshold: float | None, k: int | None) -> float:
    if threshold is None and k is None:
        raise ValueError("a search needs a threshold, or the number k of graphs to find")
    if k is not None and operator.index(k) < 1:
        raise ValueError(f"k must be at least 1, not {k}")
    return as_threshold(threshold)


def hits_of(
    pairs: Pairs, query: int, names: list[str], threshold: float, k: int | None
) -> list[Hit]:
    """The database comes first among the graphs. For the k nearest, the likeliest go first."""
    found: dict[tuple[int, int], Entry] = {}
    pairs.check_sizes([query])
    quick = {(query, at): pairs.size_bound((query, at)) for at in range(len(names))}
    for pair in filter(pairs.fits, quick):
        if quick[pair] <= threshold:
            quick[pair] = degree_bound(pairs.costs(pair))[0]
    waiting = [pair for pair in quick if quick[pair] <= threshold]
    # One that is too large to solve comes last, when the hits may have ruled it out.
    waiting.sort(key=lambda pair: (not pairs.fits(pair), quick[pair]))
    count = len(waiting) if k is None else max(k, _FIRST_ROUND)
    while waiting:
        if k is not None:
            count = min(count, sum(map(pairs.fits, waiting)) or count)
        found |= pairs.solved(waiting[:count], threshold)[0]
        if k is not None and len(found) >= k:
            threshold = min(threshold, as_threshold(sorted(found.values())[k - 1][0]))
        waiting, count = [pair for pair in waiting[count:] if quick[pair] <= threshold], 4 * count
    hits = [
        Hit(names[at], distance, lower, bool(optimal))
        for (_, at), (distance, lower, optimal) in sorted(found.items())
        if (distance if optimal else lower) <= threshold
    ]
    hits.sort(key=operator.attrgetter("distance"))
    last = len(hits) if k is None else k
    farthest = min(threshold, hits[last - 1].distance) if hits[last:] else threshold
    return hits[:last] + [h for h in hits[last:] if not h.optimal and h.lower_bound < farthest]


def search(
    query: Any,
    database: Sequence[Any] | Mapping[Any, Any] | PathLike,
    threshold: float | None = None,
    k: int | None = None,
    *,
    node_label: str | None = None,
    edge_label: str | None = None,
    node_cost: Cost = 1,
    edge_cost: Cost = 1,
    time_limit: float | None = None,
    out: PathLike | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    node_match: Function = None,
    edge_match: Function = None,
    node_subst_cost: Function = None,
    node_del_cost: Function = None,
    node_ins_cost: Function = None,
    edge_subst_cost: Function = None,
    edge_del_cost: Function = None,
    edge_ins_cost: Function = None,
    cache: PathLike | None = None,
) -> list[Hit]:
    """The graphs within an edit distance of a query, or the k nearest, with the nearest first.

    A graph is left out only if its bound proves that it is too far. So one that is not settled in
    time is listed, with ``optimal`` false, even if its ``distance`` is too large.

    Args:
        query: a graph.
        database: a list of graphs, a dict of them by name, or a path for `read_graphs`.
        threshold: the largest distance of a hit.
        k: the number of hits. Ties go to the first in the database.
        out: a folder in which results are saved as they finish, for a later call to go on from.

    The other arguments are those of `edit_distances`.

    >>> import networkx as nx
    >>> rings = {f"ring {n}": nx.cycle_graph(n) for n in (3, 4, 9)}
    >>> [(hit.name, hit.distance) for hit in search(nx.path_graph(4), rings, threshold=3)]
    [('ring 4', 1.0), ('ring 3', 3.0)]

    Reference: Chang, Feng, Lin, Qin, Zhang and Ouyang, "Speeding up GED verification for graph
    similarity search", ICDE 2020.
    """
    arguments, limit = dict(locals()), check_limits(threshold, k)
    names, given = named(read_graphs(database) if inputs.is_path(database) else database)  # type: ignore[arg-type]
    every = list(map(inputs.as_graph, inputs.loaded([*given, query])))
    where = Execution("searching", progress, scheduler, cache)
    pairs = Pairs(every, [*names, "query"], metric_of(arguments, every), time_limit, out, where)
    return hits_of(pairs, len(names), names, limit, k)
