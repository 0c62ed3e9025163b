"""The error at observer landmarks over all pairs of teeth that have them, in random poses.

A landmark is carried by the rigid alignment, and by the matches of its three nearest points.
Errors are for unit area. A pair is flipped if its alignment has the wrong handedness, or is
more than 45° from the one that its landmarks give.
"""

import itertools
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from experiments import datasets, harness
from experiments.harness import Row, Run
from jaxja.shapes import Settings
from jaxja.shapes.pair.fit import fit_alone
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.surface.shape import load

METHODS: dict[str, Any] = {
    "quick": {"method": "quick"},
    "relaxation": {},
    "no pose check": {"check_pose": False},
}
Tooth = tuple[Subject, np.ndarray]


def _case(first: Tooth, second: Tooth, settings: Settings) -> Row:
    (a, marks_a), (b, marks_b) = first, second
    fit = fit_alone(a, b, settings.resolved()).fit
    near = KDTree(a.shape.points).query(marks_a, 3)[1]
    carried = b.shape.points[fit.permutation[near]].mean(1)
    return {
        "aligned": np.linalg.norm(fit.motion(marks_b) - marks_a, axis=1).mean(),
        "matched": np.linalg.norm(carried - marks_b, axis=1).mean(),
        "flipped": datasets.is_flipped(fit.motion.rotation, marks_a, marks_b),
        "distance": fit.distance,
        "gap": fit.gap,
        "overruled": fit.overruled,
    }


def measure(run: Run) -> None:
    sizes = run.config["settings"]

    def tooth(mesh: Any, marks: np.ndarray) -> Tooth:
        shape = load(mesh, Settings(**sizes))[1]
        return Subject(shape), (marks - shape.centre) / shape.scale

    teeth = {name: tooth(*marked) for name, marked in datasets.marked_teeth(run.data).items()}
    names, copies = list(teeth), datasets.marked_teeth(run.data, len(teeth))
    for name in names[:3]:
        case = {"method": "own copy", "a": name}
        run.row(case, _case, teeth[name], tooth(*copies[name]), Settings(**sizes))
    for method in METHODS:
        for a, b in itertools.combinations(names, 2):
            run.row(
                {"method": method, "a": a, "b": b},
                _case,
                teeth[a],
                teeth[b],
                Settings(**METHODS[method], **sizes),
            )
    for method in METHODS:
        means = (
            f"{key} {np.mean(run.column(key, method=method)):.4f}" for key in ("aligned", "matched")
        )
        print(
            method,
            *means,
            *(f"{key} {sum(run.column(key, method=method))}" for key in ("flipped", "overruled")),
        )


def draw(run: Run, axes: Any) -> None:
    for method in METHODS:
        axes.ecdf(run.column("aligned", method=method), label=method)
    axes.set(xlabel="mean landmark error after alignment, for unit area", ylabel="share of pairs")
    axes.legend()


if __name__ == "__main__":
    harness.main("landmarks", measure, draw)
