import itertools
import json

import networkx as nx
import numpy as np
import pytest
from distributed import LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxja import compat, graphs
from jaxja.cli.main import main


def random_graph(rng, directed, most=4, least=0, loops=False):
    graph = nx.DiGraph() if directed else nx.Graph()
    n = rng.integers(least, most + 1)
    graph.add_nodes_from(((i, "x"), {"atom": int(rng.integers(3))}) for i in range(n))
    for u in graph:
        for v in graph:
            if rng.random() < 0.35 and (loops or u != v):
                graph.add_edge(u, v, bond=int(rng.integers(3)))
    return graph


def applied(g, result):
    """The first graph after the edits, in the second one's names."""
    edited = g.copy()
    for edit in result.edits:
        if edit.operation == "delete":
            assert edit.kind == "edge" or edited.degree(edit.a) == 0
            edited.remove_edge(*edit.a) if edit.kind == "edge" else edited.remove_node(edit.a)
    edited = nx.relabel_nodes(edited, result.mapping)
    for edit in result.edits:
        if edit.operation == "insert":
            edited.add_edge(*edit.b) if edit.kind == "edge" else edited.add_node(edit.b)
    return edited


def functions(node, edge):
    found = {}
    for kind, label, costs in (("node", "atom", node), ("edge", "bond", edge)):
        found[f"{kind}_subst_cost"] = lambda a, b, k=label, c=costs: c[0] * (a[k] != b[k])
        found[f"{kind}_del_cost"] = lambda _, c=costs: c[1]
        found[f"{kind}_ins_cost"] = lambda _, c=costs: c[2]
    return found


def brute_force(g, h, node, edge):
    def cost(way):
        pairs = [(g.nodes[a]["atom"], h.nodes[b]["atom"]) for a, b in way.items()]
        met = [
            (bond, h.edges[way[u], way[v]]["bond"])
            for u, v, bond in g.edges(data="bond")
            if h.has_edge(way.get(u), way.get(v))
        ]
        total = sum(node[0] * (a != b) - node[1] - node[2] for a, b in pairs)
        total += sum(min(edge[0] * (a != b) - edge[1] - edge[2], 0) for a, b in met)
        return total + node[1] * len(g) + node[2] * len(h) + edge[1] * g.size() + edge[2] * h.size()

    return min(
        cost(dict(zip(some, others, strict=True)))
        for count in range(min(len(g), len(h)) + 1)
        for some in itertools.combinations(g, count)
        for others in itertools.permutations(h, count)
    )


@settings(max_examples=120)
@given(seed=st.integers(0, 2**32), directed=st.booleans(), loops=st.booleans())
def test_distances_equal_networkx_and_the_edits_lead_there(seed, directed, loops):
    rng = np.random.default_rng(seed)
    g, h = (random_graph(rng, directed, loops=loops) for _ in range(2))
    node, edge = rng.choice([0, 1, 1, 2, 7, 0.825, np.pi], (2, 3)).tolist()
    result = graphs.edit_distance(g, h, "atom", "bond", node, edge)
    costs = functions(node, edge)
    # networkx substitutes loops for edges between two nodes, and misses some that it could keep.
    expected = brute_force(g, h, node, edge) if loops else nx.graph_edit_distance(g, h, **costs)
    assert result.distance == pytest.approx(expected)
    assert result.optimal and result.lower_bound <= result.distance
    assert sum(edit.cost for edit in result.edits) == pytest.approx(result.distance)
    edited = applied(g, result)
    assert set(edited) == set(h) and edited.number_of_edges() == h.number_of_edges()
    assert all(edited.has_edge(*edge) for edge in h.edges)


@given(seed=st.integers(0, 2**32))
def test_the_stand_in_takes_networkxs_arguments(seed):
    rng = np.random.default_rng(seed)
    g, h = (random_graph(rng, False, least=1) for _ in range(2))
    for options in (
        {"node_match": lambda a, b: a == b, "edge_match": lambda a, b: a == b, "timeout": 60},
        {"roots": ((0, "x"), (0, "x")), "node_match": lambda a, b: a == b},
        {"upper_bound": 2},
        {"edge_subst_cost": lambda a, b: abs(a["bond"] - b["bond"]) / 4},
        {"node_del_cost": lambda a: a["atom"], "edge_ins_cost": lambda a: 1 + a["bond"]},
    ):
        theirs = nx.graph_edit_distance(g, h, **options)
        # With roots, networkx can prune every path and return None.
        if theirs is not None or "roots" not in options:
            assert compat.graph_edit_distance(g, h, **options) == theirs


