"""Segmented volumes, solid meshes, GLB scenes, and files that say less than they hold."""

import gzip
import struct

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from jaxja.formats.meshes.mesh_files import read_mesh, space_of
from jaxja.shapes.collection.preparation import meshes_in

pytestmark = [pytest.mark.quick, pytest.mark.oldest]

SIZES, CENTRE, RADII = (30, 26, 22), np.array([17, 12, 9]), np.array([10, 8, 6])
BALL = np.linalg.norm((np.indices(SIZES).T - CENTRE) / RADII, axis=3).T < 1
SPACING, ORIGIN = np.array([0.5, 1, 2]), np.array([100, -20, 7])
TURN = Rotation.from_rotvec([0.3, -0.2, 0.5])


def legacy(values, sizes=SIZES):
    numbers = (" ".join(map(str, row)) for row in (sizes, SPACING, ORIGIN, values.ravel("F")))
    return (
        "# vtk DataFile Version 3.0\nlabels\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS {}\n"
        f"SPACING {{}}\nORIGIN {{}}\nPOINT_DATA {np.prod(sizes)}\nSCALARS s short 1\n"
        "LOOKUP_TABLE default\n{}\n".format(*numbers)
    ).encode()


def nrrd(values, axes, encoding="gzip", endian="little", more=""):
    directions, origin = (" ".join(f"({x},{y},{z})" for x, y, z in v) for v in (axes.T, [ORIGIN]))
    header = (
        f"NRRD0004\ntype: short\ndimension: 3\nspace: left-posterior-superior\nsizes: 30 26 22\n"
        f"space directions: {directions}\nkinds: domain domain domain\nendian: {endian}\n"
        f"encoding: {encoding}\nspace origin: {origin}\n{more}Segment0_Name:=bone\n\n"
    )
    data = values.astype("<i2" if endian == "little" else ">i2").tobytes("F")
    return header.encode() + (gzip.compress(data) if encoding == "gzip" else data)


def nifti(values, hand, sform, qform):
    header, axes = bytearray(352), TURN.as_matrix() * SPACING * [1, 1, hand]
    struct.pack_into("<i", header, 0, 348)
    struct.pack_into("<8h", header, 40, 3, *SIZES, 1, 1, 1, 1)
    struct.pack_into("<2h", header, 70, 4, 16)
    struct.pack_into("<4f16xf", header, 76, hand, *SPACING, 352)
    struct.pack_into("<2h6f", header, 252, qform, sform, *TURN.as_quat()[:3], *ORIGIN)
    struct.pack_into("<12f16x4s", header, 280, *np.c_[axes, ORIGIN].ravel(), b"n+1")
    return bytes(header) + values.astype("<i2").tobytes("F"), axes


AXES = TURN.as_matrix() * SPACING * [-1, 1, 1]
VOLUMES = {
    "plain.vtk": (legacy(255 * BALL), np.diag(SPACING)),
    "packed.seg.nrrd": (nrrd(3 * BALL, AXES), AXES),
    "raw.NRRD": (nrrd(-1000 + 2000 * BALL, AXES, "raw", "big"), AXES),
    **{
        f"{hand}{sform}{qform}.nii": nifti(BALL, hand, sform, qform)
        for hand in (1, -1)
        for sform, qform in ((1, 1), (0, 1), (1, 0))
    },
}
VOLUMES["packed.nii.gz"] = gzip.compress(VOLUMES["111.nii"][0]), VOLUMES["111.nii"][1]


@pytest.mark.parametrize("name", VOLUMES)
def test_a_volume_gives_the_surface_of_its_label_in_its_own_coordinates(tmp_path, name):
    data, axes = VOLUMES[name]
    (tmp_path / name).write_bytes(data)
    mesh = trimesh.Trimesh(*read_mesh(tmp_path / name))
    voxels = np.linalg.solve(axes, (mesh.vertices - ORIGIN).T).T
    np.testing.assert_allclose(np.linalg.norm((voxels - CENTRE) / RADII, axis=1), 1, atol=0.1)
    np.testing.assert_allclose(voxels.mean(0), CENTRE, atol=0.05)
    assert mesh.is_watertight and mesh.volume == pytest.approx(BALL.sum(), rel=0.03)
    assert space_of(tmp_path / name) == ("RAS" if ".nii" in name else "LPS")


