"""``jaxja graphs distance`` and ``jaxja graphs search``."""

import argparse
import dataclasses
import itertools
import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxja.cli import common
from jaxja.formats.text.files import naming
from jaxja.formats.text.numbers import plain
from jaxja.formats.text.tables import write_csv
from jaxja.runtime.jobs import Execution
from jaxja.status import Status


def _read(
    paths: list[Path], directed: bool | None, *check: Any
) -> tuple[list[str], list[Any], int]:
    """The names, the graphs, and an exit status that says whether any was skipped."""
    from jaxja.formats.graphs.graph_sets import read_all
    from jaxja.graphs import inputs

    names, graphs, skipped = [], [], [0]
    for name, graph in read_all(
        paths, directed, lambda error: skipped.append(common.complain(error)), *check
    ):
        try:
            with naming(name):
                graphs.append(inputs.as_graph(graph))
            names.append(name)
        except ValueError as error:
            skipped.append(common.complain(error))
    return names, graphs, max(skipped)


def _metric(args: argparse.Namespace, graphs: list[Any]) -> Any:
    from jaxja.graphs.common import Shared
    from jaxja.graphs.distance import metric_of

    if args.out is not None:
        common.check_writable(args.out)
    if not args.common_subgraph:
        return metric_of(vars(args), graphs)
    if (args.node_cost, args.edge_cost) != (1, 1):
        raise ValueError("--common-subgraph takes no costs: an edge counts for its weight")
    return Shared.of(graphs, args.node_label, args.edge_label or "weight")


def _print_pair(args: argparse.Namespace, names: dict[str, str], *entry: Any) -> None:
    distance, lower, optimal = entry
    if args.json:
        values = {
            "distance": plain(distance),
            "lower_bound": plain(lower),
            "optimal": bool(optimal),
        }
        common.print_json(names | values)
    else:
        verdict = "proven" if optimal else f"at least {lower:.10g}"
        print(f"{' to '.join(names.values())}: {distance:.10g}, {verdict}")


def distance(args: argparse.Namespace) -> int:
    from jaxja.graphs.all_pairs import all_distances, check_count
    from jaxja.graphs.distance import as_threshold

    names, graphs, status = _read(args.files, args.directed, *[check_count] * (args.top is None))
    if len(graphs) < 2:
        return status or common.complain(ValueError("a distance needs two or more graph files"))
    if args.plot is not None and len(graphs) > 2:
        raise ValueError("--plot draws two graphs, and there are more")
    if args.top is not None:
        _list_hits(args, names, graphs, range(len(graphs)), len(graphs))
        return status
    metric, threshold = _metric(args, graphs), as_threshold(args.threshold)
    where = Execution("editing", len(graphs) > 2, args.scheduler, args.cache)

    def every_pair() -> Any:
        limits = args.time_limit, threshold
        return all_distances(graphs, names, None, metric, limits, args.out, where)

    if len(graphs) == 2:
        stopped = _one_pair(args, names, graphs, metric, threshold)
        # The way back has other costs.
        if args.out is not None and not metric.is_symmetric:
            every_pair()
        return stopped or status
    found = every_pair()
    one_way = (found.distance == found.distance.T).all()
    pairs = list(
        (itertools.combinations if one_way else itertools.permutations)(range(len(names)), 2)
    )
    for a, b in pairs if args.json or args.out is None else ():
        values = found.distance[a, b], found.lower_bound[a, b], found.optimal[a, b]
        _print_pair(args, {"a": names[a], "b": names[b]}, *values)
    if not args.json:
        proven = sum(found.optimal[pair] for pair in pairs)
        far = sum(found.lower_bound[pair] > threshold and not found.optimal[pair] for pair in pairs)
        beyond = f", and {far} more are proven to be above {threshold:g}" if far else ""
        place = "" if args.out is None else f"; see {args.out / 'distances.csv'}"
        print(f"{proven} of {len(pairs)} distances are proven{beyond}{place}")
    return status


