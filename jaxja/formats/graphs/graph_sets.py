"""Read many graphs by name: from folders, files of molecules, and TU data sets."""

import collections
import logging
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import networkx as nx

from jaxja.formats.graphs import molecules, tu
from jaxja.formats.graphs.graph_files import records_in
from jaxja.formats.graphs.molecules import Record
from jaxja.formats.text.files import (
    GRAPH_SUFFIXES,
    TEXT_SUFFIXES,
    PathLike,
    describe,
    name_unused,
    unpacked_name,
)

_log = logging.getLogger("jaxja")


def _files(path: Path) -> list[Path]:
    """In a folder that has graph files, tables and notes are not graphs."""
    if not path.is_dir() or tu.edges_file(path):
        return [path]
    inside = [f for f in sorted(path.iterdir()) if f.is_file() and not f.name.startswith(".")]
    kinds = (*GRAPH_SUFFIXES, *molecules.SMILES_SUFFIXES, *molecules.SDF_SUFFIXES)
    sure, likely, possible = (
        [f for f in inside if unpacked_name(f).suffix.lower() in suffixes]
        for suffixes in (kinds, TEXT_SUFFIXES[:-1], TEXT_SUFFIXES)
    )
    used = sure or likely or possible
    name_unused(path, {file.resolve() for file in used}, "graphs")
    return used


def _records(file: Path, directed: bool | None) -> list[Record]:
    if file.exists() and (edges := tu.edges_file(file)):
        return [Record.of(graph, n, f"graph {n}") for n, graph in tu.read_tu(edges).items()]
    return records_in(file, directed)


def _named(file: Path, records: list[Record], skip: Callable[[Exception], Any]) -> Iterator[Any]:
    """A short name, a longer one for when that is taken, and the graph."""
    for name, place, read in records:
        if isinstance(graph := read(), str):
            skip(ValueError(f"{file}: {place}{f' ({name})' * bool(name)} is skipped: {graph}"))
        elif len(records) == 1:
            yield name or file.name, os.fspath(file), graph
        else:
            yield name or f"{file.name} {place}", f"{name} ({file} {place})".lstrip(), graph


def read_all(
    paths: Sequence[Path],
    directed: bool | None,
    skip: Callable[[Exception], Any],
    check_count: Callable[[int], Any] = int,
) -> list[tuple[str, nx.Graph]]:
    """``skip`` is told of each file and record that cannot be read.

    ``check_count`` may refuse their number, before any molecule is parsed.
    """
    files, listed, count = [file for path in paths for file in _files(path)], [], 0
    check_count(len(files))
    for file in files:
        try:
            listed.append((file, records := _records(file, directed)))
        except (ValueError, OSError) as error:
            skip(error)
        else:
            check_count(count := count + len(records))
    found = [graph for file, records in listed for graph in _named(file, records, skip)]
    if directed is None and len({graph.is_directed() for *_, graph in found}) > 1:
        return read_all(files, True, id)
    counts = collections.Counter(name for name, *_ in found)
    return [(short if counts[short] == 1 else long, graph) for short, long, graph in found]


def read_graphs(path: PathLike, *, directed: bool | None = None) -> dict[str, nx.Graph]:
    """The graphs of a folder, of a SMILES or SDF file, or of a TU data set, by name.

    A file or a record that cannot be read is named in a warning of the ``jaxja`` logger, and
    skipped. Molecules need the ``molecules`` extra. Their nodes have an ``element``, and their
    edges have the bond order as ``weight``.

    Args:
        path: the folder or the file.
        directed: as in `read_graph`.

    >>> import tempfile
    >>> folder = Path(tempfile.mkdtemp())
    >>> nx.write_graphml(nx.path_graph(3), folder / "path.graphml")
    >>> {name: len(graph) for name, graph in read_graphs(folder).items()}
    {'path.graphml': 3}

    Reference: RDKit; and Morris et al., "TUDataset", arXiv 2007.08663.
    """
    errors: list[Exception] = []
    found = dict(read_all([Path(path)], directed, errors.append))
    if not found:
        raise errors[0] if errors else ValueError(f"{os.fspath(path)}: this holds no graph")
    for error in errors:
        _log.warning("%s", describe(error))
    return found
