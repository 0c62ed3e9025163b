import json
import locale

import ktch.io
import numpy as np
import pytest
import trimesh
from slicerio.markups import read_markups_fcsv
from vtkmodules import vtkCommonCore, vtkIOLegacy, vtkIOPLY, vtkIOXML

from jaxja.formats.landmarks.tps import write_tps
from jaxja.formats.meshes.mesh_files import read_mesh, space_of, write_ply
from jaxja.shapes import read_landmarks, transfer_landmarks, write_landmarks
from jaxja.shapes.examples import crown

pytestmark = [pytest.mark.quick, pytest.mark.oldest]

POINTS = np.array([[1.5, -2, 3], [4, 5.25, -6], [7, 8, 9e-3]])
NAMES = ["tip, left", '="x"', "é"]
MESH = crown("ridged", np.random.default_rng(0), 100)


@pytest.mark.parametrize("suffix", [".mrk.json", ".fcsv", ".csv", ".tps", ".txt"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_what_is_written_reads_back_with_its_missing_point(tmp_path, suffix, encoding):
    points, path = np.where([[False], [True], [False]], np.nan, POINTS), tmp_path / f"a{suffix}"
    write_landmarks(path, points, NAMES, space="RAS")
    assert '\n"=' not in path.read_text() and ',"=' not in path.read_text()
    path.write_bytes(path.read_text().replace("\n", "\r\n\r\n").encode(encoding))
    marks = read_landmarks(path)
    np.testing.assert_array_equal(marks.points, points)
    assert marks.names == (["1", "2", "3"] if suffix in (".tps", ".txt") else NAMES)
    assert marks.space == ("RAS" if suffix in (".mrk.json", ".fcsv") else None)


def test_other_peoples_readers_get_the_same_points(tmp_path):
    write_tps(tmp_path / "a.tps", ["one", "scale=two"], np.array([POINTS, 2 * POINTS]))
    theirs = ktch.io.read_tps(tmp_path / "a.tps", as_frame=True).to_numpy()
    np.testing.assert_allclose(theirs, np.vstack([POINTS, 2 * POINTS]))
    assert (read_landmarks(tmp_path / "a.tps", specimen="scale=two.ply").points == 2 * POINTS).all()
    for suffix in (".fcsv", ".mrk.json"):
        write_landmarks(tmp_path / f"a{suffix}", POINTS, ["a b", "c", "d"])
    ours = json.loads((tmp_path / "a.mrk.json").read_text())["markups"][0]
    theirs = read_markups_fcsv(tmp_path / "a.fcsv")["markups"][0]
    assert ours["coordinateSystem"] == theirs["coordinateSystem"] == "LPS"
    for mine, other in zip(ours["controlPoints"], theirs["controlPoints"], strict=True):
        assert (mine["label"], mine["position"]) == (other["label"], other["position"])
    write_ply(tmp_path / "a.ply", MESH, text=True)
    loaded = trimesh.load_mesh(tmp_path / "a.ply", process=False)
    assert np.allclose(loaded.vertices, MESH.vertices) and (loaded.faces == MESH.faces).all()


@pytest.mark.parametrize(
    "text",
    [
        "1.5 -2 3\n4 5.25 -6\n7 8 9e-3\n",
        "Skull 12\nname;X;Y;Z;note\na;1,5;-2;3;\nb;4;5,25;-6;worn\nc;7;8;0,009;\n",
        "label,l,p,s,defined\na,1.5,-2,3,1\nb,4,5.25,-6,1\nc,7,8,0.009,1\n",
        "lm3=3\n3 -4 6\n8 10.5 -12\n14 16 0.018\nIMAGE=a.jpg\nSCALE=0.5\n",
    ],
)
def test_tables_as_people_save_them(tmp_path, text):
    (tmp_path / "a.txt").write_text(text)
    np.testing.assert_allclose(read_landmarks(tmp_path / "a.txt").points, POINTS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("LM=2\n1 2\n3 4\n", "three coordinates"),
        ("LM3=1\n1 2 3\nID=a\nLM3=1\n1 2 3\nID=b\n", "2 specimens"),
        ('{"markups": [{"controlPoints": [{"posit', "damaged"),
        ("[individuals]\n2\n[landmarks]\n1\n[dimensions]\n3\n[rawpoints]\n1 2 3\n", "announces"),
        ("x,y,z\n1,2,3\n4,5\n6,7,8\n7,8,9\n", "lacks a coordinate"),
        ("x,y,z\n1,2,#N/A\n", "not a number"),
    ],
)
def test_bad_files_are_named(tmp_path, text, cause):
    (tmp_path / "bad").write_text(text)
    with pytest.raises(ValueError, match=f"bad: .*{cause}"):
        read_landmarks(tmp_path / "bad")


@pytest.mark.parametrize("name", ["text.vtk", "binary.vtk", "a.vtp"])
def test_vtk_surfaces_read_as_the_ply_that_they_came_from(tmp_path, name):
    write_ply(tmp_path / "a.ply", MESH)
    reader = vtkIOPLY.vtkPLYReader(file_name=str(tmp_path / "a.ply"))
    if name.endswith("vtp"):
        writer = vtkIOXML.vtkXMLPolyDataWriter()
    else:
        writer = vtkIOLegacy.vtkPolyDataWriter(header="SPACE=RAS", file_type=1 + ("bin" in name))
    writer.SetFileName(str(path := tmp_path / name))
    writer.SetInputConnection(reader.GetOutputPort())
    language = locale.setlocale(locale.LC_ALL)
    writer.Write()
    locale.setlocale(locale.LC_ALL, language)
    mesh = read_mesh(path)
    assert locale.setlocale(locale.LC_ALL) == language
    assert np.allclose(mesh.vertices, MESH.vertices, atol=1e-5) and (mesh.faces == MESH.faces).all()
    assert space_of(path) == ("LPS" if name.endswith("vtp") else "RAS")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ValueError, match="truncated or damaged"):
        read_mesh(path)


