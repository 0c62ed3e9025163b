"""`match_collection`: all pairs of a folder of meshes, resumably."""

import functools
import itertools
import logging
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from jaxja.formats.files import PathLike, describe
from jaxja.formats.labels import read_labels
from jaxja.formats.meshes import SUFFIXES, is_mesh
from jaxja.shapes.collection import executors, outputs, store
from jaxja.shapes.collection.classification import Score, score
from jaxja.shapes.collection.isolation import in_processes
from jaxja.shapes.settings import Method, Metric, Settings, overridden
from jaxja.shapes.surface.shape import Shape, load
from jaxja.solvers.workers import cores

_log = logging.getLogger("jaxja")


class Collection(NamedTuple):
    """The result of `match_collection`.

    Attributes:
        names: the files, in the order of the two matrices.
        distances: the RMS distances between the surfaces.
        procrustes: the Procrustes distances.
        computed: how many pairs this call had to match.
        skipped: why each unreadable file was left out.
        scores: the classification by ``distances``, for each label column.
    """

    names: list[str]
    distances: np.ndarray
    procrustes: np.ndarray
    computed: int
    skipped: dict[str, str]
    scores: list[Score]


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
        cache: a folder in which to keep compiled programs for later processes.
    """
    chosen, out = overridden(settings, locals()), Path(out)
    files = _mesh_files(Path(folder), out, labels)
    table = None if labels is None else read_labels(labels, [file.name for file in files])
    out.mkdir(parents=True, exist_ok=True)
    with store.opened(out / "saved.sqlite", chosen) as saved:
        digests, shapes, skipped = _prepare(files, saved, chosen, progress)
        if len(digests) < 2:
            raise ValueError(f"{folder}: fewer than two meshes could be read")
        # Ordering by digest makes a result independent of the files' names.
        wanted = sorted(set(itertools.combinations(sorted(digests.values()), 2)))
        fits = saved.fits()
        missing = [pair for pair in wanted if pair not in fits]
        results = (
            executors.on_cluster(missing, shapes, chosen, scheduler)
            if scheduler
            else executors.locally(missing, shapes, chosen, cache)
        )
        with _bar(progress, "matching", "pair", len(wanted), len(wanted) - len(missing)) as bar:
            for pair, fit in results:
                saved.save_fit(pair, fit)
                bar.update()
        matched = outputs.Matched(list(digests), list(digests.values()), shapes, saved.fits())
        names, distances = matched.names, matched.matrix("distance")
        if table is not None:
            table = table.for_only([file in digests for file in files])
        outputs.write_all(out, matched, saved, table, chosen, skipped)
    scores = [] if table is None else score(distances, table)
    return Collection(names, distances, matched.matrix("procrustes"), len(missing), skipped, scores)


def _bar(shown: bool, title: str, unit: str, total: int, done: int) -> "tqdm[Any]":
    interval = 0.2 if sys.stderr.isatty() else 30
    return tqdm(
        desc=title,
        unit=unit,
        total=total,
        initial=done,
        disable=not shown or done == total,
        smoothing=0.02,
        mininterval=interval,
        maxinterval=60,
    )


def _mesh_files(folder: Path, out: Path, labels: PathLike | None) -> list[Path]:
    if folder.resolve() in (out.resolve(), out.resolve() / "aligned"):
        raise ValueError(f"{out}: the results would mix with the meshes, so choose another folder")
    table = labels and Path(labels).resolve()
    files = sorted(
        (
            file
            for file in folder.iterdir()
            if is_mesh(file)
            and not file.name.startswith(".")
            and not file.is_dir()
            and file.resolve() != table
        ),
        key=lambda file: file.name,
    )
    if len(files) < 2:
        raise ValueError(
            f"{folder}: a collection needs two or more files that end in {', '.join(SUFFIXES)}"
        )
    return files


def _load(file: Path, settings: Settings) -> tuple[Shape | Exception, list[str]]:
    """A shape or why there is none, and the warnings about it."""
    warnings: list[str] = []
    try:
        return load(file, settings, warnings.append)[1], warnings
    except (ValueError, OSError) as error:
        return error, warnings
    except Exception as error:  # Native libraries raise errors of many classes.
        return ValueError(f"{file}: {type(error).__name__}: {error}"), warnings


def _prepare(
    files: list[Path], saved: store.Store, settings: Settings, progress: bool
) -> tuple[dict[Path, str], dict[str, Shape], dict[str, str]]:
    """The digest of each readable file, the shape of each digest, and why the others failed."""
    digests, shapes, skipped = dict[Path, str](), dict[str, Shape](), dict[str, str]()

    def skip(file: Path, error: Exception) -> None:
        skipped[file.name] = describe(error)
        _log.warning("%s (skipped)", skipped[file.name])

    for file in files:
        try:
            digests[file] = store.digest(file)
        except OSError as error:
            skip(file, error)
            continue
        if (known := saved.shape(digests[file])) is not None:
            shapes[digests[file]] = known
    new = [file for file in digests if digests[file] not in shapes]
    with _bar(progress, "preparing", "mesh", len(digests), len(digests) - len(new)) as bar:
        load_one = functools.partial(_load, settings=settings)
        for file, loaded in in_processes(load_one, new, min(cores(), 4)):
            crash = ValueError(f"{file}: a library crashed on this mesh, or it ran out of memory")
            shape, warnings = loaded or (crash, [])
            for warning in warnings:
                _log.warning("%s", warning)
            if not isinstance(shape, Exception) and store.digest(file) != digests[file]:
                shape = ValueError(f"{file}: the file changed while it was read")
            if isinstance(shape, Exception):
                skip(file, shape)
                del digests[file]
            else:
                shapes[digests[file]] = shape
                saved.save_shape(digests[file], shape)
            bar.update()
    return digests, shapes, skipped