REFUSED = {
    "labels.vtk": (legacy(BALL * (1 + np.indices(SIZES)[0] // 15)), "several labels.*export it"),
    "grey.nrrd": (nrrd(np.indices(SIZES).sum(0), AXES), "grey values"),
    "empty.nii": (nifti(0 * BALL, 1, 1, 1)[0], "nothing is labelled"),
    "huge.vtk": (legacy(1 * BALL, (4000, 4000, 4000)), "past the limit"),
    "detached.nrrd": (nrrd(BALL, AXES, more="data file: other.raw\n"), "in another file"),
    "short.nii": (VOLUMES["111.nii"][0][:-2000], "truncated"),
    "short.nrrd": (VOLUMES["raw.NRRD"][0][:-2000], "truncated"),
    "shorter.nrrd": (VOLUMES["packed.seg.nrrd"][0][:-60], "truncated"),
    "short.vtk": (VOLUMES["plain.vtk"][0][:-2000], "truncated"),
    "words.nii": (b"words", "damaged"),
    "words.nrrd": (b"words", "damaged"),
    "words.glb": (b"words", "damaged"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_any_other_volume_gets_a_message(tmp_path, name):
    (tmp_path / name).write_bytes(REFUSED[name][0])
    with pytest.raises(ValueError, match=REFUSED[name][1]):
        read_mesh(tmp_path / name)


def test_a_solid_keeps_the_files_order_of_vertices(tmp_path):
    points = np.array([[0.2, 0.2, 0.2], [0, 0, 1], [0, 1, 0], [1, 0, 0], [0, 0, 0]])
    (tmp_path / "a.vtk").write_text(
        "# vtk DataFile Version 4.2\nsolid\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 5 double\n"
        f"{' '.join(map(str, points.ravel()))}\nCELLS 4 20\n4 0 4 3 2\n4 0 1 2 3\n4 0 1 2 4\n"
        "4 0 1 3 4\nCELL_TYPES 4\n10\n10\n10\n10\n"
    )
    vertices, faces = read_mesh(tmp_path / "a.vtk")
    assert (vertices == points).all() and len(faces) == 4 and set(faces.ravel()) == {1, 2, 3, 4}


@pytest.mark.parametrize("faces", [0, 1])
def test_columns_that_a_ply_does_not_declare_are_left_out(tmp_path, faces):
    (tmp_path / "a.ply").write_text(
        "ply\nformat ascii 1.0\nelement vertex 3\nproperty float x\nproperty float y\n"
        f"property float z\nelement face {faces}\nproperty list uchar int vertex_indices\n"
        "end_header\n1 0 0 200 9 9\n0 1 0 200 9 9\n0 0 1 200 9 9\n" + "3 2 1 0 255 0 0\n" * faces
    )
    mesh = read_mesh(tmp_path / "a.ply")
    assert (mesh.vertices == np.eye(3)).all() and mesh.faces.tolist() == [[2, 1, 0]] * faces


def test_an_stl_whose_count_was_never_filled_in(tmp_path):
    data = trimesh.creation.box().export(file_type="stl")
    (tmp_path / "a.stl").write_bytes(data[:80] + bytes(4) + data[84:])
    assert len(read_mesh(tmp_path / "a.stl").faces) == 12


def test_a_glb_is_read_where_its_scene_puts_it_and_other_files_are_named(tmp_path, caplog):
    scene = trimesh.Scene()
    move = trimesh.transformations.translation_matrix([5, 0, 0])
    scene.add_geometry(trimesh.creation.box(), transform=move)
    for name in ("a.GLB", "b.fbx", ".hidden"):
        (tmp_path / name).write_bytes(scene.export(file_type="glb"))
    (file,) = meshes_in(tmp_path, ())
    assert read_mesh(file).vertices.mean(0).tolist() == [5, 0, 0]
    assert caplog.messages == [f"{tmp_path}: not read as meshes: b.fbx"]