def test_an_unknown_position_status_is_refused_and_not_taken_for_missing(tmp_path):
    write_landmarks(path := tmp_path / "a.mrk.json", [[1, 2, 3]])
    path.write_text(path.read_text().replace('"defined"', '" Defined"'))
    assert read_landmarks(path).points.tolist() == [[1, 2, 3]]
    path.write_text(path.read_text().replace("Defined", "placed"))
    with pytest.raises(ValueError, match="positionStatus"):
        read_landmarks(path)


def test_a_row_of_totals_is_no_landmark_but_a_landmark_of_that_name_is(tmp_path):
    table = "name,x,y,z\ntip,1.25,2,3\nbase,4,5,-6\n"
    (tmp_path / "a.csv").write_text(table + "Total,5.25,7,-3\n")
    assert read_landmarks(tmp_path / "a.csv").names == ["tip", "base"]
    for last in ("Total,5.25,7,3", "apex,5.25,7,-3"):
        (tmp_path / "a.csv").write_text(table + last)
        assert len(read_landmarks(tmp_path / "a.csv").points) == 3


@pytest.mark.parametrize("space", ["LPS", "RAS"])
def test_markups_keep_to_the_keys_types_and_words_of_slicers_schema(tmp_path, space):
    path = tmp_path / "a.mrk.json"
    write_landmarks(path, [[1, 2, 3], [np.nan] * 3], ["7", "<b>"], space=space)
    written = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert written.pop("@schema").endswith("markups-schema-v1.0.3.json#")
    # The schema has no null position and no status "missing".
    points = [
        {"id": "1", "label": "7", "position": [1, 2, 3], "positionStatus": "defined"},
        {"id": "2", "label": "<b>", "positionStatus": "undefined"},
    ]
    markup = {"type": "Fiducial", "coordinateSystem": space, "controlPoints": points}
    assert written == {"markups": [markup]}


def markups(*points, **fields):
    listed = [{"position": p, "positionStatus": "preview"} if p else {} for p in points]
    box = {"type": "ROI", "controlPoints": [{"position": [0, 0, 0]}]}
    return json.dumps({"markups": [box, {"controlPoints": listed, **fields}]})


@pytest.mark.parametrize(
    "text",
    [
        "LM3=3\n1.5 2 3\n-1 -1 -1\n4 5 6\nSCALE=\n",
        "LM3=3\n3 4 6\n-1.0 -1.0 -1.0\n8 10 12\nSCALE=0.5\n",
        "Version 1.0\n3\nS000 1.5 2 3\nS001 9999 9999 9999\nS002 4 5 6\n",
        "'a note\n1 1L 9 1 -99 Dim=3\n\nskull\n\n1.5 2 3\n-99 -99 -99\n4 5 6\n",
        "1 3 3 1 999 DIM=3\n1.5 2 3 999 999\n999 4 5 6\n",
        "label,r,a,s,defined\na,1.5,2,3,1\nb,0,0,0,0\nc,4,5,6,1\n",
        "x,y,z\n1.5,2,3\nNA,NA,NA\n4,5,6\n",
        '<PickedPoints><point x="1.5" y="2" z="3"/><point x="0" y="0" z="0" active="0"/>'
        '<point z="6" y="5" x="4" active="1"/></PickedPoints>',
        "# Markups fiducial file\n"
        + "".join(f"1,{p},0,0,0,1,1,1,0,a,left; worn,\n" for p in ("1.5,2,3", ",,", "4,5,6")),
        markups([1.5, 2, 3], None, [4, 5, 6]),
        markups([1500, 2000, 3000], None, [4000, 5000, 6000], coordinateUnits="um"),
    ],
)
def test_what_a_file_declares_missing_is_missing(tmp_path, text):
    (tmp_path / "a").write_text(text)
    expected = [[1.5, 2, 3], [np.nan] * 3, [4, 5, 6]]
    np.testing.assert_allclose(read_landmarks(tmp_path / "a").points, expected)


