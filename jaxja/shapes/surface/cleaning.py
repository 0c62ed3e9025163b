"""From a scan as it is to one surface: no duplicates, no degenerate faces, no stray fragments."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from jaxja.formats.meshes.mesh_files import Mesh
from jaxja.formats.meshes.polygons import check_indices
from jaxja.shapes.surface.clouds import evened

# A piece is stray if it is under the first share of the whole, and all such are under the second.
_STRAY_PIECE = 0.05
_ALL_STRAYS = 0.2
# Up to that second share, so is a piece that lies this far from the largest, for unit area.
_DETACHED = 0.03
_NEIGHBOURS = 10
_LARGEST = 1e60
_EVENED = 20_000


class Surface(NamedTuple):
    """A clean mesh or cloud. ``original`` is each vertex's index in the file."""

    vertices: np.ndarray
    faces: np.ndarray
    original: np.ndarray
    pieces: int


def face_areas(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    a, b, c = vertices[faces].swapaxes(0, 1)
    return np.asarray(np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2)


def checked(mesh: Mesh) -> Mesh:
    """The mesh as float64 vertices and int64 faces that index them.

    Vertices that are not finite become NaN and lose their faces. The others keep their numbers.
    """
    vertices, faces = np.asarray(mesh.vertices, np.float64), np.asarray(mesh.faces)
    if vertices.size == 0:
        raise ValueError("there are no vertices")
    if vertices.ndim != 2 or vertices.shape[1] != 3:
        raise ValueError(f"vertices must have shape (count, 3), not {vertices.shape}")
    if faces.size and (faces.ndim != 2 or faces.shape[1] != 3):
        raise ValueError(f"faces must have shape (count, 3), not {faces.shape}")
    check_indices(faces, len(vertices))
    faces = faces.astype(np.int64).reshape(-1, 3)
    finite = np.asarray(np.isfinite(vertices).all(1))
    if len(faces) and not finite[faces].all(1).any() or not finite.any():
        raise ValueError("every face or point has a coordinate that is NaN or infinite")
    if np.abs(vertices[finite]).max() > _LARGEST:
        raise ValueError(f"a coordinate is past the limit of {_LARGEST:g}")
    faces = faces[finite[faces].all(1)]
    return Mesh(np.where(finite[:, None], vertices, np.nan), faces)


def _first_of_each(rows: np.ndarray) -> np.ndarray:
    """For each row, the index of the first row that equals it."""
    order = np.lexsort(rows.T)
    new = np.append(True, (np.diff(rows[order], axis=0) != 0).any(1))
    first = np.empty_like(order)
    first[order] = order[new][np.cumsum(new) - 1]
    return first


def clean(mesh: Mesh) -> Surface:
    """Clean a `checked` mesh."""
    vertices, faces = mesh
    finite = np.isfinite(vertices).all(1)
    first = _first_of_each(vertices)
    if len(faces):
        faces = first[faces]
        faces = faces[np.unique(_first_of_each(np.sort(faces, axis=1)))]
        areas = face_areas(vertices, faces)
        if not areas.max() > 0:
            raise ValueError("the faces have no area")
        faces, areas = faces[areas > 1e-14 * areas.mean()], areas[areas > 1e-14 * areas.mean()]
        edges = faces[:, [0, 0]].ravel(), faces[:, 1:].ravel()
        weights = np.bincount(faces[:, 0], areas, len(vertices))
    else:
        points = np.unique(first[finite])
        even = points[evened(vertices[points], _EVENED)]
        edges, weights = _close_pairs(vertices, even), np.bincount(points, minlength=len(vertices))
        if len(even) < len(points):
            nearest = even[KDTree(vertices[even]).query(vertices[points])[1]]
            edges = np.append(edges[0], points), np.append(edges[1], nearest)
    graph = coo_array((np.ones(len(edges[0]), bool), edges), shape=(len(vertices),) * 2)
    piece = connected_components(graph, directed=False)[1]
    shares = np.bincount(piece, weights) / weights.sum()
    stray = shares < _STRAY_PIECE
    kept = ~stray if shares[stray].sum() < _ALL_STRAYS else shares > 0
    size = np.sqrt(weights.sum()) if len(faces) else 2 * np.sqrt(np.nanvar(vertices, axis=0).sum())
    kept &= ~_detached(vertices, piece, np.where(kept, shares, 0), _DETACHED * size)
    original = np.flatnonzero(kept[piece])
    faces = np.searchsorted(original, faces[kept[piece[faces[:, 0]]]])
    return Surface(vertices[original], faces, original, int(kept.sum()))


def _detached(
    vertices: np.ndarray, piece: np.ndarray, shares: np.ndarray, reach: float
) -> np.ndarray:
    """Which pieces are small, and mostly out of reach of one that is nearly the whole."""
    found = (shares >= _STRAY_PIECE) & (shares < shares.max())
    if shares.max() < 1 - _ALL_STRAYS or not found.any():
        return np.zeros_like(found)
    main = KDTree(vertices[piece == shares.argmax()])
    for at in np.flatnonzero(found):
        own = vertices[piece == at]
        found[at] = np.median(main.query(own[:: 1 + len(own) // 500])[0]) > reach
    return np.asarray(found)


def _close_pairs(vertices: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Neighbours in a cloud that are close by the spacing around both of them."""
    ranks = np.arange(1, min(_NEIGHBOURS + 1, len(points)) + 1)
    distance, near = KDTree(vertices[points]).query(vertices[points], ranks)
    close = distance <= 3 * distance[near, -1]
    return points[np.nonzero(close)[0]], points[near[close]]
