import csv
import gzip
import io
import lzma

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxja
from jaxja.formats.problems import qaplib
from jaxja.formats.text import files, tables

pytestmark = [pytest.mark.quick, pytest.mark.oldest]

DAT = "2\n\n0 1.5\n2 0\n\n0 3\n4 0\n"
MATRICES = [[[0, 1.5], [2, 0]], [[0, 3], [4, 0]]]
DD = "c two by three\np 2 3 3 1\na 0 0 0 -1\na 2 1 1 -2\na 1 1 2 -1.5\ne 0 2 4\nn0 0 1\n"


def saved(folder, content, name="problem.dat"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize(
    "content",
    [
        DAT,
        DAT.encode("utf-8-sig"),
        DAT.encode("utf-16"),
        DAT.encode("utf-16-be"),
        DAT.replace("\n", "\r\n"),
        DAT.replace("\n", "\r"),
        DAT.replace("2\n", "2 17\n", 1),
        DAT.replace(" ", ","),
        DAT.replace(" ", ", "),
        DAT.replace(" ", "\t"),
        DAT.replace(" ", ";").replace(".", ","),
        DAT.replace("\n", " "),
        DAT.replace("1.5", "15E-1"),
        ("Kücheninsel, plan 2\n# made in 2020\n" + DAT).encode("cp1252"),
    ],
)
def test_ordinary_variants_read_the_same(tmp_path, content):
    np.testing.assert_array_equal(
        jaxja.read_problem(saved(tmp_path, content, "A.DAT")).quadratic, MATRICES
    )


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.dat", "", "empty"),
        ("a.dat", DAT[:-4], "truncated"),
        ("a.dat", DAT + "5", "too many"),
        ("a.dat", DAT.replace("3", "three"), "line 6: 'three' is not a number"),
        ("a.dat", DAT.replace("3", "nan"), "NaN"),
        ("a.dat", "1000000000\n1 2 3", "size limit"),
        ("a.dat", "0\n", "positive integer"),
        ("a.dat", DAT.replace("1.5", "1,500"), "decimals or thousands"),
        ("a.dat", bytes(range(256)), "binary"),
        ("a.npz", b"PK\x03\x04 and no more", "damaged"),
        ("a.dd", DD.replace("e 0 2 4\n", ""), "truncated"),
        ("a.dd", DD.replace("a 0 0 0", "a 0 5 0"), "line 3: left point 5"),
        ("a.dd", DD.replace("p 2 3", "p 2000000 3"), "size limit"),
        ("a.dd", DD + "x 1\n", "line 8"),
    ],
)
def test_bad_files_are_named_with_the_cause(tmp_path, name, content, cause):
    with pytest.raises(ValueError, match=f"{name}: .*{cause}"):
        jaxja.read_problem(saved(tmp_path, content, name))


def test_npz_forms(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, Flow=MATRICES[0], distance=MATRICES[1], linear=np.eye(2))
    assert jaxja.objective(jaxja.read_problem(path), [0, 1]) == 14.5
    np.savez(path, theta=np.eye(2), tau=np.ones((4, 4)))
    assert jaxja.objective(jaxja.read_problem(path), [0, 1]) == 6
    for arrays, cause in (
        ({"flow": [[1]]}, "it has flow"),
        ({"flow": [[None]], "distance": [[1]]}, "object"),
        ({"flow": np.eye(2), "distance": np.eye(3)}, "mismatched"),
    ):
        np.savez(path, **arrays)
        with pytest.raises(ValueError, match=cause):
            jaxja.read_problem(path)
    assert jaxja.read_problem(path, unequal=True).shape == (2, 3)


@pytest.mark.parametrize(
    "text",
    [
        "0,1.5\n2,0\n",
        "Flows\n\n0;1,5\n2;0\n;\n",
        ",room 1,room 2\nroom 1,0,1.5\nroom 2,2,0\n",
        "a,b\n0,1.5\n2,0",
        ",0,1\n0,0,1.5\n1,2,0\n",
        "0 1.5\n2 0",
    ],
)
def test_matrices_from_csv_and_npy(tmp_path, text):
    np.save(tmp_path / "d.npy", MATRICES[1])
    problem = jaxja.read_problem(saved(tmp_path, text, "f.csv"), distance=tmp_path / "d.npy")
    np.testing.assert_array_equal(problem.quadratic, MATRICES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("0,1\n2,\n", "line 2"), ("0,1\n2,x\n", "line 2"), ("0,,1\n2,,0\n", "empty")],
)
def test_a_matrix_with_holes_is_refused(tmp_path, text, cause):
    path = saved(tmp_path, text, "f.csv")
    with pytest.raises(ValueError, match=cause):
        jaxja.read_problem(path, distance=path)


