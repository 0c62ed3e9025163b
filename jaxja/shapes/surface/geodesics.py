"""Farthest points along a surface, and the distances among them."""

from collections.abc import Callable

import numpy as np
import potpourri3d
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import KDTree

# Heat falls by a factor of e over each edge length, and past this many its gradient underflows.
_HEAT_REACH = 300
_GROUP = 7
_CUTS = 4


def graph_of(points: np.ndarray, groups: np.ndarray) -> csr_array:
    """Straight links among the points of each group."""
    links = np.sort(
        groups[:, np.array(np.triu_indices(groups.shape[1], 1)).T].reshape(-1, 2), axis=1
    )
    start, end = np.divmod(np.unique(links @ [len(points), 1]), len(points))
    lengths = np.linalg.norm(points[start] - points[end], axis=1)
    graph = coo_array((lengths, (start, end)), shape=(len(points),) * 2)
    return csr_array(graph + graph.T)


def _across_faces(vertices: np.ndarray, faces: np.ndarray) -> csr_array:
    """A graph whose paths cross the faces, through points along the edges."""
    sides = np.sort(np.stack([faces, np.roll(faces, 1, 1)], 2).reshape(-1, 2), axis=1)
    edges, side = np.unique(sides, axis=0, return_inverse=True)
    shares = np.arange(1, _CUTS + 1)[:, None] / (_CUTS + 1)
    cuts = (1 - shares) * vertices[edges[:, :1]] + shares * vertices[edges[:, 1:]]
    on_sides = len(vertices) + _CUTS * side.reshape(-1, 3, 1) + np.arange(_CUTS)
    groups = np.hstack([faces, on_sides.reshape(len(faces), -1)])
    return graph_of(np.vstack([vertices, cuts.reshape(-1, 3)]), groups)


def _solver(vertices: np.ndarray, faces: np.ndarray, first: int) -> Callable[[int], np.ndarray]:
    """The heat method; or, on a shape that the heat would not cross, the slower shortest paths."""
    graph = graph_of(
        vertices,
        faces if len(faces) else KDTree(vertices).query(vertices, min(_GROUP, len(vertices)))[1],
    )
    edge = graph.data.mean() * (1 if len(faces) else 0.6)
    far = np.nan_to_num(dijkstra(graph, True, first), posinf=0).argmax()
    length = np.nan_to_num(dijkstra(graph, True, far), posinf=0).max()
    if length > _HEAT_REACH * edge:
        graph = _across_faces(vertices, faces) if len(faces) else graph
        return lambda source: dijkstra(graph, True, source)[: len(vertices)].copy()
    if len(faces):
        return potpourri3d.MeshHeatMethodDistanceSolver(vertices, faces).compute_distance
    return potpourri3d.PointCloudHeatSolver(vertices).compute_distance


def geodesic_points(
    vertices: np.ndarray, faces: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Farthest points of a centred surface, and the distances among them."""
    first = int(np.linalg.norm(vertices, axis=1).argmax())
    try:
        distances_from = _solver(vertices, faces, first)
        gaps = distances_from(first)
        chosen: list[int] = []
        rows = []
        for _ in range(count):
            chosen.append(int(gaps.argmax()))
            rows.append(distances_from(chosen[-1]))
            gaps = np.minimum(gaps, rows[-1]) if len(rows) > 1 else rows[-1].copy()
            gaps[chosen[-1]] = -np.inf
    except RuntimeError as error:
        raise ValueError(f"geodesic distances failed: {error}") from None
    distances = np.maximum(np.array(rows)[:, chosen], 0)
    if not np.isfinite(distances).all():
        raise ValueError("geodesic distances failed: the surface is too irregular")
    np.fill_diagonal(distances, 0)
    return np.array(chosen), (distances + distances.T) / 2
