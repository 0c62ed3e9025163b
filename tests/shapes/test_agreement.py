"""Collections whose poses agree, of some pairs only, and of hollow scans."""

import csv
import hashlib
import itertools
import json

import numpy as np
import pytest
import trimesh
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from jaxja import shapes
from jaxja.cli.main import main
from jaxja.formats.meshes.mesh_files import Mesh, write_ply
from jaxja.shapes.collection import matcher
from jaxja.shapes.examples import crown, landmarks_of, scrambled
from jaxja.shapes.landmarks import transfer
from jaxja.shapes.pair.agreement import common_poses, degrees

QUICK = {"method": "quick", "points": 12, "refine": 80}
MIRROR = np.diag([-1.0, 1, 1])


@given(seed=st.integers(0, 2**32))
def test_a_few_wrong_pairs_are_outvoted_even_if_they_fit_best(seed):
    rng, pairs = np.random.default_rng(seed), np.array(list(itertools.combinations(range(9), 2)))
    poses = Rotation.random(9, rng).as_matrix() * rng.choice([-1, 1], (9, 1, 1))
    truth = poses[pairs[:, 0]].swapaxes(1, 2) @ poses[pairs[:, 1]]
    turns = truth @ Rotation.from_rotvec(rng.normal(0, 0.05, (36, 3))).as_matrix()
    wrong, distances = rng.choice(36, 3, replace=False), np.ones(36)
    turns[wrong], distances[wrong] = turns[wrong] @ MIRROR, 0.9
    found = common_poses(9, pairs, turns, distances)
    assert degrees(found[pairs[:, 0]].swapaxes(1, 2) @ found[pairs[:, 1]], truth).max() < 10


def _folder(tmp_path, kinds):
    """Every second tooth is a left one."""
    (folder := tmp_path / "meshes").mkdir()
    for at, kind in enumerate(kinds):
        mesh = crown(kind, np.random.default_rng(at), 500)
        write_ply(folder / f"{at}.ply", mesh._replace(vertices=mesh.vertices * [(-1) ** at, 1, 1]))
    return folder


