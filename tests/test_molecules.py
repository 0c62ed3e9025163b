"""Molecules from RDKit, SMILES and SDF files, and TU data sets."""

import gzip
import json

import networkx as nx
import pytest
from matplotlib.image import imread
from rdkit import Chem

from jaxja import graphs
from jaxja.cli.main import main

SMILES = {"ethyl alcohol": "CCO", "pyridine": "c1ccncc1", "acetate": "CC(=O)[O-]"}


def _formulas(found):
    return {
        name: (sorted(dict(graph.nodes(data="element")).values()), graph.size("weight"))
        for name, graph in found.items()
    }


WANTED = {
    "ethyl alcohol": (list("CCO"), 2),
    "pyridine": (list("CCCCCN"), 9),
    "acetate": (list("CCOO"), 4),
}


def _lines(pattern, head=""):
    return head + "".join(pattern.format(name=name, text=text) for name, text in SMILES.items())


def _sdf():
    blocks = (Chem.MolToMolBlock(Chem.AddHs(Chem.MolFromSmiles(text))) for text in SMILES.values())
    return "".join(
        f"{name}{block}> <mass>\n1\n\n$$$$\n" for name, block in zip(SMILES, blocks, strict=True)
    )


FILES = {
    "plain.smi": _lines("{text} {name}\n").encode(),
    "tabs.SMI": _lines("{text}\t{name}\t7\r\n\r\n", "# Solvents\r\n").encode("utf-16"),
    "header.smiles": _lines("{text} {name}\n", "SMILES Name\n").encode("utf-8-sig"),
    "table.csv": _lines(
        '1;"{name}";{text}\n;;\n', "My SMILES of 2020\nmass;Name;Smiles\n"
    ).encode(),
    "packed.smi.gz": gzip.compress(_lines("{text},{name}\n").encode()),
    "set.sdf": _sdf().encode(),
    "windows.txt": ("\n" + _sdf()).replace("\n", "\r\n").encode("utf-16"),
}


@pytest.mark.parametrize("name", FILES)
def test_ordinary_files_read_the_same(name, tmp_path):
    (tmp_path / name).write_bytes(FILES[name])
    assert _formulas(graphs.read_graphs(tmp_path / name)) == WANTED
    with pytest.raises(ValueError, match="3 molecules, and not one"):
        graphs.read_graph(tmp_path / name)


def test_bad_records_are_named_and_skipped_and_names_stay_apart(tmp_path, caplog):
    (tmp_path / "a.smi").write_text("CCO x\nC1CC open ring\nC(C)(C)(C)(C)C\nCC x\nCN\n")
    found = graphs.read_graphs(tmp_path)
    assert sorted(map(len, found.values())) == [2, 2, 3] and "a.smi line 5" in found
    assert "line 2 (open ring) is skipped" in caplog.text and "valence" in caplog.text
    (tmp_path / "a.smi").write_text("C1CC\n")
    with pytest.raises(ValueError, match="line 1"):
        graphs.read_graphs(tmp_path)


def test_rdkit_objects_are_graphs_whose_elements_count():
    ethanol, propane, ethanal = map(Chem.MolFromSmiles, ("CCO", "CCC", "CC=O"))
    assert graphs.edit_distance(ethanol, propane).distance == 1
    assert graphs.edit_distance(ethanol, ethanal, edge_label="weight").distance == 1
    assert graphs.common_subgraph(ethanol, propane).distance == 2
    assert graphs.match(ethanol, ethanal).score == 6


def test_a_tu_data_set(tmp_path):
    tables = {
        "A": "1, 2\n2, 1\n4, 5\n5, 4\n3, 4\n4, 3\n",
        "graph_indicator": "1\n1\n2\n2\n2\n",
        "graph_labels": "-1\n1\n",
        "node_labels": "0\n1\n0\n0\n2\n",
        "edge_attributes": "0.5, 1\n" * 6,
    }
    for table, text in tables.items():
        (tmp_path / f"TOY_{table}.txt").write_text(text)
    found = graphs.read_graphs(tmp_path)
    assert list(found) == ["1", "2"] and nx.is_isomorphic(found["2"], nx.path_graph(3))
    assert found["1"].graph["label"] == -1 and found["2"].edges[0, 1]["attributes"] == (0.5, 1)
    assert graphs.edit_distance(*found.values(), node_label="label").distance == 3
    (tmp_path / "TOY_node_labels.txt").write_text("0\n")
    with pytest.raises(ValueError, match="1 rows, and the data set needs 5"):
        graphs.read_graphs(tmp_path / "TOY_A.txt")


def test_the_commands_search_and_draw(tmp_path, capsys):
    (file := tmp_path / "set.smi").write_text(_lines("{text} {name}\n") + "C1C broken\n")
    assert main(["graphs", "search", "CCN", str(file), "--threshold", "1", "--json"]) != 0
    out, err = capsys.readouterr()
    assert json.loads(out)["name"] == "ethyl alcohol" and "(broken) is skipped" in err
    file.write_text("c1cc[nH]c1 pyrrole\nCc1ccoc1 methylfuran\n")
    assert main(["graphs", "distance", str(file), "--plot", str(tmp_path / "edits.png")]) == 0
    assert "pyrrole to methylfuran: 3, proven" in capsys.readouterr().out
    pixels = imread(tmp_path / "edits.png")[:-80]
    assert (pixels[..., 1] > pixels[..., 0] + 0.2).any()
