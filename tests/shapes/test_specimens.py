"""Specimens as they really come: symmetric, broken, in pieces and in their own units."""

import csv
import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from jaxja import shapes
from jaxja.cli.main import main
from jaxja.formats.meshes.mesh_files import Mesh, read_mesh, write_ply
from jaxja.shapes import Settings
from jaxja.shapes.examples import broken, crown, scrambled, symmetric_crown
from jaxja.shapes.pair import certified
from jaxja.shapes.surface.cleaning import face_areas

SMALL = {"points": 12, "refine": 80}
FLAGS = ["--points", "12", "--refine", "80"]


def tooth(seed, kind="three-cusp"):
    return crown(kind, np.random.default_rng(seed), 1200)


def turned(mesh, seed, scale=1):
    turn = Rotation.random(None, np.random.default_rng(seed)).as_matrix()
    return Mesh(scale * mesh.vertices @ turn + seed, mesh.faces)


def moved(result, points):
    return points @ result.transform[:3, :3].T + result.transform[:3, 3]


@pytest.mark.parametrize("cloud", [False, True])
def test_the_certified_match_alone_finds_the_pose_and_the_hand(cloud):
    settings = Settings(check_pose=False, **SMALL)
    for seed in range(5):
        a, b = tooth(seed), tooth(seed + 9)
        copy, order = scrambled(b, np.random.default_rng(seed))
        result = shapes.match(a, copy.vertices if cloud else copy, settings=settings)
        assert np.linalg.norm(moved(result, copy.vertices) - b.vertices[order], axis=1).mean() < 0.1
        assert (result.energy, result.overruled) == ("stretched", False)
        assert result.lower_bound <= result.cost == result.returned_cost and result.gap <= 0.01


def test_an_overruled_match_reports_the_cost_of_the_pose_used(monkeypatch):
    a, b = tooth(0), tooth(1)
    honest, solve_all = shapes.match(a, b, **SMALL), certified.solve_all

    def spoiled(*arguments):
        return [s._replace(permutation=s.permutation[::-1]) for s in solve_all(*arguments)]

    monkeypatch.setattr(certified, "solve_all", spoiled)
    monkeypatch.setattr("jaxja.shapes.pair.alignment._MAX_STEPS", 3)
    result = shapes.match(a, b, **SMALL)
    assert result.overruled and result.returned_cost == pytest.approx(honest.cost)
    assert result.returned_gap <= 0.01 < result.gap


def test_symmetric_specimens_are_never_mirrored_and_the_report_says_so(tmp_path):
    (tmp_path / "in").mkdir()
    for seed in range(5):
        mesh = symmetric_crown(np.random.default_rng(min(seed, 3)), 1200)
        # The last two are dented on opposite sides, so a mirror would fit them best.
        mesh.vertices[:, 2] += (
            (seed > 2)
            * 0.14
            * np.exp(-np.square(mesh.vertices[:, :2] - [0.4, (-1) ** seed * 0.5]).sum(1) / 0.06)
        )
        write_ply(tmp_path / "in" / f"{seed}.ply", turned(mesh, seed))
    dented = shapes.match(tmp_path / "in" / "3.ply", tmp_path / "in" / "4.ply", **SMALL)
    assert dented.symmetric and not dented.reflection and dented.overlap == 1
    result = shapes.match_collection(tmp_path / "in", tmp_path / "out", **SMALL)
    with open(tmp_path / "out" / "pairs.csv") as file:
        assert [row["reflection"] for row in csv.DictReader(file)] == ["0"] * 10
    assert len(result.symmetric) == 5
    assert "5 are symmetric" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize("check_pose", [False, True])
def test_no_reflections_holds_for_the_geodesic_metric(check_pose):
    mesh = tooth(0)
    mirror, options = Mesh(mesh.vertices * [1, -1, 1], mesh.faces), SMALL | {"metric": "geodesic"}

    def handedness(result):
        """The sign of the map between the two outlines, seen from above."""
        a, b = mesh.vertices[result.pairs[:, 0], :2], mirror.vertices[result.pairs[:, 1], :2]
        return np.sign(np.linalg.det((a - a.mean(0)).T @ (b - b.mean(0))))

    assert handedness(shapes.match(mesh, mirror, **options)) == -1
    result = shapes.match(mesh, mirror, reflections=False, check_pose=check_pose, **options)
    assert handedness(result) == 1 and not result.reflection


