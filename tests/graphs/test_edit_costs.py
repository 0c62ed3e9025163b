"""Edit costs of very different sizes, thresholds that floats miss, and very large graphs."""

import itertools
import sqlite3
from fractions import Fraction

import networkx as nx
import numpy as np
import pytest

from jaxja import graphs


def labelled(n, edges, seed):
    graph = nx.gnm_random_graph(n, edges, seed)
    labels = np.random.default_rng(seed).integers(0, 4, n).tolist()
    nx.set_node_attributes(graph, dict(enumerate(labels)), "kind")
    return graph


def by_brute_force(g, h, node_cost, edge_cost):
    """Between graphs of one size, a substitution is never dearer than its alternative."""
    a, b = (nx.to_numpy_array(graph, dtype=int) for graph in (g, h))
    kinds = [np.array([kind for _, kind in graph.nodes(data="kind")]) for graph in (g, h)]
    return min(
        Fraction(node_cost) * int((kinds[0] != kinds[1][p]).sum())
        + Fraction(edge_cost) * int((a != b[p][:, p]).sum() // 2)
        for p in map(list, itertools.permutations(range(len(g))))
    )


@pytest.mark.parametrize(
    ("node_cost", "edge_cost"), [(1, 10**9), (10**12, 3), (0.1, 3e5), (7, 100), (300001, 300000)]
)
@pytest.mark.parametrize("seed", range(3))
def test_costs_of_very_different_sizes_are_proven_exactly(node_cost, edge_cost, seed):
    g, h = labelled(7, 9, seed), labelled(7, 10, seed + 10)
    best = by_brute_force(g, h, node_cost, edge_cost)
    found = graphs.edit_distance(g, h, "kind", None, node_cost, edge_cost)
    assert found.optimal and found.distance == float(best) and found.lower_bound <= best
    assert found.lower_bound == best or node_cost % 1
    for threshold, hits in ((float(best), 1), (float(best) - min(node_cost, edge_cost), 0)):
        costs = {"node_label": "kind", "node_cost": node_cost, "edge_cost": edge_cost}
        assert len(graphs.search(g, [h], threshold, **costs)) == hits


def test_a_dear_edge_costs_the_solver_what_a_cheaper_one_does():
    from jaxja.graphs.distance import metric_of
    from jaxja.graphs.formulation import savings_of

    def savings(edge_cost):
        both = [labelled(12, 20, seed) for seed in (0, 1)]
        metric = metric_of({"node_label": "kind", "node_cost": 1, "edge_cost": edge_cost}, both)
        return savings_of(metric.costs(*map(metric.classes, both)))

    assert savings(300000).whole and savings(300000).constant == savings(1000).constant


def test_a_stored_proof_of_a_whole_distance_that_falls_short_is_made_again(tmp_path):
    both = [labelled(7, 9, 0), labelled(7, 10, 10)]
    first = graphs.edit_distances(both, None, "kind", edge_cost=10**9, out=tmp_path)
    with sqlite3.connect(tmp_path / "graphs.sqlite") as database:
        database.execute("UPDATE distances SET distance = distance + 2")
    database.close()
    again = graphs.edit_distances(both, None, "kind", edge_cost=10**9, out=tmp_path)
    assert again.computed == 1 and (again.distance == first.distance).all()


def test_the_bound_is_at_least_that_from_degrees():
    g, h = (nx.gnm_random_graph(60, 500, seed) for seed in (0, 1))
    h.add_edges_from((0, other) for other in range(1, 60))
    apart = abs(np.subtract(*(sorted(d for _, d in graph.degree) for graph in (g, h)))).sum()
    found = graphs.edit_distance(g, h, time_limit=0)
    assert found.lower_bound >= apart / 2 and found.distance == sum(e.cost for e in found.edits)


def test_three_edits_of_a_tenth_are_within_three_tenths():
    near = nx.cycle_graph(7)
    near.add_edges_from([(0, 2), (1, 4), (3, 6)])
    hits = graphs.search(nx.cycle_graph(7), {"near": near}, threshold=0.3, edge_cost=0.1)
    assert [(hit.name, hit.optimal) for hit in hits] == [("near", True)]


@pytest.mark.parametrize("limit", [{"threshold": 3}, {"k": 1}, {"k": 1, "edge_ins_cost": len}])
def test_its_size_rules_a_large_graph_out_of_a_search(limit):
    database = {"huge": nx.path_graph(600), "ring": nx.cycle_graph(4)}
    assert [hit.name for hit in graphs.search(nx.path_graph(4), database, **limit)] == ["ring"]


def test_a_large_graph_that_could_be_a_hit_is_named():
    database = {"huge": nx.path_graph(600), "ring": nx.cycle_graph(4)}
    with pytest.raises(ValueError, match="huge: n = 600 is past the size limit"):
        graphs.search(nx.path_graph(4), database, k=2)


def test_too_many_pairs_are_refused_before_any_graph_is_read():
    with pytest.raises(ValueError, match="199,990,000 pairs.*limit"):
        graphs.edit_distances(["nowhere.smi"] * 20_000)


def test_too_many_kinds_of_edges_are_refused_before_any_is_priced():
    graph = nx.complete_graph(200)
    nx.set_edge_attributes(graph, {edge: at for at, edge in enumerate(graph.edges)}, "name")
    with pytest.raises(ValueError, match="19,900 kinds of edges.*limit"):
        graphs.edit_distance(graph, graph, edge_match=lambda a, b: 1 / 0, time_limit=5)
