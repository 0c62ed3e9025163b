"""Molecules as graphs, through RDKit: SMILES, SDF and its own objects."""

import csv
import re
from collections.abc import Iterator
from typing import Any

import networkx as nx

from jaxja.extras import require
from jaxja.formats.edge_lists import names_ends

SMILES_SUFFIXES, SDF_SUFFIXES = (".smi", ".smiles", ".can"), (".sdf", ".sd", ".mol")
_SMILES_COLUMN = re.compile(r"(canonical|isomeric)?[ _]?smiles", re.IGNORECASE)
_NAME_COLUMN = re.compile(r"((compound|molecule|mol)[ _]?)?(name|title|c?id)", re.IGNORECASE)
_TITLE_LINES = 5

Record = tuple[str, str, nx.Graph | str]
"""A name, which may be empty; where it stands in its file; and the graph, or what is wrong."""


def is_rdkit(value: Any) -> bool:
    return type(value).__module__.startswith("rdkit.") and hasattr(value, "GetBonds")


def is_molecule(graph: nx.Graph) -> bool:
    return bool(graph.graph.get("kind") == "molecule")


def from_rdkit(molecule: Any) -> nx.Graph:
    """Nodes are the atoms' indices. An aromatic bond has the order 1.5."""
    graph = nx.Graph(kind="molecule")
    for atom in map(molecule.GetAtomWithIdx, range(molecule.GetNumAtoms())):
        hydrogens = 0 if atom.NeedsUpdatePropertyCache() else atom.GetTotalNumHs()
        graph.add_node(
            atom.GetIdx(),
            element=atom.GetSymbol(),
            charge=atom.GetFormalCharge(),
            hydrogens=hydrogens,
        )
    for bond in map(molecule.GetBondWithIdx, range(molecule.GetNumBonds())):
        graph.add_edge(
            bond.GetBeginAtomIdx(), bond.GetEndAtomIdx(), weight=bond.GetBondTypeAsDouble()
        )
    return graph


def to_rdkit(graph: nx.Graph) -> Any:
    """Enough of the molecule to draw it. Its atoms are in the order of the nodes."""
    chem, index = _chem(), {node: at for at, node in enumerate(graph)}
    molecule, kinds = chem.RWMol(), chem.BondType
    orders = {1.5: kinds.AROMATIC, 2: kinds.DOUBLE, 3: kinds.TRIPLE}
    for _, data in graph.nodes(data=True):
        atom = chem.Atom(data["element"])
        atom.SetFormalCharge(data.get("charge", 0))
        atom.SetNumExplicitHs(data.get("hydrogens", 0))
        molecule.AddAtom(atom)
    for u, v, order in graph.edges(data="weight"):
        molecule.AddBond(index[u], index[v], orders.get(order, kinds.SINGLE))
    with _quiet():
        chem.SanitizeMol(molecule, catchErrors=True)
    return molecule.GetMol()


def _chem() -> Any:
    require("molecules", "reading molecules", "rdkit")
    from rdkit import Chem

    return Chem


def _quiet() -> Any:
    from rdkit import rdBase

    return rdBase.BlockLogs()


def _parsed(parser: str, text: str) -> nx.Graph | str:
    chem = _chem()
    with _quiet():
        if (molecule := getattr(chem, parser)(text)) is not None:
            return from_rdkit(molecule) if molecule.GetNumAtoms() else "it has no atoms"
        if (rough := getattr(chem, parser)(text, sanitize=False)) is None:
            return "RDKit cannot read it"
        return "; ".join(fault.Message().strip() for fault in chem.DetectChemistryProblems(rough))


def from_smiles(text: str) -> nx.Graph | str:
    return _parsed("MolFromSmiles", text)


def _header(lines: list[str]) -> tuple[int, str, list[str]] | None:
    """The line that names a column of SMILES, its separator and its cells."""
    for at, line in enumerate(lines[:_TITLE_LINES]):
        for separator in "\t,;| ":
            cells = [
                cell.strip()
                for cell in next(csv.reader([line.lstrip("# ")], delimiter=separator), [])
            ]
            cells = list(filter(None, cells)) if separator == " " else cells
            # Among words that spaces part, it could be in a title. In an edge list, it is a name.
            named = separator != " " or all(
                _NAME_COLUMN.fullmatch(c) for c in cells[:1] if not _SMILES_COLUMN.fullmatch(c)
            )
            if any(map(_SMILES_COLUMN.fullmatch, cells)) and named and not names_ends(cells):
                return at, separator if len(cells) > 1 else " ", cells
    return None


def _smiles_records(lines: list[str]) -> Iterator[Record]:
    first, separator, columns = _header(lines) or (-1, " ", ["smiles"])
    place = next(at for at, cell in enumerate(columns) if _SMILES_COLUMN.fullmatch(cell))
    titles = [at for at, cell in enumerate(columns) if _NAME_COLUMN.fullmatch(cell)]
    for number, line in enumerate(lines[first + 1 :], first + 2):
        if not line.strip(" \t,;") or line.lstrip().startswith("#"):
            continue
        if separator == " " and place == 0:
            smiles, *rest = re.split(
                r"[\s,;]+", re.sub(r" \|[^|]*\|", "", line.strip()), maxsplit=1
            )
            smiles, name = smiles.strip('"'), "".join(rest).split("\t")[0].strip('" ')
        else:
            cells = (
                line.split() if separator == " " else next(csv.reader([line], delimiter=separator))
            )
            cells += [""] * len(columns)
            smiles, name = cells[place].strip(), cells[titles[0]].strip() if titles else ""
        yield name, f"line {number}", from_smiles(smiles)


def _sdf_records(text: str) -> Iterator[Record]:
    """A record's three lines of heading may be blank, so they are counted back from the next."""
    blocks = filter(str.strip, re.split(r"^\$\$\$\$.*\n?", text, flags=re.MULTILINE))
    for number, lines in enumerate(map(str.splitlines, blocks), 1):
        counts = next((at for at, line in enumerate(lines) if re.search(r"V[23]000\s*$", line)), 3)
        lines = ([""] * 3 + lines)[counts:]
        yield (
            lines[0].strip(),
            f"record {number}",
            _parsed("MolFromMolBlock", "\n".join(lines) + "\n"),
        )


def records_of(text: str, suffix: str) -> Iterator[Record] | None:
    """The molecules in a text, or None if it is not about molecules."""
    head = text[:100_000]
    if suffix in SDF_SUFFIXES or re.search(r"^[ \d]{6,}.*V[23]000\s*$|^M  END", head, re.MULTILINE):
        return _sdf_records(text)
    table = suffix in ("", ".csv", ".tsv", ".txt") and _header(head.splitlines())
    return _smiles_records(text.splitlines()) if suffix in SMILES_SUFFIXES or table else None
