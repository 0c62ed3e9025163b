"""A table of the nearest probe to each place around a shape, for rough work."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxja.shapes.surface.shape import Shape

_PROBES = 500
_BOXES = 30_000
_MARGIN = 0.08


def principal_axes(shape: Shape) -> np.ndarray:
    return np.asarray(np.linalg.eigh(shape.probes.T @ (shape.weights[:, None] * shape.probes))[1])


class Grid(NamedTuple):
    """Boxes along the principal axes, symmetric about the centre, so they turn with the shape.

    ``axes`` takes a place to units of boxes, and ``table`` has the probe for each box.
    """

    axes: np.ndarray
    table: np.ndarray

    def nearest(self, places: np.ndarray) -> np.ndarray:
        """A place outside counts as in the nearest box."""
        boxes = places.reshape(-1, 3) @ self.axes + np.array(self.table.shape) / 2
        at = np.ravel_multi_index(boxes.T.astype(np.intp), self.table.shape, "clip")
        return np.asarray(self.table.take(at).reshape(places.shape[:-1]))


def grid_of(shape: Shape) -> Grid:
    axes, probes = principal_axes(shape), shape.probes[:_PROBES]
    extents = 2 * (np.abs(probes @ axes).max(0) + _MARGIN * np.ptp(probes @ axes, axis=0).max())
    width = (extents.prod() / _BOXES) ** (1 / 3)
    counts = np.ceil(extents / width).astype(int)
    centres = (np.moveaxis(np.indices(counts), 0, -1) + (1 - counts) / 2) * width
    return Grid(axes / width, KDTree(probes @ axes).query(centres)[1].astype(np.int16))
