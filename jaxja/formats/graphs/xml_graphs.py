"""GraphML, GEXF and GXL. networkx reads the first two, once their defaults are spelled out."""

import io
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import networkx as nx

from jaxja.formats.graphs.edge_lists import Edge, assembled, check_simple, mixed
from jaxja.formats.text.files import parse_xml

_GEXF = "{http://www.gexf.net/1.2draft"
_GXL_TYPES: dict[str, Any] = {
    **dict.fromkeys(("int", "integer"), int),
    **dict.fromkeys(("float", "double"), float),
    "bool": lambda text: text.lower() == "true",
}


def _kind(element: Element) -> str:
    return element.tag.rpartition("}")[2].lower()


def _beside(element: Element, kind: str) -> str:
    """A tag in the namespace of an element."""
    return element.tag[: -len(_kind(element))] + kind


def parse_xml_graph(text: str) -> nx.Graph:
    root = parse_xml(text)
    readers = {"graphml": _graphml, "gexf": _gexf, "gxl": _gxl}
    if _kind(root) not in readers:
        raise ValueError(f"the XML is <{_kind(root)[:40]}>, and not GraphML, GEXF or GXL")
    if len(graphs := root.findall("{*}graph")) != 1:
        raise ValueError(f"a file must hold one graph, and this has {len(graphs)}")
    # networkx takes the members of yEd's groups for nodes of the whole.
    for owner in graphs[0].iter():
        if owner.find("{*}graph") is not None and owner.get("yfiles.foldertype") != "group":
            raise ValueError(f"a graph is nested in {owner.get('id')!r}: flatten it first")
    return readers[_kind(root)](root, graphs[0])


def _graphml(root: Element, graph: Element) -> nx.Graph:
    for key in root.findall("{*}key"):
        if (default := key.find("{*}default")) is None or not default.text:
            continue
        for kind in (k for k in ("node", "edge") if key.get("for", "all") in (k, "all")):
            for owner in graph.findall(f".//{{*}}{kind}"):
                if all(data.get("key") != key.get("id") for data in owner.findall("{*}data")):
                    data = SubElement(owner, _beside(owner, "data"), key=key.attrib["id"])
                    data.text = default.text
    if "}" not in root.tag:
        root.set("xmlns", "http://graphml.graphdrawing.org/xmlns")
    return nx.parse_graphml(tostring(root, "unicode"))


def _gexf(root: Element, graph: Element) -> nx.Graph:
    """Versions differ in little but their namespace, and networkx knows only some of those."""
    space = root.tag.rpartition("}")[0]
    for element in root.iter():
        rest = element.tag.removeprefix(space)
        element.tag = _GEXF + (rest if space else "}" + rest) if "{" not in rest else rest
    for declared in graph.findall("{*}attributes"):
        for attribute in declared.findall("{*}attribute[{*}default]"):
            key, default = attribute.attrib["id"], attribute.findtext("{*}default", "")
            for owner in graph.findall(f".//{{*}}{declared.get('class', 'node')}"):
                if (values := owner.find("{*}attvalues")) is None:
                    values = SubElement(owner, _beside(owner, "attvalues"))
                if all(value.get("for") != key for value in values):
                    SubElement(values, _beside(owner, "attvalue"), {"for": key, "value": default})
    return nx.read_gexf(io.BytesIO(tostring(root)))


def _gxl_value(element: Element) -> Any:
    if _kind(element) in ("tup", "seq", "set", "bag"):
        values = tuple(map(_gxl_value, element))
        return tuple(sorted(values, key=repr)) if _kind(element) in ("set", "bag") else values
    return _GXL_TYPES.get(_kind(element), str)((element.text or "").strip())


def _gxl(root: Element, graph: Element) -> nx.Graph:
    def attributes(owner: Element) -> dict[str, Any]:
        return {a.attrib["name"]: _gxl_value(a[-1]) for a in owner.findall("{*}attr") if len(a)}

    usual = "undirected" not in graph.get("edgemode", "directed").lower()
    nodes = {node.attrib["id"]: attributes(node) for node in graph.findall("{*}node")}
    edges: dict[bool, list[Edge]] = {True: [], False: []}
    for edge in graph.findall("{*}edge"):
        u, v = edge.attrib["from"], edge.attrib["to"]
        if u not in nodes or v not in nodes:
            raise ValueError(f"the edge from {u} to {v} names a node that is not there")
        directed = edge.get("isdirected", str(usual)).lower() == "true"
        edges[directed].append((u, v, attributes(edge)))
    directed = bool(edges[True]) or (usual and not edges[False])
    check_simple(edges[True] + edges[False])
    return assembled(nodes.items(), mixed(edges[True], edges[False]), directed)
