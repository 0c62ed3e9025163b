"""The data sets of TU Dortmund's collection, in which a few tables describe all graphs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import networkx as nx

from jaxja.formats.graphs.edge_lists import check_simple
from jaxja.formats.graphs.line_graphs import MAX_NODES
from jaxja.formats.text.files import naming, read_text

_EDGES = "_a.txt"


def edges_file(path: Path) -> Path | None:
    """NAME_A.txt, if a path is that file of a data set, or its folder."""
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        if file.name.lower().endswith(_EDGES) and _beside(file, "graph_indicator"):
            return file
    return None


def _beside(edges: Path, table: str) -> Path | None:
    name = f"{edges.name[: -len(_EDGES)]}_{table}.txt".lower()
    return next((file for file in edges.parent.iterdir() if file.name.lower() == name), None)


def _number(text: str) -> Any:
    return int(text) if text.lstrip("+-").isdigit() else float(text)


def _rows(file: Path, count: int | None = None) -> list[tuple[Any, ...]]:
    with naming(file):
        lines = (
            line.replace(",", " ").replace(";", " ").split()
            for line in read_text(file).splitlines()
        )
        rows = [tuple(map(_number, cells)) for cells in lines if cells]
        if count not in (None, len(rows)):
            raise ValueError(f"this has {len(rows)} rows, and the data set needs {count}")
    return rows


def _data(edges: Path, kind: str, count: int) -> list[dict[str, Any]]:
    """The ``label`` and the ``attributes`` of each node, edge or graph."""
    found: list[dict[str, Any]] = [{} for _ in range(count)]
    for key, table in (("label", "labels"), ("attributes", "attributes")):
        if file := _beside(edges, f"{kind}_{table}"):
            for data, row in zip(found, _rows(file, count), strict=True):
                data[key] = row[0] if len(row) == 1 else row
    return found


def _numbers(edges: Path, owners: set[Any]) -> Sequence[Any]:
    """Those of the graphs. One with no node shows only as a gap, or in a table of all graphs."""
    table = _beside(edges, "graph_labels") or _beside(edges, "graph_attributes")
    first, last = min(owners), max(owners)
    if not all(isinstance(owner, int) for owner in owners) or last - first > MAX_NODES:
        raise ValueError(f"{edges}: its graphs are numbered from {first} to {last}: is it damaged?")
    if table is None:
        return range(first, last + 1)
    every = range(min(first, 1), min(first, 1) + len(_rows(table)))
    return every if last in every else sorted(owners)


def read_tu(file: Path) -> dict[str, nx.Graph]:
    """Graphs are named by their numbers. They are directed unless edges are alike both ways."""
    owners = [row[0] for row in _rows(_beside(file, "graph_indicator") or file)]
    edges, numbers = _rows(file), _numbers(file, set(owners))
    for edge in edges:
        known = len(edge) == 2 and all(isinstance(n, int) and 0 < n <= len(owners) for n in edge)
        if not known or owners[edge[0] - 1] != owners[edge[1] - 1]:
            raise ValueError(f"{file}: {edge} does not join two nodes of one graph")
    with naming(file):
        check_simple(edges)
    listed = dict(zip(edges, _data(file, "edge", len(edges)), strict=True))
    symmetric = all(listed.get(edge[::-1]) == data for edge, data in listed.items())
    kind = nx.Graph if symmetric else nx.DiGraph
    graphs = {
        n: kind(**data) for n, data in zip(numbers, _data(file, "graph", len(numbers)), strict=True)
    }
    places = []
    for owner, data in zip(owners, _data(file, "node", len(owners)), strict=True):
        places.append(len(graphs[owner]))
        graphs[owner].add_node(places[-1], **data)
    for (u, v), data in listed.items():
        graphs[owners[u - 1]].add_edge(places[u - 1], places[v - 1], **data)
    return {str(number): graph for number, graph in graphs.items()}
