"""The mean geodesic error of matches between bent bodies, up to left-right symmetry, over √area."""

from pathlib import Path
from typing import Any

import numpy as np
import potpourri3d
from scipy.spatial import KDTree

from experiments import datasets, harness
from experiments.harness import Row, Run
from jaxja import shapes
from jaxja.formats.meshes import read_mesh
from jaxja.shapes.surface.cleaning import face_areas


def _case(folder: Path, names: list[str], settings: dict[str, Any]) -> Row:
    a, b = (read_mesh(folder / f"{name}.off") for name in names)
    moved, order = datasets.posed(folder / f"{names[1]}.off", 0)
    result = shapes.match(a, moved, metric="geodesic", **settings)
    template = np.loadtxt(folder / f"{names[0]}.vts", int) - 1
    # Not every vertex is on the template, so each point takes the nearest that is.
    places = KDTree(a.vertices[template]).query(a.vertices[result.pairs[:, 0]])[1]
    truths = np.array(
        [
            np.loadtxt(folder / f"{names[1]}.{suffix}", int)[places] - 1
            for suffix in ("vts", "sym.vts")
        ]
    )
    solver = potpourri3d.MeshHeatMethodDistanceSolver(*b)
    errors = [
        solver.compute_distance(found)[true]
        for found, true in zip(order[result.pairs[:, 1]], truths.T, strict=True)
    ]
    direct, mirrored = np.mean(errors, 0) / np.sqrt(face_areas(*b).sum())
    return {
        "error": min(direct, mirrored),
        "mirrored": mirrored < direct,
        "cost": result.cost,
        "gap": result.gap,
        "overruled": result.overruled,
    }


def measure(run: Run) -> None:
    for pair in (run.data / "faust" / "pairs.txt").read_text().splitlines():
        run.row({"pair": pair}, _case, run.data / "faust", pair.split(), run.config["settings"])


def draw(run: Run, axes: Any) -> None:
    pairs = [pair.replace(" ", "\n") for pair in run.column("pair")]
    harness.bars(axes, pairs, {"jaxja": run.column("error")}, "mean geodesic error / √area")


if __name__ == "__main__":
    harness.main("faust", measure, draw)
