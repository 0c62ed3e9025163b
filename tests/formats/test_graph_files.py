import gzip
import json

import networkx as nx
import pytest
from scipy.io import mmwrite

from jaxja.graphs import read_graph

pytestmark = [pytest.mark.quick, pytest.mark.oldest]

EDGES = [("ann", "bo", 2), ("bo", "cy", 0.5), ("cy", "di", 3), ("di", "ann", 1)]
GRAPH = nx.Graph()
GRAPH.add_weighted_edges_from(EDGES)
PLAIN = "".join(f"{u},{v},{w}\n" for u, v, w in EDGES)


def weights(graph):
    return {frozenset((u, v)): w for u, v, w in graph.edges(data="weight")}


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace(",", " "),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", ", "),
        PLAIN.replace(",", ";").replace(".", ","),
        "Source,Target,Weight\n" + PLAIN,
        "one,other,strength\n" + PLAIN,
        "My network of 2024\n\nsource,target,weight\n" + PLAIN + ",,\n",
        "weight,target,source\n" + "".join(f"{w},{v},{u}\n" for u, v, w in EDGES),
        ",From,To,strength\n" + "".join(f"{at},{line}\n" for at, line in enumerate(PLAIN.split())),
        f"```csv\n{PLAIN}```\n",
        "A title\n" + PLAIN.replace(",", " "),
        "# a comment, or two\n" + PLAIN,
        "\n".join(nx.generate_edgelist(GRAPH)),
        "\n".join(nx.generate_gml(GRAPH)),
        "\n".join(nx.generate_graphml(GRAPH)),
        "\n".join(nx.generate_gexf(GRAPH)),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_every_way_to_save_it_gives_the_same_graph(tmp_path, text, encoding):
    (tmp_path / "a").write_bytes(gzip.compress(text.replace("\n", "\r\n").encode(encoding)))
    graph = read_graph(tmp_path / "a")
    assert weights(graph) == weights(GRAPH) and len(graph) == 4 and not graph.is_directed()


def test_one_name_in_two_spellings_is_one_node(tmp_path):
    text = "zo\xeb a\nzoe\u0308 b\nzo\xeb c\n".encode()
    (tmp_path / "a").write_bytes(text)
    assert set(read_graph(tmp_path / "a")["zo\xeb"]) == set("abc")


def test_direction_gxl_and_matrix_market(tmp_path):
    path = tmp_path / "a"
    for text, directed in (
        ("a b\nb a\nb c\n", True),
        ("a b\nb a\n", False),
        ("u v\nv w\n", False),
        ("a b\nu v\n", False),
    ):
        path.write_text(text)
        assert read_graph(path).is_directed() == directed
        assert read_graph(path, directed=True).number_of_edges() == text.count("\n")
    path.write_text(
        '<?xml version="1.0"?><!DOCTYPE gxl SYSTEM "gxl.dtd"><gxl><graph edgemode="undirected">'
        '<node id="1"><attr name="chem"><string>C</string></attr></node><node id="2"/>'
        '<edge from="1" to="2"><attr name="valence"><int>2</int></attr></edge></graph></gxl>'
    )
    graph = read_graph(path)
    assert graph.nodes["1"] == {"chem": "C"} and graph.edges["2", "1"] == {"valence": 2}
    mmwrite(tmp_path / "a.mtx", nx.to_scipy_sparse_array(GRAPH))
    numbered = nx.convert_node_labels_to_integers(GRAPH)
    assert weights(read_graph(tmp_path / "a.mtx")) == weights(numbered)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('<!DOCTYPE g [<!ENTITY a "b">]>\n<graphml>&a;</graphml>', "entities"),
        ("<graphml>\n<graph>", "damaged"),
        ("a,b,1\nb,c,x\nc,d,2\n", "not a number"),
        ("a,b,1\nb,c,#N/A\nc,d,2\n", "not a number"),
        ("a,b,1\na,b,2\n", "twice"),
        ("1 2 3 4\n2 3\n3 4 1\n", "adjacency list"),
        ("0 1 1\n1 0 1\n1 1 0\n", "3 × 3"),
        (",x,y,z,w\na,0,1,0,1\nb,1,0,0,1\nc,1,1,0,1\nd,1,1,1,0\n", "same names"),
        ("0 1 0 1 1\n1 0 1 1 0\n0 1 0 0 1\n1 1 0 0 1\n", "square"),
        ("a,b,1\nb,c,\nc,d,2\n", "empty"),
        ("source,target,weight\n,,kg\na,b,1\nb,c,4\n", "lacks the name"),
        ("c,b,a,name\n4,1,0,a\n7,0,1,b\n0,7,4,c\n", "matrix or an edge list"),
        ("a,b,1\nb,c,4\nTotal,,5\n", "totals"),
        ('a,b,"1,250"\nb,c,4\n', "thousands"),
        ("5 4\n1 2\n2 3\n3 4\n4 5\n", "count the nodes"),
        ("1.5 2.25 3\n0.5 4.5 1\n", "measurements"),
        ("CC(=O)O acid\nc1ccncc1 pyridine\n", "2 molecules"),
        ("water\n\n\n  1  0  0  0  0  0  0  0  0  0999 V2000\n", "RDKit cannot read"),
        ("digraph G {\na -> b\n}\n", "DOT"),
        ("1 one\n2 two\n#\n1 2\n", "Trivial"),
        ('{"a": ["b"]}', "node-link"),
        ("p edge 4 5\ne 1 2\ne 2 3\n", "cut short"),
        ("<graphml><graph/><graph/></graphml>", "one graph"),
        ('<graphml><graph><node id="a"><graph/></node></graph></graphml>', "nested"),
        ("%%MatrixMarket matrix coordinate real general\n99999999999 99999999999 1\n", "limit"),
    ],
)
def test_bad_files_are_named(tmp_path, text, cause):
    (tmp_path / "bad").write_text(text)
    with pytest.raises(ValueError, match=f"bad: .*{cause}"):
        read_graph(tmp_path / "bad")


