"""The lowest eigenfunctions of a surface's Laplacian, which bending leaves as they are."""

from typing import NamedTuple

import numpy as np
import potpourri3d
from scipy.sparse import diags_array
from scipy.sparse.linalg import eigsh

from jaxja.shapes.surface.cleaning import face_areas

# An eigenfunction needs several vertices to each of its waves.
_VERTICES_EACH = 8


class Spectrum(NamedTuple):
    """For unit area: eigenvalues, the functions at some places, and the area of each place."""

    values: np.ndarray
    functions: np.ndarray
    areas: np.ndarray


def spectrum_of(vertices: np.ndarray, triangles: np.ndarray, count: int) -> Spectrum:
    """At most ``count`` of them. The triangles may overlap, as those of a cloud do."""
    count, total = min(count, max(2, len(vertices) // _VERTICES_EACH)), len(vertices)
    areas = np.bincount(triangles.ravel(), np.repeat(face_areas(vertices, triangles), 3), total)
    areas = (areas + 1e-6 * areas.mean()) / areas.sum()
    stiffness = potpourri3d.cotan_laplacian(vertices, triangles, 1e-12)
    # A vertex of no triangle would have an eigenvalue of 0 to itself.
    stiffness += diags_array(1.0 * (stiffness.diagonal() == 0))
    start = np.random.default_rng(0).random(total)
    try:
        values, functions = eigsh(
            stiffness, count, diags_array(areas), -0.01, v0=start, maxiter=300, tol=1e-8
        )
    except RuntimeError as error:
        raise ValueError(f"the surface is too irregular for its Laplacian: {error}") from None
    return Spectrum(np.maximum(values, 0), functions.astype(np.float32), areas.astype(np.float32))
