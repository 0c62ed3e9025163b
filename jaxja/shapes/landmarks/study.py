"""Landmarks for many targets, resumably, and the files that hold them."""

import functools
import hashlib
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxja.formats import database
from jaxja.formats.files import PathLike, naming, unpacked_name, write_text
from jaxja.formats.landmarks import write_landmarks
from jaxja.formats.meshes import read_mesh, space_of
from jaxja.formats.morphologika import write_morphologika
from jaxja.formats.tables import write_csv
from jaxja.formats.tps import write_tps
from jaxja.runtime.jobs import Execution, Method, resumable_map
from jaxja.shapes.collection import preparation, store
from jaxja.shapes.landmarks import space, transfer
from jaxja.shapes.landmarks.transfer import Estimate, Landmarks, Template
from jaxja.shapes.pair.alignment import Motion
from jaxja.shapes.pair.matching import placed
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.report import doubts, page, viewer
from jaxja.shapes.report.picture import Specimen, lightened
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.cleaning import checked
from jaxja.shapes.surface.shape import Shape


class Study(NamedTuple):
    """The landmarks by file name, how many transfers had to be computed, and what was skipped."""

    found: dict[str, Landmarks]
    computed: int
    skipped: dict[str, str]


def _to_version_1(sql: Any) -> None:
    sql("CREATE TABLE estimates (task TEXT PRIMARY KEY, arrays BLOB NOT NULL)")


def _packed(found: Estimate) -> bytes:
    data, fields = io.BytesIO(), found._asdict()
    del fields["disagreed"], fields["either_hand"]
    np.savez(data, **fields.pop("motion")._asdict(), **fields)
    return data.getvalue()


def _estimated(
    pairs: list[tuple[Template, Subject]], settings: Settings, cache: Any
) -> list[bytes]:
    return [_packed(transfer.estimate(*pair, settings, cache)) for pair in pairs]


def _unpacked(data: bytes) -> Estimate:
    fields = {name: array[()] for name, array in np.load(io.BytesIO(data)).items()}
    return Estimate(motion=Motion(*map(fields.pop, Motion._fields)), **fields)


def _targets(paths: Sequence[Path], marks: set[Path]) -> list[Path]:
    listed = (preparation.meshes_in(path, marks) if path.is_dir() else [path] for path in paths)
    files = list({file.resolve(): file for some in listed for file in some}.values())
    if not files:
        raise ValueError(f"{paths[0]}: there is no mesh in this folder")
    names = [file.name for file in files]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise ValueError(f"two targets are named {twice}: rename one, or run them apart")
    return files


def run_study(
    targets: Sequence[Path],
    templates: Sequence[tuple[Path, Path]],
    out: Path,
    settings: Settings,
    scheduler: str | None = None,
    progress: bool = False,
    cache: PathLike | None = None,
) -> Study:
    """Each transfer is saved in ``out`` as it finishes."""
    transfer.for_landmarks(settings)
    marks = {path.resolve() for _, path in templates}
    files = _targets(targets, marks)
    if out.resolve() in {path.resolve().parent for path in (*files, *marks)}:
        raise ValueError(f"{out}: the results could overwrite the input, so choose another folder")
    out.mkdir(parents=True, exist_ok=True)
    with store.opened(out / "saved.sqlite") as saved:
        # Landmarks have never taken the distances energy from their folder.
        first = saved.first_energy(settings.metric)
        settings = settings.resolved("shape" if first == "distances" else first)
        sources = [mesh for mesh, _ in templates]
        digests, shapes, skipped = preparation.prepare(
            sources, saved, settings, progress, warn=False
        )
        if skipped:
            raise ValueError(next(iter(skipped.values())))
        ready = [
            transfer.template_of(mesh, checked(read_mesh(mesh)), shapes[digests[mesh]], path)
            for mesh, path in templates
        ]
        ready = transfer.in_one_order(ready)
        origins = [
            digests[mesh] + one.points.tobytes().hex()
            for mesh, one in zip(sources, ready, strict=True)
        ]
        digests, shapes, skipped = preparation.prepare(files, saved, settings, progress)
    if not digests:
        raise ValueError("no target could be read")
    keys = {
        (file, at): hashlib.sha256(
            f"{digest} {origin} {store.key_of(settings)}".encode()
        ).hexdigest()
        for file, digest in digests.items()
        for at, origin in enumerate(origins)
    }
    with database.opened(out / "landmarks.sqlite", [_to_version_1]) as sql:
        subject = functools.lru_cache(4)(lambda digest: Subject(shapes[digest]))
        tasks, rows = {key: task for task, key in keys.items()}, sql("SELECT * FROM estimates")

        def save(new: dict[str, bytes]) -> None:
            for row in new.items():
                sql("REPLACE INTO estimates VALUES (?, ?)", row)

        found, computed = resumable_map(
            [Method(functools.partial(_estimated, settings=settings))],
            list(tasks),
            lambda key: (ready[tasks[key][1]], subject(digests[tasks[key][0]])),
            dict(rows),
            save,
            Execution("placing", progress, scheduler, cache),
        )
    estimates = {
        file: [_unpacked(found[keys[file, at]]) for at in range(len(ready))] for file in digests
    }
    prepared = {file: shapes[digest] for file, digest in digests.items()}
    for file, shape in prepared.items():
        estimates[file] = transfer.in_agreement(ready, Subject(shape), estimates[file], settings)
    results = _write(out, estimates, prepared, sources, ready, settings, skipped)
    return Study(results, computed, skipped)


