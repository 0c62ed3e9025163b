"""What a finished collection writes."""

import json
import operator
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxja.formats.distances import write_distances
from jaxja.formats.labels import Labels
from jaxja.formats.meshes.mesh_files import Mesh, read_mesh, write_ply
from jaxja.formats.text.files import naming, write_text
from jaxja.formats.text.tables import write_csv
from jaxja.runtime.workers import on_cores
from jaxja.shapes.collection import methods
from jaxja.shapes.collection.classification import write_neighbours
from jaxja.shapes.collection.matched import Matched
from jaxja.shapes.collection.points import Superimposition
from jaxja.shapes.collection.preparation import distinct_stems
from jaxja.shapes.collection.store import Store
from jaxja.shapes.landmarks import mean_shapes, space
from jaxja.shapes.landmarks.warp import on_surface
from jaxja.shapes.pair.alignment import Motion
from jaxja.shapes.pair.matching import placed
from jaxja.shapes.report import doubts, page, sections, viewer
from jaxja.shapes.report.markup import paragraph
from jaxja.shapes.report.picture import Specimen, lightened, write_picture
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.cleaning import checked

_PICTURED = 24


class _Placed(NamedTuple):
    """A specimen's points in its own coordinates, and their nearest vertices once aligned.

    Only the reference keeps its whole mesh, ``laid`` as it is ``shown``.
    """

    motion: Motion
    own: np.ndarray
    vertices: np.ndarray
    snapped: np.ndarray
    shown: Specimen
    laid: Mesh | None


class Notes(NamedTuple):
    """Why files were skipped, what was warned of, and `methods.record_of` the run."""

    skipped: dict[str, str]
    cautions: list[str]
    record: dict[str, Any]


def write_all(
    out: Path,
    matched: Matched,
    saved: Store,
    frames: Superimposition,
    labels: Labels | None,
    settings: Settings,
    notes: Notes,
    ascii_ply: bool,
) -> dict[str, str]:
    """Returns the specimens to check, with the reasons."""
    _write_pairs(out, matched, settings)
    found, names = _write_aligned(out, matched, saved, frames, ascii_ply), matched.names
    own = np.array([one.own for one in found])
    rows = (
        [name, at, vertex if vertex >= 0 else None, *point]
        for name, one in zip(names, found, strict=True)
        for at, (vertex, point) in enumerate(zip(one.vertices, one.snapped, strict=True))
    )
    write_csv(out / "points.csv", [["file", "point", "vertex", "x", "y", "z"], *rows])
    numbers, mirrored = range(own.shape[1]), [one.motion.mirrors for one in found]
    space.write_points(out / "points_original.csv", names, numbers, own, "point")
    space.write_for_analysis(out / "points_original.tps", names, own, mirrored)
    specimens = [one.shown for one in found]
    analysed = space.shape_space(
        frames.unit * np.array([s.points for s in specimens]), settings.scale
    )
    scales = np.array([matched.shape(at).scale for at in range(len(names))])
    odd = doubts.of_specimens(names, matched.digests, scales, matched.twins)
    space.write_tables(out, names, numbers, own, mirrored, analysed, "point", doubts.unsized(odd))
    if (mesh := (reference := found[frames.reference]).laid) is not None:
        mean_shapes.write_meshes(out, mesh, reference.shown.points, analysed, ascii_ply)
    write_picture(out / "aligned.png", specimens[:_PICTURED])
    cards, distances = sections.cards(matched, labels), matched.matrix("distance")
    write_neighbours(out / "neighbours.csv", names, distances, labels)
    scene = viewer.Scene(
        specimens, [], analysed, 0, frames.reference, cards, distances, frames.unit
    )
    motions = [Motion(np.eye(3), np.zeros(3), 1 / frames.unit).after(one.motion) for one in found]
    checks = [*odd, *doubts.of_collection(matched, motions, analysed)]
    doubtful = doubts.reasons_by_specimen(checks)
    doubts.write_specimens(out, names, mirrored, doubts.disagreements(matched), doubtful)
    text = "\n\n".join([methods.paragraph_of(notes.record), *notes.record["cite"]])
    write_text(out / "methods.txt", text + "\n")
    write_text(
        out / "methods.json", json.dumps(notes.record, indent=1, default=np.generic.item) + "\n"
    )
    summary, charts, more = sections.of_collection(matched, mirrored, labels, settings, text)
    text = page.explorer(
        "Shape collection",
        page.verdict_on(scene, checks) + paragraph(summary),
        scene,
        checks,
        notes.cautions,
        notes.skipped,
        labels,
        charts,
        more,
    )
    write_text(out / "report.html", text)
    return {names[at]: reasons for at, reasons in doubtful.items()}


def _write_pairs(out: Path, matched: Matched, settings: Settings) -> None:
    names = matched.names
    for file, field in (("distances.csv", "distance"), ("procrustes.csv", "procrustes")):
        write_distances(out / file, names, matched.matrix(field))
    first = ["distance", "procrustes", "cost", "lower_bound", "gap", "status"]
    last = ["returned_cost", "returned_gap", "overlap"]
    rows: list[list[Any]] = [["a", "b", *first, "reflection", "overruled", *last, "energy"]]
    for i, j in matched.pairs:
        fit = matched.fit(i, j)
        before, after = (operator.attrgetter(*columns)(fit) for columns in (first, last))
        flags = int(fit.motion.mirrors), int(fit.overruled)
        rows.append([names[i], names[j], *before, *flags, *after, settings.energy])
    write_csv(out / "pairs.csv", rows)


def _write_aligned(
    out: Path, matched: Matched, saved: Store, frames: Superimposition, ascii_ply: bool
) -> list[_Placed]:
    folder, targets = out / "aligned", [f"{stem}.ply" for stem in distinct_stems(matched.files)]
    folder.mkdir(exist_ok=True)
    # A mesh that an earlier run aligned would be in another frame.
    for stale in saved.claim_aligned(list(map(os.fsencode, targets))):
        (folder / Path(os.fsdecode(stale)).name).unlink(missing_ok=True)

    def place(index: int) -> _Placed:
        file, shape = matched.files[index], matched.shape(index)
        with naming(file):
            mesh = checked(read_mesh(file))
        motion, places, vertices = frames.frame(index)
        own = places * shape.scale + shape.centre
        if vertices is None:
            own, vertices = on_surface(mesh, own)
        laid = placed(mesh, shape, motion)
        write_ply(folder / targets[index], laid, ascii_ply)
        snapped = np.where(vertices[:, None] >= 0, laid.vertices[vertices], np.nan)
        laid = laid._replace(vertices=laid.vertices / frames.unit)
        drawn = lightened(laid, viewer.vertices_each(len(targets)))
        points = motion((own - shape.centre) / shape.scale) / frames.unit
        shown, kept = (
            Specimen(file.name, drawn, points),
            laid if index == frames.reference else None,
        )
        return _Placed(motion, own, vertices, snapped, shown, kept)

    found = dict(on_cores(place, range(len(targets))))
    return [found[at] for at in range(len(targets))]
