"""A surface as a few cells of equal area, each described by averages over it.

Averages change little with where the cells happen to fall. None of them needs to know which way a
normal points, so open surfaces, thin bones and point clouds are all alike.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jaxja.shapes.surface.sampling import farthest_points
from jaxja.shapes.surface.shape import Shape

_STEPS = 25
# The square of the width of a cell's soft edge, over the cell's area.
_SOFTNESS = 0.15
_WIDE_RADIUS = 0.1
# A direction of asymmetry counts in full once it is clearly stronger than this.
_CLEAR = 0.15
# Once a shape is stretched, it spreads at most this many times as far along as across.
_SLENDEREST = 1.3


class Cells(NamedTuple):
    """For each cell:

    Attributes:
        centres: its centroid.
        stretched: its centroid on the `stretched` shape, if the cells were made on that.
        planes: (3, 3), the mean of n nᵀ over its normals n there.
        bends: the mean of the shape's ``bends``.
        traits: seven numbers that depend on neither pose nor handedness. See `_traits`.
    """

    centres: np.ndarray
    stretched: np.ndarray
    planes: np.ndarray
    bends: np.ndarray
    traits: np.ndarray


def stretched(shape: Shape) -> tuple[Shape, float]:
    """The probes of a slender shape made stout, at unit area, and the factor on its thickness.

    Cells would lie in a row along a slender bone, and hardly show its twist or its hand. A shape
    that is not slender stays as it is.
    """
    spread, axes = np.linalg.eigh(shape.probes.T @ (shape.weights[:, None] * shape.probes))
    if (factor := _SLENDEREST * np.sqrt(spread[1] / spread[2])) >= 1:
        return shape, 1.0
    along = np.outer(axes[:, 2], axes[:, 2])
    normals = shape.probe_normals @ (np.eye(3) + (1 / factor - 1) * along)
    areas = shape.weights * factor * (lengths := np.linalg.norm(normals, axis=1))
    thickening = float(areas.sum() ** -0.5)
    matrix = (np.eye(3) + (factor - 1) * along) * thickening
    probes, areas = shape.probes @ matrix, areas / areas.sum()
    return shape._replace(
        points=shape.points @ matrix - areas @ probes,
        probes=probes - areas @ probes,
        weights=areas,
        probe_normals=normals / lengths[:, None],
    ), thickening


def divided(
    squares: np.ndarray, from_centres: Callable[[np.ndarray], np.ndarray], areas: np.ndarray
) -> np.ndarray:
    """Each cell's weights of the places: Lloyd's method, with Sinkhorn steps for equal areas.

    ``squares`` has squared distances from the first centres, and ``from_centres`` gives the next.
    """
    count = len(squares)
    boost = np.ones(count)
    for _ in range(_STEPS):
        near = np.exp(np.maximum((squares.min(0) - squares) * count / _SOFTNESS, -60))
        for _ in range(3):
            shares = areas / (boost @ near)
            boost = 1 / (near @ shares) / count
        members = near * shares
        members /= members.sum(1, keepdims=True)
        squares = from_centres(members)
    return np.asarray(members)


def cells_of(shape: Shape, count: int, stretch: bool) -> Cells:
    own, shape = shape.probes, stretched(shape)[0] if stretch else shape
    places, areas = shape.probes, shape.weights + 1e-12
    first = np.arange(count) if places is own else farthest_points(places, count, np.zeros(3))
    centres = places[first] if count <= len(places) else shape.points[:count]
    members = divided(
        cdist(centres, places, "sqeuclidean"),
        lambda members: cdist(members @ places, places, "sqeuclidean"),
        areas,
    )
    planes = members @ (shape.probe_normals[:, :, None] * shape.probe_normals[:, None]).reshape(
        -1, 9
    )
    described = planes.reshape(-1, 3, 3), members @ shape.bends, _traits(shape, members)
    return Cells(members @ own, members @ places, *described)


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
