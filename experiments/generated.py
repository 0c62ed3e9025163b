"""A tiny data folder in the layout of the real one, for the quick settings."""

import itertools
from pathlib import Path

import networkx as nx
import numpy as np
import trimesh
from scipy.spatial import KDTree

from experiments import highs
from jaxja.formats.landmarks.landmark_files import write_landmarks
from jaxja.formats.meshes.mesh_files import write_ply
from jaxja.formats.text.tables import write_csv
from jaxja.shapes.examples import bone, crown, landmarks_of, symmetric_crown

_SCANS = {"skulls": ".mrk.json", "mandibles": ".fcsv"}


def _write_graphs(data: Path) -> None:
    folder = data / "graphs"
    for part in ("aids", "muta", "molecules", "yeast", "connectomes"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    (data / "dd" / "tiny.dd").write_text("p 2 2 2 1\na 0 0 0 -1\na 1 1 1 -1\ne 0 1 -1\n")
    for name, graph in (("a", nx.path_graph(3)), ("b", nx.cycle_graph(3))):
        nx.set_node_attributes(graph, {node: {"type": "C", "chem": "C"} for node in graph})
        nx.set_edge_attributes(graph, 1, "valence")
        for part in ("aids", "muta", "molecules"):
            nx.write_gexf(graph, folder / part / f"{name}.gexf")
    names = ["a.gexf", "b.gexf"]
    write_csv(folder / "aids_distances.csv", [["file", *names], [names[0], 0, 1], [names[1], 1, 0]])
    write_csv(folder / "muta_published.csv", [["a", "b", "nodes", "distance"], [*names, 3, 0.825]])
    write_csv(
        folder / "molecules_optima.csv", [["atoms", "a", "b", "distance"], [3, *names, 0.825]]
    )
    write_csv(
        folder / "common_subgraphs.csv", [["a", "b", "distance", "exact"], ["CCO", "CCC", 2, 1]]
    )
    edges = list(nx.gnm_random_graph(7, 12, 0).edges)
    for more in (0, 5):
        np.savetxt(folder / "yeast" / f"yeast{more}_Y2H1.txt", edges, "%d")
    nodes = ([f"{side}{i}", i, side] for side in "LR" for i in range(7))
    write_csv(
        folder / "connectomes" / "tiny_nodes.csv", [["node_id", "pair", "hemisphere"], *nodes]
    )
    links = ([f"{side}{u}", f"{side}{v}", 1 + u] for side in "LR" for u, v in edges)
    write_csv(folder / "connectomes" / "tiny_edgelist.csv", links)


def write(folder: Path) -> Path:
    if (folder / "teeth" / "landmarks.csv").exists():
        return folder
    for part in ("qaplib", "dd", "teeth/meshes", "faust", "bones", *_SCANS):
        (folder / part).mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(0)
    flow, distance = rng.integers(0, 20, (2, 6, 6))
    np.savetxt(
        folder / "qaplib" / "tiny.dat", np.vstack([flow, distance]), "%d", header="6", comments=""
    )
    best = min(int((flow * distance[np.ix_(p, p)]).sum()) for p in itertools.permutations(range(6)))
    write_csv(folder / "qaplib" / "index.csv", [["name", "n", "best_known"], ["tiny", 6, best]])
    optimum = highs.relaxation(flow, distance, "ipm", 1e-9, 60)["value"]
    write_csv(folder / "qaplib" / "lp_optima.csv", [["name", "lp_optimum"], ["tiny", optimum]])

    meshes = [crown("four-cusp", rng, 400) for _ in range(3)]
    rows: list[list[object]] = [["specimen", "landmark", "vertex0"]]
    names = [f"t{number}_sas.off" for number in range(len(meshes))]
    labels = [
        ["file", "genus", "family", "order", "side"],
        *([name, "A", "B", "C", "Left"] for name in names),
    ]
    write_csv(folder / "teeth" / "labels.csv", labels)
    baseline = ([name, *row] for name, row in zip(names, 1 - np.eye(len(names)), strict=True))
    write_csv(folder / "teeth" / "continuous_procrustes.csv", [["file", *names], *baseline])
    for number, mesh in enumerate(meshes):
        same = KDTree(mesh.vertices[:, :2]).query(meshes[0].vertices[:, :2])[1]
        for path in (f"teeth/meshes/{names[number]}", f"faust/t{number}.off"):
            trimesh.Trimesh(*mesh, process=False).export(folder / path)
        rows += ([f"t{number}", at, vertex] for at, vertex in enumerate(same[::50]))
        np.savetxt(folder / "faust" / f"t{number}.vts", same + 1, "%d")
    for name, (part, suffix) in itertools.product("abc", _SCANS.items()):
        write_ply(folder / part / f"{name}.ply", scan := symmetric_crown(rng, 400))
        marks = scan.vertices[list(landmarks_of(scan).values())]
        write_landmarks(folder / part / f"{name}{suffix}", marks)
    for name in "abc":
        write_ply(folder / "bones" / f"rod_{name}_R.ply", bone(0, rng, 400))
    _write_graphs(folder)
    cells = np.random.default_rng(1).random((5, 6, 2))
    np.savez(
        folder / "neurons.npz",
        distances=np.linalg.norm(cells[:, :, None] - cells[:, None], axis=-1),
    )
    keypoints = rng.random((5, 2)) + 0.02 * rng.random((4, 5, 2))
    spots = (["kite", image, at, *keypoints[image, at]] for image, at in np.ndindex(4, 5))
    write_csv(folder / "willow.csv", [["class", "image", "keypoint", "x", "y"], *spots])
    write_csv(folder / "teeth" / "landmarks.csv", rows)
    return folder
