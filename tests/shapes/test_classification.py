import json

import pytest

from jaxja import shapes
from jaxja.cli.main import main

pytestmark = [pytest.mark.quick, pytest.mark.oldest]

DISTANCES = (
    "file,a.off,b.off,ç.off,007.off\na.off,0,0.5,1,3\nb.off,0.5,0,2,4\n"
    "ç.off,1,2,0,2.5\n007.off,3,4,2.5,0\n"
)
LABELS = "file,genus,site\na.off,Pan,left\nb.off,,right\nç.off,Pan,left\n007.off,Homo,left\n"
EXPECTED = [shapes.Score("genus", 2, 3, 2), shapes.Score("site", 2, 4, 3)]


def tables(folder, distances=DISTANCES, labels=LABELS):
    for name, content in (("d.csv", distances), ("l.csv", labels)):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "d.csv", folder / "l.csv"


@pytest.mark.parametrize(
    "labels",
    [
        LABELS,
        LABELS.encode("utf-16"),
        LABELS.encode("cp1252"),
        LABELS.replace(",", ";").replace("\n", "\r\n\r\n"),
        LABELS.replace(",", "\t"),
        "Teeth, 2011\n,,\n" + LABELS,
        "sep=;\n" + LABELS.replace(",", ";"),
        LABELS.replace(".off", "").replace("007", "7"),
        LABELS.replace("a.off,Pan", " scans\\A.PLY , PAN.")
        .replace(",,", ",NA,")
        .replace("ç", "c\u0327"),
        "genus,site,file\nPan,left,a\n,right,b\nPan,left,ç\nHomo,left,007\n",
    ],
)
def test_labels_as_spreadsheets_save_them(tmp_path, labels):
    assert shapes.classify(*tables(tmp_path, labels=labels)) == EXPECTED


def test_the_command_reports_labels_that_match_nothing(tmp_path, capsys):
    paths = tables(
        tmp_path,
        "Distances\n" + DISTANCES.replace(",", ";").replace(".5", ",5"),
        LABELS + "z.off,Pan,left\n",
    )
    assert main(["classify", *map(str, paths), "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out.splitlines()[0]) == {
        "level": "genus",
        "correct": 2,
        "total": 3,
        "with_relative": 2,
    }
    assert "z.off" in err


@pytest.mark.parametrize(
    ("distances", "labels", "cause"),
    [
        (DISTANCES, LABELS + "a,Homo,left\n", "two labels"),
        (DISTANCES, "file,genus\nq,Pan\n", "no row names a specimen"),
        (DISTANCES, LABELS.partition("\n")[2], "header"),
        (DISTANCES.replace("0,2,4", "0,nan,4"), LABELS, "from b.off to ç.off"),
        (DISTANCES[:-8], LABELS, "square"),
    ],
)
def test_bad_tables_name_the_cause(tmp_path, distances, labels, cause):
    with pytest.raises(ValueError, match=cause):
        shapes.classify(*tables(tmp_path, distances, labels))


def test_the_published_baseline(data):
    scores = shapes.classify(
        data / "teeth" / "continuous_procrustes.csv", data / "teeth" / "labels.csv"
    )
    assert [(one.correct, one.total) for one in scores] == [(89, 101), (100, 106), (114, 116)]
