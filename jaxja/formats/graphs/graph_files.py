"""Read a graph from any of the formats, which its content tells apart."""

import io
import json
import re
import warnings
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from jaxja.formats.graphs import edge_lists, line_graphs, molecules
from jaxja.formats.graphs.adjacency import parse_adjacency
from jaxja.formats.graphs.xml_graphs import parse_xml_graph
from jaxja.formats.text import tables
from jaxja.formats.text.files import PathLike, naming, read_text, unpacked_name

# Formats that could pass for an edge list: their extensions, and what gives their text away.
_REFUSED = {
    "a MOL2 file": (".mol2", r"^@<TRIPOS>"),
    "a PDB or CIF structure": (".pdb .cif .mmcif", r"^(ATOM  |HETATM)[ \d]{5} "),
    "Graphviz's DOT": (".dot .gv", r"^\s*(strict\s+)?(di)?graph\b[^\n{]*\s*\{\s*($|[^'\"}])"),
    "graph6 or sparse6": (".g6 .s6 .d6", r"\A>>\w+6<<"),
    "LEDA's format": (".gw .lgr", r"^LEDA\.GRAPH"),
    "UCINET's DL": (".dl", r"\A\s*dl\b[\s,]*n[rc]?\s*="),
    "Netdraw's VNA": (".vna", r"^\*(node|tie) data"),
    "GUESS's GDF": (".gdf", r"^nodedef>"),
    "Tulip's format": (".tlp", r"\A\(tlp\b"),
    "the Trivial Graph Format": (".tgf", r"\A(\d+( .*)?\n)+#\n\d+ \d"),
    "gSpan's format": (".gspan", r"^t # \d+.*\nv \d"),
    "the LGL format": (".lgl", r"(?!)"),
    "an adjacency list": (".adjlist .metis", r"(?!)"),
}


def read_graph(path: PathLike, *, directed: bool | None = None) -> nx.Graph:
    """The networkx graph in a file.

    That is an edge list, an adjacency matrix, GraphML, GEXF, GML, GXL, Matrix Market, Pajek,
    DIMACS, SIF or node-link JSON; or one molecule, as SMILES or in a MOL or SDF file.

    Args:
        path: the file, which may be packed with gzip or xz.
        directed: for an edge list or a table. By default it is directed if it says so, or lists
            some edge both ways and is not symmetric. The other formats say so themselves.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "path.csv")
    >>> _ = path.write_text("source,target,weight\\na,b,2\\nb,c,3\\n")
    >>> list(read_graph(path).edges(data="weight"))
    [('a', 'b', 2), ('b', 'c', 3)]

    Reference: ``networkx.readwrite`` and ``scipy.io.mmread``, which read most of these formats.
    """
    (_, place, read), *others = records_in(path, directed)
    with naming(path):
        if others:
            raise ValueError(
                f"this holds {1 + len(others)} molecules, and not one: use read_graphs"
            )
        if isinstance(graph := read(), str):
            raise ValueError(f"{place}: {graph}")
    return graph


