"""What can be seen of a surface from outside, by depth maps from many directions."""

import numpy as np
from scipy.ndimage import minimum_filter
from scipy.spatial import KDTree

from jaxja.formats.meshes import Mesh
from jaxja.shapes.surface.cleaning import Surface, face_areas

_SAMPLES = 120_000
_VIEWS, _FEW_VIEWS = 64, 12
# A pixel is this many times the spacing of the samples, so that no ray slips between them.
_PIXEL = 1.6
_MOST_PIXELS = 1500


def _directions(count: int) -> np.ndarray:
    """Spread evenly over the sphere."""
    heights, angles = (
        1 - (2 * np.arange(count) + 1) / count,
        np.arange(count) * np.pi * (3 - 5**0.5),
    )
    radii = np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def seen(places: np.ndarray, samples: np.ndarray, spacing: float, views: int) -> np.ndarray:
    """Which places some view reaches, past the samples of a surface."""
    centre = samples.mean(0)
    # Views that turn with the surface keep the result independent of its pose.
    axes = np.linalg.eigh(np.cov(samples.T))[1]
    places, samples = (points - centre for points in (places, samples))
    reach = max(np.linalg.norm(points, axis=1).max() for points in (places, samples))
    pixel = max(_PIXEL * spacing, 2 * reach / _MOST_PIXELS)
    width, found = int(2 * reach / pixel) + 2, np.zeros(len(places), bool)
    for direction in _directions(views) @ axes.T:
        across = np.linalg.svd(direction[None])[2][1:].T
        own, blocking = (
            ((points @ across + reach) / pixel).astype(np.int64) @ [width, 1]
            for points in (places, samples)
        )
        depths = np.full(width * width, np.inf)
        np.minimum.at(depths, blocking, samples @ direction)
        front = minimum_filter(depths.reshape(width, width), 3).ravel()
        found |= places @ direction <= front[own] + 2.5 * pixel
    return found


def outer_part(surface: Surface) -> Mesh:
    """Without the faces or points that no view reaches, numbered as in the file."""
    vertices, faces, rng = surface.vertices, surface.faces, np.random.default_rng(0)
    numbered = np.full((surface.original.max() + 1, 3), np.nan)
    numbered[surface.original] = vertices
    if not len(faces):
        spacing = (
            np.median(KDTree(vertices).query(vertices[:: 1 + len(vertices) // 2000], [9])[0]) * 0.6
        )
        numbered[surface.original[~seen(vertices, vertices, spacing, _VIEWS)]] = np.nan
        return Mesh(numbered, faces)
    areas = face_areas(vertices, faces)
    corners = vertices[faces[rng.choice(len(faces), _SAMPLES, p=areas / areas.sum())]]
    samples = (rng.dirichlet(np.ones(3), _SAMPLES)[:, :, None] * corners).sum(1)
    kept = seen(vertices[faces].mean(1), samples, np.sqrt(areas.sum() / _SAMPLES), _VIEWS)
    return Mesh(numbered, surface.original[faces[kept]])


def hidden_share(probes: np.ndarray, weights: np.ndarray, discs: np.ndarray) -> float:
    """Roughly how much of a prepared surface, which has unit area, lies inside it."""
    return float(weights @ ~seen(probes, discs, len(discs) ** -0.5, _FEW_VIEWS))
