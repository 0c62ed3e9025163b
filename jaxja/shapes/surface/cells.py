"""A surface as a few cells of equal area, each described by averages over it.

Averages change little with where the cells happen to fall. None of them needs to know which way a
normal points, so open surfaces, thin bones and point clouds are all alike.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jaxja.shapes.surface.shape import Shape

_STEPS = 25
# The square of the width of a cell's soft edge, over the cell's area.
_SOFTNESS = 0.15
_WIDE_RADIUS = 0.1
# A direction of asymmetry counts in full once it is clearly stronger than this.
_CLEAR = 0.15


class Cells(NamedTuple):
    """For each cell:

    Attributes:
        centres: its centroid.
        planes: (3, 3), the mean of n nᵀ over its normals n.
        bends: the mean of the shape's ``bends``.
        traits: seven numbers that depend on neither pose nor handedness. See `_traits`.
    """

    centres: np.ndarray
    planes: np.ndarray
    bends: np.ndarray
    traits: np.ndarray


def cells_of(shape: Shape, count: int) -> Cells:
    """Lloyd's method from the farthest points, with Sinkhorn steps that even out the areas."""
    places, areas = shape.probes, shape.weights + 1e-12
    centres = places[:count] if count <= len(places) else shape.points[:count]
    boost = np.ones(count)
    for _ in range(_STEPS):
        squares = cdist(centres, places, "sqeuclidean")
        near = np.exp(np.maximum((squares.min(0) - squares) * count / _SOFTNESS, -60))
        for _ in range(3):
            shares = areas / (boost @ near)
            boost = 1 / (near @ shares) / count
        members = near * shares
        members /= members.sum(1, keepdims=True)
        centres = members @ places
    planes = members @ (shape.probe_normals[:, :, None] * shape.probe_normals[:, None]).reshape(
        -1, 9
    )
    return Cells(centres, planes.reshape(-1, 3, 3), members @ shape.bends, _traits(shape, members))


def _traits(shape: Shape, members: np.ndarray) -> np.ndarray:
    """A cell's distance from the centre; how much the surface bends there, at two scales; how much
    of it is near; and its place along three directions in which the whole shape is lopsided."""
    places, areas = shape.probes, shape.weights + 1e-12
    near = areas * np.exp(-cdist(places, places, "sqeuclidean") / (2 * _WIDE_RADIUS**2))
    crowding = near.sum(1)
    wide = np.linalg.norm(places - near @ places / crowding[:, None], axis=1) / _WIDE_RADIUS
    spread, centres = places.T @ (areas[:, None] * places), members @ places

    def along_lopsidedness(values: np.ndarray) -> np.ndarray:
        """The direction is the correlation of some values with place, over the whole surface."""
        values = values - areas @ values
        way = (
            places.T
            @ (areas * values)
            / np.sqrt((areas @ values**2 + 1e-4 * _CLEAR**4) * np.trace(spread))
        )
        return np.asarray(centres @ way / np.hypot(np.linalg.norm(way), _CLEAR))

    outlying = (places @ np.linalg.inv(spread + 0.002 * np.eye(3)) * places).sum(1)
    return np.column_stack(
        [
            np.linalg.norm(centres, axis=1),
            members @ np.linalg.norm(shape.bends, axis=1),
            members @ wide,
            members @ crowding / (2 * np.pi * _WIDE_RADIUS**2),
            *map(along_lopsidedness, (np.square(places).sum(1), outlying, wide)),
        ]
    )
