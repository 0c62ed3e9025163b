import csv
import json
import shutil

import numpy as np
import pytest
import trimesh
from distributed import LocalCluster
from ktch.landmark import GeneralizedProcrustesAnalysis
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from jaxja import shapes
from jaxja.cli.main import main
from jaxja.formats.meshes.mesh_files import Mesh, read_mesh, write_ply
from jaxja.shapes.examples import crown, landmarks_of, scrambled
from jaxja.shapes.landmarks import transfer
from jaxja.shapes.landmarks.space import shape_space
from jaxja.shapes.surface.shape import load

QUICK = {"method": "quick", "points": 12, "refine": 80}
FLAGS = ["--quick", "--points", "12", "--refine", "80"]
TOOTH = crown("four-cusp", np.random.default_rng(0), 1200)
NUMBERS = list(landmarks_of(TOOTH).values())
MARKS = TOOTH.vertices[NUMBERS]


def bent(seed, amount=0.1):
    """The tooth with its cusps grown or shrunk, in a random pose; and its true landmarks."""
    rng, (x, y, z) = np.random.default_rng(seed), TOOTH.vertices.T
    taller = z + amount * (np.sin(2 * x + rng.uniform(0, 6)) + y * rng.normal() / 2)
    mesh, order = scrambled(Mesh(np.column_stack([x, y, taller]), TOOTH.faces), rng)
    return mesh, mesh.vertices[np.argsort(order)[NUMBERS]]


def error(points, truth):
    """In the units of the first tooth."""
    return np.linalg.norm(points - truth, axis=1) * pdist(MARKS).mean() / pdist(truth).mean()


def test_the_warp_halves_the_error_of_the_rigid_pose():
    target, truth = bent(1)
    found = shapes.transfer_landmarks([(TOOTH, MARKS)], target, **QUICK)
    transform = shapes.match(target, TOOTH, **QUICK).transform
    rigid = MARKS @ transform[:3, :3].T + transform[:3, 3]
    assert error(found.points, truth).mean() < error(rigid, truth).mean() / 2
    assert found.centroid_size == pytest.approx(np.linalg.norm(truth - truth.mean(0)), rel=0.02)
    assert not found.spread.any()


def test_a_consensus_outvotes_a_misplaced_landmark_and_shows_it():
    (target, truth), templates = bent(1), [bent(seed) for seed in (2, 3, 4)]
    templates[0][1][2] = templates[0][1][5]
    named = [(mesh, dict(zip("abcdefgh", marks, strict=True))) for mesh, marks in templates]
    named[1] = named[1][0], dict(reversed(named[1][1].items()))
    found = shapes.transfer_landmarks(named, target, **QUICK)
    assert error(found.points, truth).max() < 0.1 and found.names == list("abcdefgh")
    assert found.spread[2] > 5 * np.delete(found.spread, 2).max()


def test_a_landmark_stays_as_far_off_the_surface_as_it_is_on_the_template():
    target, raised = bent(1, 0.03)[0], MARKS + np.outer(np.arange(8) == 0, [0, 0, 0.05])
    found = shapes.transfer_landmarks([(TOOTH, raised)], target, **QUICK)

    def heights(mesh, points):
        surface = trimesh.Trimesh(*mesh)
        return trimesh.proximity.closest_point_naive(surface, points)[1] / surface.area**0.5

    wanted = heights(TOOTH, raised)
    assert wanted[0] > 0.01
    np.testing.assert_allclose(heights(target, found.points), wanted, rtol=0.1, atol=1e-7)


def test_the_consensus_of_noisy_templates_is_nearly_their_mean():
    rng, (mesh, shape) = np.random.default_rng(0), load(TOOTH, shapes.Settings(**QUICK).resolved())
    noisy = TOOTH.vertices[:200] + 0.02 * rng.normal(size=(5, 200, 3))
    names, none = list(map(str, range(200))), np.zeros(200, bool)
    templates = [transfer.Template(None, None, np.ones(200), names, ())] * 5
    estimates = [
        transfer.Estimate((one - shape.centre) / shape.scale, none, *[None] * 6) for one in noisy
    ]
    found = transfer.consensus(estimates, templates, mesh, shape).points
    assert np.linalg.norm(found - noisy.mean(0), axis=1).mean() < 0.001


