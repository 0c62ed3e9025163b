"""Neighbours among many spaces, against brute force and POT."""

import csv
import itertools
import json

import networkx as nx
import numpy as np
import ot
import pytest
from distributed import LocalCluster
from scipy.spatial.distance import pdist, squareform

import jaxja
from jaxja.cli.main import main
from jaxja.formats.problems.spaces import read_spaces
from jaxja.solvers.couplings import pairs

RNG = np.random.default_rng(0)
SPACES = np.array([squareform(pdist(RNG.random((6, 2)) * RNG.uniform(1, 2))) for _ in range(11)])


def _true(first, second):
    """Between Euclidean spaces with even weights, a permutation is a best plan."""
    p = np.array(list(itertools.permutations(range(6))))
    return np.square(first - second[p[:, :, None], p[:, None]]).mean((1, 2)).min()


def test_proven_neighbours_are_those_of_brute_force_and_few_pairs_are_solved():
    true = np.array([[_true(a, b) for b in SPACES] for a in SPACES])
    found = jaxja.gromov_distances(SPACES, k=2, target_gap=1e-3)
    assert (found.lower_bound <= true).all() and (true <= found.cost * (1 + 1e-9)).all()
    assert found.proven.all() and (found.neighbours == np.argsort(true)[:, 1:3]).all()
    assert 0 < found.solved.sum() < 0.6 * true.size
    every = jaxja.gromov_distances(SPACES[:4])
    assert every.neighbours is None and np.allclose(every.cost, true[:4, :4], rtol=0.011)


def test_any_sizes_and_weights_are_no_worse_than_pots_and_bad_spaces_are_named(caplog):
    rng = np.random.default_rng(1)
    spaces = {f"s{n}": squareform(pdist(rng.random((n, 2)))) for n in (5, 6, 7, 8)}
    weights = {name: rng.dirichlet(np.full(len(one), 9)) for name, one in spaces.items()}
    bad = {"wide": np.ones((2, 3)), "gap": np.full((2, 2), np.nan)}
    found = jaxja.gromov_distances(bad | spaces, dict.fromkeys(bad, (0.5, 0.5)) | weights, k=1)
    assert "wide is skipped" in caplog.text and "gap is skipped" in found.skipped[1]
    assert np.isnan(found.cost[:2]).all() and (found.neighbours[:2] == -1).all()
    assert (found.neighbours[2:] >= 2).all() and not found.proven[:2].any()
    for (i, a), (j, b) in itertools.combinations(enumerate(spaces, 2), 2):
        theirs = ot.gromov.gromov_wasserstein2(spaces[a], spaces[b], weights[a], weights[b])
        assert 0 <= found.lower_bound[i, j] <= theirs
        assert not found.solved[i, j] or found.cost[i, j] <= theirs * (1 + 1e-6)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("spaces", "options", "cause"),
    [
        ([None] * 5001, {}, "limit of 5,000"),
        (SPACES, {"k": 11}, "from 1 to 10"),
        (SPACES[:1], {}, "two or more"),
        (SPACES[:2], {"weights": [np.ones(6), np.ones(6) / 6]}, "one sum"),
    ],
)
def test_a_bad_call_is_refused(spaces, options, cause):
    with pytest.raises(ValueError, match=cause):
        jaxja.gromov_distances(spaces, **options)


def test_a_stopped_run_goes_on_on_a_cluster_to_the_same_tables(tmp_path, monkeypatch):
    whole, calls, solve = jaxja.gromov_distances(SPACES, k=2), itertools.count(), pairs.solve

    def stopping(*given, **options):
        if next(calls) >= 7:
            raise KeyboardInterrupt
        return solve(*given, **options)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr(pairs, "solve", stopping)
        jaxja.gromov_distances(SPACES, k=2, out=tmp_path)
    with LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
        rest = jaxja.gromov_distances(
            SPACES, k=2, out=tmp_path, scheduler=cluster.scheduler_address
        )
    monkeypatch.setattr(pairs, "solve", stopping)
    monkeypatch.setattr(pairs, "look", stopping)
    for found in (rest, jaxja.gromov_distances(SPACES, k=2, out=tmp_path)):
        assert (found.cost == whole.cost).all() and (found.lower_bound == whole.lower_bound).all()


@pytest.mark.quick
@pytest.mark.parametrize("heading", ["", "x,0,1,2\n", "Cell_ID,0.0,1.0,2.0\n", "My cells\n\n"])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_cajals_table_reads_as_it_is_saved(tmp_path, heading, separator):
    text = f"{heading}a,1,2.5,3\n\nb,4,5,6\n".replace(",", separator)
    (path := tmp_path / "cells.csv").write_text(text)
    spaces, _ = read_spaces(path, bool)
    assert list(spaces) == ["a", "b"] and (spaces["a"] == squareform([1, 2.5, 3])).all()
    path.write_text(text + "Total,5,7.5,9\n".replace(",", separator))
    with pytest.raises(ValueError, match="holds totals"):
        read_spaces(path, bool)


def test_the_command_writes_tables_that_classify_and_a_map(tmp_path, capsys):
    names, out = ["=cell", *"abcdefg"], tmp_path / "out"
    sizes = np.repeat([1, 4], 4)[:, None, None]
    np.savez(path := tmp_path / "cells.npz", distances=SPACES[:8] * sizes, names=names)
    assert main(["gromov", str(path), "--top", "2", "--out", str(out)]) == 0
    assert "proven for 8 of 8 spaces" in capsys.readouterr().out
    rows = list(csv.DictReader((out / "neighbours.csv").open(encoding="utf-8-sig")))
    assert len(rows) == 16 and rows[0]["name"] == "'=cell" and (out / "map.png").exists()
    labels = "".join(f"{name},{'small' if at < 4 else 'large'}\n" for at, name in enumerate(names))
    (tmp_path / "labels.csv").write_text("name,size\n" + labels)
    main(["classify", str(out / "distances.csv"), str(tmp_path / "labels.csv"), "--json"])
    assert json.loads(capsys.readouterr().out)["correct"] == 8


def test_the_nearest_graphs_are_those_of_the_whole_table(tmp_path, capsys):
    for seed in range(9):
        graph = nx.gnm_random_graph(3 + seed % 4, 2 + seed // 2, seed)
        nx.write_gml(graph, tmp_path / f"{seed}.gml")

    def listed(*flags):
        assert main(["graphs", "distance", str(tmp_path), "--json", *flags]) == 0
        return list(map(json.loads, capsys.readouterr().out.splitlines()))

    every, near = listed(), listed("--top", "2")
    for name in (f"{seed}.gml" for seed in range(9)):
        true = sorted(one["distance"] for one in every if name in (one["a"], one["b"]))
        assert [one["distance"] for one in near if one["a"] == name] == true[:2]
