"""Tables as spreadsheets, R, pandas and Windows save them are read right, or refused."""

import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxja.formats.graphs.graph_files import read_seeds
from jaxja.formats.labels import read_labels
from jaxja.formats.meshes.mesh_files import read_mesh
from jaxja.formats.problems.arrays import read_matrix
from jaxja.formats.text import numbers
from jaxja.graphs import read_graph
from jaxja.shapes import read_landmarks

pytestmark = pytest.mark.quick

NAMES = ["oak", "red elm", "ash, old", "fir"]
MATRIX = np.array([[0, 1250, 2.5, 0], [1250, 0, 7, 3], [2.5, 7, 0, 1], [0, 3, 1, 0]])
POINTS = np.array([[1.5, -2.25, 3], [1004.5, 5.125, -6], [7, 8.5, 9], [2, 0.5, 11]])
EDGES = [[NAMES[u], NAMES[v], MATRIX[u, v]] for u, v in np.argwhere(np.triu(MATRIX))]
# The separator, the decimal mark and the mark between thousands.
NOTATIONS = [
    (",", ".", ""),
    (",", ".", ","),
    (",", ",", ""),
    (";", ",", ""),
    (";", ",", "."),
    (";", ",", "\xa0"),
    (";", ".", "'"),
    ("\t", ".", ""),
    ("\t", ".", ","),
    ("\t", ",", "."),
    (" ", ".", ""),
    (" ", ",", ""),
]
WRITERS = ["sheet", "titled", "margin", "pandas", "write.csv", "write.table"]
WAYS = pytest.mark.parametrize(("notation", "writer"), list(itertools.product(NOTATIONS, WRITERS)))


def saved(path, header, rows, notation, writer, names=None):
    separator, mark, group = notation
    from_r = writer.startswith("write")

    def cell(value):
        text = value
        if not isinstance(value, str):
            text = f"{value:,g}".translate({ord(","): group, ord("."): mark})
        quoted = separator in text or (from_r and isinstance(value, str))
        return f'"{text}"' if quoted or (text == "" and separator == " ") else text

    if names is None and (from_r or writer == "pandas"):
        names = [str(at + from_r) for at in range(len(rows))]
    if names is not None:
        header = [""] * (writer != "write.table") + header
        rows = [[name, *row] for name, row in zip(names, rows, strict=True)]
    lines = [separator.join(map(cell, row)) for row in [header, *rows]]
    if writer == "titled":
        lines = [cell("Counts of 2024, final") + separator * (len(header) - 1), "", *lines]
    if writer == "margin":
        lines = [separator + line + separator for line in lines]
    path.write_bytes(
        "\r\n".join([*lines, ""]).encode("utf-16" if separator == "\t" else "utf-8-sig")
    )
    return path


def weights(graph):
    return sorted([*sorted((u, v)), w] for u, v, w in graph.edges(data="weight"))


@WAYS
def test_a_matrix_and_an_adjacency_table(tmp_path, notation, writer):
    path = saved(tmp_path / "a.csv", NAMES, MATRIX.tolist(), notation, writer, NAMES)
    np.testing.assert_array_equal(read_matrix(path), MATRIX)
    assert weights(read_graph(path)) == sorted([*sorted(edge[:2]), edge[2]] for edge in EDGES)
    header = ["0", "1", "2", "3"] if writer == "pandas" else ["V1", "V2", "V3", "V4"]
    path = saved(path, header, MATRIX.tolist(), notation, writer)
    np.testing.assert_array_equal(read_matrix(path), MATRIX)
    np.testing.assert_array_equal(nx.to_numpy_array(read_graph(path)), MATRIX)


@WAYS
@pytest.mark.parametrize("header", [["from", "to", "weight"], ["V1", "V2", "V3"]])
def test_an_edge_list(tmp_path, notation, writer, header):
    graph = read_graph(saved(tmp_path / "a.csv", header, EDGES, notation, writer))
    assert weights(graph) == sorted([*sorted(edge[:2]), edge[2]] for edge in EDGES)
    assert len(graph) == 4


@WAYS
@pytest.mark.parametrize("names", [NAMES, ["1", "2", "3", "4"]])
def test_seeds_and_labels(tmp_path, notation, writer, names):
    pairs = [[names[2], names[0]], [names[0], names[1]], [names[3], names[2]]]
    path = saved(tmp_path / "a.csv", ["left", "right"], pairs, notation, writer)
    assert read_seeds(path, set(names), set(names)) == list(map(tuple, pairs))
    rows = [[f"{name}.ply", "Lemur, 2"] for name in NAMES]
    path = saved(path, ["file", "genus"], rows, notation, writer)
    assert read_labels(path, [row[0] for row in rows]).levels == {"genus": ["Lemur, 2"] * 4}


@WAYS
@pytest.mark.parametrize("header", [["X (mm)", "Y (mm)", "Z (mm)"], ["V1", "V2", "V3"]])
def test_landmarks_and_clouds(tmp_path, notation, writer, header):
    path = saved(tmp_path / "a.csv", header, POINTS.tolist(), notation, writer)
    np.testing.assert_array_equal(read_landmarks(path).points, POINTS)
    np.testing.assert_array_equal(read_mesh(path).vertices, POINTS)


