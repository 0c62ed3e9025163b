"""`edit_distances`: all pairs of a set of graphs, in batches and resumably."""

import collections
import dataclasses
import functools
import itertools
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxja.formats.distances import write_distances
from jaxja.formats.files import PathLike
from jaxja.formats.tables import write_csv
from jaxja.graphs import edits, inputs, saved
from jaxja.graphs.distance import Function, rules, solve_pair
from jaxja.graphs.edits import Cost, EditCosts
from jaxja.graphs.formulation import formulate, postsolve
from jaxja.presolve.verdict import Solution
from jaxja.problem.checks import check_option
from jaxja.runtime.jobs import Execution, Method, resumable_map
from jaxja.runtime.workers import progress_bar
from jaxja.solvers.batch import solve_batch

Pair = tuple[int, int]

# A batch has programs of its own, which only many small pairs repay.
_BATCHED_UP_TO = 16
_LEAST_BATCH = 200
# Results are saved after each batch, which so takes a few seconds at most.
_BATCH = 128
_BATCH_SWEEPS, _BATCH_SEARCHES = 400, 2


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


def _entry(found: Solution) -> saved.Entry:
    return float(found.cost), float(found.lower_bound), bool(found.optimal)


def _solve_batch(tasks: list[EditCosts], cache: Any) -> list[saved.Entry | None]:
    """None for a pair that a little work does not prove."""
    forms = list(map(formulate, tasks))
    effort: dict[str, Any] = {"max_sweeps": _BATCH_SWEEPS, "search_rounds": _BATCH_SEARCHES}
    with jax.enable_x64(not all(form.whole for form in forms)):
        batch = solve_batch([form.problem for form in forms], cache=cache, **effort)
    solved = zip(tasks, forms, batch, strict=True)
    return [
        _entry(postsolve(t, form.unit, found)) if found.optimal else None
        for t, form, found in solved
    ]


def _solve_alone(tasks: list[EditCosts], time_limit: float | None, cache: Any) -> list[saved.Entry]:
    return [_entry(solve_pair(task, time_limit, cache)) for task in tasks]


def _batches(pairs: list[Pair], sizes: list[int]) -> Iterator[list[Pair]]:
    """Pairs of like size, in groups of like length, share the programs of a batch."""
    alike = collections.defaultdict(list)
    for a, b in pairs:
        if sizes[a] and sizes[b]:
            alike[-(-max(sizes[a], sizes[b]) // 4) * 4].append((a, b))
    for size, some in sorted(alike.items()):
        if size <= _BATCHED_UP_TO and len(some) >= _LEAST_BATCH:
            count = -(-len(some) // _BATCH)
            yield from (some[first::count] for first in range(count))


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
    chosen = rules(locals())
    check_option("time_limit", time_limit)
    names, given = named(graphs)
    other_names, more = (names, []) if others is None else named(others)
    every = list(map(inputs.as_graph, inputs.loaded([*given, *more])))
    edits.check_labels(every, *chosen)
    first = 0 if others is None else len(given)
    mirrored = others is None and all(rule.is_symmetric for rule in chosen)
    pairs = list(itertools.product(range(len(names)), range(first, first + len(other_names))))
    pairs = [(a, b) for a, b in pairs if a < b or not mirrored]
    digests: dict[Pair, str] = {}

    def costs(pair: Pair) -> EditCosts:
        found = edits.costs_of(every[pair[0]], every[pair[1]], *chosen)
        digests[pair] = saved.digest(found)
        return found

    batches = Method(_solve_batch, functools.partial(_batches, sizes=list(map(len, every))))
    alone = Method(functools.partial(_solve_alone, time_limit=time_limit))
    with saved.opened(out, time_limit) as store:
        if stored := store.known():
            with progress_bar(progress, "reading", "pair", len(pairs), 0) as bar:
                for pair in pairs:
                    costs(pair)
                    bar.update()
        known = {pair: stored[name] for pair, name in digests.items() if name in stored}
        entries, computed = resumable_map(
            [batches, alone],
            pairs,
            costs,
            known,
            lambda done: store.put((digests[pair], entry) for pair, entry in done.items()),
            Execution("editing", progress, scheduler, cache),
        )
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