def test_landmarks_on_a_missing_part_are_missing():
    part = Mesh(TOOTH.vertices, TOOTH.faces[(TOOTH.vertices[TOOTH.faces, 0] < 0.3).all(1)])
    found = shapes.transfer_landmarks([(TOOTH, MARKS)], part, partial=True, **QUICK)
    gone = MARKS[:, 0] > 0.3
    assert (np.isnan(found.points[:, 0]) == gone).all() and np.isnan(found.centroid_size)
    assert np.abs(found.points - MARKS)[~gone].max() < 0.05


def test_landmarks_of_another_specimen_or_count_are_refused():
    with pytest.raises(ValueError, match="from the surface"):
        shapes.transfer_landmarks([(TOOTH, 10 * MARKS)], TOOTH, **QUICK)
    with pytest.raises(ValueError, match="template 2 has 7"):
        shapes.transfer_landmarks([(TOOTH, MARKS), (TOOTH, MARKS[1:])], TOOTH, **QUICK)


@pytest.fixture
def scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    write_ply("t.ply", TOOTH)
    shapes.write_landmarks("t.fcsv", MARKS * [-1, -1, 1], space="RAS")
    for seed in range(3):
        write_ply(f"in/{seed}.ply", bent(seed)[0])
    return [bent(seed)[1] for seed in range(3)]


def test_the_command_converts_ras_resumes_and_runs_on_a_cluster(scans, capsys, monkeypatch, caplog):
    words = ["landmarks", "in", "--template", "t.ply", "t.fcsv", "--json", *FLAGS]
    with LocalCluster(n_workers=1, processes=False, dashboard_address=None) as cluster:
        assert main([*words, "--out", "out", "--scheduler", cluster.scheduler_address]) == 0
    printed = capsys.readouterr().out
    assert "LPS and RAS" not in caplog.text
    for record, truth in zip(map(json.loads, printed.splitlines()), scans, strict=True):
        assert error(np.array(record["points"]), truth).mean() < 0.06
        for file in (record["name"].replace("ply", "mrk.json"), "landmarks.csv"):
            marks = shapes.read_landmarks(f"out/{file}", specimen=record["name"])
            np.testing.assert_allclose(marks.points, record["points"], atol=1e-8)
    monkeypatch.delattr("jaxja.shapes.landmarks.transfer.estimate")
    assert main([*words, "--out", "out"]) == 0 and capsys.readouterr().out == printed


def columns(path, count):
    with open(path) as file:
        return np.array([row[-count:] for row in csv.reader(file)][1:], float)


def test_a_named_reference_keeps_the_points_when_a_specimen_is_added(scans):
    shutil.copy("t.ply", "in")
    shapes.match_collection("in", "out", reference="t", ascii_ply=True, **QUICK)
    before = [columns(f"out/{name}.csv", 3) for name in ("points", "points_original")]
    write_ply("in/z.ply", bent(9)[0])
    assert shapes.match_collection("in", "out", reference="t.ply", **QUICK).reference == "t.ply"
    for old, name in zip(before, ("points", "points_original"), strict=True):
        assert (columns(f"out/{name}.csv", 3)[: len(old)] == old).all()
    own, sizes = before[1].reshape(4, 80, 3), columns("out/centroid_sizes.csv", 3)[:4, 0]
    truth = [np.linalg.norm(marks - marks.mean(0)) for marks in (*scans, MARKS)]
    assert np.corrcoef(sizes, truth)[0, 1] > 0.999
    assert np.abs(own[0][:, None] - read_mesh("in/0.ply").vertices).max(2).min(1).max() < 0.15
    with pytest.raises(ValueError, match="must name one mesh"):
        shapes.match_collection("in", "out", reference="nobody", **QUICK)


def test_the_shape_space_is_that_of_an_independent_procrustes_analysis():
    rng = np.random.default_rng(0)
    turns = Rotation.from_rotvec(rng.normal(0, 0.3, (7, 3))).as_matrix()
    points = (MARKS + rng.normal(0, 0.05, (7, 8, 3))) @ turns * rng.uniform(1, 3, (7, 1, 1)) + 5
    space = shape_space(points)
    theirs = GeneralizedProcrustesAnalysis(n_dim=3, tol=1e-12).fit_transform(points.reshape(7, -1))
    np.testing.assert_allclose(pdist(space.scores), pdist(theirs), rtol=5e-3)
    np.testing.assert_allclose(space.variances, space.scores.var(0, ddof=1))
    rebuilt = space.mean + np.tensordot(space.scores, space.components, 1)
    np.testing.assert_allclose(rebuilt, space.aligned, atol=1e-9)
