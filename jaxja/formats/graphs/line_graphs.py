"""Graph formats of one record to a line: Pajek, DIMACS and Cytoscape's SIF."""

import re

import networkx as nx

from jaxja.formats.graphs.edge_lists import Edge, assembled, check_simple, mixed
from jaxja.formats.text import numbers, tables

MAX_NODES = 10**6


def labelled(graph: nx.Graph) -> nx.Graph:
    """Nodes are named by their labels, if those tell them apart."""
    labels = {node: label for node, label in graph.nodes(data="label") if isinstance(label, str)}
    return nx.relabel_nodes(graph, labels) if len(set(labels.values())) == len(graph) else graph


def _numbered(count: str) -> dict[str, dict[str, str]]:
    if not count.isdecimal() or int(count) > MAX_NODES:
        raise ValueError(f"{count[:40]!r} nodes: it is damaged, or past the size limit")
    return {str(node): {} for node in range(1, int(count) + 1)}


def _edge(line: int, fields: list[str], nodes: dict[str, dict[str, str]]) -> Edge:
    if len(fields) < 2 or not all(end in nodes for end in fields[:2]):
        raise ValueError(f"line {line} does not join two of the {len(nodes)} nodes")
    weighted = len(fields) > 2 and numbers.is_numeral(fields[2])
    ((_, weight),) = numbers.in_plain_notation([(line, fields[2 : 2 + weighted])], " ")
    return fields[0], fields[1], {"weight": numbers.value(weight[0])} if weighted else {}


def parse_pajek(text: str) -> nx.Graph:
    """networkx's reader loses nodes that are not listed, and takes ``*Edges`` after ``*Arcs``
    for arcs."""
    nodes: dict[str, dict[str, str]] = {}
    edges: dict[bool, list[Edge]] = {True: [], False: []}
    section, row = "", 0
    if len(re.findall(r"(?im)^\s*\*network\b", text)) > 1:
        raise ValueError("a Pajek file must hold one network")
    for line, content in enumerate(text.split("\n"), 1):
        fields = [field.strip('"') for field in re.findall(r'"[^"]*"|\S+', content)]
        if not fields or content.lstrip().startswith("%"):
            continue
        if content.lstrip().startswith("*"):
            section, row = fields[0].lower(), 0
            if section in ("*partition", "*vector", "*permutation", "*cluster"):
                break
            if section == "*vertices":
                if nodes:
                    raise ValueError("a Pajek file must hold one network")
                nodes = _numbered("".join(fields[1:2]))
        elif section == "*vertices" and fields[0] in nodes:
            nodes[fields[0]] = {"label": fields[1]} if len(fields) > 1 else {}
        elif section in ("*arcs", "*edges"):
            edges[section == "*arcs"].append(_edge(line, fields, nodes))
        elif section in ("*arcslist", "*edgeslist"):
            edges["arcs" in section] += [_edge(line, [fields[0], v], nodes) for v in fields[1:]]
        elif section == "*matrix" and len(fields) == len(nodes):
            row += 1
            cells = enumerate(numbers.to_floats([(line, fields)]), 1)
            edges[True] += [_edge(line, [str(row), str(v), str(w)], nodes) for v, w in cells if w]
        elif section:
            raise ValueError(f"line {line} does not belong in Pajek's section {section[:40]}")
    check_simple(edges[True] + edges[False])
    directed = None if section == "*matrix" and _is_symmetric(edges[True]) else bool(edges[True])
    return labelled(assembled(nodes.items(), mixed(edges[True], edges[False]), directed))


def _is_symmetric(arcs: list[Edge]) -> bool:
    return {arc[:2] for arc in arcs} == {arc[1::-1] for arc in arcs}


def parse_dimacs(text: str) -> nx.Graph:
    """``e`` is an edge, ``a`` an arc, and ``n`` gives a node its label."""
    nodes: dict[str, dict[str, str]] = {}
    edges: dict[bool, list[Edge]] = {True: [], False: []}
    announced = -1
    for line, content in enumerate(text.split("\n"), 1):
        word, *fields = content.lower().split() or ["c"]
        if word == "p" and announced < 0 and len(fields) == 3:
            nodes, announced = _numbered(fields[1]), int(fields[2])
        elif word == "a" and len(fields) > 4:
            raise ValueError(
                "this is a DIMACS minimum-cost flow problem, whose arcs have capacities and a "
                "cost: save an edge list with the one that is the weight"
            )
        elif word in ("e", "a"):
            edges[word == "a"].append(_edge(line, fields, nodes))
        elif word == "n" and len(fields) == 2 and fields[0] in nodes:
            nodes[fields[0]] = {"value": fields[1]}
        elif word != "c" and announced >= 0:
            raise ValueError(f"line {line} is not a DIMACS record")
    # Some files count each edge in both directions.
    if announced not in (count := len(edges[True]) + len(edges[False]), 2 * count, count / 2):
        raise ValueError(f"it announces {announced} edges and has {count}: is it cut short?")
    return assembled(nodes.items(), mixed(edges[True], edges[False]), bool(edges[True]))


def parse_sif(text: str, directed: bool | None) -> nx.Graph:
    """A node, a kind of interaction, and its partners. Only tabs separate, if there are any."""
    nodes, kinds = dict[str, None](), dict[tuple[str, str], set[str]]()
    for line, (u, *rest) in tables.read(text).rows:
        if len(rest) == 1:
            raise ValueError(f"line {line} of the SIF file needs a node, a kind and a partner")
        nodes.update(dict.fromkeys([u, *rest[1:]]))
        for v in rest[1:]:
            kinds.setdefault((u, v), set()).add(rest[0])
    edges = [(u, v, {"interaction": "+".join(sorted(kind))}) for (u, v), kind in kinds.items()]
    return assembled(nodes, edges, directed)
