"""`edit_distances`: all pairs of a set of graphs, in batches and resumably."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxja.formats.distances import write_distances
from jaxja.formats.text.files import PathLike, naming
from jaxja.formats.text.tables import write_csv
from jaxja.graphs import inputs, saved
from jaxja.graphs.batches import Pair, methods
from jaxja.graphs.distance import Function, as_threshold, metric_of
from jaxja.graphs.edits import Cost, EditCosts, Metric, check_size
from jaxja.problem.checks import MAX_SIZE, check_option
from jaxja.runtime.jobs import Execution, resumable_map
from jaxja.runtime.workers import progress_bar

MAX_PAIRS = 5_000_000
"""Each takes about 400 bytes, and a millisecond or more."""


@dataclasses.dataclass(frozen=True)
class EditDistances:
    """The result of `edit_distances`. Entry [i, j] is about editing graph i into graph j.

    Attributes:
        distance, lower_bound, optimal: matrices of the fields of `EditDistance`.
        names, other_names: of the rows and of the columns.
        computed: how many pairs this call had to solve.
    """

    distance: np.ndarray
    lower_bound: np.ndarray
    optimal: np.ndarray
    names: list[str]
    other_names: list[str]
    computed: int


class Pairs:
    """The distances among some graphs, by their indices. A folder keeps them as they finish."""

    def __init__(
        self,
        graphs: list[Any],
        names: list[str],
        metric: Metric,
        time_limit: float | None,
        out: Any,
        where: Execution,
    ) -> None:
        check_option("time_limit", time_limit)
        self._graphs, self._names, self._metric = graphs, names, metric
        self._classes = functools.cache(lambda at: metric.classes(graphs[at]))
        self._time_limit, self._out, self._where = time_limit, out, where

    def costs(self, pair: Pair) -> EditCosts:
        return self._metric.costs(*map(self._classes, pair))

    @functools.cached_property
    def _least_sums(self) -> list[tuple[np.ndarray, ...]]:
        """For nodes and for edges: each graph's count, where its sums start, and all sums."""
        rules, found = (self._metric.nodes, self._metric.edges), []
        for rule, each in zip(
            rules, zip(*map(self._metric.items, self._graphs), strict=True), strict=True
        ):
            counts = np.array(list(map(len, each)))
            sums = [
                np.concatenate([rule.least_sums(one, way) for one in each]) for way in (False, True)
            ]
            found.append((counts, np.cumsum(counts + 1) - (counts + 1), *sums))
        return found

    def size_bounds(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """What the differences in the numbers of nodes and of edges cost at least."""
        total = np.zeros((len(rows), len(columns)))
        for counts, starts, deleted, inserted in self._least_sums:
            more = counts[rows, None] - counts[columns]
            total += deleted[starts[rows, None] + np.maximum(more, 0)]
            total += inserted[starts[columns] + np.maximum(-more, 0)]
        return (1 - 1e-9) * total

    def fits(self, at: int) -> bool:
        return len(self._graphs[at]) <= MAX_SIZE

    def in_order(self, pair: Pair) -> Pair:
        """Where both ways cost the same, they are one pair."""
        return (max(pair), min(pair)) if self._metric.is_symmetric else pair

    def check_sizes(self, graphs: Iterable[int]) -> None:
        for at in graphs:
            with naming(f"graph {self._names[at]}"):
                check_size(self._graphs[at])

    def _holds(self, pair: Pair, entry: saved.Entry) -> bool:
        """A file of 0.4 may call a whole distance proven whose bound is only very near."""
        distance, lower, optimal = entry
        return not (optimal and lower <= distance - 1 and self.costs(pair).is_whole)

    def solved(self, pairs: list[Pair], threshold: float) -> tuple[dict[Pair, saved.Entry], int]:
        """An entry for each, and how many had to be computed."""
        self.check_sizes(used := sorted(set().union(*pairs)))
        ways = methods({at: self._classes(at) for at in used}, self._time_limit, threshold)
        if self._out is None:
            return resumable_map(ways, pairs, self.costs, {}, len, self._where)
        digest = functools.cache(lambda pair: saved.digest(self.costs(pair)))
        with saved.opened(self._out, self._time_limit, threshold) as store:
            known = {}
            if stored := store.known():
                with progress_bar(self._where.progress, "reading", "pair", len(pairs), 0) as bar:
                    for pair in pairs:
                        if (entry := stored.get(digest(pair))) and self._holds(pair, entry):
                            known[pair] = entry
                        bar.update()

            def save(done: dict[Pair, saved.Entry]) -> None:
                store.put((digest(pair), entry) for pair, entry in done.items())

            return resumable_map(ways, pairs, self.costs, known, save, self._where)


def check_count(rows: int, columns: int | None = None) -> None:
    count = rows * (rows - 1) // 2 if columns is None else rows * columns
    if count > MAX_PAIRS:
        raise ValueError(
            f"{count:,} pairs of graphs are past the limit of {MAX_PAIRS:,}: "
            "take fewer at a time, or ask only for the nearest, as --top does"
        )


def named(graphs: Any) -> tuple[list[str], list[Any]]:
    if isinstance(graphs, Mapping):
        return list(map(str, graphs)), list(graphs.values())
    if inputs.is_path(graphs):
        raise ValueError("give a list of graphs or of files, and not one path")
    graphs = list(graphs)
    names = [Path(g).name if inputs.is_path(g) else str(at) for at, g in enumerate(graphs)]
    if len(set(names)) < len(names):
        names = [
            os.fspath(g) if inputs.is_path(g) else n for g, n in zip(graphs, names, strict=True)
        ]
    return names, graphs


def edit_distances(
    graphs: Sequence[Any] | Mapping[Any, Any],
    others: Sequence[Any] | Mapping[Any, Any] | None = None,
    node_label: str | None = None,
    edge_label: str | None = None,
    node_cost: Cost = 1,
    edge_cost: Cost = 1,
    time_limit: float | None = None,
    *,
    threshold: float | None = None,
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
) -> EditDistances:
    """`edit_distance` from each graph to each other one.

    scikit-learn takes ``distance`` with ``metric="precomputed"``.

    Args:
        graphs: a list of graphs, or a dict of them by name.
        others: those of the columns; by default the same.
        out: a folder for ``distances.csv``, ``lower_bounds.csv`` and ``pairs.csv``. Results are
            saved there as they finish, and a later call computes only what is missing.
        scheduler: the address of a Dask scheduler to run the pairs on.
        progress: show progress and the time left on standard error.

    The other arguments are those of `edit_distance`, and the time limit is for each pair.

    >>> import networkx as nx
    >>> edit_distances([nx.path_graph(3), nx.cycle_graph(3)]).distance.tolist()
    [[0.0, 1.0], [1.0, 0.0]]

    Reference: as for `edit_distance`.
    """
    arguments = dict(locals())
    names, given = named(graphs)
    other_names, more = (None, []) if others is None else named(others)
    check_count(len(given), None if others is None else len(more))
    every = list(map(inputs.as_graph, inputs.loaded([*given, *more])))
    where = Execution("editing", progress, scheduler, cache)
    limits = time_limit, as_threshold(threshold)
    return all_distances(every, names, other_names, metric_of(arguments, every), limits, out, where)


def all_distances(
    graphs: list[Any],
    names: list[str],
    others: list[str] | None,
    metric: Metric,
    limits: tuple[float | None, float],
    out: PathLike | None,
    where: Execution,
) -> EditDistances:
    """The graphs of the columns, if they are ``others``, follow those of the rows."""
    other_names, first = (names, 0) if others is None else (others, len(names))
    mirrored = others is None and metric.is_symmetric
    solver = Pairs(graphs, names + (others or []), metric, limits[0], out, where)
    solver.check_sizes(range(len(graphs)))
    pairs = list(itertools.product(range(len(names)), range(first, first + len(other_names))))
    pairs = [(a, b) for a, b in pairs if a < b or not mirrored]
    entries, computed = solver.solved(pairs, limits[1])
    table = np.zeros((3, len(names), len(other_names)))
    table[2] = 1
    for (a, b), entry in entries.items():
        table[:, a, b - first] = entry
        if mirrored:
            table[:, b, a] = entry
    result = EditDistances(table[0], table[1], table[2] > 0, names, other_names, computed)
    if out is not None:
        write_tables(Path(out), result, [(a, b - first) for a, b in pairs])
    return result


def write_tables(out: Path, found: EditDistances, pairs: list[Pair]) -> None:
    for name, matrix in (("distances", found.distance), ("lower_bounds", found.lower_bound)):
        write_distances(out / f"{name}.csv", found.names, matrix, found.other_names)
    rows = (
        [
            found.names[a],
            found.other_names[b],
            found.distance[a, b],
            found.lower_bound[a, b],
            str(found.optimal[a, b]).lower(),
        ]
        for a, b in pairs
    )
    write_csv(out / "pairs.csv", [["a", "b", "distance", "lower_bound", "optimal"], *rows])
