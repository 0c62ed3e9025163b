"""Maps of every vertex, on shapes whose true map is known, and shapes that bend."""

import json
import sqlite3

import numpy as np
import pytest
import trimesh
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

from jaxja import shapes
from jaxja.cli.main import main
from jaxja.formats.meshes.mesh_files import Mesh, read_mesh, write_ply
from jaxja.shapes.examples import broken, crown, scrambled, symmetric_crown
from jaxja.shapes.surface.spectrum import spectrum_of

SMALL = {"points": 12, "refine": 80}
BENT = SMALL | {"metric": "geodesic"}


def tooth(seed=0, vertices=900):
    return crown("three-cusp", np.random.default_rng(seed), vertices)


def bent(mesh):
    """Rolled about y by a radian over its length, which is nearly an isometry."""
    x, y, z = mesh.vertices.T
    turned = np.column_stack([(2.5 + z) * np.sin(x / 2.5), y, (2.5 + z) * np.cos(x / 2.5)])
    return Mesh(turned @ Rotation.random(random_state=0).as_matrix(), mesh.faces)


def error(mesh, found, true=slice(None)):
    return np.linalg.norm(mesh.vertices[found] - mesh.vertices[true], axis=1).mean()


def test_the_spectrum_of_a_sphere_is_the_known_one():
    sphere = trimesh.creation.icosphere(4)
    points = np.array(sphere.vertices) / sphere.area**0.5
    values, functions, areas = spectrum_of(points, np.array(sphere.faces), 16)
    np.testing.assert_allclose(values[:9] / (4 * np.pi), [0] + [2] * 3 + [6] * 5, atol=0.03)
    np.testing.assert_allclose(functions.T @ (areas[:, None] * functions), np.eye(16), atol=1e-4)


@pytest.mark.parametrize("options", [SMALL, BENT])
def test_every_vertex_of_a_scrambled_copy_is_found(options):
    mesh = tooth()
    copy, order = scrambled(mesh, np.random.default_rng(1))
    found = shapes.match(mesh, copy, dense=True, **options).vertex_map
    assert (order[found] == np.arange(len(order))).mean() > 0.99


def test_the_warp_follows_a_change_of_shape_that_the_pose_alone_does_not():
    mesh = tooth()
    other = Mesh(mesh.vertices * [1.15, 0.9, 1.3], mesh.faces)
    result = shapes.match(other, mesh, dense=True, method="quick", **SMALL)
    laid = trimesh.PointCloud(trimesh.transform_points(mesh.vertices, result.transform))
    rigid = laid.kdtree.query(other.vertices)[1]
    assert error(mesh, result.vertex_map) < 0.6 * error(mesh, rigid)


@pytest.mark.parametrize("kind", ["mesh", "holes", "cloud"])
def test_a_bent_copy_is_mapped_within_an_edge_or_two(kind):
    mesh = tooth()
    other = bent(mesh)
    if kind == "holes":
        other = Mesh(other.vertices, np.delete(other.faces, np.s_[::60], 0))
    result = shapes.match(mesh, other.vertices if kind == "cloud" else other, dense=True, **BENT)
    assert error(mesh, result.vertex_map) < 0.1 and not result.reflection


def test_a_shape_that_is_its_own_mirror_image_keeps_its_orientation():
    mesh = symmetric_crown(np.random.default_rng(0), 900)
    mirror = Mesh(mesh.vertices * [1, -1, 1], mesh.faces)
    result = shapes.match(bent(mesh), mirror, dense=True, metric="geodesic", points=12, refine=200)
    assert result.symmetric and not result.reflection and np.linalg.det(result.transform) > 0
    assert np.linalg.norm(mirror.vertices[result.vertex_map] - mesh.vertices, axis=1).mean() < 0.12


def test_reflection_is_that_of_the_map():
    mesh = tooth()
    result = shapes.match(
        mesh, bent(Mesh(mesh.vertices * [1, -1, 1], mesh.faces)), dense=True, **BENT
    )
    assert result.reflection and not result.symmetric and error(mesh, result.vertex_map) < 0.1


def test_what_a_fragment_lacks_and_what_is_nan_have_no_partner():
    mesh = tooth(vertices=1500)
    piece = broken(mesh, 0.3, np.random.default_rng(0))
    present = np.isin(np.arange(1500), piece.faces)
    mesh.vertices[lost := np.flatnonzero(~present)[0]] = np.nan
    found = shapes.match(mesh, piece, dense=True, partial=True, method="quick", **SMALL).vertex_map
    assert found[lost] == -1 and (found[~present] == -1).mean() > 0.7
    assert (found[present] == np.flatnonzero(present)).mean() > 0.9


def test_a_mesh_past_the_size_that_is_measured_gets_a_finer_map_than_that():
    flat = np.random.default_rng(0).uniform(-1, 1, (26_000, 2)) * [1.3, 0.8]
    x, y = flat.T
    height = 0.5 * np.exp(-5 * (x - 0.5) ** 2 - 9 * (y - 0.3) ** 2) + 0.3 * np.exp(
        -9 * (x + y) ** 2
    )
    mesh = Mesh(np.column_stack([flat, height]), Delaunay(flat).simplices)
    result = shapes.match(mesh, mesh, dense=True, method="quick", **BENT)
    assert (result.vertex_map == np.arange(len(flat))).mean() > 1.05 * 20_000 / len(flat)


def test_the_command_writes_the_map_and_a_pattern(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_ply("a.ply", tooth())
    write_ply("b.ply", scrambled(tooth(1), np.random.default_rng(0))[0])
    command = ["match", "a.ply", "b.ply", "--quick", "--json", "--out", "out"]
    assert main(command) == 0 and json.loads(capsys.readouterr().out)["vertex_map"] is None
    plain = (tmp_path / "out" / "match.png").read_bytes()
    assert main([*command, "--dense"]) == 0
    found = json.loads(capsys.readouterr().out)["vertex_map"]
    assert np.loadtxt("out/vertex_map.txt", int).tolist() == found
    assert len(found) == len(read_mesh("a.ply").vertices)
    assert (tmp_path / "out" / "match.png").read_bytes() != plain
    assert main(command) == 0 and not (tmp_path / "out" / "vertex_map.txt").exists()


@pytest.mark.parametrize("first", ["distances", "intrinsic"])
def test_a_geodesic_folder_keeps_the_energy_that_it_began_with(first, tmp_path):
    for seed in range(2):
        write_ply(tmp_path / f"{seed}.ply", tooth(seed))
    options = BENT | {"method": "quick"}
    made = shapes.match_collection(tmp_path, tmp_path / "out", energy=first, **options)
    again = shapes.match_collection(tmp_path, tmp_path / "out", **options)
    assert (again.energy, again.computed) == (first, 0)
    np.testing.assert_array_equal(again.distances, made.distances)
    (arrays,) = (
        sqlite3.connect(tmp_path / "out" / "saved.sqlite")
        .execute("SELECT arrays FROM shapes")
        .fetchone()
    )
    assert (b"eigenvalues" in arrays) == (first == "intrinsic")
