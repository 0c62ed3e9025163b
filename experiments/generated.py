"""A tiny data folder in the layout of the real one, for the quick settings."""

import itertools
import json
from pathlib import Path

import numpy as np
import trimesh
from scipy.spatial import KDTree

from experiments import highs
from jaxja.formats.meshes import write_ply
from jaxja.formats.tables import write_csv
from jaxja.shapes.examples import crown, symmetric_crown


def write(folder: Path) -> Path:
    if (folder / "faust" / "pairs.txt").exists():
        return folder
    for part in ("qaplib", "dd", "teeth/meshes", "faust"):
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
        for suffix in ("vts", "sym.vts"):
            np.savetxt(folder / "faust" / f"t{number}.{suffix}", same + 1, "%d")
    (folder / "skulls").mkdir(exist_ok=True)
    for name in "ab":
        write_ply(folder / "skulls" / f"{name}.ply", symmetric_crown(rng, 400))
        marks = {"markups": [{"controlPoints": [{"position": [0, 0, 0]}]}]}
        (folder / "skulls" / f"{name}.mrk.json").write_text(json.dumps(marks))
    write_csv(folder / "teeth" / "landmarks.csv", rows)
    (folder / "faust" / "pairs.txt").write_text("t0 t1\n")
    return folder
