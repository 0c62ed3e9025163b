"""Point clouds whose neighbourhoods are not patches of a surface: scan lines and spurs."""

import numpy as np
from scipy.spatial import KDTree

from jaxja.shapes.surface.sampling import farthest_points

_TESTED = 2000
_FEWEST = 100
# A neighbourhood is a line if it is this narrow for its length.
_NARROW = 0.35
_COLLINEAR = 0.02


def _widths(points: np.ndarray, around: np.ndarray, neighbours: int) -> np.ndarray:
    """The width of the neighbourhood of each of some places, over its length."""
    near = points[KDTree(points).query(around, min(neighbours, len(points)))[1]]
    near = near - near.mean(1, keepdims=True)
    spread = np.linalg.eigvalsh(near.swapaxes(1, 2) @ near)
    return np.asarray(np.sqrt(np.abs(spread[:, 1]) / np.maximum(spread[:, 2], 1e-300)))


def _in_lines(points: np.ndarray) -> bool:
    tested = points[np.random.default_rng(0).permutation(len(points))[:_TESTED]]
    return any((_widths(points, tested, count) < _NARROW).mean() > 0.25 for count in (8, 24))


def evened(points: np.ndarray, most: int) -> np.ndarray:
    """The indices of all points, or of fewer that lie as densely along scan lines as across."""
    everything = np.arange(len(points))
    if len(points) < _FEWEST or not _in_lines(points):
        return everything
    order = farthest_points(points, min(most, len(points) * 2 // 3), points.mean(0))
    while len(order) >= _FEWEST:
        if not _in_lines(points[order]):
            return np.sort(order)
        order = order[: len(order) * 2 // 3]
    return everything


def off_lines(points: np.ndarray) -> np.ndarray:
    """The indices of the points with a tangent plane. Native solvers crash on the others."""
    kept = np.arange(len(points))
    for _ in range(8):
        if len(kept) < 3 or (wide := _widths(points[kept], points[kept], 16) > _COLLINEAR).all():
            break
        kept = kept[wide]
    return kept
