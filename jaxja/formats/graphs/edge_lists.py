"""Edge lists: two names to a line, then a weight, named columns or a dict as networkx writes."""

import ast
import collections
import logging
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import networkx as nx
import numpy as np

from jaxja.formats.text import numbers, tables
from jaxja.formats.text.numbers import Row, is_numeral
from jaxja.formats.text.tables import Table, folded

Edge = tuple[Any, Any, dict[str, Any]]

_END = re.compile(
    r"(source|target|from|to|src|dst|head|tail|start|end|pre|post|u|v|origin|destination"
    r"|(source|target|from|to)?[ _]?(node|vertex|id|gene|protein|interactor)"
    r"[ _]?(id)?[ _]?[12ab]?)"
)
_UNNAMED = re.compile(r"(?P<stem>v|x|var|column ?)1,(?P=stem)2")
_ROLES = ("source", "target"), ("from", "to"), ("src", "dst")
_DICT = re.compile(r"""[\s,;]+"?(\{.*\})"?\s*$""")
# As the collections SNAP and KONECT put it.
_DIRECTED = re.compile(r"#\s*directed\b|%\s*asym\b", re.IGNORECASE)
_UNDIRECTED = re.compile(r"#\s*undirected\b|%\s*sym\b", re.IGNORECASE)
_log = logging.getLogger("jaxja")


def assembled(nodes: Iterable[Any], edges: Iterable[Edge], directed: bool | None) -> nx.Graph:
    """Unless told, it is directed if it has some edge both ways and is not symmetric."""
    graph = nx.DiGraph()
    graph.add_nodes_from(nodes)
    for u, v, data in edges:
        if graph.get_edge_data(u, v, data) != data:
            raise ValueError(f"the edge from {u} to {v} is there twice, with other values")
        graph.add_edges_from([(u, v, data)])
    back = [(graph.get_edge_data(v, u), data) for u, v, data in graph.edges(data=True) if u != v]
    if directed is None:
        directed = any(a is not None for a, _ in back) and any(a != b for a, b in back)
    elif not directed and any(a not in (None, b) for a, b in back):
        raise ValueError("an edge has other values each way, so the graph cannot be undirected")
    return graph if directed else graph.to_undirected()


def check_simple(edges: Iterable[Any]) -> None:
    """For formats in which an edge that stands twice is two edges. A loop may go both ways."""
    for (u, v), count in collections.Counter(tuple(edge[:2]) for edge in edges).items():
        if count > 1 + (u == v):
            raise ValueError(f"there are {count} parallel edges from {u} to {v}: merge them first")


def mixed(arcs: list[Edge], edges: list[Edge]) -> list[Edge]:
    """Among directed edges, an undirected one goes both ways."""
    return arcs + edges + [(v, u, data) for u, v, data in edges if arcs]


def without_dicts(text: str) -> tuple[str, dict[int, str]]:
    """The text without the dicts that end its lines, and those by the number of their line."""
    lines = text.split("\n")
    found = {at: _DICT.search(line) for at, line in enumerate(lines) if "{" in line}
    dicts = {at: match for at, match in found.items() if match}
    kept = (line[: dicts[at].start()] if at in dicts else line for at, line in enumerate(lines))
    return "\n".join(kept), {at + 1: match[1] for at, match in dicts.items()}


def _ends(cells: list[str]) -> list[int] | None:
    """The two columns that a header names as the ends of an edge."""
    names = list(map(folded, cells))
    for role in _ROLES:
        if {*role} <= {*names}:
            return list(map(names.index, role))
    return [0, 1] if len(names) > 1 and all(map(_END.fullmatch, names[:2])) else None


def names_ends(cells: list[str]) -> bool:
    return _ends(cells) is not None


def is_header(cells: list[str]) -> bool:
    """Whether it names the ends, or has the names that R and Excel make up."""
    return names_ends(cells) or _UNNAMED.fullmatch(folded(",".join(cells[:2]))) is not None


def _split_header(table: Table) -> tuple[list[str], list[Row]]:
    """The names of the columns, if any, and the rows after them and after any title."""
    rows = tables.without_row_names(table, is_header)
    if rows is not table.rows:
        return rows[0][1], rows[1:]
    for at, (_, row) in enumerate(rows[: tables.TOP_ROWS]):
        if is_header(row):
            ends = _ends(row) or [0, 1]
            later = {cells[end] for _, cells in rows[at + 1 :] for end in ends if end < len(cells)}
            alike = [cells for _, cells in rows[: at + 1] if len(cells) == len(row)]
            named = any(cells[end] in later for cells in alike for end in ends)
            if (len(row[0]) > 1 or len(alike) == 1) and not named:
                return row, rows[at + 1 :]

    def kind(row: Row) -> tuple[bool, ...]:
        return tuple(map(is_numeral, row[1]))

    kinds = [kind(row) for row in rows[:1000] if len(row[1]) > 1]
    usual, count = collections.Counter(kinds[::-1]).most_common(1)[0] if kinds else ((), 0)
    first = next((at for at, row in enumerate(rows) if kind(row) == usual), 0)
    top, names = [cells for _, cells in rows[:first]], {n for _, c in rows[first:] for n in c[:2]}
    # Lines that come first, look different and name no node are a title or a header.
    odd = first < tables.TOP_ROWS and count > 1
    odd &= not any(names & set(cells[:2]) and len(cells) <= len(usual) for cells in top)
    if top and odd and not all(len(cells) == 1 and is_numeral(cells[0]) for cells in top):
        return top[-1] if len(top[-1]) == len(usual) else [], rows[first:]
    if top and all(len(cells) == 1 and " " in cells[0] for cells in top):
        return [], rows[first:]
    for comment in table.comments:  # STRING's header, and NumPy's.
        cells = comment.lstrip("#% ").split(table.separator.strip() or None)
        if len(cells) == len(usual) and names_ends(cells):
            return cells, rows
    return [], rows


