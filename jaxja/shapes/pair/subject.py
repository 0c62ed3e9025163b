"""A shape with all that matching derives from it, each part computed once and only when needed."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.spatial import KDTree

from jaxja.shapes.surface.cells import Cells, cells_of
from jaxja.shapes.surface.grid import Grid, grid_of, principal_axes
from jaxja.shapes.surface.intrinsic import GeodesicCells, bulges, geodesic_cells
from jaxja.shapes.surface.orientation import outward_normals
from jaxja.shapes.surface.shape import Shape

T = TypeVar("T")

_LENGTHS = ("points", "geodesics", "discs", "radii", "probes")


class Subject:
    """``size`` is the root of the area of ``shape``, which is 1 until it is `resized`."""

    def __init__(self, shape: Shape, original: "Subject | None" = None, size: float = 1.0) -> None:
        self.shape, self._original, self.size = shape, original, size
        self._derived: dict[Any, Any] = {}

    def derived(self, function: Callable[..., T], *arguments: Any) -> T:
        """``function(subject, *arguments)`` at unit area, computed once.

        In Python 3.11, `cached_property` would let only one thread at a time compute such things.
        """
        owner, key = self._original or self, (function, *arguments)
        if key not in owner._derived:
            owner._derived[key] = function(owner, *arguments)
        return owner._derived[key]

    def resized(self, size: float) -> "Subject":
        changes: dict[str, Any] = {name: size * getattr(self.shape, name) for name in _LENGTHS}
        return Subject(self.shape._replace(**changes), self, size)

    def cells(self, count: int, stretch: bool) -> Cells:
        cells = self.derived(_cells, count, stretch)
        return cells._replace(
            centres=self.size * cells.centres, stretched=self.size * cells.stretched
        )

    def geodesic_cells(self, count: int) -> GeodesicCells:
        cells = self.derived(_geodesic_cells, count)
        return cells._replace(apart=self.size * cells.apart)

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.shape.discs)

    @cached_property
    def axes(self) -> np.ndarray:
        return principal_axes(self.shape)

    def nearest_probes(self, places: np.ndarray) -> np.ndarray:
        """Roughly, and among the first few hundred."""
        return self.derived(_grid).nearest(places / self.size)

    @cached_property
    def normals(self) -> np.ndarray:
        return outward_normals(self.shape)

    @cached_property
    def bulges(self) -> np.ndarray:
        return bulges(self.shape, self.normals)

    def __getstate__(self) -> dict[str, Any]:
        """A worker builds the tree faster than it could be sent."""
        return {name: value for name, value in vars(self).items() if name != "tree"}


def _cells(subject: Subject, count: int, stretch: bool) -> Cells:
    return cells_of(subject.shape, count, stretch)


def _geodesic_cells(subject: Subject, count: int) -> GeodesicCells:
    return geodesic_cells(subject.shape, subject.normals, subject.bulges, count)


def _grid(subject: Subject) -> Grid:
    return grid_of(subject.shape)
