"""Poses that agree: one for each shape, from those of pairs, of which some may be wrong.

This is synchronisation over the orthogonal group, with robust weights (Singer 2011).
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from jaxja.shapes.pair.alignment import best_rotations

MOST_DEGREES = 35.0
"""Two poses that are further apart than this, or of different hands, disagree."""

_DIFFUSIONS, _VOTES = 200, 40


def degrees(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The angles between orthogonal matrices, and 180 for two of different hands."""
    angles = np.degrees(np.arccos(np.clip(((first * second).sum((-2, -1)) - 1) / 2, -1, 1)))
    return np.where(np.linalg.det(first) * np.linalg.det(second) < 0, 180, angles)


def _chained(count: int, ends: np.ndarray, turns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Along the surest pairs that join all shapes."""
    tree = minimum_spanning_tree(sparse.csr_array((1 / weights, tuple(ends)), (count, count)))
    order, parents = breadth_first_order(tree, 0, directed=False)
    known = dict(zip(map(tuple, ends.T.tolist()), turns, strict=True))
    poses = np.tile(np.eye(3), (count, 1, 1))
    for child in order[1:]:
        poses[child] = poses[parents[child]] @ known[parents[child], child]
    return poses


def common_poses(
    count: int, pairs: np.ndarray, turns: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """For each shape, its rotation or reflection into one frame.

    Args:
        pairs: (E, 2), which join all shapes.
        turns: (E, 3, 3), each pair's own rotation or reflection.
        distances: how well each fits. A close fit has more say.
    """
    ends = i, j = np.hstack([pairs.T, pairs.T[::-1]]).astype(np.int32)
    turns = np.concatenate([turns, turns.swapaxes(1, 2)])
    ratios = (np.median(distances) + 1e-12) / (distances + 1e-12)
    trust = np.tile(np.clip(ratios, 0.5, 2) ** 2, 2)
    owners = sparse.csr_array((np.ones(len(i)), (j, np.arange(len(i)))), (count, len(i)))

    def polled(poses: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Halfway from each pose to the mean of what its partners say."""
        votes = owners @ (weights[:, None] * (poses[i] @ turns).reshape(-1, 9))
        return np.asarray(poses + (votes / (owners @ weights)[:, None]).reshape(-1, 3, 3)) / 2

    # Without rounding to rotations, a whole branch behind one wrong pair can turn over.
    poses = _chained(count, ends, turns, trust)
    for _ in range(_DIFFUSIONS):
        rows = np.linalg.qr(polled(poses, trust).swapaxes(1, 2).reshape(-1, 3))[0]
        poses = rows.reshape(-1, 3, 3).swapaxes(1, 2)
    for _ in range(_VOTES):
        poses = best_rotations(poses, 0)
        misfits = degrees(poses[i] @ turns, poses[j]) / (MOST_DEGREES / 2)
        poses = polled(poses, trust / (1 + misfits**2) ** 2)
    return best_rotations(poses, 0)
