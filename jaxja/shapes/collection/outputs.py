"""What a finished collection writes."""

import collections
import os
from pathlib import Path

import numpy as np

from jaxja.formats.distances import write_distances
from jaxja.formats.files import naming, unpacked_name, write_text
from jaxja.formats.labels import Labels
from jaxja.formats.meshes import read_mesh, write_ply
from jaxja.formats.morphologika import write_morphologika
from jaxja.formats.tables import write_csv
from jaxja.shapes.collection.matched import Matched, common_frame
from jaxja.shapes.collection.store import Store
from jaxja.shapes.pair.alignment import Motion
from jaxja.shapes.pair.matching import placed
from jaxja.shapes.report import page
from jaxja.shapes.report.picture import Specimen, lightened, write_picture
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.cleaning import checked

_PICTURED = 24


def write_all(
    out: Path,
    matched: Matched,
    saved: Store,
    labels: Labels | None,
    settings: Settings,
    skipped: dict[str, str],
    cautions: list[str],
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
    # A table that holds only the pairs of release 0.2 stays as that release wrote it.
    new = any(fit.returned_cost is not None for fit in fits.values())
    added = ["returned_cost", "returned_gap", "overlap"] * new
    rows = (
        [
            names[i],
            names[j],
            *(getattr(fit, column) for column in columns),
            int(fit.motion.mirrors),
            int(fit.overruled),
            *(getattr(fit, column) for column in added),
            *[settings.energy] * new,
        ]
        for (i, j), fit in fits.items()
    )
    header = ["a", "b", *columns, "reflection", "overruled", *added, *["energy"] * new]
    write_csv(out / "pairs.csv", [header, *rows])
    frames = common_frame(matched, settings)
    _write_aligned(out, matched, saved, frames)
    hands = [
        "symmetric"
        if digest in matched.symmetric
        else "mirrored"
        if motion.mirrors
        else "as scanned"
        for digest, (motion, _) in zip(matched.digests, frames, strict=True)
    ]
    gaps = [(fit.gap, fit.overruled) for fit in fits.values() if fit.gap is not None]
    picture = (out / "aligned.png").read_bytes()
    write_text(
        out / "report.html",
        page.page(
            names, surface, procrustes, gaps, labels, settings, skipped, picture, hands, cautions
        ),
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
        points.append(np.where(order[:, None] >= 0, motion(shape.points[order]), np.nan))
        rows += (
            [file.name, at, shape.indices[point] if point >= 0 else None, *points[-1][at]]
            for at, point in enumerate(order)
        )
        if index < _PICTURED:
            unit = frames[0][0].scale
            drawn = lightened(mesh._replace(vertices=mesh.vertices / unit))
            specimens.append(Specimen(file.name, drawn, points[-1] / unit))
    write_csv(out / "points.csv", rows)
    write_morphologika(
        out / "morphologika.txt",
        [unpacked_name(file).stem for file in matched.files],
        np.array(points),
    )
    write_picture(out / "aligned.png", specimens)