def _check_throughout(header: list[str], rows: list[Row], table: Table) -> None:
    """Refuse what only resembles an edge list."""
    edges = [(line, cells) for line, cells in rows if len(cells) > 1]
    if rows and not edges:
        raise ValueError("this is not a graph: an edge list has two names on each line")
    for line, cells in edges:
        if len(cells) > max(len(header), 3):
            raise ValueError(
                f"line {line} has more columns than have names: this is neither an edge list nor "
                "a square matrix, and an adjacency list is not read"
            )
    if edges and tables.is_total(name := rows[-1][1][0] or "".join(rows[-1][1][1:2])):
        weights = [cells[-1].replace(",", ".") for _, cells in edges]
        summed = all(map(numbers.is_number, weights)) and tables.adds_up(np.array(weights, float))
        if summed or not all(rows[-1][1]):
            raise ValueError(f"line {rows[-1][0]}, {name!r}, holds totals: remove it")
    for line, cells in edges:
        if not all(cells[:2]):
            raise ValueError(f"line {line} lacks the name of a node")
    names = [name for _, cells in edges for name in cells[:2]]
    if any(name.startswith("#") for name in names) and any(
        re.match(r'"?#\w', comment) for comment in table.comments
    ):
        raise ValueError("names start with #, so its edges cannot be told from its comments")
    if names_ends(header) or not edges:
        return
    if len(header) > 3 and not is_header(header) and all(map(is_numeral, names)):
        raise ValueError("this may be a matrix or an edge list: head two columns source and target")
    if 2 * sum(numbers.is_number(name) and float(name) % 1 > 0 for name in names) > len(names):
        raise ValueError("this is a table of measurements, and not of the names of nodes")
    if len(edges) > 4 and names[:2] == [str(len(set(names[2:]))), str(len(edges) - 1)]:
        raise ValueError(
            f"line {edges[0][0]} may count the nodes and edges, or be an edge: remove it, or add "
            "the header source,target"
        )
    apart = len(edges) > 2 and not set(names[:2]) & set(names[2:])
    if apart and not header and not any(map(is_numeral, edges[0][1])):
        _log.warning("%s and %s are read as an edge, and not as a header", *names[:2])


def _from_dict(text: str) -> dict[str, Any]:
    try:
        return dict(ast.literal_eval(re.sub(r"np\.\w+(?=\()", "", text)))
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        raise ValueError(f"{text[:40]!r} is not a dict of attributes") from None


def _columns(header: list[str], rows: list[Row], separator: str) -> list[dict[str, Any]]:
    """The attributes of each edge. One column of numbers is the weight, whatever it is called."""
    found: list[dict[str, Any]] = [{} for _ in rows]
    for at, name in enumerate(header[2:] or ["weight"], 2):
        column = [(line, cells[at : at + 1] or [""]) for line, cells in rows]
        cells = [cell for _, (cell,) in numbers.in_plain_notation(column, separator)]
        given = [cell for cell in cells if cell.upper() not in ("", "NA", "ERROR")]
        alone = len(header) == 3 and 2 * sum(map(numbers.is_number, given)) > len(given)
        weighs = any(cells) and (folded(name) == "weight" or alone)
        for (line, (u, v, *_)), cell, data in zip(rows, cells, found, strict=True):
            if weighs and not numbers.is_number(cell):
                what = f"{cell[:40]!r}, not a number" if cell else "empty"
                raise ValueError(f"line {line}: the weight from {u} to {v} is {what}")
            if cell:
                held = numbers.value(cell) if numbers.is_number(cell) else cell
                keys = ["weight"] * weighs + [name] * (folded(name) != "weight")
                data.update(dict.fromkeys(keys[::-1], held))
    return found


def parse_edge_list(table: Table, dicts: dict[int, str], directed: bool | None) -> nx.Graph:
    """``directed`` overrides what a comment, or Gephi's column Type, declares."""
    header, rows = _split_header(table)
    if (ends := _ends(header) or [0, 1]) != [0, 1]:
        order = ends + [at for at, name in enumerate(header) if name and at not in ends]
        rows = [
            (line, [(cells + [""] * len(header))[at] for at in order] + cells[len(header) :])
            for line, cells in rows
        ]
        header = [header[at] for at in order]
    _check_throughout(header, rows, table)
    spellings: dict[str, str] = {}  # An accent can be part of its letter, or follow it.
    for _, cells in rows:
        cells[:2] = (spellings.setdefault(unicodedata.normalize("NFC", n), n) for n in cells[:2])
    rows = [row for row in rows if len(row[1]) > 1]
    edges = [
        (cells[0], cells[1], data | (_from_dict(dicts[line]) if line in dicts else {}))
        for (line, cells), data in zip(rows, _columns(header, rows, table.separator), strict=True)
    ]
    key = next((name for name in header if folded(name) == "type"), "")
    kinds = [folded(str(data.get(key, ""))) for *_, data in edges]
    if directed is None and kinds and set(kinds) <= {"directed", "undirected", "mutual"}:
        arcs = [edge for edge, kind in zip(edges, kinds, strict=True) if kind == "directed"]
        both = [edge for edge, kind in zip(edges, kinds, strict=True) if kind != "directed"]
        edges, directed = mixed(arcs, both), bool(arcs)
    for said, pattern in ((True, _DIRECTED), (False, _UNDIRECTED)):
        if directed is None and any(map(pattern.match, table.comments)):
            directed = said
    return assembled(spellings.values(), edges, directed)
