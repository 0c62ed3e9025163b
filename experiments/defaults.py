"""Hands, breaks and hollows with no options, in random poses.

The teeth have random hands, and every other kind has one. No threshold was fitted to the organs.
"""

import itertools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.spatial import KDTree

import jaxja
from experiments import datasets, harness
from experiments.harness import Row, Run
from jaxja import shapes
from jaxja.formats.meshes.mesh_files import Mesh, read_mesh, write_ply
from jaxja.runtime.workers import on_cores
from jaxja.shapes.examples import broken, cut, hollowed
from jaxja.shapes.pair.agreement import degrees
from jaxja.shapes.pair.alignment import procrustes
from jaxja.shapes.pair.fit import fit_alone, sureness
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.surface.cleaning import checked
from jaxja.shapes.surface.shape import load

_CUT = 0.12
# The organs of a kind share a pose, to within about half of this.
_MOST_DEGREES = 60


def _meshes(run: Run, pattern: str) -> list[Mesh]:
    paths = enumerate(sorted(run.data.glob(pattern)))
    return [datasets.turned(checked(read_mesh(p)), np.random.default_rng(at))[0] for at, p in paths]


def _frames(run: Run, pattern: str) -> list[np.ndarray]:
    """The rotation that took each of `_meshes` from the pose of its file."""
    given = [
        checked(read_mesh(path)) for path in sorted(run.data.glob(pattern)) if "organs" in pattern
    ]
    turned = [datasets.turned(mesh, np.random.default_rng(at)) for at, mesh in enumerate(given)]
    return [
        procrustes(mesh.vertices[order], new.vertices).motion.rotation
        for mesh, (new, order) in zip(given, turned, strict=True)
    ]


def _teeth(run: Run) -> tuple[list[Mesh], list[bool]]:
    """Some from all over the set, and which of them are left ones now."""
    rows, meshes, left = datasets.table(run.data / "teeth" / "labels.csv"), [], []
    for seed in np.linspace(1, len(rows) - 1, run.config["teeth"]).astype(int).tolist():
        mesh, order = datasets.posed(
            path := run.data / "teeth" / "meshes" / rows[seed]["file"], seed
        )
        mirrored = procrustes(read_mesh(path).vertices[order], mesh.vertices).motion.mirrors
        meshes.append(mesh)
        left.append((rows[seed]["side"] == "Left") != mirrored)
    return meshes, left


def _pairs(run: Run, pattern: str, settings: shapes.Settings) -> Row:
    meshes, left = _teeth(run) if pattern == "teeth" else (_meshes(run, pattern), [False] * 99)
    ready = [Subject(load(mesh, settings, id)[1]) for mesh in meshes]  # type: ignore[arg-type]
    pairs, frames = itertools.combinations(range(len(ready)), 2), _frames(run, pattern)

    def judged(pair: tuple[int, ...]) -> Row:
        (a, b), lone = pair, fit_alone(ready[pair[0]], ready[pair[1]], settings)
        sure, motion = sureness(lone.fit, settings), lone.fit.motion
        wrong = motion.mirrors != (left[a] != left[b])
        if pattern.startswith("organs"):
            wrong |= bool(degrees(motion.rotation, frames[a] @ frames[b].T) > _MOST_DEGREES)
        ok = not (lone.fit.broken or lone.either_hand(sure) or (sure and not sure.is_sure))
        row = {"count": 1, "wrong": wrong, "wrong and ok": wrong and ok, "to check": not ok}
        return row | {
            "fragments": bool(lone.fit.broken),
            "margin above 0": bool(sure and sure.margin > 0),
        }

    rows = [row for _, row in on_cores(judged, pairs)]
    return {key: sum(row[key] for row in rows) for key in rows[0]}


def _matched(meshes: list[Mesh], folder: Path, settings: shapes.Settings) -> shapes.Collection:
    (folder / "meshes").mkdir(parents=True, exist_ok=True)
    for at, mesh in enumerate(meshes):
        write_ply(folder / "meshes" / f"{at:02}.ply", mesh)
    return shapes.match_collection(folder / "meshes", folder / "out", settings=settings)


def _collection(run: Run, pattern: str, settings: shapes.Settings) -> Row:
    found = _matched(_meshes(run, pattern), folder := _folder(run, pattern), settings)
    mirrored = sum(
        row["mirrored"] == "1" for row in datasets.table(folder / "out" / "specimens.csv")
    )
    parts = sum("fragment" in reasons for reasons in found.doubtful.values())
    counts = {"count": len(found.names), "wrong": mirrored}
    return counts | {"to check": len(found.doubtful), "fragments": parts}


