"""A subproblem's warm start, on the host.

Its subspace lies within its parent's, so the parent's reduced costs give it the parent's bound at
once. Y is the second moment of a distribution of matchings, and the row of a pair that has just
been fixed says where x moves to.
"""

import numpy as np

from jaxja.relaxation.dnn.admm import WARM_PENALTY, Point

_BALANCING_STEPS = 20


@np.errstate(all="ignore")
def restricted(
    point: Point, rows: np.ndarray, columns: np.ndarray, allowed: np.ndarray, capacity: int
) -> Point:
    """The point for the ``allowed`` pairs among some rows and columns."""
    i, j = np.nonzero(allowed)
    old = np.asarray(point.pairs)
    # The last place is one of zeros, for the pairs that the parent lacks.
    lookup = np.full((max(old.max(), rows.max(), columns.max()) + 2,) * 2, -1)
    lookup[old[0], old[1]] = np.arange(old.shape[1])
    places, unused = lookup[rows[i], columns[j]], capacity - len(i)
    y, reduced = (
        np.nan_to_num(np.pad(np.asarray(m), (0, 1))[places][:, places], posinf=0, neginf=0)
        for m in (point.y, point.reduced)
    )
    x, free = y.diagonal(), allowed.sum(1)[i] > 1
    moved = np.zeros(allowed.shape, y.dtype)
    fresh = ~free & (x < 0.99)
    given = (y[fresh] / np.maximum(x[fresh], 1e-3)[:, None]).mean(0) if fresh.any() else 0
    moved[i, j] = given + 0.2 * x + 1e-4
    for _ in range(_BALANCING_STEPS):
        moved /= np.maximum(moved.sum(0), 1e-30)
        moved /= np.maximum(moved.sum(1, keepdims=True), 1e-30)
    y = (y - np.outer(x, x)) * np.outer(free, free) + np.outer(moved[i, j], moved[i, j])
    return point._replace(
        pairs=np.pad(np.array([i, j], np.int32), [(0, 0), (0, unused)], constant_values=-1),
        y=np.pad(y, (0, unused)),
        reduced=np.pad(reduced, (0, unused)),
        penalty=np.asarray(WARM_PENALTY / np.sqrt(max(allowed.any(1).sum(), 1)), y.dtype),
    )