def test_dd_costs_and_blocks(tmp_path):
    problem = jaxja.read_problem(saved(tmp_path, DD.upper(), "a.dd"))
    costs = [
        float(jaxja.objective(problem, p)) for p in ([0, 1], [0, 2], [-1, 1], [-1, -1], [1, 2])
    ]
    assert costs == [1, -2.5, -2, 0, np.inf]
    path = saved(tmp_path, f"gm 0 1\n{DD}gm 0 2\n{DD}", "b.dd")
    assert list(jaxja.read_problems(path)) == ["b:0-1", "b:0-2"]
    with pytest.raises(ValueError, match="read_problems"):
        jaxja.read_problem(path)


@pytest.mark.parametrize(
    "text", ["3 {}\n2 3 1", "3 {}\n1,2,0", "{}\r\n1 2 0", "3 {}\n3 1 2", "2 3 1"]
)
def test_solution_files_in_their_published_forms(tmp_path, text):
    problem = jaxja.koopmans_beckmann(*np.random.default_rng(0).integers(0, 9, (2, 3, 3)))
    path = saved(tmp_path, text.format(int(jaxja.objective(problem, [1, 2, 0]))), "a.sln")
    assert qaplib.read_sln(path, problem).tolist() == [1, 2, 0]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = saved(tmp_path, "old")
    with pytest.raises(OSError, match="problem.dat"), files.atomic(path) as file:
        file.write(b"half")
        raise OSError(28, "No space left on device")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@given(st.text("=+-@'\",;<a é歯", min_size=1).map(str.strip).filter(bool))
def test_text_in_a_csv_stays_text_and_reads_back(tmp_path, name):
    tables.write_csv(tmp_path / "t.csv", [["file", "x"], [name, -1.5]])
    text = files.read_text(tmp_path / "t.csv")
    assert list(csv.reader(text.splitlines()))[1][0][0] not in "=+-@"
    assert tables.parse(text)[1] == [name, "-1.5"]


def test_every_qaplib_file_gives_its_best_known_cost(data):
    with open(data / "qaplib" / "index.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 137
    for row in rows:
        problem = jaxja.read_problem(data / "qaplib" / f"{row['name']}.dat")
        assert problem.n == int(row["n"])
        if "no sln" not in row["quirks"]:
            p = np.array(
                (data / "qaplib" / f"{row['name']}.sln").read_text().replace(",", " ").split()[2:],
                int,
            )
            p = np.argsort(p) if "inverse" in row["quirks"] else p - p.min()
            flow, distance = problem.quadratic
            assert (flow * distance[p][:, p]).sum() == pytest.approx(
                int(row["best_known"]), rel=0 if row["proven_optimal"] == "1" else 1e-3
            )


@pytest.mark.parametrize("name", ["a.txt", "a.dat", "a", "a.dd.gz", "a.txt.XZ"])
def test_a_problems_format_comes_from_its_content(tmp_path, name):
    pack = {"gz": gzip.compress, "XZ": lzma.compress}.get(name[-2:], bytes)
    archive = io.BytesIO()
    np.savez(archive, flow=MATRICES[0], distance=MATRICES[1])
    for content, cost in ((DD.encode(), 1), (DAT.encode(), 12.5), (archive.getvalue(), 12.5)):
        ((found, problem),) = jaxja.read_problems(saved(tmp_path, pack(content), name)).items()
        assert (found, jaxja.objective(problem, [0, 1])) == ("a", cost)


def test_every_dd_record_is_paid(tmp_path):
    text = "p 2 2 2 4\na 0 0 0 1\na 1 1 1 2\ne 0 1 10\ne 0 1 20\ne 1 0 40\ne 1 1 100\n"
    problem = jaxja.read_problem(saved(tmp_path, text, "a.dd"))
    assert [jaxja.objective(problem, p) for p in ([0, 1], [-1, 1], [0, -1])] == [173, 102, 1]


def test_integers_past_float64_are_read_exactly(tmp_path):
    big = 2**60 + 1
    np.savez(tmp_path / "a.npz", flow=[[big, 1 - big], [0, 0]], distance=np.ones((2, 2), int))
    saved(tmp_path, f"2\n{big} {1 - big} 0 0\n1 1 1 1", "a.dat")
    saved(tmp_path, f"p 2 2 2 1\na 0 0 0 {big}\na 1 1 1 0\ne 0 1 {1 - big}", "a.dd")
    for path in tmp_path.iterdir():
        assert jaxja.objective(jaxja.read_problem(path), [0, 1]) == 1
