"""Whatever stands for a graph, as a networkx graph or as sparse matrices."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from jaxja.formats.graphs.graph_files import from_matrix, read_graph
from jaxja.formats.graphs.molecules import from_rdkit, is_molecule, is_rdkit
from jaxja.problem import checks
from jaxja.solvers.large import as_sparse, check_size, from_entries


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def loaded(values: Sequence[Any], directed: bool | None = None) -> list[Any]:
    """With files and molecules read. If one is directed, so are the edge lists among them."""
    found = [read_graph(v, directed=directed) if is_path(v) else v for v in values]
    found = [from_rdkit(value) if is_rdkit(value) else value for value in found]
    kinds = {graph.is_directed() for graph in found if isinstance(graph, nx.Graph)}
    return loaded(values, True) if directed is None and len(kinds) > 1 else found


def as_matrix(value: Any) -> Any:
    if not sparse.issparse(value):
        value = np.asarray(checks.as_array("a graph", value))
        value = value if value.size else np.zeros((0, 0))
    if value.ndim != 2 or value.shape[0] != value.shape[1]:
        raise ValueError(f"a graph's matrix must be square, but has shape {value.shape}")
    return as_sparse("weights", value)


def node_label(label: str | None, graphs: Sequence[nx.Graph]) -> str | None:
    """Atoms are told apart by element, unless the caller names another attribute."""
    return "element" if label is None and graphs and all(map(is_molecule, graphs)) else label


def as_graph(value: Any) -> nx.Graph:
    if not isinstance(value, nx.Graph):
        return from_matrix(as_matrix(value))
    if not value.is_multigraph():
        return value
    for u, v in value.edges():
        if value.number_of_edges(u, v) > 1:
            raise ValueError(
                f"this is a multigraph, with several edges from {u!r} to {v!r}: merge them first"
            )
    return (nx.DiGraph if value.is_directed() else nx.Graph)(value)


def as_layers(value: Any) -> list[Any]:
    """A list of graphs is a multilayer graph, and a list of rows is a matrix."""
    if isinstance(value, list | tuple) and value:
        first = value[0]
        if (
            isinstance(first, nx.Graph)
            or is_path(first)
            or is_rdkit(first)
            or sparse.issparse(first)
            or np.ndim(first) == 2
        ):
            return list(value)
    return list(value) if getattr(value, "ndim", 0) == 3 else [value]


def adjacency(layers: list[Any], weight: str | None) -> tuple[list[Hashable], list[Any]]:
    """The nodes of all layers, and each layer's weights among them."""
    layers = [as_graph(v) if isinstance(v, nx.Graph) else as_matrix(v) for v in layers]
    names = (layer if isinstance(layer, nx.Graph) else range(layer.shape[0]) for layer in layers)
    nodes = list(dict.fromkeys(node for layer in names for node in layer))
    index, found = {node: at for at, node in enumerate(nodes)}, []
    check_size(len(nodes), 0)
    for layer in layers:
        if isinstance(layer, nx.Graph):
            edges = [
                (index[u], index[v], data.get(weight, 1) if weight is not None else 1)
                for u, near in layer.adjacency()
                for v, data in near.items()
            ]
            rows, columns, weights = zip(*edges, strict=True) if edges else ((), (), ())
            found.append(from_entries("weights", list(weights), (rows, columns), len(nodes)))
        else:
            entries, place = layer.tocoo(), np.array([index[i] for i in range(layer.shape[0])], int)
            values = entries.data if weight is not None else entries.data != 0
            found.append(
                from_entries(
                    "weights", values, (place[entries.row], place[entries.col]), len(nodes)
                )
            )
    return nodes, found


def seed_indices(seeds: Any, left: Sequence[Hashable], right: Sequence[Hashable]) -> np.ndarray:
    """(2, count), from a mapping or pairs of names. A name may also be given as it prints."""
    given: Iterable[Any] = (
        seeds.items() if isinstance(seeds, Mapping) else () if seeds is None else seeds
    )
    pairs, found = [tuple(pair) for pair in given], []
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError("seeds must be a dict, or pairs of a node of each graph")
    for side, (nodes, which) in enumerate(((left, "first"), (right, "second"))):
        index = {node: at for at, node in enumerate(nodes)}
        printed = {str(node): at for at, node in enumerate(nodes)}
        places = [index.get(pair[side], printed.get(str(pair[side]), -1)) for pair in pairs]
        if -1 in places:
            raise ValueError(
                f"{pairs[places.index(-1)][side]!r} is not a node of the {which} graph"
            )
        found.append(places)
    unique = np.unique(np.array(found, int), axis=1)
    if any(len(set(side)) < len(side) for side in unique):
        raise ValueError("the seeds name a node twice")
    return unique