@given(st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=4), st.sampled_from(NOTATIONS))
def test_a_numeral_is_read_right_or_refused(tenths, notation):
    separator, mark, group = notation
    values = [count / 10 for count in [0, *tenths]]
    cells = [f"{v:,.1f}".removesuffix(".0").translate({44: group, 46: mark}) for v in values]
    try:
        ((_, plain),) = numbers.in_plain_notation([(1, cells)], separator.replace("\t", ";"))
    except ValueError as error:
        assert "thousands" in str(error) and all(value.is_integer() for value in values)
    else:
        assert list(map(float, plain)) == values


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('x,a,b\na,0,"1,250"\nb,4,0\n', "decimals or thousands"),
        ("x;a;b\na;0;1.250\nb;4;0\n", "decimals or thousands"),
        ("x,a,b\na,0,1\nb,4,0\nTotal,4,1\n", "totals"),
        ("x,a,b,Total\na,0,1,1\nb,4,0,4\nTotal,4,1,5\n", "totals"),
        ("0,1,2,3\n4,0,1,5\n1,1,0,2\n5,2,3,10\n", "totals"),
        ("0,1,2\n5,6,7\n1,2,3\n9,1,4\n", "one row too many"),
        ("x,a,b\na,0,\nb,4,0\n", "empty cell"),
        ("x,a,b\na,-,1\nb,4,0\n", "not a number"),
        ("a,b,c\nNA,1,2\n3,0,5\n6,7,0\n", "not a number"),
    ],
)
def test_a_doubtful_matrix_is_refused(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_matrix(tmp_path / "a.csv")


def test_columns_follow_their_names_and_no_cell_is_dropped(tmp_path):
    (tmp_path / "a.csv").write_text("x,b,a\na,1,2\nb,3,4\n")
    assert read_matrix(tmp_path / "a.csv").tolist() == [[2, 1], [4, 3]]
    (tmp_path / "a.csv").write_text("x,a,b\na,0,1,5\nb,2,5,0\n")
    with pytest.raises(ValueError, match="3 values"):
        read_matrix(tmp_path / "a.csv")


@WAYS
@pytest.mark.parametrize(
    ("header", "extra"),
    [
        ([f"{name}:{axis}" for name in ("Normals", "Points") for axis in "012"], [0.6, 0, 0.8]),
        (["nx", "ny", "nz", "pos_x", "pos_y", "pos_z"], [0.6, 0, 0.8]),
        (["ID", "east", "north", "height"], None),
    ],
)
def test_a_clouds_columns_are_found_by_their_names(tmp_path, notation, writer, header, extra):
    rows = [[*(extra or [10 * at + 7]), *point] for at, point in enumerate(POINTS.tolist())]
    path = saved(tmp_path / "a.csv", header, rows, notation, writer)
    np.testing.assert_array_equal(read_mesh(path).vertices, POINTS)


def test_numbers_of_rows_are_no_coordinates_and_unknown_columns_get_a_message(tmp_path):
    np.savetxt(path := tmp_path / "a.xyz", np.c_[1:5, POINTS], "%g")
    np.testing.assert_array_equal(read_mesh(path).vertices, POINTS)
    rows = [[at, *point] for at, point in enumerate(POINTS.tolist())] + [["Total", *POINTS.sum(0)]]
    saved(path, ["id", *"xyz"], rows, NOTATIONS[0], "sheet")
    np.testing.assert_array_equal(read_mesh(path).vertices, POINTS)
    for table, header in ((np.c_[POINTS, POINTS], "a b c d e f"), (POINTS, "id y z")):
        np.savetxt(path, table, "%g", header=header, comments="")
        with pytest.raises(ValueError, match="head three of them x, y and z"):
            read_mesh(path)


@WAYS
def test_a_wide_table_has_one_specimen_a_row(tmp_path, notation, writer):
    header = ["ID", *(f"{axis}{at}" for at in "1234" for axis in "xyz")]
    rows = [[name, *(POINTS + at).ravel().tolist()] for at, name in enumerate("abc")]
    path = saved(tmp_path / "a.csv", header, rows, notation, writer)
    np.testing.assert_array_equal(read_landmarks(path, specimen="b.ply").points, POINTS + 1)


@WAYS
def test_notes_beside_a_matrix_and_names_with_spaces(tmp_path, notation, writer):
    rows = [[*row, "old hall"] for row in MATRIX.tolist()]
    path = saved(tmp_path / "a.csv", [*NAMES, "notes"], rows, notation, writer, NAMES)
    np.testing.assert_array_equal(read_matrix(path), MATRIX)
    rows = [["Canis lupus", "dog"], ["Lynx rufus", "cat"]]
    path = saved(path, ["species", "kind"], rows, notation, writer)
    assert read_labels(path, ["Lynx_rufus.ply", "Canis_lupus.ply"]).levels == {
        "kind": ["cat", "dog"]
    }
