"""Faces of any size as triangles that cover them exactly."""

from typing import NamedTuple

import numpy as np


class Polygons(NamedTuple):
    """The number of corners of each face, and all their vertex indices in a row."""

    sizes: np.ndarray
    corners: np.ndarray


def check_indices(corners: np.ndarray, count: int) -> None:
    with np.errstate(invalid="ignore"):
        wrong = ~((corners >= 0) & (corners < count) & (corners % 1 == 0))
    if wrong.any():
        index = corners[wrong][0]
        index = int(index) if abs(index) < 1e18 and index % 1 == 0 else str(index)[:40]
        raise ValueError(f"a face uses vertex {index}, and there are {count} vertices")


def triangulated(vertices: np.ndarray, polygons: Polygons) -> np.ndarray:
    """A fan from the first corner where that stays inside the face, and ear clipping elsewhere."""
    sizes = polygons.sizes.astype(np.int64)
    check_indices(polygons.corners, len(vertices))
    corners, starts = polygons.corners.astype(np.int64), np.cumsum(sizes) - sizes
    if (sizes == 3).all():
        return corners.reshape(-1, 3)
    counts = np.maximum(sizes - 2, 0)
    face, firsts = np.repeat(np.arange(len(sizes)), counts), np.cumsum(counts) - counts
    second = starts[face] + np.arange(len(face)) - firsts[face] + 1
    fans = corners[np.column_stack([starts[face], second, second + 1])]
    with np.errstate(all="ignore"):
        a, b, c = vertices[fans].swapaxes(0, 1)
        areas, normals = np.cross(b - a, c - a), np.zeros((len(sizes), 3))
        np.add.at(normals, face, areas)
        facing = (areas * normals[face]).sum(1)
    kept = np.ones(len(fans), bool)
    for at in np.unique(face[(facing < 0) & np.isfinite(facing)]):
        ring = corners[starts[at] : starts[at] + sizes[at]]
        ears = ring[_ears(vertices[ring], normals[at])]
        fans[firsts[at] : firsts[at] + len(ears)] = ears
        kept[firsts[at] + len(ears) : firsts[at] + counts[at]] = False
    return np.asarray(fans[kept])


def _ears(ring: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The triangles of a concave face, turning the way that it does."""
    import mapbox_earcut  # Part of the shapes extra.

    flat = np.delete(ring - ring[0], np.abs(normal).argmax(), axis=1)
    flat = np.ascontiguousarray(flat / np.abs(flat).max())
    ears = mapbox_earcut.triangulate_float64(flat, np.array([len(ring)], np.uint32)).reshape(-1, 3)
    return np.sort(ears.astype(np.int64), axis=1)
