"""Molecules from RDKit, SMILES and SDF files, and TU data sets."""

import gzip
import itertools
import json

import networkx as nx
import pytest
from matplotlib.image import imread
from rdkit import Chem

from jaxja import graphs
from jaxja.cli.main import main
from tests.formats.test_tables import NOTATIONS, WRITERS, saved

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


@pytest.mark.parametrize(("notation", "writer"), list(itertools.product(NOTATIONS, WRITERS)))
@pytest.mark.parametrize(
    "header",
    [["Name", "ConnectivitySMILES", "mass"], ["Substance_Name", "mol", "class"]],
)
def test_a_table_however_it_is_saved_has_one_molecule_a_row(tmp_path, notation, writer, header):
    rows = [[name, text, 1234.5 if "mass" in header else "B"] for name, text in SMILES.items()]
    for order in ([0, 1, 2], [1, 2, 0]):
        table = [[row[at] for at in order] for row in (header, *rows)]
        path = saved(tmp_path / "a.csv", table[0], table[1:], notation, writer)
        assert _formulas(graphs.read_graphs(path)) == WANTED


@pytest.mark.parametrize(
    ("text", "sizes"),
    [
        ("Set id\tLigand SMILES\tLigand Name\n1\tCCO\ta\n2\tCN\tb\n", {"a": 3, "b": 2}),
        ("a,CCO\nb,CN\n", {"a": 3, "b": 2}),
        ("CCO,a,4.1\nCN,b,5\n", {"a": 3, "b": 2}),
        ('name,smiles\n#1,CCO\n# A remark\n"#2",CN\n', {"#1": 3, "#2": 2}),
        ('smiles,name,notes\nCCO,a,"made with\nCO, then dried"\nCN,b,\n', {"a": 3, "b": 2}),
        ('name,smiles\n"a\nb","CCO\n"\nc,CN\n', {"a\nb": 3, "c": 2}),
        (
            '"ChEMBL ID";"Name";"Smiles"\n"CHEMBL1";"";"CCO"\n"CHEMBL2";"b";"CN"',
            {"CHEMBL1": 3, "b": 2},
        ),
        ("CID,IsomericSMILES,ConnectivitySMILES\n1,C[C@H](N)O,CC(N)O\n2,CN,CN\n", {"1": 4, "2": 2}),
        ("scaffold,smiles,name\nC1CC1,CC1CC1,a\nC1CC1,OC1CC1C,b\n", {"a": 4, "b": 5}),
        ("# smiles name\nCCO a\nCN |$;$| b c\n", {"a": 3, "b c": 2}),
    ],
)
@pytest.mark.parametrize("suffix", [".csv", ".smi"])
def test_rows_and_names_are_whole(tmp_path, caplog, text, sizes, suffix):
    (path := tmp_path / f"a{suffix}").write_text(text)
    assert {name: len(g) for name, g in graphs.read_graphs(path).items()} == sizes
    assert not caplog.text


@pytest.mark.parametrize("text", ["B,C\nC,N\nN,CO\n", "source,target\nCCO,CC=O\nCC=O,CC(=O)O\n"])
def test_nodes_that_are_named_like_molecules_stay_nodes(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    assert nx.is_tree(graph := graphs.read_graph(tmp_path / "a.csv")) and len(graph) > 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("reactant,product\nCCO,CC=O\nCC=O,CC(=O)O\n", "different molecules"),
        ('smiles,name\nCCO,a\nCCN,"b\nCCC,c\n', "not a table"),
    ],
)
def test_a_doubtful_table_gets_a_message(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        graphs.read_graphs(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("plain", "drawn"),
    [
        ("CO", "[2H]C([2H])([2H])O"),
        ("CC=N", "C/C=N/[H]"),
        ("Oc1ccccc1", "OC1=CC=CC=C1"),
        ("*c1cc[nH]c1", "*C1=CNC=C1"),
    ],
)
def test_one_molecule_is_one_graph_however_it_is_drawn(tmp_path, plain, drawn):
    molecule, kekule = Chem.MolFromSmiles(plain), Chem.AddHs(Chem.MolFromSmiles(drawn))
    Chem.Kekulize(kekule, clearAromaticFlags=True)
    # A count of hydrogens in an atom's line makes a query of that atom.
    counted = Chem.MolToMolBlock(kekule).replace("H   0  0  0  0", "H   0  0  0  1")
    (tmp_path / "a.mol").write_text(counted)
    (tmp_path / "a.smi").write_text(drawn)
    for other in (kekule, Chem.AddHs(molecule), tmp_path / "a.mol", tmp_path / "a.smi"):
        assert graphs.edit_distance(molecule, other, edge_label="weight").distance == 0
        assert graphs.common_subgraph(molecule, other).distance == 0
    assert kekule.GetNumAtoms() > molecule.GetNumAtoms()


def test_a_mapping_names_the_atoms_of_the_objects_that_were_given():
    late = Chem.MolFromSmiles("[H]OC", sanitize=False)
    assert graphs.edit_distance(late, Chem.MolFromSmiles("CO")).mapping == {1: 1, 2: 0}


def test_every_block_of_a_mol_file_is_read_whatever_its_title(tmp_path):
    blocks = (Chem.MolToMolBlock(Chem.MolFromSmiles(text)) for text in ("CCO", "CCCCN"))
    (tmp_path / "a.mol").write_text("ASV3000{}b{}".format(*blocks))
    found = graphs.read_graphs(tmp_path / "a.mol")
    assert {name: len(graph) for name, graph in found.items()} == {"ASV3000": 3, "b": 5}


@pytest.mark.parametrize(
    ("texts", "score", "matched"),
    [(("NCCO", "OCCN"), 6, 4), (("CCO.[Na+]", "[Na+].NCC"), 2, 3), (("O", "N"), 0, 0)],
)
def test_a_match_of_molecules_keeps_their_elements(texts, score, matched):
    g, h = map(Chem.MolFromSmiles, texts)
    found = graphs.match(g, h)
    assert found.score == score and found.optimal and len(found.mapping) == matched
    for a, b in found.mapping.items():
        assert g.GetAtomWithIdx(a).GetSymbol() == h.GetAtomWithIdx(b).GetSymbol()


def test_too_many_molecules_are_refused_before_they_are_parsed(tmp_path, capsys):
    (tmp_path / "a.smi").write_text("CCO\n" * 300 + "C1C\n" + "CCN\n" * 19_699)
    assert main(["graphs", "distance", str(tmp_path / "a.smi")]) == 2
    assert "pairs of graphs are past the limit" in (said := capsys.readouterr().err)
    assert "skipped" not in said


def test_a_tu_data_set_may_have_an_empty_graph_and_no_parallel_edges(tmp_path):
    tables = {"A": "1,2\n2,1\n3,4\n4,3\n", "graph_indicator": "1\n1\n3\n3\n"}
    for table, text in (tables | {"graph_labels": "7\n8\n9\n"}).items():
        (tmp_path / f"TOY_{table}.txt").write_text(text)
    found = graphs.read_graphs(tmp_path).values()
    assert [(len(graph), graph.graph["label"]) for graph in found] == [(2, 7), (0, 8), (2, 9)]
    (tmp_path / "TOY_A.txt").write_text(tables["A"] + "1,2\n2,1\n")
    with pytest.raises(ValueError, match="parallel edges"):
        graphs.read_graphs(tmp_path)
