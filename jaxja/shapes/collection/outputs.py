"""What a finished collection writes."""

import collections
import itertools
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from jaxja.formats.distances import write_distances
from jaxja.formats.files import naming, unpacked_name, write_text
from jaxja.formats.labels import Labels
from jaxja.formats.meshes import read_mesh, write_ply
from jaxja.formats.morphologika import write_morphologika
from jaxja.formats.tables import write_csv
from jaxja.shapes.collection.store import Store
from jaxja.shapes.pair import correspondence
from jaxja.shapes.pair.alignment import Motion
from jaxja.shapes.pair.fit import Fit
from jaxja.shapes.pair.matching import placed
from jaxja.shapes.report import page
from jaxja.shapes.report.picture import Specimen, lightened, write_picture
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.cleaning import checked
from jaxja.shapes.surface.shape import Shape, distances

_PICTURED = 24


class Matched(NamedTuple):
    """The files of a collection with their digests, and the shapes and fits under those."""

    files: list[Path]
    digests: list[str]
    shapes: dict[str, Shape]
    fits: dict[tuple[str, str], Fit]

    @property
    def names(self) -> list[str]:
        return [file.name for file in self.files]

    def pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(range(len(self.files)), 2))

    def shape(self, i: int) -> Shape:
        return self.shapes[self.digests[i]]

    def fit(self, i: int, j: int) -> Fit:
        a, b = self.digests[i], self.digests[j]
        return self.fits[a, b] if a <= b else self.fits[b, a].reversed()

    def matrix(self, field: str) -> np.ndarray:
        matrix = np.zeros((len(self.files),) * 2)
        for i, j in self.pairs():
            matrix[i, j] = matrix[j, i] = getattr(self.fit(i, j), field)
        return matrix


def _common_frame(matched: Matched, matrix: np.ndarray) -> list[tuple[Motion, np.ndarray]]:
    """Each shape's motion into the frame of the most central one, and the order of its points.

    Matches are chained along the minimum spanning tree, since those of similar shapes are the
    surest. Frank-Wolfe against the central shape then removes the drift of a long chain.
    """
    root = int(matrix.sum(1).argmin())
    order, parents = breadth_first_order(minimum_spanning_tree(matrix + 1), root, directed=False)
    central = distances(matched.shape(root))
    everything = np.arange(len(central))
    frames = {root: (Motion(np.eye(3), np.zeros(3)), everything)}
    for child in order[1:]:
        (motion, points), fit = frames[parents[child]], matched.fit(parents[child], child)
        points = correspondence.extend(
            central, distances(matched.shape(child)), everything, fit.permutation[points]
        )
        frames[child] = motion.after(fit.motion), points
    return [frames[index] for index in range(len(matrix))]


def write_all(
    out: Path,
    matched: Matched,
    saved: Store,
    labels: Labels | None,
    settings: Settings,
    skipped: dict[str, str],
) -> None:
    names, surface, procrustes = (
        matched.names,
        matched.matrix("distance"),
        matched.matrix("procrustes"),
    )
    for file, matrix in (("distances.csv", surface), ("procrustes.csv", procrustes)):
        write_distances(out / file, names, matrix)
    columns = ["distance", "procrustes", "cost", "lower_bound", "gap", "status"]
    fits = {(i, j): matched.fit(i, j) for i, j in matched.pairs()}
    rows = (
        [
            names[i],
            names[j],
            *(getattr(fit, c) for c in columns),
            int(fit.motion.mirrors),
            int(fit.overruled),
        ]
        for (i, j), fit in fits.items()
    )
    write_csv(out / "pairs.csv", [["a", "b", *columns, "reflection", "overruled"], *rows])
    _write_aligned(out, matched, saved, _common_frame(matched, surface))
    gaps = [(fit.gap, fit.overruled) for fit in fits.values() if fit.gap is not None]
    picture = (out / "aligned.png").read_bytes()
    write_text(
        out / "report.html",
        page.page(names, surface, procrustes, gaps, labels, settings, skipped, picture),
    )


def _write_aligned(
    out: Path, matched: Matched, saved: Store, frames: list[tuple[Motion, np.ndarray]]
) -> None:
    folder, stems = (
        out / "aligned",
        collections.Counter(unpacked_name(file).stem.casefold() for file in matched.files),
    )
    targets = [
        f"{unpacked_name(file).stem}.ply"
        if stems[unpacked_name(file).stem.casefold()] == 1
        else f"{file.name}.{i}.ply"
        for i, file in enumerate(matched.files)
    ]
    folder.mkdir(exist_ok=True)
    # A mesh that an earlier run aligned would be in another frame.
    for stale in saved.claim_aligned(list(map(os.fsencode, targets))):
        (folder / Path(os.fsdecode(stale)).name).unlink(missing_ok=True)
    rows: list[list[object]] = [["file", "point", "vertex", "x", "y", "z"]]
    specimens, points = [], []
    for index, (file, (motion, order)) in enumerate(zip(matched.files, frames, strict=True)):
        shape = matched.shape(index)
        with naming(file):
            mesh = placed(checked(read_mesh(file)), shape, motion)
        write_ply(folder / targets[index], mesh)
        points.append(motion(shape.points[order]))
        rows += (
            [file.name, at, vertex, *points[-1][at]]
            for at, vertex in enumerate(shape.indices[order])
        )
        if index < _PICTURED:
            specimens.append(Specimen(file.name, lightened(mesh), points[-1]))
    write_csv(out / "points.csv", rows)
    write_morphologika(
        out / "morphologika.txt",
        [unpacked_name(file).stem for file in matched.files],
        np.array(points),
    )
    write_picture(out / "aligned.png", specimens)
