"""Thresholds, search and common subgraphs, against brute force and networkx."""

import functools
import itertools
import json
import operator

import networkx as nx
import numpy as np
import pytest
from distributed import LocalCluster
from hypothesis import given
from hypothesis import strategies as st

from jaxja import graphs
from jaxja.cli.main import main
from jaxja.graphs import searching
from jaxja.graphs.edits import Metric, Rule
from jaxja.graphs.formulation import by_degrees
from jaxja.solvers.branching import forest


def _graph(seed, directed=False, loops=False):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 6))
    graph = nx.gnm_random_graph(n, int(rng.integers(n + 2)), seed, directed)
    graph.add_edges_from([(0, 0)] * (loops and seed % 2))
    nx.set_node_attributes(graph, dict(enumerate(rng.choice(list("CCNO"), n).tolist())), "atom")
    nx.set_edge_attributes(
        graph, {e: float(rng.choice([1, 1.5, 2])) for e in graph.edges}, "weight"
    )
    return graph


def _mappings(g, h):
    for images in set(itertools.permutations([*h, *[None] * len(g)], len(g))):
        yield {a: b for a, b in zip(g, images, strict=True) if b is not None}


def _met(g, h, mapping):
    images = ((e, tuple(map(mapping.get, e))) for e in g.edges)
    return [(g.edges[e]["weight"], h.edges[f]["weight"]) for e, f in images if h.has_edge(*f)]


def _distance(g, h, substitute=1):
    def cost(mapping):
        changed = sum(g.nodes[a]["atom"] != h.nodes[b]["atom"] for a, b in mapping.items())
        edges = g.size() + h.size() - sum(1 + (v == w) for v, w in _met(g, h, mapping))
        return len(g) + len(h) - 2 * len(mapping) + substitute * changed + edges

    return min(map(cost, _mappings(g, h)))


def _unshared(g, h, mapping):
    if any(g.nodes[a]["atom"] != h.nodes[b]["atom"] for a, b in mapping.items()):
        return np.inf
    return g.size("weight") + h.size("weight") - 2 * sum(map(min, _met(g, h, mapping)))


LABELS = {"node_label": "atom", "edge_label": "weight"}
DATABASE = {f"g{seed}": _graph(seed) for seed in range(60)} | {"empty": nx.Graph()}
QUERY = _graph(104)


@functools.cache
def _ranked():
    distances = [(name, _distance(QUERY, graph)) for name, graph in DATABASE.items()]
    return sorted(distances, key=operator.itemgetter(1))


@given(seed=st.integers(0, 10**6), directed=st.booleans(), substitute=st.sampled_from([1, 0.3, 5]))
def test_the_bound_from_degrees_is_under_the_distance(seed, directed, substitute):
    g, h = (_graph(seed + at, directed, True) for at in (0, 7))
    metric = Metric(Rule("node", "atom", (substitute, 1, 1)), Rule("edge", "weight", 1))
    found, truth = (
        by_degrees(metric.costs(*map(metric.classes, (g, h)))),
        _distance(g, h, substitute),
    )
    assert abs(len(g) - len(h)) - 1e-6 <= found.lower_bound <= truth <= found.cost + 1e-12


@pytest.mark.parametrize(("directed", "substitute"), [(True, 1), (False, 2.5)])
def test_the_forest_alone_settles_all_pairs(directed, substitute, monkeypatch):
    monkeypatch.delattr("jaxja.graphs.batches.solve_pair")
    some = [_graph(seed, directed, True) for seed in range(12)]
    found = graphs.edit_distances(some, node_cost=(substitute, 1, 1), **LABELS)
    assert found.distance.tolist() == [[_distance(g, h, substitute) for h in some] for g in some]
    assert found.optimal.all()


def test_pairs_that_the_forest_gives_up_are_solved_alone(monkeypatch):
    monkeypatch.setattr("jaxja.graphs.batches._FOREST_NODES", 0)
    some = [nx.random_regular_graph(3, 8, seed) for seed in range(7)]
    found = graphs.edit_distances(some)
    monkeypatch.undo()
    assert found.optimal.all() and (found.distance == graphs.edit_distances(some).distance).all()
    assert found.distance.any()