def molecules(count):
    rng = np.random.default_rng(1)
    return [random_graph(rng, False, 4, 3) for _ in range(count)]


@pytest.mark.parametrize("sparse", [True, False])
def test_all_pairs_in_batches_equal_networkx_and_resume(sparse, tmp_path, monkeypatch):
    monkeypatch.setattr("jaxja.graphs.batches._LEAST_DENSE", 8)
    monkeypatch.setattr("jaxja.graphs.batches.few_edges", lambda graph: sparse)
    some, options = molecules(6), {"node_label": "atom", "node_cost": (1, 1, 2), "out": tmp_path}
    found = graphs.edit_distances(some, **options)
    costs = functions((1, 1, 2), (0, 1, 1))
    assert found.distance.tolist() == [
        [nx.graph_edit_distance(g, h, **costs) for h in some] for g in some
    ]
    assert found.optimal.all() and (found.lower_bound == found.distance).all()
    again = graphs.edit_distances(some[:2], some[1:], **options)
    assert again.computed == 0 and (again.distance == found.distance[:2, 1:]).all()
    assert graphs.edit_distances(some[:2], **options | {"node_cost": 3}).computed == 1


def test_a_cluster_gives_the_local_matrix():
    with LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
        found = graphs.edit_distances(molecules(3), scheduler=cluster.scheduler_address)
    assert (found.distance == graphs.edit_distances(molecules(3)).distance).all()


def test_the_command_writes_a_matrix_that_classifies(tmp_path, capsys):
    (folder := tmp_path / "set").mkdir()
    shapes = {"p3": nx.path_graph(3), "p4": nx.path_graph(4), "k5": nx.complete_graph(5)}
    shapes["w5"] = nx.wheel_graph(5)
    for name, graph in shapes.items():
        nx.write_graphml(graph, folder / f"{name}.graphml")
    (folder / "labels.csv").write_text("file,kind\np3,thin\np4,thin\nk5,dense\nw5,dense\n")
    assert main(["graphs", "distance", str(folder), "--out", str(tmp_path), "--json"]) == 0
    records = list(map(json.loads, capsys.readouterr().out.splitlines()))
    first = {"a": "k5.graphml", "b": "p3.graphml", "distance": 10, "lower_bound": 10}
    assert len(records) == 6 and records[0] == first | {"optimal": True}
    main(["classify", str(tmp_path / "distances.csv"), str(folder / "labels.csv"), "--json"])
    assert json.loads(capsys.readouterr().out)["correct"] == 4
    pair = [str(folder / f"{name}.graphml") for name in ("k5", "w5")]
    assert main(["graphs", "distance", *pair, "--plot", str(tmp_path / "a.svg")]) == 0
    assert capsys.readouterr().out.count("delete edge") == 2 and (tmp_path / "a.svg").exists()


@pytest.mark.parametrize(
    ("g", "options", "cause"),
    [
        (nx.MultiGraph([(0, 1), (0, 1)]), {}, "multigraph"),
        (nx.DiGraph([(0, 1)]), {}, "directed"),
        (nx.path_graph(2), {"node_label": "tpye"}, "no node has the label"),
        (nx.path_graph(2), {"edge_cost": -1}, "at least 0"),
        (nx.path_graph(2), {"node_cost": (1, 2)}, "one number"),
        (nx.empty_graph(513), {}, "size limit"),
    ],
)
def test_refusals_name_the_cause(g, options, cause):
    with pytest.raises(ValueError, match=cause):
        graphs.edit_distance(g, nx.path_graph(3), **options)


def test_a_batch_is_saved_before_its_hard_pairs_are_proven(tmp_path, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    some = [nx.gnm_random_graph(4, seed % 6, seed) for seed in range(21)] + [nx.Graph()]
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("jaxja.graphs.batches.solve_pair", interrupt)
        graphs.edit_distances(some, out=tmp_path)
    assert graphs.edit_distances(some, out=tmp_path).computed < 40
