"""Classify teeth by their nearest neighbour, in random poses: the paper's table.

Each case is one whole collection, from its meshes to its report, in a process of its own.
"""

from pathlib import Path
from typing import Any

import numpy as np

from experiments import datasets, harness
from experiments.harness import Row, Run
from jaxja import shapes
from jaxja.formats.distances import read_distances
from jaxja.formats.labels import read_labels
from jaxja.formats.meshes.mesh_files import read_mesh, write_ply
from jaxja.shapes.collection import classification
from jaxja.shapes.pair.alignment import procrustes

# In per cent of 99, 106 and 116 teeth.
PAPER = {
    "Sinkhorn-JA": (93.9, 94.3, 99.1),
    "PM-SDP": (91.9, 94.3, 98.2),
    "human expert": (91.9, 94.3, 95.7),
}
_LEVELS = ("genus", "family", "order")


def _scores(data: Path, names: list[str], distances: np.ndarray) -> Row:
    found = classification.score(distances, read_labels(data / "teeth" / "labels.csv", names))
    counts = {one.level: (one.correct, one.total) for one in found if one.level in _LEVELS}
    return {level: 100 * correct / total for level, (correct, total) in counts.items()} | {
        f"{level}, count": f"{correct}/{total}" for level, (correct, total) in counts.items()
    }


def _collection(data: Path, folder: Path, options: Row) -> Row:
    (meshes := folder / "meshes").mkdir(parents=True, exist_ok=True)
    left, files = {}, {}
    for seed, row in enumerate(datasets.table(data / "teeth" / "labels.csv")):
        mesh, order = datasets.posed(path := data / "teeth" / "meshes" / row["file"], seed)
        mirrored = procrustes(read_mesh(path).vertices[order], mesh.vertices).motion.mirrors
        write_ply(meshes / (name := f"{path.stem}.ply"), mesh)
        left[name], files[name] = (row["side"] == "Left") != mirrored, path.name
    result, cost = harness.metered(shapes.match_collection, meshes, folder / "out", **options)
    pairs, each = (datasets.table(folder / "out" / f"{n}.csv") for n in ("pairs", "specimens"))
    alike = sum((row["mirrored"] == "1") == left[row["name"]] for row in each)
    names, papers = read_distances(folder / "out" / "procrustes.csv")
    return (
        _scores(data, [files[name] for name in result.names], result.distances)
        | {
            "Procrustes": _scores(data, [files[name] for name in names], papers),
            "pairs": len(pairs),
            "within 1%": sum(float(row["returned_gap"] or "inf") <= 0.01 for row in pairs),
            "overruled": sum(row["overruled"] == "1" for row in pairs),
            "pairs in the wrong hand": sum(
                (row["reflection"] == "1") != (left[row["a"]] != left[row["b"]]) for row in pairs
            ),
            "teeth in the wrong hand": min(alike, len(each) - alike),
        }
        | cost
    )


def measure(run: Run) -> None:
    for name in run.config["cases"]:
        options = run.config["settings"] | run.config["options"][name]
        folder = run.out / "teeth" / harness.code_digest()[:8] / name
        row = run.kept({"method": name}, harness.isolated, _collection, run.data, folder, options)
        papers = row.pop("Procrustes")
        run.add(row)
        if "neighbours" not in options:
            run.add({"method": f"{name}, Procrustes"} | papers)
    baseline = read_distances(run.data / "teeth" / "continuous_procrustes.csv")
    run.add({"method": "continuous Procrustes"} | _scores(run.data, *baseline))
    for name, percents in PAPER.items():
        run.add({"method": f"paper: {name}"} | dict(zip(_LEVELS, percents, strict=True)))


def draw(run: Run, axes: Any) -> None:
    for level, marker in zip(_LEVELS, "os^", strict=True):
        axes.plot(run.column(level), run.column("method"), marker, label=level)
    axes.set(xlabel="classified correctly, %")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    axes.legend()


if __name__ == "__main__":
    harness.main("teeth", measure, draw)
