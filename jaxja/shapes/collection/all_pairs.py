"""`match_collection`: all pairs of a folder of meshes, resumably."""

import dataclasses
import logging
import operator
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxja.formats.labels import read_labels
from jaxja.formats.meshes.mesh_files import SUFFIXES
from jaxja.formats.text.files import PathLike, unpacked_name
from jaxja.runtime import jobs
from jaxja.shapes.collection import cautions, methods, outputs, store
from jaxja.shapes.collection.classification import Score, score
from jaxja.shapes.collection.matcher import Matcher
from jaxja.shapes.collection.points import Superimposition
from jaxja.shapes.collection.preparation import emptied, meshes_in, prepare
from jaxja.shapes.collection.sides import declared_hands
from jaxja.shapes.settings import Energy, Method, Metric, Settings, overridden

_log = logging.getLogger("jaxja")


@dataclasses.dataclass(frozen=True, eq=False)
class Collection:
    """The result of `match_collection`.

    Attributes:
        names: the files, in the order of the two matrices.
        distances: the RMS distances between the surfaces.
        procrustes: the Procrustes distances.
        computed: how many pairs this call had to match.
        skipped: why each unreadable file was left out.
        scores: the classification by ``distances``, for each label column.
        energy: the name of the energy that the tables were made with.
        symmetric: the files that are their own mirror images, and so are left unmirrored.
        reference: the file whose points are on all the others.
        measured: how many pairs have a distance.
        doubtful: the files to check, each with the reasons.
    """

    names: list[str]
    distances: np.ndarray
    procrustes: np.ndarray
    computed: int
    skipped: dict[str, str]
    scores: list[Score]
    energy: str
    symmetric: tuple[str, ...]
    reference: str
    measured: int
    doubtful: dict[str, str]


def match_collection(
    folder: PathLike,
    out: PathLike,
    *,
    labels: PathLike | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    settings: Settings | None = None,
    points: int | None = None,
    refine: int | None = None,
    metric: Metric | None = None,
    reflections: bool | None = None,
    method: Method | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    check_pose: bool | None = None,
    seed: int | None = None,
    energy: Energy | None = None,
    partial: bool | None = None,
    scale: bool | None = None,
    reference: PathLike | None = None,
    neighbours: int | None = None,
    exclude: Sequence[PathLike] = (),
    outer: bool | None = None,
    ascii_ply: bool = False,
    cache: PathLike | None = None,
) -> Collection:
    """Match the meshes of a folder in pairs, and write distances, aligned meshes and a report.

    Pairs are saved in ``out`` as they finish, and a later call computes only what is missing.

    Args:
        folder: the meshes.
        out: the folder for the results.
        labels: a table of labels to classify by.
        scheduler: the address of a Dask scheduler to run the pairs on.
        progress: show progress and the time left on standard error.
        settings: how to match. The arguments that follow it override its fields of their names.
        reference: the name of the mesh whose points are warped onto the others. By default it is
            the most central one, which can change when a specimen is added.
        neighbours: match each specimen to about so many likely neighbours, and to a named
            reference, in place of all others. The other distances are NaN.
        exclude: the names of meshes to leave out.
        ascii_ply: write the aligned meshes as text, which geomorph needs.
        cache: as in `jaxja.solve`.

    >>> import tempfile
    >>> from jaxja.shapes.examples import write_collection
    >>> meshes, _ = write_collection(out := Path(tempfile.mkdtemp()), each=1)
    >>> match_collection(meshes, out / "results", method="quick", points=12, refine=80).computed
    3

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §6.
    """
    chosen, out = overridden(settings, locals()), Path(out)
    files = _mesh_files(Path(folder), out, labels)
    table = None if labels is None else read_labels(labels, [file.name for file in files])
    anchor = None if reference is None else _position("the reference", reference, files)
    names = [exclude] if isinstance(exclude, str | os.PathLike) else exclude
    excluded = {_position("the excluded", name, files) for name in names}
    if anchor in excluded:
        raise ValueError(f"{anchor}: the reference cannot be excluded")
    _check_neighbours(neighbours, anchor, chosen)
    out.mkdir(parents=True, exist_ok=True)
    with store.opened(out / "saved.sqlite") as saved:
        usual, chosen = chosen.resolved().energy, chosen.resolved(saved.first_energy(chosen.metric))
        if chosen.energy != usual:
            _log.warning(
                "%s began with the %s energy, and keeps it; --energy %s matches afresh",
                out,
                chosen.energy,
                usual,
            )
        prepared = prepare([f for f in files if f not in excluded], saved, chosen, progress)
        digests, shapes, _, skipped = emptied(prepared, saved, chosen)
        if len(digests) < 2:
            raise ValueError(
                f"{folder}: fewer than two meshes {'are left' if excluded else 'could be read'}"
            )
        if anchor is not None and anchor not in digests:
            raise ValueError(f"{anchor}: the reference could not be read")
        if table is not None:
            table = table.for_only([file in digests for file in files])
        where = jobs.Execution("matching", progress, scheduler, cache)
        matcher = Matcher(digests, shapes, saved, chosen, where)
        fits = matcher.measured(neighbours, digests[anchor] if anchor else None)
        matched = matcher.agreed(fits, declared_hands(table, list(digests.values())))
        matched = matcher.with_margins(matched)
        for words in (warnings := list(cautions.cautions(matched, chosen))):
            _log.warning("%s", words)
        frames = Superimposition(
            matched, chosen, None if anchor is None else matched.files.index(anchor)
        )
        left_out = sorted(file.name for file in excluded)
        record = methods.record_of(matched, chosen, frames.reference, neighbours, left_out, labels)
        notes = outputs.Notes(skipped, warnings, record)
        doubtful = outputs.write_all(out, matched, saved, frames, table, chosen, notes, ascii_ply)
    return Collection(
        names=matched.names,
        distances=(distances := matched.matrix("distance")),
        procrustes=matched.matrix("procrustes"),
        computed=matcher.computed,
        skipped=skipped,
        scores=[] if table is None else score(distances, table),
        energy=str(chosen.energy),
        symmetric=tuple(file.name for file in digests if digests[file] in matched.symmetric),
        reference=matched.names[frames.reference],
        measured=len(matched.pairs),
        doubtful=doubtful,
    )


def _check_neighbours(count: int | None, reference: Path | None, settings: Settings) -> None:
    if count is not None and operator.index(count) < (reference is None):
        raise ValueError(f"neighbours must be at least 1, or 0 with a reference, and not {count}")
    if count is not None and settings.partial and reference is None:
        raise ValueError("a fragment does not resemble its neighbours: name a whole reference too")


def _mesh_files(folder: Path, out: Path, labels: PathLike | None) -> list[Path]:
    if folder.resolve() in (out.resolve(), out.resolve() / "aligned"):
        raise ValueError(f"{out}: the results would mix with the meshes, so choose another folder")
    files = meshes_in(folder, [Path(labels).resolve()] if labels else [])
    if len(files) < 2:
        raise ValueError(
            f"{folder}: a collection needs two or more files that end in {', '.join(SUFFIXES)}"
        )
    return files


def _position(role: str, reference: PathLike, files: list[Path]) -> Path:
    """The file that a name, a stem or a path stands for."""
    name = Path(reference).name
    found = [f for f in files if f.name == name] or [
        f for f in files if unpacked_name(f).stem == name
    ]
    if len(found) != 1:
        raise ValueError(f"{role} {name} must name one mesh of the folder, such as {files[0].name}")
    return found[0]
