import numpy as np
import pytest
import trimesh

from jaxja.formats.meshes.mesh_files import Mesh, read_mesh
from jaxja.shapes import Settings
from jaxja.shapes.examples import crown
from jaxja.shapes.surface.cleaning import checked, clean
from jaxja.shapes.surface.sampling import farthest_points
from jaxja.shapes.surface.shape import load

pytestmark = [pytest.mark.quick, pytest.mark.oldest]

CORNERS = [[9, 9, 9], [0, 0, 0], [1.5, 0, 0], [1, 1, 0], [0, 1, 0]]
POINTS = "".join("{} {} {}\n".format(*corner) for corner in CORNERS)
TEXTS = {
    "a.off": f"OFF\n# a quad, and a vertex that no face uses\n5 1 0\n{POINTS}4 1 2 3 4\n",
    "b.OFF": f"off 5 2 0\n\n{POINTS}3 1 2 3 255 0 0\n3 1 3 4\n",
    "c.Obj": "mtllib gone.mtl\n"
    + "".join(f"v {line}\n" for line in POINTS.splitlines())
    + "vt 0 0\nf 2/1 3/1 -2/1 -1/1\n",
    "歯.ply": "ply\nformat ascii 1.0\nelement vertex 5\n"
    "property float x\nproperty float y\nproperty float z\n"
    f"element face 2\nproperty list uchar int vertex_indices\n"
    f"end_header\n{POINTS}3 1 2 3\n3 1 3 4\n",
    "e.xyz": POINTS,
    "e.XYZ": "5\n" + POINTS.replace(".", ","),
    "f.csv": "Scan 1\nX,Y,Z\n" + POINTS.replace(" ", ","),
    "g.csv": "id;x;y;z\n"
    + "".join(f"7 {line}\n" for line in POINTS.splitlines()).replace(" ", ";").replace(".", ","),
}
SMALL = Settings(points=12, refine=60)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", TEXTS)
def test_text_formats_keep_the_files_vertex_order(tmp_path, name, encoding):
    (tmp_path / name).write_text(
        TEXTS[name], encoding, newline="\n" if encoding == "utf-8" else "\r\n"
    )
    mesh = read_mesh(tmp_path / name)
    np.testing.assert_array_equal(mesh.vertices, CORNERS)
    assert mesh.faces.tolist() == (
        [] if name[-3:].lower() in ("xyz", "csv") else [[1, 2, 3], [1, 3, 4]]
    )


@pytest.mark.parametrize("kind", ["ply", "stl", "stl_ascii", "obj", "off"])
def test_exports_give_the_same_shape_and_truncated_ones_are_refused(tmp_path, kind):
    mesh, path = crown("ridged", np.random.default_rng(0), 500), tmp_path / f"a.{kind[:3]}"
    data = trimesh.Trimesh(*mesh, process=False).export(file_type=kind)
    data = data if isinstance(data, bytes) else data.encode()
    path.write_bytes(data)
    np.testing.assert_allclose(load(path, SMALL)[1].points, load(mesh, SMALL)[1].points, atol=1e-5)
    if kind != "obj":
        path.write_bytes(data[: len(data) * 4 // 5])
        with pytest.raises(ValueError, match="a\\..*truncated"):
            load(path, SMALL)


@pytest.mark.parametrize("row", ["1,n/a,3", "1,,3", '1,"2,000",3'])
def test_a_damaged_point_is_not_taken_for_a_title(tmp_path, row):
    (tmp_path / "a.csv").write_text(f"x,y,z\n{row}\n4,5,6\n")
    with pytest.raises(ValueError, match="point 1|line 2"):
        read_mesh(tmp_path / "a.csv")


def test_a_dirty_scan_gives_the_clean_shape():
    vertices, faces = mesh = crown("four-cusp", np.random.default_rng(0), 800)
    count = len(vertices)
    extra = [[np.nan, 0, 0], [50, 50, 50], [9, 9, 9], [9.1, 9, 9], [9, 9.1, 9]]
    split = np.where(np.arange(len(faces))[:, None] % 2, faces, faces + count)
    junk = [[0, 0, 1], [5, 5, 5], 2 * count + np.array([2, 3, 4])]
    dirty = Mesh(np.vstack([vertices, vertices, extra]), np.vstack([split, faces[:9, ::-1], junk]))
    expected, found = load(mesh, SMALL)[1], load(dirty, SMALL)[1]
    np.testing.assert_array_equal(found.indices, expected.indices)
    np.testing.assert_allclose(found.points, expected.points, atol=1e-12)


def test_a_cloud_loses_its_outliers_and_gets_the_meshs_scale():
    mesh = crown("four-cusp", np.random.default_rng(0))
    cloud = np.vstack([mesh.vertices, [[5, 5, 5], [5, 5, 5.1], [-7, 0, 0]]])
    assert len(clean(checked(Mesh(cloud))).vertices) == len(mesh.vertices)
    assert load(cloud, SMALL)[1].scale == pytest.approx(load(mesh, SMALL)[1].scale, rel=0.02)


@pytest.mark.parametrize("count", [3000, 16_000])
def test_farthest_points_agree_with_the_plain_loop(count):
    points = np.random.default_rng(0).normal(size=(count, 3))
    chosen = [np.linalg.norm(points, axis=1).argmax()]
    for _ in range(39):
        chosen.append(np.linalg.norm(points[:, None] - points[chosen], axis=2).min(1).argmax())
    assert farthest_points(points, 40, np.zeros(3)).tolist() == chosen


def test_unusable_shapes_name_the_cause():
    vertices, faces = crown("ridged", np.random.default_rng(0), 100)
    two = np.vstack([vertices, vertices + 9]), np.vstack([faces, faces + 100])
    for source, settings, cause in [
        ((vertices, faces), Settings(), "100 usable vertices, fewer than the 400"),
        ((vertices * np.nan, faces), SMALL, "every face .* NaN"),
        ((vertices, faces + 1), SMALL, "uses vertex 100"),
        ((0 * vertices, faces), SMALL, "no area"),
        (np.outer(np.arange(100), [1, 2, 3]), SMALL, "on a line"),
        (two, Settings(points=12, refine=60, metric="geodesic"), "2 separate pieces"),
    ]:
        with pytest.raises(ValueError, match=cause):
            load(source, settings)
