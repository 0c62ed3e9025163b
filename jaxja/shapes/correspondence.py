"""Matching two distance matrices by concave Frank-Wolfe (Maron and Lipman).

This runs on the host, because SciPy's assignment solver is far faster at hundreds of points.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.optimize import linear_sum_assignment

_MAX_STEPS = 30
_TRIPLES = 400
_STARTS = 24


def distortion_of(dx: np.ndarray, dy: np.ndarray, p: np.ndarray) -> float:
    return float(np.square(dx - dy[np.ix_(p, p)]).sum())


def _best_vertex(similarity: np.ndarray) -> np.ndarray:
    """Offsets of rows and columns do not change an assignment, and removing them speeds it up."""
    cost = similarity.mean(0) + similarity.mean(1, keepdims=True) - similarity
    return np.asarray(linear_sum_assignment(cost - cost.min(0) / 2)[1])


def extend(dx: np.ndarray, dy: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Match all points, starting from ``rows`` matched with ``columns``, until no step helps."""
    p = _best_vertex(dx[:, rows] @ dy[columns])
    cost = distortion_of(dx, dy, p)
    for _ in range(_MAX_STEPS):
        candidate = _best_vertex(dx @ dy[p])
        if (lower := distortion_of(dx, dy, candidate)) >= cost:
            break
        p, cost = candidate, lower
    return p


def guesses(
    dx: np.ndarray, dy: np.ndarray, keep: Callable[[np.ndarray], bool] | None = None
) -> list[np.ndarray]:
    """Local optima that ``keep`` accepts, best first, from likely places for three points."""
    misfit = (
        np.square(dy - dx[0, 1])[:, :, None]
        + np.square(dy - dx[0, 2])[:, None, :]
        + np.square(dy - dx[1, 2])
    )
    count = min(_TRIPLES, misfit.size - 1)
    triples = np.column_stack(
        np.unravel_index(np.argpartition(misfit, count, axis=None)[:count], misfit.shape)
    )
    # A triple is plausible if each point has a partner at the same three distances.
    own, other = dx[:, :3], dy[triples]
    unexplained = (
        np.square(own).sum(1)[:, None] + np.square(other).sum(1)[:, None, :] - 2 * own @ other
    )
    scores = unexplained.min(1).sum(1) + unexplained.min(2).sum(1)
    found = (extend(dx, dy, np.arange(3), triple) for triple in triples[np.argsort(scores)])
    return sorted(
        itertools.islice(filter(keep or (lambda _: True), found), _STARTS),
        key=lambda p: distortion_of(dx, dy, p),
    )
