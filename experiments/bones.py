"""Slender bones in random poses: each kind's pairs, its hands in a collection, and a hollow copy.

A pair is wrong if it has the wrong hand, or is over 35° from the pose that the files share.
"""

import csv
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from experiments import datasets, harness
from experiments.harness import Row, Run
from jaxja import shapes
from jaxja.formats.meshes.mesh_files import Mesh, write_ply
from jaxja.runtime.workers import on_cores
from jaxja.shapes.pair.agreement import MOST_DEGREES, degrees
from jaxja.shapes.pair.alignment import procrustes
from jaxja.shapes.pair.fit import fit_alone
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.surface.shape import load

Marked = dict[str, tuple[Mesh, np.ndarray]]


def _pairs(bones: Marked, sizes: Row) -> Row:
    ready = {n: Subject(load(mesh, shapes.Settings(**sizes))[1]) for n, (mesh, _) in bones.items()}

    def off(case: tuple[bool, tuple[str, str]]) -> float:
        check, (a, b) = case
        settings = shapes.Settings(check_pose=check, **sizes).resolved()
        fit = fit_alone(ready[a], ready[b], settings).fit
        truth = procrustes(bones[b][1], bones[a][1]).motion
        return float(degrees(fit.motion.rotation, truth.rotation))

    pairs = list(itertools.combinations(bones, 2))
    angles = dict(on_cores(off, itertools.product((False, True), pairs)))
    return {"pairs": len(pairs)} | {
        name: sum(angles[check, pair] > MOST_DEGREES for pair in pairs)
        for name, check in (("wrong, no pose check", False), ("wrong", True))
    }


def _hands(bones: Marked, sizes: Row, folder: Path) -> Row:
    (folder / "meshes").mkdir(parents=True, exist_ok=True)
    for name, (mesh, _) in bones.items():
        write_ply(folder / "meshes" / f"{name}.ply", mesh)
    shapes.match_collection(folder / "meshes", folder / "out", **sizes)
    with open(folder / "out" / "specimens.csv") as file:
        mirrored = [row["mirrored"] == "1" for row in csv.DictReader(file)]
    left = [np.linalg.det(marks[:3] - marks[3:]) < 0 for _, marks in bones.values()]
    alike = int(np.equal(mirrored, left).sum())
    return {"in the wrong hand": min(alike, len(bones) - alike)}


def _hollow(solid: Mesh, sizes: Row) -> Row:
    """The shell is the surface moved halfway to the centre of each vertex's cross-section."""
    centred = solid.vertices - solid.vertices.mean(0)
    along = centred @ np.linalg.svd(centred, full_matrices=False)[2][0]
    bins = np.digitize(along, np.quantile(along, np.linspace(0, 1, 21)[1:-1]))
    cores = np.array([solid.vertices[bins == at].mean(0) for at in range(20)])
    faces = np.vstack([solid.faces, solid.faces + len(centred)])
    hollow = Mesh(np.vstack([solid.vertices, (solid.vertices + cores[bins]) / 2]), faces)
    return {
        name: shapes.match(solid, hollow, outer=outer, **sizes).distance
        for name, outer in (("hollow, inner surface kept", False), ("hollow", None))
    }


def measure(run: Run) -> None:
    marked, sizes = datasets.marked_bones(run.data), run.config["settings"]

    def case(kind: str) -> Row:
        bones = {name: one for name, one in marked.items() if name.startswith(f"{kind}_")}
        row = _pairs(bones, sizes) | _hands(bones, sizes, run.out / "bones" / kind)
        return row | _hollow(next(iter(bones.values()))[0], sizes)

    for kind in sorted({name.split("_")[0] for name in marked}):
        run.row({"kind": kind}, case, kind)


def draw(run: Run, axes: Any) -> None:
    series = {key: run.column(key) for key in ("pairs", "wrong, no pose check", "wrong")}
    harness.bars(axes, run.column("kind"), series, "pairs")


if __name__ == "__main__":
    harness.main("bones", measure, draw)
