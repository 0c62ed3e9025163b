"""Mouse skulls, which are symmetric, in random poses: none should be mirrored.

The error is that of the observer's landmarks after the rigid alignment, in millimetres.
"""

import itertools
from typing import Any

import numpy as np

from experiments import datasets, harness
from experiments.harness import Row, Run
from jaxja.formats.meshes import Mesh, read_mesh
from jaxja.shapes import Settings, read_landmarks
from jaxja.shapes.pair.fit import fit_pairs
from jaxja.shapes.pair.poses import asymmetry
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.surface.shape import load

Skull = tuple[Subject, np.ndarray, float]


def _skull(run: Run, name: str, seed: int, settings: Settings) -> Skull:
    """The skull, its landmarks, and the millimetres in its unit of length."""
    folder, rng = run.data / "skulls", np.random.default_rng(seed)
    mesh, marks = (
        read_mesh(folder / f"{name}.ply"),
        read_landmarks(folder / f"{name}.mrk.json").points,
    )
    turn, scale, order = (
        datasets.rotation(rng),
        rng.uniform(0.5, 2),
        rng.permutation(len(mesh.vertices)),
    )
    shape = load(
        Mesh(scale * mesh.vertices[order] @ turn, np.argsort(order)[mesh.faces]), settings
    )[1]
    return (
        Subject(shape),
        (scale * (marks @ turn) - shape.centre) / shape.scale,
        float(shape.scale / scale),
    )


def _case(first: Skull, second: Skull, settings: Settings) -> Row:
    (fit,) = fit_pairs([(first[0], second[0])], settings)
    return {
        "mirrored": fit.motion.mirrors,
        "error": first[2] * np.sqrt(np.square(fit.motion(second[1]) - first[1]).sum(1).mean()),
        "asymmetry": max(asymmetry(first[0], settings), asymmetry(second[0], settings)),
        "gap": fit.gap,
        "overruled": fit.overruled,
        "looks_partial": fit.fragment > 0,
    }


def measure(run: Run) -> None:
    settings = Settings(**run.config["settings"]).resolved()
    names = sorted(path.stem for path in (run.data / "skulls").glob("*.ply"))
    skulls = {name: _skull(run, name, seed, settings) for seed, name in enumerate(names)}
    for a, b in itertools.combinations(names, 2):
        run.row({"a": a, "b": b}, _case, skulls[a], skulls[b], settings)
    print(
        *(f"{key} {sum(run.column(key))}," for key in ("mirrored", "overruled", "looks_partial")),
        f"within 1% {sum(gap <= 0.01 for gap in run.column('gap'))},",
        f"error {np.mean(run.column('error')):.2f} (worst {max(run.column('error')):.2f})",
    )


def draw(run: Run, axes: Any) -> None:
    axes.ecdf(run.column("error"))
    axes.set(xlabel="landmark error after alignment, mm", ylabel="share of pairs")


if __name__ == "__main__":
    harness.main("handedness", measure, draw)
