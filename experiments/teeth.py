"""Classify teeth by their nearest neighbour, from all pairs in random poses: the paper's table."""

import dataclasses
import itertools
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.distance import squareform
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from experiments import datasets, harness
from experiments.harness import Row, Run
from jaxja.formats.distances import read_distances
from jaxja.formats.labels import read_labels
from jaxja.formats.meshes import read_mesh
from jaxja.formats.tables import write_csv
from jaxja.runtime.workers import cores
from jaxja.shapes import Settings
from jaxja.shapes.collection import classification
from jaxja.shapes.pair import alignment, correspondence
from jaxja.shapes.pair.fit import fit_pairs
from jaxja.shapes.pair.poses import asymmetry
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.surface.shape import distances, load

# In per cent of 99, 106 and 116 teeth.
PAPER = {
    "Sinkhorn-JA": (93.9, 94.3, 99.1),
    "PM-SDP": (91.9, 94.3, 98.2),
    "human expert": (91.9, 94.3, 95.7),
}
_LEVELS = ("genus", "family", "order")
_METHODS = ("relaxation", "quick", "uniform")


def _settings(run: Run) -> Settings:
    return Settings(points=run.config["points"], refine=run.config["refine"]).resolved()


def _shape(run: Run, path: Path, number: int) -> tuple[Subject, bool]:
    """A tooth in a random pose, and whether that mirrored it."""
    mesh, order = datasets.posed(path, run.config["seed"] + number)
    subject = Subject(load(mesh, _settings(run))[1])
    _ = subject.cells(run.config["points"]), asymmetry(subject)  # Once, and not in every worker.
    return subject, alignment.procrustes(
        read_mesh(path).vertices[order], mesh.vertices
    ).motion.mirrors


def _relaxation(a: Subject, b: Subject, settings: Settings) -> Row:
    (fit,), seconds = harness.timed(fit_pairs, [(a, b)], settings)
    return {
        "gap": fit.gap,
        "returned_gap": fit.returned_gap,
        "overruled": fit.overruled,
        "mirrored": fit.motion.mirrors,
        "looks_partial": fit.fragment > 0,
        "seconds": seconds,
        "relaxation surface": fit.distance,
        "relaxation Procrustes": fit.procrustes,
    }


def _quick(a: Subject, b: Subject, settings: Settings) -> Row:
    (fit,) = fit_pairs([(a, b)], dataclasses.replace(settings, method="quick"))
    return {
        "mirrored by quick": fit.motion.mirrors,
        "quick surface": fit.distance,
        "quick Procrustes": fit.procrustes,
    }


def _uniform(first: Subject, second: Subject, settings: Settings) -> Row:
    """Frank-Wolfe from the uniform matrix. Its gradient has rank one, so the first step sorts."""
    a, b = first.shape, second.shape
    dx, dy = distances(a), distances(b)
    p = correspondence.extend(dx, dy, np.argsort(dx.sum(1)), np.argsort(dy.sum(1)))
    return {"uniform Procrustes": alignment.procrustes(b.points[p], a.points).distance}


def _own_core(numbers: "multiprocessing.Queue[int]") -> None:
    """Workers that keep to a core each are faster than ones that share them all."""
    threadpool_limits(1)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[numbers.get()]})


def _all_pairs(run: Run, files: list[Path]) -> list[Row]:
    """A row for each pair, in the order of ``combinations``."""
    context = multiprocessing.get_context("spawn")
    numbers, workers = context.Queue(), min(cores(), len(files) // 2)
    for number in range(workers):
        numbers.put(number)
    with ProcessPoolExecutor(workers, context, _own_core, (numbers,)) as pool:
        shapes, flips = zip(
            *pool.map(_shape, itertools.repeat(run), files, itertools.count()), strict=True
        )
        labels = datasets.table(run.data / "teeth" / "labels.csv")
        left = {row["file"]: row["side"] == "Left" for row in labels}
        hands = {file: left[file.name] != flip for file, flip in zip(files, flips, strict=True)}
        pairs = list(itertools.combinations(zip(files, shapes, strict=True), 2))
        rows = [
            {"a": a.name, "b": b.name, "opposite": hands[a] != hands[b]} for (a, _), (b, _) in pairs
        ]
        for part in run.config["cases"]:
            measure = {"relaxation": _relaxation, "quick": _quick, "uniform": _uniform}[part]
            cases = [{"a": r["a"], "b": r["b"], "part": measure.__name__} for r in rows]
            found = pool.map(
                run.kept,
                cases,
                itertools.repeat(measure),
                (a for (_, a), _ in pairs),
                (b for _, (_, b) in pairs),
                itertools.repeat(_settings(run)),
                chunksize=8,
            )
            for row, more in zip(rows, tqdm(found, total=len(rows), mininterval=30), strict=True):
                row.update((key, value) for key, value in more.items() if key != "part")
    return rows


def _classified(run: Run, name: str, names: list[str], matrix: np.ndarray) -> None:
    labels = read_labels(run.data / "teeth" / "labels.csv", names)
    for level, correct, total in classification.score(matrix, labels):
        row = {"method": name, "level": level, "correct": correct, "total": total}
        if level in _LEVELS:
            run.add(row | {"percent": 100 * correct / total})


def measure(run: Run) -> None:
    files = sorted((run.data / "teeth" / "meshes").iterdir())
    rows = _all_pairs(run, files)
    write_csv(run.out / "teeth_pairs.csv", [list(rows[0]), *(list(row.values()) for row in rows)])
    for name in (key for key in rows[0] if key.startswith(_METHODS)):
        matrix = squareform([row[name] for row in rows])
        _classified(run, name, [file.name for file in files], matrix)
    baseline = read_distances(run.data / "teeth" / "continuous_procrustes.csv")
    _classified(run, "continuous Procrustes", *baseline)
    for name, percents in PAPER.items():
        for level, percent in zip(_LEVELS, percents, strict=True):
            run.add({"method": f"paper: {name}", "level": level, "percent": percent})
    shares = {"gap under 1%": [row["gap"] < 0.01 for row in rows]}
    shares["returned gap under 1%"] = [row["returned_gap"] < 0.01 for row in rows]
    shares |= {key: [row[key] for row in rows] for key in ("overruled", "looks_partial")}
    for key in rows[0].keys() & {"mirrored", "mirrored by quick"}:
        shares[f"wrongly {key}"] = [row[key] != row["opposite"] for row in rows]
    for name, flags in shares.items():
        print(f"{name}: {sum(flags)} of {len(rows)} pairs, {np.mean(flags):.1%}")
    # The leading eigenvector of the signs splits the teeth into the two groups that fit them best.
    signs = [squareform([1 - 2 * row[key] for row in rows]) for key in ("mirrored", "opposite")]
    agreement = np.prod([np.sign(np.linalg.eigh(matrix)[1][:, -1]) for matrix in signs], 0).sum()
    print(f"teeth in the wrong one of two groups: {(len(files) - abs(agreement)) / 2:.0f}")
    print(f"{np.mean([row['seconds'] for row in rows]):.2f} s a pair on one core")


def draw(run: Run, axes: Any) -> None:
    methods = list(dict.fromkeys(run.column("method")))
    for level, marker in zip(_LEVELS, "os^", strict=True):
        axes.plot(run.column("percent", level=level), methods, marker, label=level)
    axes.set(xlabel="classified correctly, %")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    axes.legend()


if __name__ == "__main__":
    harness.main("teeth", measure, draw)