def records_in(path: PathLike, directed: bool | None) -> list[molecules.Record]:
    """The molecules of a file, or its one graph."""
    with naming(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        text, suffix = read_text(path), unpacked_name(path).suffix.lower()
        try:
            found = molecules.records_of(text, suffix)
            found = _parse(text, suffix, directed) if found is None else found
            if isinstance(found, nx.Graph):
                return [molecules.Record.of(found)]
            if not found:
                raise ValueError("this holds no molecule")
            return found
        except (ValueError, ModuleNotFoundError):
            raise
        except Exception as error:  # The readers raise errors of many classes on a damaged file.
            raise ValueError(f"the graph is damaged ({type(error).__name__}: {error})") from None


def _parse(text: str, suffix: str, directed: bool | None) -> nx.Graph | list[molecules.Record]:
    head = text.lstrip()[:100_000]

    def has(pattern: str) -> bool:
        return re.search(pattern, head, re.MULTILINE | re.IGNORECASE) is not None

    if has(r"\A<([?!]|[\w:]+[\s>/][^\n]*[=<\n>])"):
        return parse_xml_graph(text)
    if has(r"\A%+ ?matrixmarket"):
        return _from_matrix_market(text)
    if has(r'\A(\{\s*["}]|\[\s*[\[{])'):
        return _from_json(text)
    found = re.search(r"^[ \t]*graph\s*\[", text[:10_000], re.MULTILINE)
    if found and not re.search(r"graph\b[^\n]*\{", text[: found.start()]):
        return _from_gml(text[found.start() :])
    if has(r"^[ \t]*\*vertices\s+\d"):
        return line_graphs.parse_pajek(text)
    if has(r"^[ \t]*p[ \t]+[a-z]+[ \t]+\d+[ \t]+\d+[ \t]*$") and not has(r"\A\W*(source|from)\b"):
        return line_graphs.parse_dimacs(text)
    for name, (suffixes, pattern) in _REFUSED.items():
        if suffix in suffixes.split() or has(pattern):
            raise ValueError(f"this is {name}, which is not read: save the graph as GraphML")
    if suffix == ".sif" or re.fullmatch(r"(\S+[ \t]+p[pd]([ \t]+[^\s\d]\S*)+\s*\n)+", head + "\n"):
        return line_graphs.parse_sif(text, directed)
    if (records := molecules.smiles_records(text, False)) is not None:
        return records
    text, dicts = edge_lists.without_dicts(text)
    table = tables.read(text)
    graph = None if dicts else parse_adjacency(table, directed)
    return edge_lists.parse_edge_list(table, dicts, directed) if graph is None else graph


def _from_json(text: str) -> nx.Graph:
    """Node-link data. Without ids, as in D3's older examples, nodes count from 0."""
    data = json.loads(text)
    links = data.get("links", data.get("edges")) if isinstance(data, dict) else None
    if not isinstance(links, list) or not isinstance(data.get("nodes"), list):
        raise ValueError('this is JSON, but not node-link data with "nodes" and "links" or "edges"')

    def hashable(name: Any) -> Any:
        return tuple(map(hashable, name)) if isinstance(name, list) else name

    nodes = {hashable(node.pop("id", at)): node for at, node in enumerate(data["nodes"])}
    edges = [(hashable(link.pop("source")), hashable(link.pop("target")), link) for link in links]
    for u, v, link in edges:
        if u not in nodes or v not in nodes:
            raise ValueError(f"the edge from {u} to {v} names a node that is not there")
        if data.get("multigraph"):
            link.pop("key", None)
    if data.get("multigraph"):
        edge_lists.check_simple(edges)
    return edge_lists.assembled(nodes.items(), edges, data.get("directed"))


def _from_gml(text: str) -> nx.Graph:
    """An edge may be repeated, as in an edge list."""
    try:
        return line_graphs.labelled(nx.parse_gml(text, label=None))
    except nx.NetworkXError as error:
        if "is duplicated" not in str(error) or not str(error).startswith("edge"):
            raise
    graph = nx.parse_gml(text.replace("[", "[ multigraph 1 ", 1), label=None)
    simple = edge_lists.assembled(
        graph.nodes(data=True), graph.edges(data=True), graph.is_directed()
    )
    return line_graphs.labelled(simple)


def _from_matrix_market(text: str) -> nx.Graph:
    from scipy.io import mminfo, mmread

    text = re.sub(r"(?i)\A\s*%+ ?matrixmarket", "%%MatrixMarket", text)
    data = (re.sub(r"\n\s*\n", "\n", text).rstrip() + "\n").encode()
    rows, columns, entries, *_ = mminfo(io.BytesIO(data))
    if rows != columns:
        raise ValueError(f"a graph's matrix must be square, and this is {rows} × {columns}")
    if rows > line_graphs.MAX_NODES or entries > 2 * len(data):
        raise ValueError(
            f"{rows} nodes and {entries} entries: it is truncated, or past the size limit"
        )
    return from_matrix(sparse.csr_array(mmread(io.BytesIO(data))))


def from_matrix(matrix: Any) -> nx.Graph:
    """Nodes count from 0, and the graph is undirected if the matrix is symmetric."""
    if np.iscomplexobj(matrix.data):
        raise ValueError("the weights must be real numbers")
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    kind = nx.DiGraph if (matrix != matrix.T).nnz else nx.Graph
    return nx.from_scipy_sparse_array(matrix, create_using=kind)


def read_seeds(path: PathLike, left: set[str], right: set[str]) -> list[tuple[str, str]]:
    """Pairs of node names from a table. A title and a header name no nodes."""
    with naming(path):
        table = tables.read(read_text(path))

        def is_header(cells: list[str]) -> bool:
            """Over a column of row names, which is not one of nodes."""
            fits = all(
                len(row) > 2 and row[1] in left and row[2] in right for _, row in table.rows[1:]
            )
            return fits and not (cells[0] in left and cells[1] in right)

        numbered = tables.without_row_names(table, is_header)
        rows = [cells for _, cells in (numbered if numbered is table.rows else numbered[1:])]
        if table.separator != " ":
            rows = [[*row, ""] if len(row) == 1 and row[0] in left else row for row in rows]
        known = [row[0] in left or (len(row) > 1 and row[1] in right) for row in rows]
        rows = rows[min(known.index(True), 2) if any(known) else 0 :]
        if len(rows) > 1 and rows[0][:2] == ["a", "b"] and "a" in (row[0] for row in rows[1:]):
            rows = rows[1:]
        if any(len(row) < 2 for row in rows):
            raise ValueError("each line needs a node of the first graph and one of the second")
        return [(row[0], row[1]) for row in rows if row[0] and row[1]]
