"""Matching two distance matrices by concave Frank-Wolfe (Maron and Lipman).

This runs on the host, because SciPy's assignment solver is far faster at hundreds of points.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from jaxja.rounding.frank_wolfe import descend

_MAX_STEPS = 31
_ROUGH_STEPS = 5
_SCALINGS = 30
_TRIPLES = 400
_THIRDS = 16
_STARTS = 8
_NEIGHBOURHOOD = 0.1


def distortion_of(dx: np.ndarray, dy: np.ndarray, p: np.ndarray) -> float:
    return float(np.square(dx - dy[np.ix_(p, p)]).sum())


def _best_vertex(similarity: np.ndarray) -> np.ndarray:
    """Offsets of rows and columns do not change an assignment, and removing them speeds it up."""
    cost = similarity.mean(0) + similarity.mean(1, keepdims=True) - similarity
    return np.asarray(linear_sum_assignment(cost - cost.min(0) / 2)[1])


def from_pose(fixed: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """The match of two aligned sets of points that moves them least."""
    cost = cdist(fixed, moved, "sqeuclidean")
    blur = max(10 * cost.mean() / len(cost), 1e-300)
    cost -= cost.min(1, keepdims=True)
    cost -= cost.min(0)
    # Sinkhorn's scaling comes close to the assignment's duals, which halves the solver's work.
    kernel = np.exp(np.maximum(cost / -blur, -30), dtype=np.float32)
    columns = np.ones_like(cost[0], np.float32)
    for _ in range(_SCALINGS):
        columns = 1 / ((1 / (kernel @ columns)) @ kernel)
    return np.asarray(linear_sum_assignment(cost - blur * np.log(columns, dtype=float))[1])


def extend(
    dx: np.ndarray, dy: np.ndarray, rows: np.ndarray, columns: np.ndarray, steps: int = _MAX_STEPS
) -> np.ndarray:
    """Match all points, starting from ``rows`` matched with ``columns``, until no step helps."""
    return descend(
        _best_vertex,
        lambda p: dx @ dy[p],
        lambda p: distortion_of(dx, dy, p),
        dx[:, rows] @ dy[columns],
        (np.arange(len(dx)), np.inf),
        steps,
    )[0]


def nearness(distances: np.ndarray) -> np.ndarray:
    """A Gaussian of distances on a surface of unit area, which sees neighbourhoods alone."""
    return np.asarray(np.exp(-np.square(distances / _NEIGHBOURHOOD) / 2))


def smooth(dx: np.ndarray, dy: np.ndarray, p: np.ndarray) -> np.ndarray:
    """Go on from a match with `nearness`, since bending changes long distances the most."""
    near_x, near_y = (nearness(d[: len(p), : len(p)]) for d in (dx, dy))
    return extend(near_x, near_y, np.arange(len(p)), p, _ROUGH_STEPS)


def extend_along(
    dx: np.ndarray, dy: np.ndarray, rows: np.ndarray, columns: np.ndarray, count: int
) -> np.ndarray:
    """`extend` for geodesic distances, to the first ``count`` points."""
    p = _best_vertex(dx[:count, rows] @ dy[columns, :count])
    dx, dy = dx[:count, :count], dy[:count, :count]
    return smooth(dx, dy, extend(dx, dy, np.arange(len(p)), p, _ROUGH_STEPS))


def guesses(dx: np.ndarray, dy: np.ndarray, moving: bool = False) -> list[np.ndarray]:
    """Local optima, best first, from likely places for the first two points and a third.

    With ``moving``, a shape is matched with itself, and those three must not stay where they are.
    """
    found, (dx, dy) = [], (d.astype(np.float32) for d in (dx, dy))
    for third in range(2, min(2 + _THIRDS // (1 + moving), len(dx))):
        anchors = np.array([0, 1, third])
        misfit = (
            np.square(dy - dx[0, 1])[:, :, None]
            + np.square(dy - dx[0, third])[:, None, :]
            + np.square(dy - dx[1, third])
        )
        if moving:
            misfit[dy[0][:, None, None] + dy[1][:, None] + dy[third] < dy.mean() / 2] = np.inf
        count = min(_TRIPLES, misfit.size - 1)
        triples = np.column_stack(
            np.unravel_index(np.argpartition(misfit, count, axis=None)[:count], misfit.shape)
        )
        # A triple is plausible if each point has a partner at the same three distances.
        own, other = dx[:, anchors], dy[triples]
        unexplained = (
            np.square(own).sum(1)[:, None] + np.square(other).sum(1)[:, None, :] - 2 * own @ other
        )
        scores = unexplained.min(1).sum(1) + unexplained.min(2).sum(1)
        found += [
            extend(dx, dy, anchors, triple) for triple in triples[np.argsort(scores)[:_STARTS]]
        ]
    return sorted(found, key=lambda p: distortion_of(dx, dy, p))
