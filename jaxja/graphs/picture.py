"""Two small graphs side by side, with matched nodes in the same place and colour."""

import io
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.image import imread
from matplotlib.lines import Line2D
from scipy.linalg import orthogonal_procrustes

from jaxja.formats.graphs.molecules import is_molecule, to_rdkit
from jaxja.formats.text.files import PathLike, save_figure
from jaxja.graphs.edits import Edit

MAX_NODES = 150
_PIXELS = 1200
_COLOURS = {"kept": "#666666", "substitute": "#e69f00", "delete": "#d55e00", "insert": "#009e73"}


def check_size(*graphs: nx.Graph) -> None:
    if (n := max(map(len, graphs))) > MAX_NODES:
        raise ValueError(f"a picture has room for {MAX_NODES} nodes, and a graph has {n}")


def differences(g: nx.Graph, h: nx.Graph, mapping: Mapping[Hashable, Hashable]) -> list[Edit]:
    """The nodes and edges that a mapping leaves without a partner."""
    back, found = {b: a for a, b in mapping.items()}, []
    for one, other, way, operation in ((g, h, mapping, "delete"), (h, g, back, "insert")):
        lone = [("node", node) for node in one if node not in way]
        lone += [("edge", e) for e in one.edges() if not other.has_edge(*map(way.get, e))]
        found += [Edit(operation, kind, item, item, 0.0) for kind, item in lone]
    return found


def write_picture(
    path: PathLike,
    graphs: tuple[nx.Graph, nx.Graph],
    names: Sequence[str],
    mapping: Mapping[Hashable, Hashable],
    edits: Sequence[Edit],
    title: str,
    label: str | None = None,
) -> None:
    figure = Figure(figsize=(11, 5.8), layout="constrained")
    panes, changes = figure.subplots(1, 2, sharex=True, sharey=True), []
    for side, graph in enumerate(graphs):
        mine = [e for e in edits if e.operation != ("insert", "delete")[side]]
        changed = {(e.kind, (e.a, e.b)[side]): e.operation for e in mine}
        if not graph.is_directed():
            changed |= {(k, item[::-1]): v for (k, item), v in changed.items() if k == "edge"}
        changes.append(changed)
        panes[side].set_title(names[side], parse_math=False)
        panes[side].set_axis_off()
    if all(map(is_molecule, graphs)):
        _draw_molecules(panes, graphs, mapping, changes)
    else:
        _draw_graphs(panes, graphs, mapping, changes, label)
    words = "kept", "substituted", "only in the first", "only in the second"
    lines = [Line2D([], [], color=colour, linewidth=2.5) for colour in _COLOURS.values()]
    figure.legend(lines, words, loc="outside lower center", ncols=4, frameon=False)
    figure.suptitle(title)
    save_figure(path, figure)


def _draw_molecules(panes: Any, graphs: Any, mapping: Any, changes: list[Any]) -> None:
    """Skeletal formulas at one scale, with the second turned to lie as the first does."""
    from rdkit.Chem import rdDepictor
    from rdkit.Chem.Draw import rdMolDraw2D

    molecules = list(map(to_rdkit, graphs))
    index = [{node: at for at, node in enumerate(graph)} for graph in graphs]
    for molecule in molecules:
        rdDepictor.Compute2DCoords(molecule)
    first, second = (molecule.GetConformer().GetPositions() for molecule in molecules)
    if len(mapping) > 1:
        there, here = (
            first[[index[0][a] for a in mapping]],
            second[[index[1][b] for b in mapping.values()]],
        )
        turn = orthogonal_procrustes((here - here.mean(0))[:, :2], (there - there.mean(0))[:, :2])[
            0
        ]
        second[:, :2] = second[:, :2] @ turn
        molecules[1].GetConformer().SetPositions(second)
    width = max(np.ptp(points, axis=0).max() for points in (first, second)) + 3
    for axes, molecule, at, changed in zip(panes, molecules, index, changes, strict=True):
        marks: dict[str, dict[int, Any]] = {"node": {}, "edge": {}}
        for (kind, item), operation in changed.items():
            ends = [at[node] for node in item] if kind == "edge" else ()
            number = molecule.GetBondBetweenAtoms(*ends).GetIdx() if ends else at[item]
            marks[kind][number] = *to_rgb(_COLOURS[operation]), 0.55
        drawing: Any = rdMolDraw2D.MolDraw2DCairo(_PIXELS, _PIXELS)
        options = drawing.drawOptions()
        options.useBWAtomPalette()
        options.fixedBondLength, options.bondLineWidth, options.maxFontSize = (
            0.9 * _PIXELS / width,
            4,
            80,
        )
        drawing.DrawMolecule(molecule, list(marks["node"]), list(marks["edge"]), *marks.values())
        drawing.FinishDrawing()
        axes.imshow(imread(io.BytesIO(drawing.GetDrawingText())))


def _draw_graphs(panes: Any, graphs: Any, mapping: Any, changes: list[Any], label: Any) -> None:
    back = {b: a for a, b in mapping.items()}
    keys = [
        {a: (0, a) for a in graphs[0]},
        {b: (0, back[b]) if b in back else (1, b) for b in graphs[1]},
    ]
    union = nx.Graph()
    for graph, key in zip(graphs, keys, strict=True):
        union.add_nodes_from(key.values())
        union.add_edges_from((key[u], key[v]) for u, v in graph.edges())
    numbers = {key: at for at, key in enumerate(union)}
    union = nx.relabel_nodes(union, numbers)
    layout = (
        nx.kamada_kawai_layout
        if union and nx.is_connected(union)
        else lambda u: nx.spring_layout(u, seed=0)
    )
    places, size = layout(union), min(600, 9000 / max(len(union), 1))
    for axes, graph, key, changed in zip(panes, graphs, keys, changes, strict=True):
        at = {node: numbers[own] for node, own in key.items()}
        edges = [changed.get(("edge", edge), "kept") for edge in graph.edges()]
        nodes = [changed.get(("node", node), "kept") for node in graph]
        where = {node: places[number] for node, number in at.items()}
        fills = [
            "white" if n in ("delete", "insert") else colormaps["Set3"](i % 12)
            for n, i in zip(nodes, at.values(), strict=True)
        ]
        nx.draw_networkx_edges(
            graph,
            where,
            ax=axes,
            node_size=size,
            edge_color=[_COLOURS[e] for e in edges],
            width=[1 if e == "kept" else 2.5 for e in edges],
        )
        nx.draw_networkx_nodes(
            graph,
            where,
            ax=axes,
            node_size=size,
            node_color=fills,
            edgecolors=[_COLOURS[n] for n in nodes],
            linewidths=[0.5 if n == "kept" else 2.5 for n in nodes],
        )
        for node, data in graph.nodes(data=True):
            text = str(data.get(label, node))[:12]
            axes.text(
                *where[node], text, ha="center", va="center", size=size**0.5 / 2.4, parse_math=False
            )
