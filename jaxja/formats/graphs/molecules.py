"""Molecules as graphs, through RDKit: SMILES, SDF and its own objects."""

import functools
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import networkx as nx

from jaxja.extras import require
from jaxja.formats.graphs.molecule_tables import smiles_in

SMILES_SUFFIXES, SDF_SUFFIXES = (".smi", ".smiles", ".can"), (".sdf", ".sd", ".mol")
_COUNTS = re.compile(r"^[ \d]{6,}[^\n]*V[23]000[ \t]*$", re.MULTILINE)
_PLACE = "jaxja_place"


class Record(NamedTuple):
    """A name, which may be empty; where it stands in its file; and the graph, or what is wrong."""

    name: str
    place: str
    read: Callable[[], nx.Graph | str]

    @classmethod
    def of(cls, graph: nx.Graph, name: str = "", place: str = "") -> "Record":
        return cls(name, place, lambda: graph)


def is_rdkit(value: Any) -> bool:
    return type(value).__module__.startswith("rdkit.") and hasattr(value, "GetBonds")


def is_molecule(graph: nx.Graph) -> bool:
    return bool(graph.graph.get("kind") == "molecule")


def _normalised(molecule: Any) -> Any:
    """A copy with no hydrogen atoms and with RDKit's aromaticity, however it was drawn."""
    chem = _chem()
    molecule = chem.Mol(molecule)
    for atom in map(molecule.GetAtomWithIdx, range(molecule.GetNumAtoms())):
        atom.SetIntProp(_PLACE, atom.GetIdx())
    molecule.UpdatePropertyCache(strict=False)
    molecule = chem.RemoveAllHs(molecule, sanitize=False)
    with _quiet():
        # An odd valence must not keep the rings from being perceived.
        chem.SanitizeMol(molecule, chem.SANITIZE_ALL ^ chem.SANITIZE_PROPERTIES, catchErrors=True)
    return molecule


def from_rdkit(molecule: Any) -> nx.Graph:
    """Nodes are the indices of the heavy atoms. An aromatic bond has the order 1.5."""
    graph, molecule = nx.Graph(kind="molecule"), _normalised(molecule)
    for atom in map(molecule.GetAtomWithIdx, range(molecule.GetNumAtoms())):
        graph.add_node(
            atom.GetIntProp(_PLACE),
            element=atom.GetSymbol() if atom.GetAtomicNum() else "*",
            charge=atom.GetFormalCharge(),
            hydrogens=0 if atom.NeedsUpdatePropertyCache() else atom.GetTotalNumHs(),
        )
    nodes = list(graph)
    for bond in map(molecule.GetBondWithIdx, range(molecule.GetNumBonds())):
        ends = nodes[bond.GetBeginAtomIdx()], nodes[bond.GetEndAtomIdx()]
        graph.add_edge(*ends, weight=bond.GetBondTypeAsDouble())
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


def _identity(smiles: str) -> str | None:
    chem = _chem()
    with _quiet():
        molecule = chem.MolFromSmiles(smiles)
    return molecule and chem.MolToSmiles(_normalised(molecule), isomericSmiles=False)


def _mol_blocks(text: str) -> Iterator[list[str]]:
    """A block's three lines of heading may be blank, so they are counted back from the next."""
    for record in filter(str.strip, re.split(r"(?m)^\$\$\$\$.*\n?", text)):
        first, *others = re.split(r"(?m)(?<=^M  END)", record)
        for block in (first, *(b for b in others if b.endswith("M  END") or _COUNTS.search(b))):
            lines = block.split("\n")
            counts = max((at for at, line in enumerate(lines) if _COUNTS.match(line)), default=3)
            yield ([""] * 3 + lines)[counts:]


def records_of(text: str, suffix: str) -> list[Record] | None:
    """The molecules in a text, or None if it is not about molecules."""
    head, found = text[:100_000], []
    if suffix in SDF_SUFFIXES or _COUNTS.search(head) or re.search("(?m)^M  END", head):
        for number, lines in enumerate(_mol_blocks(text), 1):
            read = functools.partial(_parsed, "MolFromMolBlock", "\n".join(lines) + "\n")
            found.append(Record(lines[0].strip(), f"record {number}", read))
        return found
    return smiles_records(text, True) if suffix in SMILES_SUFFIXES else None


def smiles_records(text: str, certain: bool) -> list[Record] | None:
    """The rows of a table of SMILES. Unless the file is ``certain`` to be one, it may be None."""
    if (rows := smiles_in(text, _identity, certain)) is None:
        return None
    return [
        Record(name, f"line {line}", functools.partial(from_smiles, smiles))
        for line, smiles, name in rows
    ]
