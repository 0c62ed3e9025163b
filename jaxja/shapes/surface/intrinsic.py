"""A surface that bends, as cells along it. A point's *remoteness* is its mean geodesic distance."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from jaxja.shapes.surface.cells import divided
from jaxja.shapes.surface.shape import Shape, around

_BULGE_RADII = (0.015, 0.03, 0.06)
_WIDE_RADII = (0.05, 0.1)
_SPOKES = 6


class GeodesicCells(NamedTuple):
    """Cells of equal area among the farthest points.

    Attributes:
        members: each cell's weights of the points.
        apart: for two cells, their mean geodesic distance.
        turns: how far the one lies to the left of the way in which remoteness grows at the other,
            and the reverse. A mirror negates this.
        traits: remoteness, and how the surface curves.
    """

    members: np.ndarray
    apart: np.ndarray
    turns: np.ndarray
    traits: np.ndarray


def bulges(shape: Shape, normals: np.ndarray) -> np.ndarray:
    """How far each farthest point stands out from the surface around it, at three scales."""
    points, discs, areas = shape.points, shape.discs, shape.radii**2
    ways = ((points - around(points, discs, areas, r) @ discs) / r for r in _BULGE_RADII)
    return np.column_stack([(way * normals).sum(1) for way in ways])


def _turns(shape: Shape, normals: np.ndarray, remoteness: np.ndarray) -> np.ndarray:
    """At each point, the cross product of the gradients of remoteness and of each distance."""
    geodesics = shape.geodesics
    ends = np.argsort(geodesics, 1, kind="stable")[:, 1 : 1 + _SPOKES]
    spokes = shape.points[ends] - shape.points[:, None]
    lengths = np.linalg.norm(spokes, axis=2) * np.take_along_axis(geodesics, ends, 1)
    spokes /= (lengths[:, :, None] + 1e-12) * _SPOKES / 2
    left = np.cross(
        normals, np.einsum("is,isx->ix", remoteness[ends] - remoteness[:, None], spokes)
    )
    weights = np.einsum("isx,ix->is", spokes, left)
    return sum(
        w[:, None] * (geodesics[end] - geodesics) for w, end in zip(weights.T, ends.T, strict=True)
    )  # type: ignore[return-value]


def _curving(
    shape: Shape, normals: np.ndarray, remoteness: np.ndarray, areas: np.ndarray
) -> list[np.ndarray]:
    """How the surface falls away and turns around each point: all round, and along a limb."""
    heights = normals @ shape.points.T - (normals * shape.points).sum(1)[:, None]
    rises, facing = remoteness[None] - remoteness[:, None], normals @ normals.T
    along, found = np.square(rises / (shape.geodesics + 1e-9)).clip(max=1), []
    for radius in _WIDE_RADII:
        near = areas * np.exp(-np.square(shape.geodesics / radius) / 2)
        values = heights / radius, along * heights / radius, facing, along * facing, rises / radius
        found += [(near * value).sum(1) / near.sum(1) for value in values]
    return found


def geodesic_cells(
    shape: Shape, normals: np.ndarray, bulging: np.ndarray, count: int
) -> GeodesicCells:
    """``normals`` point outward at the farthest points, and ``bulging`` has their `bulges`."""
    squares, total = np.square(shape.geodesics), len(shape.points)
    # Half of the area is spread evenly, since there are few probes to a point.
    areas = np.bincount(KDTree(shape.points).query(shape.probes)[1], shape.weights, total)
    areas = (areas + 1 / total) / 2

    def from_centres(members: np.ndarray) -> np.ndarray:
        means = members @ squares
        return np.asarray(means - (means * members).sum(1)[:, None] / 2)

    members, remoteness = divided(squares[:count], from_centres, areas), shape.geodesics @ areas
    curving = _curving(shape, normals, remoteness, areas)
    traits = np.column_stack([remoteness, bulging, shape.traits, *curving])
    pairs = (members @ m @ members.T for m in (shape.geodesics, _turns(shape, normals, remoteness)))
    apart, turns = ((matrix + matrix.T) / 2 for matrix in pairs)
    return GeodesicCells(members, apart, turns, members @ traits)
