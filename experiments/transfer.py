"""Transferred landmarks, sizes and Procrustes distances against observers', in random poses.

Each skull and each mandible gets its landmarks from the next ones by name. An error is the root
mean square over a specimen's landmarks, in millimetres.
"""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from experiments import datasets, harness
from experiments.harness import Row, Run
from jaxja import shapes
from jaxja.formats.meshes.mesh_files import Mesh, write_ply
from jaxja.runtime.workers import on_cores
from jaxja.shapes.landmarks import transfer
from jaxja.shapes.landmarks.space import centroid_size
from jaxja.shapes.pair.alignment import procrustes
from jaxja.shapes.surface.shape import load

Marked = dict[str, tuple[Mesh, np.ndarray]]


def _errors(specimens: Marked, count: int, settings: shapes.Settings) -> Row:
    loaded = [load(mesh, settings) for mesh, _ in specimens.values()]
    marks = [points for _, points in specimens.values()]
    ready = [
        transfer.template_of(None, *both, own) for both, own in zip(loaded, marks, strict=True)
    ]

    def errors_of(at: int) -> Any:
        others = [ready[(at + step) % len(ready)] for step in range(1, count + 1)]
        found = [transfer.estimate(one, ready[at].subject, None, settings, None) for one in others]
        agreed = transfer.in_agreement(others, ready[at].subject, found, {}, settings)
        groups = [
            (agreed, others),
            *(([one], [own]) for one, own in zip(found, others, strict=True)),
        ]
        points = [transfer.consensus(*group, *loaded[at]).points for group in groups]
        return np.linalg.norm(points - marks[at], axis=2)

    errors = [found for _, found in on_cores(errors_of, range(len(ready)))]
    rms, mean = np.sqrt(np.square(errors).mean(2)), np.mean(errors, 2)
    return {"one": rms[:, 1:].mean(), "several": rms[:, 0].mean()} | {
        "one, plain mean": mean[:, 1:].mean(),
        "several, plain mean": mean[:, 0].mean(),
    }


def _distances(specimens: Any) -> list[float]:
    scaled = [points / centroid_size(points) for points in specimens]
    return [procrustes(a, b).distance for a, b in itertools.combinations(scaled, 2)]


def _collection(specimens: Marked, folder: Path, settings: shapes.Settings) -> Row:
    (folder / "meshes").mkdir(parents=True, exist_ok=True)
    for name, (mesh, _) in specimens.items():
        write_ply(folder / "meshes" / f"{name}.ply", mesh)
    names = shapes.match_collection(folder / "meshes", folder / "out", settings=settings).names
    truth = [specimens[Path(name).stem][1] for name in names]
    own, common = (
        [shapes.read_landmarks(folder / "out" / file, specimen=name).points for name in names]
        for file in ("points_original.csv", "points.csv")
    )
    return {
        "sizes": np.corrcoef([list(map(centroid_size, side)) for side in (own, truth)])[0, 1],
        "distances": np.corrcoef(_distances(own), _distances(truth))[0, 1],
        "distances, points.csv": np.corrcoef(_distances(common), _distances(truth))[0, 1],
    }


def measure(run: Run) -> None:
    settings = shapes.Settings(**run.config["settings"]).resolved()
    for case in run.config["cases"]:
        part, name = case.split(" of ")
        teeth = name == "teeth"
        marked = datasets.marked_teeth(run.data) if teeth else datasets.marked_scans(run.data, name)
        if part == "errors":
            run.row({"part": part, "of": name}, _errors, marked, run.config["templates"], settings)
        else:
            folder = run.out / "transfer" / name
            run.row({"part": part, "of": name}, _collection, marked, folder, settings)


def draw(run: Run, axes: Any) -> None:
    series = {key: run.column(key, part="errors") for key in ("one", "several")}
    harness.bars(axes, run.column("of", part="errors"), series, "landmark error, mm")


if __name__ == "__main__":
    harness.main("transfer", measure, draw)