@pytest.mark.parametrize(("cut", "first"), [(0.25, False), (0.4, True)])
def test_a_fragment_finds_its_place_and_scale(cut, first, caplog):
    whole, rng = tooth(0), np.random.default_rng(3)
    fragment, order = scrambled(broken(whole, cut, rng), rng)
    pair, places = (whole, fragment), (whole.vertices[order], fragment.vertices)
    pair, places = (pair[::-1], places[::-1]) if first else (pair, places)
    result = shapes.match(*pair, partial=True, **SMALL)
    assert np.abs(moved(result, places[1]) - places[0]).max() < 0.01 and not caplog.text
    assert result.overlap == pytest.approx(1 - cut, abs=0.02) and result.distance < 0.002
    ends = pair[0].vertices[result.pairs[:, 0]], moved(result, pair[1].vertices[result.pairs[:, 1]])
    assert np.linalg.norm(ends[0] - ends[1], axis=1).mean() < 0.1 * np.ptp(places[0], axis=0).max()
    assert result.lower_bound <= result.returned_cost
    plain = shapes.match(*pair, method="quick", **SMALL)
    assert plain.verdict == f"check: {'A' if first else 'B'} is matched as a fragment"
    np.testing.assert_allclose(plain.transform, result.transform, atol=0.01)
    assert shapes.match(*pair, method="quick", partial=False, **SMALL).distance > 0.02


def test_a_collection_marks_the_points_that_a_fragment_lacks(tmp_path, capsys):
    (tmp_path / "in").mkdir()
    meshes = tooth(0), tooth(1), broken(tooth(0), 0.4, np.random.default_rng(0))
    for seed, mesh in enumerate(meshes):
        write_ply(tmp_path / "in" / f"{seed}.ply", turned(mesh, seed, 10))
    command = ["collection", str(tmp_path / "in"), "--out", str(tmp_path / "out"), *FLAGS]
    assert main([*command, "--partial", "--no-scale", "--quick", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["energy"] == "stretched"
    with open(tmp_path / "out" / "points.csv") as file:
        lacking = [row["file"] for row in csv.DictReader(file) if not row["x"]]
    assert set(lacking) == {"2.ply"} and 0.25 < len(lacking) / 80 < 0.5
    whole, part = (read_mesh(tmp_path / "out" / "aligned" / f"{at}.ply") for at in (0, 2))
    assert np.abs(whole.vertices - part.vertices).max() < 0.3
    assert face_areas(*whole).sum() == pytest.approx(100 * face_areas(*meshes[0]).sum(), rel=1e-5)


def test_without_scaling_sizes_and_units_are_kept():
    mesh = tooth(0)
    results = [
        shapes.match(turned(mesh, 1, unit), turned(mesh, 2, 1.1 * unit), scale=False, **SMALL)
        for unit in (1, 1000)
    ]
    assert np.linalg.det(results[0].transform) == pytest.approx(1)
    assert 0.01 < results[0].distance == pytest.approx(results[1].distance / 1000, rel=1e-2)


@pytest.mark.parametrize("cloud", [False, True])
def test_a_detached_piece_does_not_turn_the_pose(cloud):
    mesh, chip = tooth(0), crown("ridged", np.random.default_rng(1), 110)
    vertices = np.vstack([mesh.vertices, 0.3 * chip.vertices + [2, 1, 0.5]])
    dirty = Mesh(vertices, np.vstack([mesh.faces, chip.faces + len(mesh.vertices)]))
    result = shapes.match(mesh, vertices if cloud else dirty, method="quick", **SMALL)
    assert np.abs(result.transform - np.eye(4)).max() < 0.02


def test_settings_that_do_not_go_together_are_refused():
    for options in ({"energy": "shape"}, {"partial": True}):
        with pytest.raises(ValueError, match="euclidean"):
            Settings(metric="geodesic", **options)
    with pytest.raises(ValueError, match="energy"):
        Settings(energy="heights")
