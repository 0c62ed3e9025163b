"""What can be seen of a surface from outside: by rays for a mesh, and by depth maps for a cloud."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import minimum_filter
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

from jaxja.formats.meshes.mesh_files import Mesh
from jaxja.shapes.surface.cleaning import Surface, face_areas

_VIEWS, _FEW_VIEWS = 64, 24
_SAMPLES, _FEW_SAMPLES = 10_000, 200
# A pixel is this many times the spacing of the points, so that no ray slips between them.
_PIXEL = 1.6
_MOST_PIXELS = 1500
# A specimen has no inner surface up to the first share of its area, and is hollow from the second.
_SOLID, _HOLLOW = 0.03, 0.08


def _directions(count: int) -> np.ndarray:
    """Spread evenly over the sphere."""
    heights, angles = (
        1 - (2 * np.arange(count) + 1) / count,
        np.arange(count) * np.pi * (3 - 5**0.5),
    )
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def _seen_points(points: np.ndarray, views: int) -> np.ndarray:
    """Which points of a cloud some view reaches, past the others."""
    reaches = KDTree(points).query(points[:: 1 + len(points) // 2000], [min(9, len(points))])[0]
    # Views that turn with the surface keep the result independent of its pose.
    axes, points = np.linalg.eigh(np.cov(points.T))[1], points - points.mean(0)
    reach = np.linalg.norm(points, axis=1).max()
    pixel = max(_PIXEL * 0.6 * np.median(reaches), 2 * reach / _MOST_PIXELS)
    width, found = int(2 * reach / pixel) + 2, np.zeros(len(points), bool)
    for direction in _directions(views) @ axes.T:
        across = np.linalg.svd(direction[None])[2][1:].T
        pixels = ((points @ across + reach) / pixel).astype(np.int64) @ [width, 1]
        depths = np.full(width * width, np.inf)
        np.minimum.at(depths, pixels, points @ direction)
        front = minimum_filter(depths.reshape(width, width), 3).ravel()
        found |= points @ direction <= front[pixels] + 2.5 * pixel
    return found


def _seen_faces(mesh: Mesh, chosen: np.ndarray, views: int) -> np.ndarray:
    """From which of some faces a ray gets out. Rays are exact, so no wall is too thin."""
    from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray  # Slow.
    from vtkmodules.vtkCommonCore import reference, vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData, vtkStaticCellLocator

    used, faces = np.unique(mesh.faces, return_inverse=True)
    vertices, faces = mesh.vertices[used] - mesh.vertices[used].mean(0), faces.reshape(-1, 3)
    vertices /= np.linalg.norm(vertices, axis=1).max()
    points, cells, data, locator = (
        vtkPoints(),
        vtkCellArray(),
        vtkPolyData(),
        vtkStaticCellLocator(),
    )
    points.SetData(numpy_to_vtk(vertices, deep=True))
    cells.SetData(3, numpy_to_vtkIdTypeArray(faces.ravel().astype(np.int64), deep=True))
    data.SetPoints(points)
    data.SetPolys(cells)
    locator.SetDataSet(data)
    locator.BuildLocator()
    hit: Any = reference(0.0), [0.0] * 3, [0.0] * 3, reference(0)
    directions = _directions(views)

    def is_seen(corners: np.ndarray) -> bool:
        normal = np.cross(corners[1] - corners[0], corners[2] - corners[0])
        normal /= max(float(np.linalg.norm(normal)), 1e-300)
        ways, centre = np.vstack([normal, -normal, directions]), corners.mean(0)
        rays = zip((centre + 1e-6 * ways).tolist(), (centre + 2 * ways).tolist(), strict=True)
        return any(not locator.IntersectWithLine(start, end, 0.0, *hit) for start, end in rays)

    return np.array([is_seen(corners) for corners in vertices[faces[chosen]]])


def _by_area(mesh: Mesh, count: int) -> np.ndarray:
    """So many faces, of which a large one may be several."""
    areas = face_areas(*mesh).cumsum()
    return np.searchsorted(areas, (np.arange(count) + 0.5) * areas[-1] / count)


def outer_part(surface: Surface) -> Mesh:
    """Without the faces or points that no view reaches, numbered as in the file."""
    vertices, faces = mesh = Mesh(surface.vertices, surface.faces)
    numbered = np.full((surface.original.max() + 1, 3), np.nan)
    numbered[surface.original] = vertices
    if not len(faces):
        numbered[surface.original[~_seen_points(vertices, _VIEWS)]] = np.nan
        return Mesh(numbered, faces)
    chosen = np.unique(_by_area(mesh, _SAMPLES)) if len(faces) > _SAMPLES else np.arange(len(faces))
    seen = np.zeros(len(faces), bool)
    seen[chosen] = _seen_faces(mesh, chosen, _VIEWS)
    # Every other face goes with the nearest of those along the surface, and so not across a wall.
    ends = np.repeat(np.arange(len(faces)), 3), len(faces) + faces.ravel()
    graph = coo_array((np.ones(faces.size), ends), shape=(len(faces) + len(vertices),) * 2)
    nearest = dijkstra(graph, False, chosen, True, min_only=True)[2][: len(faces)]
    return Mesh(numbered, surface.original[faces[(nearest >= 0) & seen[np.maximum(nearest, 0)]]])


def inner_share(mesh: Mesh) -> float:
    """Roughly how much of a checked mesh's surface cannot be seen from outside."""
    if len(mesh.faces):
        return 1 - float(_seen_faces(mesh, _by_area(mesh, _FEW_SAMPLES), _FEW_VIEWS).mean())
    return 1 - float(_seen_points(mesh.vertices[~np.isnan(mesh.vertices[:, 0])], _FEW_VIEWS).mean())


def hollow(shares: Sequence[float], *others: Sequence[float]) -> list[bool]:
    """Which `inner_share` to leave out, because most of these, or of some ``others``, have none."""
    usual = min(np.quantile(some, 0.5, method="lower") for some in (shares, *others))
    return [bool(usual <= _SOLID and share >= _HOLLOW) for share in shares]