def test_the_space_of_a_compressed_vtp_is_found_and_written_to_ply(tmp_path):
    write_ply(tmp_path / "a.ply", MESH, space="RAS")
    assert space_of(tmp_path / "a.ply") == "RAS"
    reader = vtkIOPLY.vtkPLYReader(file_name=str(tmp_path / "a.ply"))
    reader.Update()
    field = vtkCommonCore.vtkStringArray(name="SPACE")
    field.InsertNextValue("RAS")
    reader.GetOutput().GetFieldData().AddArray(field)
    writer = vtkIOXML.vtkXMLPolyDataWriter(file_name=str(tmp_path / "a.vtp"))
    writer.SetInputData(reader.GetOutput())
    writer.Write()
    assert space_of(tmp_path / "a.vtp") == "RAS"


def test_a_backslash_does_not_continue_an_obj_comment(tmp_path):
    (tmp_path / "a.obj").write_text(
        "# C:\\scans\\\nv 0 0 0\nv 1 0 \\\n0\nv 0 1 0\nv 0 0 1\nf 1 2 3\n"
    )
    assert read_mesh(tmp_path / "a.obj").vertices.tolist() == np.eye(4, 3, -1).tolist()


def test_one_landmark_far_from_its_mesh_is_named():
    points = dict(zip("abcde", MESH.vertices[:5] + np.eye(5, 3, -4) * 9, strict=True))
    with pytest.raises(ValueError, match="1 of its landmarks .* 'e'"):
        transfer_landmarks([(MESH, points)], MESH, method="quick", points=12, refine=40)


AMIRA = """# Avizo 3D ASCII 2.0
define Markers 2
Parameters {{
    {}
    ContentType "LandmarkSet"
}}
Markers {{ float[3] Coordinates }} @1
{}
@1
1e3 2e3 3e3
4e3 5e3 6e3
"""


def test_amiras_landmarks_have_their_unit_and_no_colour(tmp_path):
    path, points = tmp_path / "a.landmarkAscii", np.arange(1, 7).reshape(2, 3)
    for parameter, factor in (("color 0 0 1,", 1e3), ('Units {\n Coordinates "nm"\n }', 1e-3)):
        path.write_text(AMIRA.format(parameter, ""))
        np.testing.assert_allclose(read_landmarks(path).points, factor * points)
    path.write_text(AMIRA.format("NumSets 2,", "Markers { float[3] Coordinates2 } @2"))
    with pytest.raises(ValueError, match="Amira or Avizo file has 2 sets"):
        read_landmarks(path)


def test_tps_has_plain_decimals(tmp_path):
    write_landmarks(tmp_path / "a.tps", [[5e-5, -1.25e-9, 3e11]])
    assert (tmp_path / "a.tps").read_text().split("\n")[1] == "0.00005 -0.00000000125 300000000000"


def test_descriptions_reach_the_placed_landmarks(tmp_path):
    from jaxja.cli.main import main
    from jaxja.formats.meshes.mesh_files import write_ply
    from jaxja.shapes.examples import crown

    mesh, notes = crown("ridged", np.random.default_rng(0), 500), ("Fixed", "Semi", "Semi", "")
    write_ply(file := str(tmp_path / "a.ply"), mesh)
    write_landmarks(marks := str(tmp_path / "a.mrk.json"), mesh.vertices[::130], descriptions=notes)
    quick = ["--quick", "--points", "12", "--refine", "80", "--out", str(tmp_path / "out")]
    assert main(["landmarks", file, "--template", file, marks, *quick]) == 0
    for name in ("a.mrk.json", "a.fcsv"):
        assert read_landmarks(tmp_path / "out" / name).descriptions == notes
