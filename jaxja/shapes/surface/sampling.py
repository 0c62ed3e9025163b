"""Farthest points, which depend on neither pose nor order."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

_BLOCK = 512
_FEW = 15_000
# On a regular grid many distances tie, and the distance from the centre then decides.
_NUDGE = 1e-6


def _by_full_passes(points: np.ndarray, count: int, centre: np.ndarray) -> np.ndarray:
    radius = np.linalg.norm(points - centre, axis=1)
    chosen, gaps, nudge = [radius.argmax()], np.full(len(points), np.inf), _NUDGE * radius
    for _ in range(min(count, len(points)) - 1):
        np.minimum(gaps, cdist(points[chosen[-1]][None], points)[0] + nudge, out=gaps)
        gaps[chosen[-1]] = -np.inf
        chosen.append(gaps.argmax())
    return np.array(chosen)


def farthest_points(points: np.ndarray, count: int, centre: np.ndarray) -> np.ndarray:
    """Indices of up to ``count`` points, starting with the farthest from ``centre``.

    Among many, each pick only visits those that it can come closer to, so a million is quick.
    """
    if len(points) <= _FEW:
        return _by_full_passes(points, count, centre)
    order = KDTree(points).indices
    points = points[order]
    tree, radius = KDTree(points), np.linalg.norm(points - centre, axis=1)
    nudge = _NUDGE * radius
    gaps = np.full(-(-len(points) // _BLOCK) * _BLOCK, -np.inf)
    chosen = [int(radius.argmax())]
    gaps[: len(points)] = np.linalg.norm(points - points[chosen[0]], axis=1) + nudge
    gaps[chosen[0]] = -np.inf
    blocks = gaps.reshape(-1, _BLOCK)
    peaks = blocks.max(1)
    for _ in range(min(count, len(points)) - 1):
        block = int(peaks.argmax())
        chosen.append(block * _BLOCK + int(blocks[block].argmax()))
        new = points[chosen[-1]]
        near = np.array(tree.query_ball_point(new, peaks[block], return_sorted=False))
        gaps[near] = np.minimum(
            gaps[near], np.linalg.norm(points[near] - new, axis=1) + nudge[near]
        )
        gaps[chosen[-1]] = -np.inf
        touched = np.unique(near // _BLOCK)
        peaks[touched] = blocks[touched].max(1)
    return np.asarray(order[chosen])
