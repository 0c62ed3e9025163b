"""Landmarks for many targets, resumably, and the files that hold them."""

import functools
import hashlib
import io
import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform

from jaxja.formats import database
from jaxja.formats.landmarks.landmark_files import write_landmarks
from jaxja.formats.meshes.mesh_files import read_mesh, space_of
from jaxja.formats.text.files import PathLike, naming, write_text
from jaxja.formats.text.tables import write_csv
from jaxja.runtime.jobs import Execution, Method, resumable_map
from jaxja.runtime.workers import on_cores
from jaxja.shapes.collection import oddities, preparation, store
from jaxja.shapes.landmarks import mean_shapes, space, transfer
from jaxja.shapes.landmarks.transfer import Estimate, Landmarks, Template
from jaxja.shapes.pair.alignment import Motion
from jaxja.shapes.pair.fragments import PartPose
from jaxja.shapes.pair.matching import placed
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.report import doubts, page, sections, viewer
from jaxja.shapes.report.markup import paragraph
from jaxja.shapes.report.picture import Specimen, lightened
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.cleaning import checked
from jaxja.shapes.surface.shape import Shape

_Task = tuple[Path, int]


class Study(NamedTuple):
    """The landmarks by file name, how many transfers had to be computed, and what was skipped.

    ``doubtful`` has the files to check, each with the reasons.
    """

    found: dict[str, Landmarks]
    computed: int
    skipped: dict[str, str]
    doubtful: dict[str, str]


def _to_version_1(sql: Any) -> None:
    sql("CREATE TABLE estimates (task TEXT PRIMARY KEY, arrays BLOB NOT NULL)")


def _packed(found: Estimate) -> bytes:
    data, fields = io.BytesIO(), found._asdict()
    del fields["disagreed"], fields["either_hand"]
    np.savez(data, **fields.pop("motion")._asdict(), **fields)
    return data.getvalue()


