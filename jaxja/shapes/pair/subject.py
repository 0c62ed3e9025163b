"""A shape with all that matching derives from it, each part computed once and only when needed."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxja.shapes.pair import poses
from jaxja.shapes.surface.cells import Cells, cells_of
from jaxja.shapes.surface.grid import Grid, grid_of, principal_axes
from jaxja.shapes.surface.orientation import outward_normals
from jaxja.shapes.surface.shape import Shape

SYMMETRIC = 0.008
"""A shape that is nearer than this to its own mirror image has no handedness that can be told."""

_LENGTHS = ("points", "geodesics", "discs", "radii", "probes")


class Subject:
    """``size`` is the root of the area of ``shape``, which is 1 until it is `resized`."""

    def __init__(self, shape: Shape, original: "Subject | None" = None, size: float = 1.0) -> None:
        self.shape, self._original, self.size = shape, original, size
        # In Python 3.11, `cached_property` would let only one thread at a time compute these.
        self._cells: dict[int, Cells] = {}
        self._grid: Grid | None = None
        self._asymmetry: float | None = None

    def resized(self, size: float) -> "Subject":
        changes: dict[str, Any] = {name: size * getattr(self.shape, name) for name in _LENGTHS}
        return Subject(self.shape._replace(**changes), self, size)

    def cells(self, count: int) -> Cells:
        if self._original is not None:
            cells = self._original.cells(count)
            return cells._replace(centres=self.size * cells.centres)
        if count not in self._cells:
            self._cells[count] = cells_of(self.shape, count)
        return self._cells[count]

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.shape.discs)

    @cached_property
    def axes(self) -> np.ndarray:
        return principal_axes(self.shape)

    def nearest_probes(self, places: np.ndarray) -> np.ndarray:
        """Roughly, and among the first few hundred."""
        owner = self._original or self
        owner._grid = owner._grid or grid_of(owner.shape)
        return owner._grid.nearest(places / self.size)

    @property
    def asymmetry(self) -> float:
        """The distance from the surface to its own best mirror image, for unit area."""
        owner = self._original or self
        if owner._asymmetry is None:
            owner._asymmetry = poses.mirror_distance(owner)
        return owner._asymmetry

    @property
    def symmetric(self) -> bool:
        return self.asymmetry < SYMMETRIC

    @cached_property
    def normals(self) -> np.ndarray:
        return outward_normals(self.shape)

    def __getstate__(self) -> dict[str, Any]:
        """A worker builds the tree faster than it could be sent."""
        return {name: value for name, value in vars(self).items() if name != "tree"}