def _folder(run: Run, pattern: str) -> Path:
    return run.out / "defaults" / harness.code_digest()[:8] / "".join(filter(str.isalnum, pattern))


def _vmap(run: Run, pattern: str, settings: shapes.Settings) -> Row:
    """A pose is wrong in the other hand, or over 45° from that of the landmarks."""
    teeth = pattern == "teeth"
    marked = datasets.marked_teeth(run.data) if teeth else datasets.marked_scans(run.data, "skulls")
    meshes, marks = zip(*marked.values(), strict=True)
    described = [shapes.features(mesh, settings.points) for mesh in meshes]
    pairs = np.array(list(itertools.combinations(range(len(meshes)), 2)))
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *described)

    def pose(a: shapes.Features, b: shapes.Features) -> Any:
        return shapes.pose(a, b, jaxja.solve(shapes.problem(a, b), target_gap=0.01).permutation)

    sides = (jax.tree.map(lambda leaf, at=at: leaf[at], stack) for at in pairs.T)
    poses = np.asarray(jax.jit(jax.vmap(pose))(*sides))[:, :3, :3]
    turned = zip(poses, pairs, strict=True)
    wrong = sum(datasets.is_flipped(pose, marks[a], marks[b]) for pose, (a, b) in turned)
    return {"count": len(pairs), "wrong": wrong}


def _cut_skull(mesh: Mesh, marks: np.ndarray, side: int) -> tuple[Mesh, np.ndarray]:
    """It is cut along the axis about which its landmarks are the most symmetric."""
    centred, whole = marks - marks.mean(0), checked(mesh)
    axis = min(
        np.linalg.svd(centred)[2],
        key=lambda axis: (
            KDTree(centred).query(centred - 2 * np.outer(centred @ axis, axis))[0].sum()
        ),
    )
    axis = side * axis * np.sign(np.cross(centred[0], centred[len(marks) // 2]) @ axis)
    part = cut(whole, _CUT, axis)
    lost = marks @ axis > (part.vertices[part.faces] @ axis).max()
    return part, np.where(lost[:, None], np.nan, marks)


def _cut_skulls(run: Run, _: str, settings: shapes.Settings) -> Row:
    """The first is the template, and the others are cut on the other side."""
    template, *targets = (
        _cut_skull(*skull, 1 if at else -1)
        for at, skull in enumerate(datasets.marked_scans(run.data, "skulls").values())
    )
    errors, invented, dropped = [], 0, 0
    for mesh, marks in targets:
        points = shapes.transfer_landmarks([template], mesh, settings=settings).points
        errors.append(np.sqrt(np.nanmean(np.square(points - marks).sum(1))))
        lost, missing = np.isnan(marks[:, 0]), np.isnan(points[:, 0])
        invented += (lost & ~missing).sum()
        dropped += (missing & ~lost & ~np.isnan(template[1][:, 0])).sum()
    counts = {"count": len(errors), "invented": invented, "dropped": dropped}
    return counts | {
        "wrong": sum(e > 2 for e in errors),
        "mm": np.mean(errors),
        "worst": max(errors),
    }


def _odd(run: Run, pattern: str, settings: shapes.Settings) -> Row:
    """The first is given a thin wall or loses a quarter. Its distances are over its intact ones."""
    (first, *rest), folder = _meshes(run, pattern), _folder(run, f"odd {pattern}")
    intact = _matched([first, *rest], folder, settings)
    row: Row = {"count": len(intact.names), "to check": len(intact.doubtful)}
    odd = {"broken": broken(first, 0.25, np.random.default_rng(0))}
    odd |= {} if "teeth" in pattern else {"hollow": hollowed(first, 0.004)}
    for name, mesh in odd.items():
        ratios = (
            _matched([mesh, *rest], folder, settings).distances[0, 1:] / intact.distances[0, 1:]
        )
        row |= {f"{name}, least": ratios.min(), f"{name}, most": ratios.max()}
    return row


_MEASURES: dict[str, Any] = {"pairs": _pairs, "collection": _collection, "vmap": _vmap}
_MEASURES |= {"cut skulls": _cut_skulls, "odd specimens": _odd}


def measure(run: Run) -> None:
    settings = shapes.Settings(**run.config["settings"]).resolved()
    for kind, pattern in run.config["cases"]:
        run.row({"measure": kind, "of": pattern}, _MEASURES[kind], run, pattern, settings)


def draw(run: Run, axes: Any) -> None:
    rows = [row for row in run.rows if "wrong" in row]
    series = {key: [row[key] for row in rows] for key in ("count", "wrong")}
    harness.bars(axes, [f"{row['measure']}, {row['of']}" for row in rows], series, "count")


if __name__ == "__main__":
    harness.main("defaults", measure, draw)
