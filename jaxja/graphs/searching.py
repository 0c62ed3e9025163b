"""`search`: the graphs of a database that are near a query."""

import dataclasses
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxja.formats.graphs.graph_sets import read_graphs
from jaxja.formats.text.files import PathLike
from jaxja.graphs import inputs
from jaxja.graphs.all_pairs import Pairs, named
from jaxja.graphs.distance import Function, as_threshold, metric_of
from jaxja.graphs.edits import Cost
from jaxja.graphs.formulation import degree_bound
from jaxja.graphs.saved import Entry
from jaxja.runtime.jobs import Execution
from jaxja.solvers import nearest
from jaxja.solvers.nearest import Pair

_FIRST_ROUND = 32
# Queries go in blocks that have at most so many pairs.
_ENTRIES = 2_000_000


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
    pairs: Pairs, queries: Sequence[int], names: list[str], threshold: float, k: int | None
) -> Iterator[list[Hit]]:
    """For each query in turn. The database comes first among the graphs, and none hits itself."""
    pairs.check_sizes(queries)
    known: dict[Pair, Entry] = {}
    for first in range(0, len(queries), step := max(_ENTRIES // max(len(names), 1), 1)):
        rows = np.array(queries[first : first + step])
        for row, found in zip(
            rows, _settled(pairs, rows, len(names), threshold, k, known), strict=True
        ):
            entries = (
                (names[at], known[pairs.in_order((row, at))])
                for at in np.flatnonzero(found).tolist()
            )
            yield _listed(
                [Hit(name, *entry[:2], bool(entry[2])) for name, entry in entries], threshold, k
            )


def _settled(
    pairs: Pairs,
    rows: np.ndarray,
    count: int,
    threshold: float,
    k: int | None,
    known: dict[Pair, Entry],
) -> np.ndarray:
    """Which of the first graphs had to be solved for each row. Their entries are then ``known``."""
    lower, large = (
        pairs.size_bounds(rows, np.arange(count)),
        ~np.array([*map(pairs.fits, range(count))], bool),
    )
    lower[rows[:, None] == np.arange(count)] = np.inf

    def limits(cost: np.ndarray) -> np.ndarray:
        return np.minimum([*map(as_threshold, nearest.limits_of(cost, k, threshold))], threshold)

    def screen(pair: Pair) -> float:
        return 0.0 if large[pair[1]] else degree_bound(pairs.costs((rows[pair[0]], pair[1])))[0]

    def solve(wanted: list[Pair], limit: np.ndarray) -> dict[Pair, tuple[float, float]]:
        keys = {(i, j): pairs.in_order((int(rows[i]), j)) for i, j in wanted}
        settles = {
            key: known[key][2] or known[key][1] > limit[i]
            for (i, _), key in keys.items()
            if key in known
        }
        missing = [pair for pair in wanted if not settles.get(keys[pair])]
        if missing:
            most = max(limit[i] for i, _ in missing)
            known.update(pairs.solved(sorted({keys[pair] for pair in missing}), float(most))[0])
        return {pair: known[key][:2] for pair, key in keys.items()}

    first = count if k is None else max(k, _FIRST_ROUND // len(rows))
    # A graph that is too large to solve comes last, when the hits may have ruled it out.
    return nearest.settle(np.full_like(lower, np.inf), lower, limits, solve, first, screen, large)


def _listed(found: list[Hit], threshold: float, k: int | None) -> list[Hit]:
    """The k nearest within the threshold, and any other that no bound rules out."""
    hits = [hit for hit in found if (hit.distance if hit.optimal else hit.lower_bound) <= threshold]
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
    return next(hits_of(pairs, [len(names)], names, limit, k))