KITE = [(1, 2), (2, 3), (3, 4), (1, 3)]


def kite(line):
    return "".join(line.format(u, v) for u, v in KITE)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a", "*Vertices 4\n*Edges\n" + kite("{} {}\n")),
        ("a", "*vertices 4\n*matrix\n0 1 1 0\n1 0 1 0\n1 1 0 1\n0 0 1 0\n"),
        ("a", "*Vertices 4\n*Edgeslist\n1 2 3\n3 2 4\n"),
        ("a", "\n".join(nx.generate_pajek(nx.Graph(KITE)))),
        ("a", "c kite\np edge 4 4\n" + kite("e {} {}\n")),
        ("a", "a pp b c\nc pd b d\n"),
        ("a.sif", "a a\tbinds\tb\tc\nc\tbinds\tb\td\n"),
        ("a", json.dumps(nx.node_link_data(nx.Graph(KITE), edges="edges"), indent=1)),
        ("a", "0 1 1 0\n1 0 1 0\n1 1 0 1\n0 0 1 0\n"),
        ("a", "0,1,2,3\n0,1,1,0\n1,0,1,0\n1,1,0,1\n0,0,1,0\n"),
        ("a", "#node1\tnode2\tid\tscore\n" + kite("P{}\tP{}\tx\t0.5\n")),
        ("a", "%MatrixMarket matrix coordinate pattern symmetric\n4 4 4\n" + kite("{1} {0}\n")),
        (
            "a",
            '<gexf xmlns="http://www.gexf.net/1.3"><graph><nodes>'
            + "".join(f'<node id="{node}"/>' for node in range(1, 5))
            + "</nodes><edges>"
            + kite('<edge source="{}" target="{}"/>')
            + "</edges></graph></gexf>",
        ),
        (
            "a",
            "graph [ node [id 1] node [id 2] node [id 3] node [id 4] edge [source 2 target 1]"
            + kite(" edge [source {} target {}]")
            + "]",
        ),
    ],
)
def test_other_formats_are_read_as_what_they_are(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    graph = read_graph(tmp_path / name)
    assert type(graph) is nx.Graph and nx.is_isomorphic(graph, nx.Graph(KITE))


@pytest.mark.parametrize(
    "text",
    [
        "Source,Target,Type\n" + kite("{},{},Directed\n"),
        "# Directed graph (each unordered pair of nodes is saved once)\n" + kite("{}\t{}\n"),
        "% asym unweighted\n" + kite("{} {}\n"),
        "*Vertices 4\n*Arcs\n" + kite("{} {}\n"),
        '<gxl><graph edgemode="defaultundirected">'
        + "".join(f'<node id="{node}"/>' for node in range(1, 5))
        + kite('<edge from="{}" to="{}" isdirected="true"/>')
        + "</graph></gxl>",
    ],
)
def test_a_declared_direction_is_believed(tmp_path, text):
    (tmp_path / "a").write_text(text)
    graph = read_graph(tmp_path / "a")
    assert graph.is_directed() and sorted((int(u), int(v)) for u, v in graph.edges) == sorted(KITE)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (
            '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
            '<key id="k" attr.name="kind" attr.type="int"><default>6</default></key><graph>'
            '<node id="a"/><node id="b"><data key="k">8</data></node></graph></graphml>',
            [6, 8],
        ),
        (
            '<gexf xmlns="http://www.gexf.net/1.2draft"><graph><attributes class="node">'
            '<attribute id="k" title="kind" type="integer"><default>6</default></attribute>'
            '</attributes><nodes><node id="a"/><node id="b"><attvalues>'
            '<attvalue for="k" value="8"/></attvalues></node></nodes></graph></gexf>',
            [6, 8],
        ),
        (
            '<gxl><graph><node id="a"><attr name="kind"><tup><int>1</int><string>x</string></tup>'
            "</attr></node></graph></gxl>",
            [(1, "x")],
        ),
    ],
)
def test_defaults_and_tuples_are_labels(tmp_path, text, expected):
    (tmp_path / "a").write_text(text)
    assert [kind for _, kind in read_graph(tmp_path / "a").nodes(data="kind")] == expected


@pytest.mark.parametrize(
    ("text", "encoding"),
    [("竹田,山本\n村田,佐藤\n", "shift_jis"), ("Анна,Борис\nВера,Глеб\n", "cp1251")],
)
def test_names_in_a_national_encoding_stay_whole(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    assert list(read_graph(tmp_path / "a.csv")) == text.replace(",", " ").split()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('*Vertices 2\n*Arcs :1 "a"\n1 2 1\n*Arcs :2 "b"\n1 2 1\n', "parallel edges"),
        ("*Network A\n*Vertices 2\n*Partition p\n1\n*Network B\n*Vertices 3\n", "one network"),
        ("p min 2 1\nn 1 4\na 1 2 0 4 7\n", "minimum-cost flow"),
    ],
)
def test_a_file_that_holds_more_than_one_simple_graph_is_refused(tmp_path, text, cause):
    (tmp_path / "a").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_graph(tmp_path / "a")
