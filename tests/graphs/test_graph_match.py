import json

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from jaxja import compat, graphs
from jaxja.cli.main import main
from tests import truth


def score(layers, p):
    kept = np.flatnonzero(np.array(p) >= 0)
    return sum((a[np.ix_(kept, kept)] * b[np.ix_(p[kept], p[kept])]).sum() for a, b in layers)


@pytest.mark.parametrize("annealed", [False, True])
@given(seed=st.integers(0, 2**32), shape=st.sampled_from([(5, 5), (4, 5), (5, 3)]))
def test_the_score_and_the_bound_hold_against_brute_force(annealed, seed, shape):
    rng = np.random.default_rng(seed)
    scale, seeds = rng.choice([1, 0.1, 1e-150, 1e100]), {1: 2} if seed % 2 else {}
    layers = [[scale * rng.integers(-2, 4, (n, n)) for n in shape] for _ in range(2)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxja.solvers.large.LIFTED_UP_TO", 0 if annealed else 100)
        patch.setattr("jaxja.solvers.annealed._DENSE_FROM", 0)
        found = graphs.match(*map(list, zip(*layers, strict=True)), seeds=seeds)
    best = max(score(layers, p) for p in truth.all_matchings(*shape) if not seeds or p[1] == 2)
    p, slack = np.array([found.mapping.get(i, -1) for i in range(shape[0])]), 1e-13 * scale**2
    assert seeds.items() <= found.mapping.items() and len(found.mapping) == min(shape)
    assert abs(found.score - score(layers, p)) <= slack and found.upper_bound >= best - slack
    assert annealed or found.score >= best - slack
    assert not found.optimal or found.score >= best - slack


def test_names_loops_and_empty_graphs():
    g = nx.Graph([("a", (1, 2), {"w": 3}), ((1, 2), frozenset(), {"w": 1}), ("a", "a", {"w": 2})])
    h = nx.relabel_nodes(g, {"a": 7, (1, 2): "b", frozenset(): 0.5})
    found = graphs.match(g, h, "w")
    assert found.mapping == {"a": 7, (1, 2): "b", frozenset(): 0.5} and found.score == 24
    assert graphs.match(g, h, None).score == 5
    assert graphs.match(nx.Graph(), h).mapping == {} and graphs.match([[0]], h).optimal
    for seeds, cause in (({"z": 7}, "'z' is not a node"), ([("a", 7), ("a", "b")], "twice")):
        with pytest.raises(ValueError, match=cause):
            graphs.match(g, h, seeds=seeds)
    with pytest.raises(ValueError, match="size limit of 12000"):
        graphs.match(sparse.eye_array(10**5), h)


def test_a_large_renumbered_graph_is_recovered_and_proven():
    g = nx.powerlaw_cluster_graph(600, 4, 0.3, seed=0)
    order = np.random.default_rng(0).permutation(600)
    a = nx.to_scipy_sparse_array(g)
    found = graphs.match(g, a[order][:, order])
    assert found.optimal and found.score == a.sum() and found.relaxation == "gilmore-lawler"
    assert np.mean([order[j] == i for i, j in found.mapping.items()]) > 0.95
    same = compat.quadratic_assignment(a.toarray(), a[order][:, order], options={"maximize": True})
    assert same.fun == same.upper_bound == a.sum()


def test_the_large_bound_is_gilmore_lawlers():
    a, b = np.random.default_rng(0).normal(size=(2, 110, 110))
    a, b = (np.triu(m, 1) + np.triu(m, 1).T for m in (a * (a > 1), b))
    rows = [np.sort(m[~np.eye(110, dtype=bool)].reshape(110, -1)) for m in (a, b)]
    gains = rows[0] @ rows[1].T
    expected = gains[linear_sum_assignment(gains, maximize=True)].sum()
    assert expected <= graphs.match(a, b).upper_bound == pytest.approx(expected, rel=1e-9)


def test_the_command_takes_seeds_and_writes_the_mapping(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.txt").write_text("=x y\ny z\n")
    (tmp_path / "b.csv").write_text("from,to\n1,2\n2,3\n")
    (tmp_path / "s.csv").write_text("left;right\n=x;3\n")
    words = "graphs match a.txt b.csv --seeds s.csv --out m.csv --plot m.png --json"
    assert main(words.split()) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["mapping"] == {"=x": "3", "y": "2", "z": "1"} and record["optimal"]
    assert (tmp_path / "m.csv").read_text() == "a,b\n'=x,3\ny,2\nz,1\n"
    assert (tmp_path / "m.png").stat().st_size > 5000


def test_with_no_time_the_rounding_is_greedy_and_the_bound_holds(monkeypatch):
    from jaxja.relaxation import sorted_rows
    from jaxja.solvers import annealed

    sizes, exact = [], annealed.linear_sum_assignment
    monkeypatch.setattr(
        annealed, "linear_sum_assignment", lambda c: sizes.append(len(c)) or exact(c)
    )
    g, h = (nx.gnm_random_graph(800, 2000, seed) for seed in (0, 1))
    found = graphs.match(g, h, time_limit=0)
    assert sorted(found.mapping.values()) == list(h) and 0 < max(sizes) < 800
    left, right = np.random.default_rng(0).uniform(-1, 1, (2, 30, 3))
    scores = left @ right.T
    assert sorted_rows._by_columns(left, right) <= -scores[exact(-scores)].sum()