def _table(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def _spoil(monkeypatch, module, count):
    """Mirror the first few fits."""
    fit_pairs, calls = module.fit_pairs, itertools.count()

    def spoilt(*arguments):
        (fit,) = fit_pairs(*arguments)
        wrong = fit._replace(motion=fit.motion._replace(rotation=fit.motion.rotation @ MIRROR))
        return [wrong._replace(distance=1.1 * fit.distance) if next(calls) < count else fit]

    monkeypatch.setattr(module, "fit_pairs", spoilt)


def _hands_are_right(out):
    pairs = _table(out / "pairs.csv")
    return all(int(row["reflection"]) == (int(row["a"][0]) + int(row["b"][0])) % 2 for row in pairs)


def test_a_pair_in_the_wrong_hand_is_fitted_again_with_its_own_gap(tmp_path, monkeypatch):
    folder, options = _folder(tmp_path, ["four-cusp"] * 5), {"points": 12, "refine": 80}
    plain = shapes.match_collection(folder, tmp_path / "plain", **options)
    _spoil(monkeypatch, matcher, 1)
    found = shapes.match_collection(folder, out := tmp_path / "out", **options)
    np.testing.assert_allclose(found.distances, plain.distances, rtol=0.03)
    assert _hands_are_right(out) and not found.doubtful
    rows = _table(out / "specimens.csv")
    assert sorted(row["disagreements"] for row in rows) == list("00011")
    assert {row["verdict"] for row in rows} == {"ok"} and rows[0]["mirrored"] != rows[1]["mirrored"]
    again = [row for row in _table(out / "pairs.csv") if row["overruled"] == "1"]
    assert again and all(0 <= float(row["returned_gap"]) < 1 for row in again)
    assert shapes.match_collection(folder, out, **options).computed == 0


def test_declared_sides_overrule_every_pair(tmp_path, monkeypatch, caplog):
    folder = _folder(tmp_path, ["four-cusp"] * 3)
    (labels := tmp_path / "labels.csv").write_text("file,Side\n0,R\n1,left\n2,Right\n")
    _spoil(monkeypatch, matcher, 3)
    found = shapes.match_collection(folder, tmp_path / "out", labels=labels, **QUICK)
    assert _hands_are_right(tmp_path / "out") and len(found.doubtful) == 3
    assert "Do not rely" in (tmp_path / "out" / "report.html").read_text()
    labels.write_text("file,side\n0,upper\n1,L\n")
    shapes.match_collection(folder, tmp_path / "out", labels=labels, **QUICK)
    assert "and not upper" in caplog.text


def test_neighbours_exclusion_and_the_record(tmp_path, capsys):
    kinds = ["four-cusp", "ridged"] * 7
    folder, out = _folder(tmp_path, kinds), tmp_path / "out"
    (labels := tmp_path / "labels.csv").write_text(
        "file,kind\n" + "".join(f"{at},{kind}\n" for at, kind in enumerate(kinds))
    )
    found = shapes.match_collection(folder, out, labels=labels, neighbours=4, **QUICK)
    measured = ~np.isnan(found.distances)
    assert (
        connected_components(measured)[0] == 1 and 13 <= found.computed == found.measured < 14 * 4
    )
    assert (
        found.scores
        == shapes.classify(out / "distances.csv", labels)
        == [shapes.Score("kind", 14, 14, 14)]
    )
    assert len(_table(out / "pairs.csv")) == found.measured == (measured.sum() - 14) / 2

    command = ["collection", str(folder), "--out", str(out), "--quick", "--points", "12"]
    command += ["--refine", "80", "--json", "--neighbours", "0", "--reference", "3"]
    for more, pairs in (([], 13), (["--exclude", "4", "5.ply"], 11)):
        assert main(command + more) == 0
        assert (said := json.loads(capsys.readouterr().out))["pairs"] == pairs
    assert said["computed"] == 0 and not (out / "aligned" / "4.ply").exists()
    record = json.loads((out / "methods.json").read_text())
    assert record["sha256"]["3.ply"] == hashlib.sha256((folder / "3.ply").read_bytes()).hexdigest()
    assert (
        record["excluded"] == ["4.ply", "5.ply"] and "11 pairs" in (out / "methods.txt").read_text()
    )
    for options, cause in (
        ({"neighbours": 0}, "with a reference"),
        ({"exclude": ["x"]}, "must name"),
    ):
        with pytest.raises(ValueError, match=cause):
            shapes.match_collection(folder, out, **options)


def _bone(seed):
    ball = trimesh.creation.icosphere(3)
    x, y, z = ball.vertices.T
    bulge = 1 + 0.25 * x * y + 0.2 * (x + z) ** 3 / 3 + 0.02 * seed * y
    return Mesh(ball.vertices * bulge[:, None] * [1.5, 1, 0.7], np.asarray(ball.faces))


def test_a_shell_inside_is_left_out_unless_it_is_to_be_kept(tmp_path):
    solid, folder = _bone(0), tmp_path / "meshes"
    inner = 0.8 * solid.vertices, solid.faces + len(solid.vertices)
    hollow = scrambled(
        Mesh(*map(np.vstack, zip(solid, inner, strict=True))), np.random.default_rng(0)
    )[0]
    assert shapes.match(solid, hollow, outer=True, **QUICK).distance < 0.002
    assert shapes.match(solid, hollow, outer=False, partial=False, **QUICK).distance > 0.02
    plain = shapes.match(solid, hollow, **QUICK)
    assert plain.distance < 0.002 and "the inner surface of B is left out" in plain.verdict
    folder.mkdir()
    for name, mesh in {"a": solid, "b": _bone(1), "c": _bone(2), "hollow": hollow}.items():
        write_ply(folder / f"{name}.ply", mesh)
    found = shapes.match_collection(folder, tmp_path / "out", **QUICK)
    assert "inner surface" in found.doubtful["hollow.ply"] and found.distances[0, 3] < 0.002
    outer = shapes.match_collection(folder, tmp_path / "out", outer=True, **QUICK)
    assert outer.computed == 6 and outer.distances[0, 3] < 0.002


def test_a_template_in_the_wrong_pose_follows_the_others(monkeypatch, caplog):
    target, *meshes = (crown("four-cusp", np.random.default_rng(seed), 500) for seed in range(4))
    templates = [(mesh, mesh.vertices[list(landmarks_of(mesh).values())]) for mesh in meshes]
    plain = shapes.transfer_landmarks(templates, target, **QUICK)
    _spoil(monkeypatch, transfer, 1)
    found = shapes.transfer_landmarks(templates, target, **QUICK)
    assert "1 of the templates found another pose" in caplog.text
    np.testing.assert_allclose(found.spread, plain.spread, atol=0.01 * plain.centroid_size)


@pytest.mark.parametrize(("kind", "unsure"), [("ridged", True), ("four-cusp", False)])
def test_a_target_that_fits_in_either_hand_is_named(kind, unsure, caplog):
    rng = np.random.default_rng(0)
    template, target = crown("four-cusp", rng, 800), crown(kind, rng, 800)
    marks = template.vertices[list(landmarks_of(template).values())]
    shapes.transfer_landmarks([(template, marks)], scrambled(target, rng)[0], **QUICK)
    assert ("mirror image fits nearly as well" in caplog.text) == unsure
