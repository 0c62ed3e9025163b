"""Classify teeth by their nearest neighbour, from all pairs in random poses: the paper's table."""

import dataclasses
import itertools
import multiprocessing
import os
import time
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
from jaxja.formats.tables import write_csv
from jaxja.shapes import Settings
from jaxja.shapes.collection import classification
from jaxja.shapes.pair import alignment, correspondence, poses
from jaxja.shapes.pair import fit as pair
from jaxja.shapes.surface.shape import Shape, distances, load
from jaxja.solvers.workers import cores

# In per cent of 99, 106 and 116 teeth.
PAPER = {
    "Sinkhorn-JA": (93.9, 94.3, 99.1),
    "PM-SDP": (91.9, 94.3, 98.2),
    "human expert": (91.9, 94.3, 95.7),
}
_LEVELS = ("genus", "family", "order")
_METHODS = ("relaxation", "quick", "uniform")


def _settings(run: Run) -> Settings:
    return Settings(points=run.config["points"], refine=run.config["refine"])


def _shape(run: Run, path: Path, number: int) -> Shape:
    return load(datasets.posed(path, run.config["seed"] + number)[0], _settings(run))[1]


def _jaxja(a: Shape, b: Shape, settings: Settings) -> Row:
    """Both methods try the same rival poses, so they share them."""
    began, rivals = time.perf_counter(), poses.RigidRivals(a, b, settings.reflections)
    fit = pair.finish(a, b, pair.solve_pairs([(a, b)], settings)[0], settings, rivals)
    seconds = time.perf_counter() - began
    quick = pair.finish(a, b, None, dataclasses.replace(settings, method="quick"), rivals)
    return {
        "gap": fit.gap,
        "overruled": fit.overruled,
        "seconds": seconds,
        "relaxation surface": fit.distance,
        "relaxation Procrustes": fit.procrustes,
        "quick surface": quick.distance,
        "quick Procrustes": quick.procrustes,
    }


def _uniform(a: Shape, b: Shape, settings: Settings) -> Row:
    """Frank-Wolfe from the uniform matrix. Its gradient has rank one, so the first step sorts."""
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
        shapes = pool.map(_shape, itertools.repeat(run), files, itertools.count())
        pairs = list(itertools.combinations(zip(files, shapes, strict=True), 2))
        rows = [{"a": a.name, "b": b.name} for (a, _), (b, _) in pairs]
        for part in run.config["cases"]:
            measure = {"jaxja": _jaxja, "uniform": _uniform}[part]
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
    if "jaxja" in run.config["cases"]:
        closed = np.mean([row["gap"] < 0.01 for row in rows])
        print(
            f"{len(rows)} pairs: {closed:.1%} with a gap under 1%, "
            f"{np.mean([row['overruled'] for row in rows]):.1%} overruled, "
            f"{np.mean([row['seconds'] for row in rows]):.2f} s each on one core"
        )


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