def _write(
    out: Path,
    estimates: dict[Path, list[Estimate]],
    shapes: dict[Path, Shape],
    sources: list[Path],
    templates: list[Template],
    settings: Settings,
    skipped: dict[str, str],
) -> dict[str, Landmarks]:
    """The specimens are shown, and superimposed, in the first template's frame and hand."""
    files, first, origin = list(estimates), templates[0], templates[0].subject.shape
    most = viewer.vertices_each(len(files) + 1)
    shown = lightened(
        placed(checked(read_mesh(sources[0])), origin, Motion(np.eye(3), np.zeros(3))), most
    )
    specimens = [Specimen(f"{sources[0].name} (template)", shown, origin.points, first.points)]
    results = {}
    for file, stem in zip(files, preparation.distinct_stems(files), strict=True):
        shape, back = shapes[file], estimates[file][0].motion.inverse()
        with naming(file):
            mesh = checked(read_mesh(file))
        found = results[file.name] = transfer.consensus(estimates[file], templates, mesh, shape)
        for suffix in (".mrk.json", ".fcsv"):
            write_landmarks(
                out / f"{stem}{suffix}",
                found.points,
                found.names,
                space=space_of(file),
                descriptions=found.descriptions,
            )
        laid = lightened(placed(mesh, shape, back), most)
        marks = back((found.points - shape.centre) / shape.scale)
        specimens.append(Specimen(file.name, laid, back(estimates[file][0].places), marks))
    names, own = list(results), np.array([found.points for found in results.values()])
    rows = (
        [name, label, *point, spread]
        for name, found in results.items()
        for label, point, spread in zip(found.names, found.points, found.spread, strict=True)
    )
    write_csv(out / "landmarks.csv", [["file", "landmark", "x", "y", "z", "spread"], *rows])
    stems = [unpacked_name(file).stem for file in files]
    write_tps(out / "landmarks.tps", stems, own)
    write_morphologika(out / "morphologika.txt", stems, own)
    unit = 1 if settings.scale else origin.scale
    mirrored = [estimates[file][0].motion.mirrors for file in files]
    analysed = space.shape_space(
        unit * np.array([one.landmarks for one in specimens[1:]]), settings.scale
    )
    space.write_tables(out, names, first.names, own, mirrored, analysed, "landmark")
    checks = doubts.of_landmarks(estimates, results, [source.name for source in sources], analysed)
    summary = (
        f"{len(first.names)} landmarks on {len(files)} specimens, from {len(sources)} "
        f"template{'s' * (len(sources) > 1)}. They are shown in the pose of the first template."
    )
    scene = viewer.Scene(specimens, first.names, analysed, first=1)
    write_text(
        out / "report.html", page.explorer("Landmarks", summary, scene, checks, skipped=skipped)
    )
    return results