def _one_pair(
    args: argparse.Namespace, names: list[str], graphs: Any, metric: Any, threshold: float
) -> int:
    from jaxja.graphs import all_pairs, picture
    from jaxja.graphs.distance import edited

    if args.plot is not None:
        picture.check_size(*graphs)
    found = edited(graphs[0], graphs[1], metric, None, args.time_limit, threshold, args.cache)
    mapping = metric.result(*graphs, found).mapping if args.common_subgraph else found.mapping
    _print_pair(
        args, {"a": names[0], "b": names[1]}, found.distance, found.lower_bound, found.optimal
    )
    edits = [edit for edit in found.edits if edit.kind == "edge" or not args.common_subgraph]
    if not args.json and edits:
        items = (" -> ".join(str(v) for v in (e.a, e.b) if v is not None) for e in edits)
        common.listed(
            [
                f"{e.operation} {e.kind} {item}: {e.cost:g}"
                for e, item in zip(edits, items, strict=True)
            ]
        )
    if args.plot is not None:
        verdict = "proven" if found.optimal else f"at least {found.lower_bound:g}"
        measure = "common subgraph" if args.common_subgraph else "edit"
        title = f"{measure} distance {found.distance:g}, {verdict}"
        picture.write_picture(
            args.plot, tuple(graphs), names, mapping, edits, title, args.node_label
        )
    if args.out is not None:
        write_csv(args.out / "mapping.csv", [["a", "b"], *mapping.items()])
        rows = (
            [e.operation, e.kind, *(v if v is None else str(v) for v in (e.a, e.b)), e.cost]
            for e in edits
        )
        write_csv(args.out / "edits.csv", [["operation", "kind", "a", "b", "cost"], *rows])
        far, lower = (value * (1 - np.eye(2)) for value in (found.distance, found.lower_bound))
        both = all_pairs.EditDistances(far, lower, np.full((2, 2), found.optimal), names, names, 1)
        if metric.is_symmetric:
            all_pairs.write_tables(args.out, both, [(0, 1)])
    return common.INTERRUPTED if found.status == Status.INTERRUPTED else 0


def _queries(args: argparse.Namespace) -> tuple[list[str], list[Any], int]:
    from jaxja.formats.graphs.molecules import from_smiles

    if os.path.exists(args.query) or re.search(r"\.[a-z]{3,}$", args.query):
        return _read([Path(args.query)], args.directed)
    if isinstance(graph := from_smiles(args.query), str):
        raise ValueError(f"{args.query}: this is no file, and as SMILES, {graph}")
    return [args.query], [graph], 0


def search(args: argparse.Namespace) -> int:
    queries, asked, first = _queries(args)
    names, graphs, second = _read(args.files, args.directed) if asked else ([], [], 0)
    if not graphs:
        return first or second or common.complain(ValueError("a search needs a query and graphs"))
    count = len(graphs)
    _list_hits(args, names + queries, graphs + asked, range(count, count + len(asked)), count)
    return first or second


def _list_hits(
    args: argparse.Namespace, names: list[str], graphs: list[Any], queries: range, count: int
) -> None:
    """Search the first ``count`` graphs. The queries are those same ones, or follow them."""
    from jaxja.graphs.all_pairs import Pairs
    from jaxja.graphs.searching import check_limits, hits_of

    where, among = Execution("searching", True, args.scheduler, args.cache), queries.start == 0
    pairs = Pairs(graphs, names, _metric(args, graphs), args.time_limit, args.out, where)
    threshold, rows = check_limits(args.threshold, args.top), list[Any]()
    keys, shown = ("a", "b") if among else ("query", "name"), args.json or not (among and args.out)
    for at, hits in zip(
        queries, hits_of(pairs, queries, names[:count], threshold, args.top), strict=True
    ):
        for name, *entry in map(dataclasses.astuple, hits):
            rows.append([names[at], name, *entry[:2], str(entry[2]).lower()])
            if shown:
                _print_pair(args, dict(zip(keys, (names[at], name), strict=True)), *entry)
        if shown and not (hits or args.json):
            print(f"{names[at]}: none of the {count - among} is within {threshold:g}")
    if args.out is not None:
        path = args.out / ("neighbours.csv" if among else "hits.csv")
        header = ["name", "neighbour"] if among else keys
        write_csv(path, [[*header, "distance", "lower_bound", "optimal"], *rows])
        if not shown:
            proven = sum(row[-1] == "true" for row in rows)
            print(f"{proven} of {len(rows)} distances to neighbours are proven; see {path}")
