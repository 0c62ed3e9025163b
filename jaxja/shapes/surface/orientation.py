"""Normals that all point outward, found without the faces, whose winding files do not agree on."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree
from scipy.spatial import KDTree

from jaxja.shapes.surface.shape import Shape

_NEIGHBOURS = 10


def outward_normals(shape: Shape) -> np.ndarray:
    """At each farthest point. Signs spread along the flattest links first, as in Hoppe et al."""
    discs, normals, tree = shape.discs, shape.normals.copy(), KDTree(shape.discs)
    end = tree.query(discs, min(_NEIGHBOURS, len(discs)))[1][:, 1:].ravel()
    start = np.repeat(np.arange(len(discs)), len(end) // len(discs))
    way = discs[end] - discs[start]
    way /= np.maximum(np.linalg.norm(way, axis=1, keepdims=True), 1e-300)
    # A link that leaves the tangent plane joins two sheets that face each other.
    steep = sum(np.abs((normals[at] * way).sum(1)) for at in (start, end))
    doubt = 1.001 - np.abs((normals[start] * normals[end]).sum(1)) + steep
    # SciPy 1.15 takes no wider indices.
    ends = start.astype(np.int32), end.astype(np.int32)
    links = minimum_spanning_tree(coo_array((doubt, ends), shape=(len(discs),) * 2))
    pieces, areas = connected_components(links, directed=False)[1], shape.radii**2
    for root in np.unique(pieces, return_index=True)[1]:
        order, parents = breadth_first_order(links, root, directed=False)
        for child in order[1:]:
            if normals[child] @ normals[parents[child]] < 0:
                normals[child] *= -1
        if areas[order] @ (normals[order] * discs[order]).sum(1) < 0:
            normals[order] *= -1
    return np.asarray(normals[tree.query(shape.points)[1]])
