"""`match_collection`: all pairs of a folder of meshes, resumably."""

import dataclasses
import itertools
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxja.formats.files import PathLike, unpacked_name
from jaxja.formats.labels import read_labels
from jaxja.formats.meshes import SUFFIXES
from jaxja.runtime import jobs
from jaxja.runtime.placement import platform
from jaxja.shapes.collection import cautions, outputs, store
from jaxja.shapes.collection.classification import Score, score
from jaxja.shapes.collection.matched import Matched
from jaxja.shapes.collection.points import Superimposition
from jaxja.shapes.collection.preparation import meshes_in, prepare
from jaxja.shapes.pair.fit import Fit, fit_pairs
from jaxja.shapes.pair.poses import is_symmetric
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Energy, Method, Metric, Settings, overridden
from jaxja.shapes.surface.shape import Shape

Pair = tuple[str, str]

_ACCELERATOR_GROUP = 64
_log = logging.getLogger("jaxja")


class _Fields(NamedTuple):
    names: list[str]
    distances: np.ndarray
    procrustes: np.ndarray
    computed: int
    skipped: dict[str, str]
    scores: list[Score]


class Collection(_Fields):
    """The result of `match_collection`: a named tuple of six fields, with three more attributes.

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
    """

    energy: str = "distances"
    symmetric: tuple[str, ...] = ()
    reference: str = ""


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
    ascii_ply: bool = False,
    cache: PathLike | None = None,
) -> Collection:
    """Match every two meshes of a folder, and write distances, aligned meshes and a report.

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
    anchor = None if reference is None else _position(reference, files)
    out.mkdir(parents=True, exist_ok=True)
    with store.opened(out / "saved.sqlite") as saved:
        usual, chosen = chosen.resolved().energy, chosen.resolved(saved.first_energy())
        if chosen.energy != usual:
            _log.warning(
                "%s began with the %s energy, and keeps it; --energy %s matches afresh",
                out,
                chosen.energy,
                usual,
            )
        digests, shapes, skipped = prepare(files, saved, chosen, progress)
        if len(digests) < 2:
            raise ValueError(f"{folder}: fewer than two meshes could be read")
        if anchor is not None and anchor not in digests:
            raise ValueError(f"{anchor}: the reference could not be read")
        matched, computed = _match_all(
            digests, shapes, saved, chosen, jobs.Execution("matching", progress, scheduler, cache)
        )
        if table is not None:
            table = table.for_only([file in digests for file in files])
        for words in (warnings := list(cautions.cautions(matched, chosen))):
            _log.warning("%s", words)
        frames = Superimposition(
            matched, chosen, None if anchor is None else matched.files.index(anchor)
        )
        outputs.write_all(out, matched, saved, frames, table, chosen, skipped, warnings, ascii_ply)
    distances = matched.matrix("distance")
    scores = [] if table is None else score(distances, table)
    result = Collection(
        matched.names, distances, matched.matrix("procrustes"), computed, skipped, scores
    )
    result.energy, result.reference = str(chosen.energy), matched.names[frames.reference]
    result.symmetric = tuple(file.name for file in digests if digests[file] in matched.symmetric)
    return result


def _match_all(
    digests: dict[Path, str],
    shapes: dict[str, Shape],
    saved: store.Store,
    settings: Settings,
    execution: jobs.Execution,
) -> tuple[Matched, int]:
    """Every pair, and how many of them had to be computed."""
    subjects = {digest: Subject(shapes[digest]) for digest in digests.values()}
    symmetric = cautions.unmirrored(subjects, settings)
    plain, rules = dataclasses.replace(settings, reflections=False), {}
    # Ordering by digest makes a result independent of the files' names.
    for pair in sorted(set(itertools.combinations(sorted(digests.values()), 2))):
        # A pair that only its company keeps unmirrored is saved as one with no reflections.
        held = symmetric.intersection(pair) and not any(is_symmetric(subjects[one]) for one in pair)
        rules[pair] = plain if held else settings

    def stored() -> dict[Pair, Fit]:
        found = {rule: saved.fits(rule) for rule in set(rules.values())}
        return {pair: found[rule][pair] for pair, rule in rules.items() if pair in found[rule]}

    def groups(pairs: list[Pair]) -> Iterator[list[Pair]]:
        """A CPU takes one pair to a core, and an accelerator a whole batch."""
        size = 1 if execution.scheduler or platform() == "cpu" else _ACCELERATOR_GROUP
        for rule in dict.fromkeys(rules.values()):
            alike = [pair for pair in pairs if rules[pair] == rule]
            yield from (alike[at : at + size] for at in range(0, len(alike), size))

    def shapes_of(pair: Pair) -> tuple[tuple[Subject, Subject], Settings]:
        for one in pair if execution.scheduler and settings.energy == "shape" else ():
            subjects[one].cells(settings.points)  # Once here, and not in every job.
        return (subjects[pair[0]], subjects[pair[1]]), rules[pair]

    def save(fits: dict[Pair, Fit]) -> None:
        for pair, fit in fits.items():
            saved.save_fit(pair, fit, rules[pair])

    count = jobs.resumable_map(
        [jobs.Method(_fit_all, groups)], list(rules), shapes_of, stored(), save, execution
    )[1]
    return Matched(list(digests), list(digests.values()), shapes, stored(), symmetric), count


def _fit_all(
    work: list[tuple[tuple[Subject, Subject], Settings]], cache: PathLike | None
) -> list[Fit]:
    return fit_pairs([pair for pair, _ in work], work[0][1], None, cache)


def _mesh_files(folder: Path, out: Path, labels: PathLike | None) -> list[Path]:
    if folder.resolve() in (out.resolve(), out.resolve() / "aligned"):
        raise ValueError(f"{out}: the results would mix with the meshes, so choose another folder")
    files = meshes_in(folder, [Path(labels).resolve()] if labels else [])
    if len(files) < 2:
        raise ValueError(
            f"{folder}: a collection needs two or more files that end in {', '.join(SUFFIXES)}"
        )
    return files


def _position(reference: PathLike, files: list[Path]) -> Path:
    """The file that a name, a stem or a path stands for."""
    name = Path(reference).name
    found = [f for f in files if f.name == name] or [
        f for f in files if unpacked_name(f).stem == name
    ]
    if len(found) != 1:
        raise ValueError(
            f"the reference {name} must name one mesh of the folder, such as {files[0].name}"
        )
    return found[0]