def _estimated(
    pairs: list[tuple[Template, Subject, PartPose | None]], settings: Settings, cache: Any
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
        settings = settings.resolved(saved.first_energy(settings.metric))
        sources = [mesh for mesh, _ in templates]
        models = preparation.prepare(sources, saved, settings, progress, warn=False)
        if models.skipped:
            raise ValueError(next(iter(models.skipped.values())))

        def marked(some: preparation.Prepared) -> list[Template]:
            return transfer.in_one_order(
                [
                    transfer.template_of(
                        m, checked(read_mesh(m)), some.shapes[some.digests[m]], path
                    )
                    for m, path in templates
                ]
            )

        # Landmarks that do not fit are refused before any target is prepared.
        ready, scans = marked(models), preparation.prepare(files, saved, settings, progress)
        if not scans.digests:
            raise ValueError("no target could be read")
        solid = preparation.emptied(models, saved, settings, scans)
        ready = ready if solid.digests == models.digests else marked(solid)
        digests, shapes, _, skipped = preparation.emptied(scans, saved, settings, models)
    origins = [
        solid.digests[mesh] + one.points.tobytes().hex()
        for mesh, one in zip(sources, ready, strict=True)
    ]
    subject, computed = functools.lru_cache(4)(lambda file: Subject(shapes[digests[file]])), set()
    with database.opened(out / "landmarks.sqlite", [_to_version_1]) as sql:

        def estimated(starts: Mapping[_Task, PartPose | None]) -> dict[_Task, Estimate]:
            def key_of(file: Path, at: int) -> str:
                words = f"{digests[file]} {origins[at]} {store.key_of(settings)}"
                words += " placed" * (starts[file, at] is not None)
                return hashlib.sha256(words.encode()).hexdigest()

            def save(new: dict[str, bytes]) -> None:
                for key, data in new.items():
                    sql("REPLACE INTO estimates VALUES (?, ?)", (key, data))
                    computed.add(tasks[key])

            tasks = {key_of(*task): task for task in starts}
            found = resumable_map(
                [Method(functools.partial(_estimated, settings=settings))],
                list(tasks),
                lambda key: (ready[tasks[key][1]], subject(tasks[key][0]), starts[tasks[key]]),
                dict(sql("SELECT * FROM estimates")),
                save,
                Execution("placing", progress, scheduler, cache),
            )[0]
            return {task: _unpacked(found[key_of(*task)]) for task in starts}

        whole = estimated(dict.fromkeys(itertools.product(digests, range(len(ready)))))
        each = {file: [whole[file, at] for at in range(len(ready))] for file in digests}
        parts = dict(
            on_cores(lambda f: transfer.as_fragments(ready, subject(f), each[f], settings), digests)
        )
        starts = {(file, at): start for file in digests for at, start in parts[file].items()}
        broken = estimated(starts) if starts else {}

    def agreed(file: Path) -> list[Estimate]:
        own = {at: broken[file, at] for at in parts[file]}
        return transfer.in_agreement(ready, subject(file), each[file], own, settings)

    estimates = dict.fromkeys(digests, list[Estimate]()) | dict(on_cores(agreed, digests))
    results, doubtful = _write(out, estimates, digests, shapes, sources, ready, settings, skipped)
    return Study(results, len(computed), skipped, doubtful)


def _write(
    out: Path,
    estimates: dict[Path, list[Estimate]],
    digests: dict[Path, str],
    shapes: dict[str, Shape],
    sources: list[Path],
    templates: list[Template],
    settings: Settings,
    skipped: dict[str, str],
) -> tuple[dict[str, Landmarks], dict[str, str]]:
    """The specimens are shown, and superimposed, in the first template's frame and hand."""
    files, first, origin = list(estimates), templates[0], templates[0].subject.shape
    most = viewer.vertices_each(len(files) + 1)
    model = placed(checked(read_mesh(sources[0])), origin, Motion(np.eye(3), np.zeros(3)))
    shown = lightened(model, most)
    specimens = [Specimen(f"{sources[0].name} (template)", shown, origin.points, first.points)]
    results = {}
    for file, stem in zip(files, preparation.distinct_stems(files), strict=True):
        shape, back = shapes[digests[file]], estimates[file][0].motion.inverse()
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
    unit = 1 if settings.scale else origin.scale
    # The first template has the hand that the files get.
    mirrored = [estimates[file][0].motion.mirrors for file in files]
    space.write_for_analysis(out / "landmarks.tps", names, own, mirrored)
    analysed = space.shape_space(
        unit * np.array([one.landmarks for one in specimens[1:]]), settings.scale
    )
    twins = {} if analysed is None else oddities.twins(squareform(pdist(analysed.scores)))
    scales = np.array([shapes[digests[file]].scale for file in files])
    odd = doubts.of_specimens(names, list(digests.values()), scales, twins)
    space.write_tables(
        out, names, first.names, own, mirrored, analysed, "landmark", doubts.unsized(odd)
    )
    mean_shapes.write_meshes(out, model, first.points, analysed)
    # The template comes first among the specimens that are shown.
    checks = [doubt._replace(shown=tuple(at + 1 for at in doubt.shown)) for doubt in odd]
    checks += doubts.of_landmarks(estimates, results, [source.name for source in sources], analysed)
    reasons = {at - 1: words for at, words in doubts.reasons_by_specimen(checks).items()}
    counts = [sum(one.disagreed for one in estimates[file]) for file in files]
    doubts.write_specimens(out, names, mirrored, counts, reasons)
    summary = (
        f"{len(first.names)} landmarks on {len(files)} specimens, from {len(sources)} "
        f"template{'s' * (len(sources) > 1)}. They are shown in the pose of the first template."
    )
    scene = viewer.Scene(specimens, first.names, analysed, first=1, unit=float(unit))
    opening = page.verdict_on(scene, checks) + paragraph(summary)
    listed = sections.of_landmarks(results, len(sources))
    text = page.explorer("Landmarks", opening, scene, checks, skipped=skipped, leading=listed)
    write_text(out / "report.html", text)
    return results, {names[at]: words for at, words in reasons.items()}