def test_a_threshold_stops_a_proof_early():
    g, h = nx.cycle_graph(14), nx.disjoint_union(*[nx.complete_graph(4)] * 2)
    h = nx.disjoint_union(h, nx.path_graph(6))
    exact = graphs.edit_distance(g, h, time_limit=np.inf)
    for threshold in range(int(exact.distance) + 1):
        found = graphs.edit_distance(g, h, threshold=threshold)
        assert found.lower_bound <= exact.distance <= found.distance
        assert found.lower_bound > threshold or found.optimal
    assert not graphs.edit_distance(g, h, threshold=0).optimal
    with pytest.raises(ValueError, match="threshold must be at least 0"):
        graphs.edit_distance(g, h, threshold=-1)


@pytest.mark.parametrize(
    "limits", [{"threshold": 6}, {"k": 5}, {"k": 50}, {"k": 9, "threshold": 4}]
)
def test_a_search_gives_what_all_distances_give(limits, monkeypatch):
    monkeypatch.setattr(searching, "_FIRST_ROUND", 2)
    wanted = [hit for hit in _ranked() if hit[1] <= limits.get("threshold", np.inf)][
        : limits.get("k")
    ]
    hits = graphs.search(QUERY, DATABASE, **limits, **LABELS)
    assert [(hit.name, hit.distance) for hit in hits] == wanted != []
    assert all(hit.optimal and hit.lower_bound == hit.distance for hit in hits)


def test_a_graph_that_is_not_settled_in_time_is_listed():
    g, h = (nx.random_regular_graph(3, 40, seed) for seed in (0, 1))
    (hit,) = graphs.search(g, [h], threshold=6, time_limit=0)
    assert hit.lower_bound <= 6 < hit.distance and not hit.optimal


def test_saved_bounds_serve_no_wider_threshold(tmp_path):
    def run(threshold):
        return graphs.edit_distances([QUERY], DATABASE, threshold=threshold, out=tmp_path, **LABELS)

    near = run(3)
    assert not near.optimal.all() and run(3).computed == run(2).computed == 0
    every = run(None)
    assert every.distance[0].tolist() == [dict(_ranked())[name] for name in DATABASE]
    assert 0 < every.computed <= (~near.optimal).sum()


def test_a_search_on_a_cluster():
    with LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
        hits = graphs.search(QUERY, DATABASE, 6, scheduler=cluster.scheduler_address, **LABELS)
    assert [(hit.name, hit.distance) for hit in hits] == [h for h in _ranked() if h[1] <= 6]


@given(seed=st.integers(0, 10**6), directed=st.booleans())
def test_the_common_subgraph_is_that_of_brute_force(seed, directed):
    g, h = (_graph(seed + at, directed, True) for at in (0, 1))
    found = graphs.common_subgraph(g, h, "atom")
    best = min(_unshared(g, h, mapping) for mapping in _mappings(g, h))
    assert found.optimal and found.distance == best == _unshared(g, h, found.mapping)
    assert len(found.edges) == len(_met(g, h, found.mapping))


def test_a_bad_weight_is_named():
    with pytest.raises(ValueError, match=r"the edge \(0, 1\) has the weight -2"):
        graphs.common_subgraph(nx.Graph([(0, 1, {"weight": -2})]), nx.path_graph(2))


def test_the_commands(tmp_path, capsys):
    some = dict(list(DATABASE.items())[:8])
    (folder := tmp_path / "set").mkdir()
    for name, graph in some.items():
        nx.write_gml(graph, folder / f"{name}.gml")
    query, flags = str(folder / "g3.gml"), ["--node-label", "atom", "--json"]
    assert main(["graphs", "distance", str(folder), "--common-subgraph", *flags]) == 0
    for row in map(json.loads, capsys.readouterr().out.splitlines()):
        g, h = (some[row[side].removesuffix(".gml")] for side in "ab")
        assert row["distance"] == min(_unshared(g, h, mapping) for mapping in _mappings(g, h))
    out = ["--out", str(tmp_path / "found")]
    assert main(["graphs", "search", query, str(folder), "--top", "2", *flags, *out]) == 0
    first, second = map(json.loads, capsys.readouterr().out.splitlines())
    assert first == {
        "query": "g3.gml",
        "name": "g3.gml",
        "distance": 0,
        "lower_bound": 0,
        "optimal": True,
    }
    assert second["name"] in (tmp_path / "found" / "hits.csv").read_text()


def test_a_node_that_its_bounds_narrow_to_one_matching_is_priced_before_it_goes():
    only = np.eye(2, dtype=bool)[None].repeat(2, 0)
    nodes = forest._Nodes(np.arange(2), only, (), np.zeros(2))
    kept, others = forest._children(nodes, 1.0 * only, np.ones((2, 2, 2)), np.array([True, False]))
    assert kept.owner.tolist() == [1] and not len(others.owner)
