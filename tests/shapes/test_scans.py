"""One surface, in the forms that scanners and mesh tools really write."""

import gzip
import lzma
import os
import struct
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from jaxja import shapes
from jaxja.formats.meshes.mesh_files import Mesh, read_mesh, write_ply
from jaxja.shapes import Settings
from jaxja.shapes.examples import crown
from jaxja.shapes.surface.cleaning import face_areas
from jaxja.shapes.surface.shape import load

pytestmark = pytest.mark.oldest

QUICK = {"points": 12, "refine": 80, "method": "quick"}


def sheet(rows, columns):
    """The vertices and quadrilaterals of a bumpy sheet."""
    x, y = np.indices((rows, columns)).reshape(2, -1) / [[rows - 1], [columns - 1]]
    z = 0.3 * np.exp(-((x - 0.3) ** 2 + (y - 0.6) ** 2) / 0.05) + 0.2 * x * y**2
    corner = (columns * np.arange(rows - 1)[:, None] + np.arange(columns - 1)).reshape(-1, 1)
    return np.column_stack([1.4 * x, y, z]), corner + [0, columns, columns + 1, 1]


VERTICES, QUADS = sheet(24, 24)
FACES = QUADS[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def ply(faces, order="<", comment=b"", more=b""):
    head = [
        b"ply",
        b"format binary_%s_endian 1.0" % (b"little" if order == "<" else b"big"),
        b"comment " + comment,
        b"element vertex %d" % len(VERTICES),
        *(b"property double " + axis for axis in (b"x", b"y", b"z")),
        b"element face %d" % len(faces),
        *([b"property list uchar int vertex_indices", b"property uchar red"] if len(faces) else []),
        more + b"end_header\n",
    ]
    rows = (struct.pack(f"{order}B{len(face)}iB", len(face), *face, 200) for face in faces)
    return b"\n".join(head) + VERTICES.astype(order + "f8").tobytes() + b"".join(rows)


def off(keyword, tail=""):
    lines = [" ".join(map(repr, vertex)) + tail for vertex in VERTICES.tolist()]
    lines += [" ".join(map(str, [4, *quad])) for quad in QUADS]
    return "\n".join([f"{keyword}{len(VERTICES)} {len(QUADS)} 0", *lines]).encode()


def stl(name):
    facet = "facet normal 0 0 1\nouter loop\n" + "vertex {} {} {}\n" * 3 + "endloop\nendfacet\n"
    facets = "".join(facet.format(*VERTICES[face].ravel()) for face in FACES)
    return f"solid {name}\n{facets}endsolid {name}\n".encode()


FILES = {
    "mixed.ply": ply([*QUADS[:99], *FACES[198:]]),
    "big endian.ply": ply(QUADS, ">"),
    "comment.ply": ply(FACES, comment="1 µm, café".encode("cp1252")),
    "newline.ply": ply(FACES) + b"\r\n",
    "textured.off": off("STOFF\n", " 0.25 0.75"),
    "bare.off": off(""),
    "named.stl": stl("vertex normal facet 7"),
    "packed.ply.gz": gzip.compress(ply(FACES)),
    "packed.OFF.XZ": lzma.compress(off("OFF\n")),
}


@pytest.mark.parametrize("name", FILES)
def test_the_same_triangles_come_back(tmp_path, name):
    (tmp_path / name).write_bytes(FILES[name])
    vertices, faces = read_mesh(tmp_path / name)
    np.testing.assert_array_equal(vertices[faces], VERTICES[FACES])


def test_a_cloud_may_have_other_elements_but_a_mesh_may_not_lose_its_faces(tmp_path):
    path = tmp_path / "a.ply"
    path.write_bytes(ply([], more=b"element camera 1\nproperty int width\n") + bytes(4))
    np.testing.assert_array_equal(read_mesh(path).vertices, VERTICES)
    path.write_bytes(ply(FACES)[: -14 * len(FACES)])
    with pytest.raises(ValueError, match="cut off"):
        read_mesh(path)


@pytest.mark.parametrize("start", range(8))
def test_a_concave_face_keeps_its_area_and_its_turn(tmp_path, start):
    ring = np.roll([[0, 0], [3, 0], [3, 3], [2, 3], [2, 1], [1, 1], [1, 3], [0, 3]], start, 0)
    lines = [f"v {x} {0.6 * y} {0.8 * y}" for x, y in ring]
    (tmp_path / "u.obj").write_text("\n".join([*lines, "f 1 2 3 4 5 6 7 8"]))
    vertices, faces = read_mesh(tmp_path / "u.obj")
    a, b, c = vertices[faces].swapaxes(0, 1)
    assert face_areas(vertices, faces).sum() == pytest.approx(7)
    assert (np.cross(b - a, c - a)[:, 2] >= 0).all()


def test_nan_vertices_go_with_their_faces_and_a_warning(tmp_path, caplog):
    spoiled = np.where(np.arange(len(VERTICES))[:, None] == 100, np.nan, VERTICES)
    result = shapes.match((VERTICES, FACES), (spoiled, FACES), out=tmp_path, **QUICK)
    assert "dropped 1 vertices" in caplog.text
    assert result.distance < 0.005 and 100 not in result.pairs[:, 1]
    vertices, faces = read_mesh(tmp_path / "aligned.ply")
    assert np.isfinite(vertices).all() and len(faces) == len(FACES) - 6


def test_map_coordinates_are_written_in_full(tmp_path):
    far = VERTICES + [4e5, 6e6, 800]
    shapes.match((far, FACES), (VERTICES, FACES), out=tmp_path, **QUICK)
    np.testing.assert_allclose(read_mesh(tmp_path / "aligned.ply").vertices, far, 0, 1e-5)


@pytest.mark.parametrize("metric", ["euclidean", "geodesic"])
@pytest.mark.parametrize("kind", ["scan lines", "noisy scan lines", "spur"])
def test_clouds_with_lines_in_them_are_the_same_shape(kind, metric):
    cloud = sheet(20, 400)[0]
    if kind == "noisy scan lines":
        cloud += np.random.default_rng(0).normal(0, 0.002, cloud.shape)
    if kind == "spur":
        cloud = np.vstack([VERTICES, np.outer(np.arange(1, 41), [0, -0.01, 0])])
    result = shapes.match((VERTICES, FACES), cloud, metric=metric, **QUICK)
    assert result.distance < 0.01
    assert abs(np.linalg.det(result.transform)) ** (1 / 3) == pytest.approx(1, abs=0.03)


def test_geodesics_on_a_long_strip_are_right():
    vertices, quads = sheet(900, 4)
    flat = vertices * [640, 3, 0]
    x, y, _ = flat.T
    rolled = np.column_stack([40 * np.cos(x / 40), 40 * np.sin(x / 40), y])
    mesh = Mesh(rolled, quads[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3))
    shape = load(mesh, Settings(points=12, refine=120, metric="geodesic"))[1]
    found = shape.geodesics[np.triu_indices(120, 1)] * shape.scale
    np.testing.assert_allclose(found, pdist(flat[shape.indices]), rtol=0.02)


def test_a_native_crash_on_one_mesh_does_not_end_a_collection(tmp_path):
    (tmp_path / "meshes").mkdir()
    for seed, name in enumerate("abc"):
        mesh = crown("ridged", np.random.default_rng(seed), 300)
        write_ply(tmp_path / "meshes" / f"{name}.ply", mesh if name != "b" else Mesh(mesh.vertices))
    (tmp_path / "sitecustomize.py").write_text(
        "import os, potpourri3d\n"
        "potpourri3d.PointCloudLocalTriangulation = lambda *_: os.kill(os.getpid(), 9)\n"
    )
    command = [sys.executable, "-m", "jaxja", "collection", "meshes", "--out", "out", "--quick"]
    done = subprocess.run(
        [*command, "--points", "12", "--refine", "80"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert "b.ply: a library crashed" in done.stderr and "Traceback" not in done.stderr
    assert done.returncode == 2 and "2 meshes, 1 pairs" in done.stdout


def test_every_skull_and_every_dd_file_loads(data):
    import jaxja

    skulls, problems = sorted((data / "skulls").glob("*.ply")), sorted((data / "dd").iterdir())
    assert len(skulls) == 10 and all(len(read_mesh(path).faces) > 10**5 for path in skulls)
    assert np.isfinite(load(data / "skulls" / "FVB_NJ.ply", Settings())[1].points).all()
    assert len(problems) == 6 and all(jaxja.read_problems(path) for path in problems)


def test_a_spreadsheets_error_is_no_comment_and_a_face_needs_its_list(tmp_path):
    (tmp_path / "a.csv").write_text("x,y,z\n1,2,3\n#DIV/0!,5,6\n")
    (tmp_path / "a.ply").write_bytes(ply(FACES).replace(b"property list", b"comment list"))
    for name, cause in (
        ("a.csv", "line 3: .*DIV.* not a number"),
        ("a.ply", "no list of vertices"),
    ):
        with pytest.raises(ValueError, match=cause):
            read_mesh(tmp_path / name)
