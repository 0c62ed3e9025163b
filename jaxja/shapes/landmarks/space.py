"""Centroid size, generalised Procrustes analysis, and principal components."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxja.formats.landmarks.morphologika import write_morphologika
from jaxja.formats.landmarks.tps import write_tps
from jaxja.formats.text.tables import write_csv
from jaxja.shapes.pair.alignment import best_rotations

_MAX_STEPS = 100


class ShapeSpace(NamedTuple):
    """Specimen i is ``mean + scores[i] · components``, once it is superimposed.

    Attributes:
        aligned: (specimens, points, 3), with NaN for a missing point.
        components: (count, points, 3), each of length 1.
    """

    aligned: np.ndarray
    mean: np.ndarray
    scores: np.ndarray
    components: np.ndarray
    variances: np.ndarray


def centroid_size(points: np.ndarray) -> float:
    """The root of the summed squared distances from the centroid; NaN if a point is missing."""
    return float(np.linalg.norm(points - points.mean(0)))


def _superimposed(points: np.ndarray, mean: np.ndarray, scale: bool) -> np.ndarray:
    """Laid on the mean by the points that it has, at the size that the mean has there."""
    known = ~np.isnan(points[:, 0])
    own, wanted = (side[known] - side[known].mean(0) for side in (points, mean))
    size = np.linalg.norm(wanted) / np.maximum(np.linalg.norm(own), 1e-300) if scale else 1
    turned = (points - points[known].mean(0)) @ best_rotations(wanted.T @ own, 1).T
    return np.asarray(size * turned + mean[known].mean(0))


def shape_space(points: np.ndarray, scale: bool = True) -> ShapeSpace | None:
    """From specimens that have the same hand and are roughly aligned. None if there are too few.

    With ``scale``, the mean and every whole specimen have centroid size 1. A missing point counts
    as the mean's.
    """
    known = ~np.isnan(points[:, :, 0])
    if len(points) < 2 or known.sum(1).min() < 3:
        return None

    def average(points: np.ndarray) -> np.ndarray:
        mean = np.nansum(points, 0) / np.maximum(known.sum(0), 1)[:, None]
        mean = np.where(known.any(0)[:, None], mean - mean[known.any(0)].mean(0), 0)
        return np.asarray(mean / np.maximum(np.linalg.norm(mean), 1e-300) if scale else mean)

    mean = average(points)
    for _ in range(_MAX_STEPS):
        aligned = np.array([_superimposed(one, mean, scale) for one in points])
        before, mean = mean, average(aligned)
        if np.linalg.norm(mean - before) <= 1e-10 * np.linalg.norm(mean):
            break
    mean = np.nansum(aligned, 0) / np.maximum(known.sum(0), 1)[:, None]
    left, sizes, right = np.linalg.svd(
        np.nan_to_num(aligned - mean).reshape(len(points), -1), False
    )
    count = min(len(points) - 1, len(sizes))
    signs = np.sign(right[np.arange(count), abs(right[:count]).argmax(1)])
    components = (signs[:, None] * right[:count]).reshape(count, -1, 3)
    variances = sizes[:count] ** 2 / (len(points) - 1)
    mean = np.where(known.any(0)[:, None], mean, np.nan)
    return ShapeSpace(aligned, mean, left[:, :count] * sizes[:count] * signs, components, variances)


def write_points(
    path: Path, files: Sequence[str], names: Sequence[object], points: np.ndarray, column: str
) -> None:
    rows = (
        [file, name, *point]
        for file, specimen in zip(files, points, strict=True)
        for name, point in zip(names, specimen, strict=True)
    )
    write_csv(path, [["file", column, "x", "y", "z"], *rows])


def write_for_analysis(
    tps: Path, files: Sequence[str], own: np.ndarray, mirrored: Sequence[bool]
) -> None:
    """A TPS file and ``morphologika.txt`` beside it, at true sizes and in one hand."""
    points = own * np.where(np.array(mirrored)[:, None, None], [-1, 1, 1], 1)
    write_tps(tps, files, points)
    write_morphologika(tps.with_name("morphologika.txt"), files, points)


def write_tables(
    out: Path,
    files: Sequence[str],
    names: Sequence[object],
    own: np.ndarray,
    mirrored: Sequence[bool],
    space: ShapeSpace | None,
    column: str,
    unsized: Collection[int],
) -> None:
    """The sizes, from points in each file's ``own`` coordinates, and the shape space."""
    missing = np.isnan(own[:, :, 0]).sum(1)
    sizes = (
        [file, None if at in unsized else centroid_size(own[at]), missing[at], int(mirrored[at])]
        for at, file in enumerate(files)
    )
    write_csv(
        out / "centroid_sizes.csv", [["file", "centroid_size", "missing", "mirrored"], *sizes]
    )
    paths = [
        out / f"{name}.csv" for name in ("gpa_points", "mean_shape", "pc_scores", "pc_variances")
    ]
    if space is None:
        for path in paths:
            path.unlink(missing_ok=True)
        return
    titles = [f"PC{at + 1}" for at in range(len(space.variances))]
    write_points(paths[0], files, names, space.aligned, column)
    mean = ([name, *point] for name, point in zip(names, space.mean, strict=True))
    write_csv(paths[1], [[column, "x", "y", "z"], *mean])
    scores = ([file, *row] for file, row in zip(files, space.scores, strict=True))
    write_csv(paths[2], [["file", *titles], *scores])
    shares = space.variances / np.maximum(space.variances.sum(), 1e-300)
    rows = zip(titles, space.variances, shares, shares.cumsum(), strict=True)
    write_csv(paths[3], [["component", "variance", "share", "cumulative"], *rows])
