import json

import numpy as np
import pytest
import trimesh
from scipy.spatial.distance import cdist

from jaxja import shapes
from jaxja.cli.main import main
from jaxja.formats.meshes.mesh_files import Mesh, read_mesh, write_ply
from jaxja.shapes.examples import crown, scrambled

SMALL = {"points": 12, "refine": 80}


def tooth(seed, kind="four-cusp"):
    return crown(kind, np.random.default_rng(seed), 900)


@pytest.mark.parametrize("options", [{}, {"metric": "geodesic"}, {"method": "quick"}])
def test_a_scrambled_copy_gets_the_true_correspondence(options):
    for seed in range(3):
        mesh = tooth(seed)
        copy, order = scrambled(mesh, np.random.default_rng(seed))
        result = shapes.match(mesh, copy, **SMALL, **options)
        assert max(result.distance, result.procrustes) < 1e-6
        np.testing.assert_array_equal(result.pairs[:, 0], order[result.pairs[:, 1]])
        moved = copy.vertices @ result.transform[:3, :3].T + result.transform[:3, 3]
        np.testing.assert_allclose(moved, mesh.vertices[order], atol=1e-6)
        assert result.reflection == (np.linalg.det(result.transform) < 0)
        assert (result.lower_bound is None) == (options == {"method": "quick"})


def test_results_do_not_depend_on_pose_and_the_bound_is_below_the_exact_optimum():
    a, b, rng = tooth(0), tooth(1, "ridged"), np.random.default_rng(0)
    plain = shapes.match(a, b, **SMALL)
    moved = shapes.match(scrambled(a, rng)[0], scrambled(b, rng)[0], **SMALL)
    for name in ("distance", "procrustes", "cost"):
        assert getattr(moved, name) == pytest.approx(getattr(plain, name), rel=2e-3)
    dx, dy = (
        cdist(*[m.vertices[plain.pairs[:, side]] / trimesh.Trimesh(*m).area ** 0.5] * 2)
        for side, m in enumerate((a, b))
    )
    assert np.abs(dx - dy).mean() < 0.06
    exact = shapes.match(a, b, method="exact", **SMALL)
    assert exact.status == "optimal" and plain.lower_bound <= exact.cost <= plain.cost


def test_the_distance_is_that_between_the_surfaces():
    a, b = tooth(0), tooth(1, "ridged")
    result = shapes.match(a, b, **SMALL)
    first, second = trimesh.Trimesh(*a), trimesh.Trimesh(*b).apply_transform(result.transform)
    clouds = [trimesh.sample.sample_surface(m, 200_000, seed=0)[0] for m in (first, second)]
    squares = [
        trimesh.PointCloud(clouds[side]).kdtree.query(clouds[1 - side][:5000])[0] ** 2
        for side in (0, 1)
    ]
    assert result.distance == pytest.approx(np.sqrt(np.mean(squares) / first.area), rel=0.07)


def test_reflections_can_be_switched_off():
    mesh = tooth(0, "three-cusp")
    mirrored = Mesh(mesh.vertices * [-1, 1, 1], mesh.faces)
    assert shapes.match(mesh, mirrored, **SMALL).reflection
    proper = shapes.match(mesh, mirrored, reflections=False, **SMALL)
    assert not proper.reflection and proper.distance > 0.005 and proper.lower_bound <= proper.cost


def test_the_geodesic_metric_matches_a_sheet_that_is_rolled_up():
    vertices, faces = tooth(0)
    x, y = vertices[:, 0] + 0.2 * vertices[:, 1] ** 3 + 0.4 * vertices[:, 1], vertices[:, 1]
    flat, rolled = (
        np.column_stack([x, y, 0 * x]),
        np.column_stack([np.cos(2 * x) / 2, y, np.sin(2 * x) / 2]),
    )
    result = shapes.match((flat, faces), (rolled, faces), metric="geodesic", **SMALL)
    assert np.linalg.norm(flat[result.pairs[:, 0]] - flat[result.pairs[:, 1]], axis=1).mean() < 0.2


@pytest.mark.quick
def test_the_command_prints_json_and_writes_its_files(tmp_path, capsys):
    mesh = tooth(0)
    copy, order = scrambled(mesh, np.random.default_rng(1))
    write_ply(tmp_path / "зуб $a$.PLY", mesh)
    np.savetxt(tmp_path / "b.xyz", copy.vertices)
    arguments = [str(tmp_path / name) for name in ("зуб $a$.PLY", "b.xyz")]
    assert (
        main(
            [
                "match",
                *arguments,
                "--points",
                "12",
                "--refine",
                "80",
                "--json",
                "--out",
                str(tmp_path / "out"),
            ]
        )
        == 0
    )
    record = json.loads(capsys.readouterr().out)
    assert set(record) >= {
        "distance",
        "procrustes",
        "cost",
        "lower_bound",
        "gap",
        "reflection",
        "pairs",
    }
    assert record["distance"] < 0.005
    np.testing.assert_allclose(
        read_mesh(tmp_path / "out" / "aligned.ply").vertices, mesh.vertices[order], atol=0.05
    )
    written = np.loadtxt(
        tmp_path / "out" / "correspondence.csv", delimiter=",", skiprows=1, usecols=(0, 1)
    )
    assert (
        written.tolist() == record["pairs"]
        and (tmp_path / "out" / "match.png").stat().st_size > 10_000
    )
    assert main(["match", *arguments, "--refine", "1000"]) == 2
    assert "fewer than the 1000 points" in capsys.readouterr().err
