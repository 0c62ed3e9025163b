"""From a match of a few hundred points to a map of every vertex."""

from typing import Any

import numpy as np
from scipy.spatial import KDTree

from jaxja.formats.meshes.mesh_files import Mesh
from jaxja.runtime.workers import on_cores
from jaxja.shapes.landmarks.warp import warp
from jaxja.shapes.pair import spectral
from jaxja.shapes.pair.fit import Fit
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.cleaning import Surface
from jaxja.shapes.surface.sampling import farthest_points
from jaxja.shapes.surface.shape import Shape, coarse, spectrum, surface_of
from jaxja.shapes.surface.spectrum import Spectrum

_EIGENFUNCTIONS = 120
_SIZES = [*range(22, 40, 2), *range(40, _EIGENFUNCTIONS + 1, 5)]
_SAMPLES = 1800
_BLENDED = 4


def _normalised(mesh: Mesh, shape: Shape, settings: Settings) -> Surface:
    surface = surface_of(mesh, settings)
    return surface._replace(vertices=(surface.vertices - shape.centre) / shape.scale)


def _blended(places: np.ndarray, images: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Where points go, from where the places around them do. A place across a fold has no say."""
    reach, near = KDTree(places).query(points, _BLENDED)
    apart = np.linalg.norm(images[near] - images[near[:, :1]], axis=2)
    weights = (apart <= 4 * reach[:, -1:]) / (reach + 1e-12) ** 2
    return np.asarray((weights[:, :, None] * images[near]).sum(1) / weights.sum(1)[:, None])


def _sampled(whole: Spectrum, places: np.ndarray) -> Spectrum:
    picks = farthest_points(places, min(_SAMPLES, len(places)), np.zeros(3))
    areas = np.bincount(KDTree(places[picks]).query(places)[1], whole.areas, len(picks))
    return Spectrum(whole.values, whole.functions[picks], areas.astype(np.float32))


def _bent(surfaces: list[Surface], matched: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Places on the first surface, and those on the second that they go to."""

    def described(side: int) -> tuple[np.ndarray, Spectrum, np.ndarray, Spectrum]:
        kept, faces = coarse(surfaces[side])
        whole = spectrum(at := surfaces[side].vertices[kept], faces, _EIGENFUNCTIONS)
        return at, whole, whole.functions[KDTree(at).query(matched[side])[1]], _sampled(whole, at)

    sides: dict[int, Any] = dict(on_cores(described, (0, 1)))
    places, spectra, known, (first, second) = zip(sides[0], sides[1], strict=True)
    found = spectral.zoomed(spectral.from_pairs(*known), first, second, _SIZES)
    return places[0], places[1][spectral.partners(found, *(one.functions for one in spectra))]


def vertex_map(
    meshes: tuple[Mesh, Mesh], subjects: tuple[Subject, Subject], fit: Fit, settings: Settings
) -> np.ndarray:
    """For each vertex of the first mesh, one of the second; -1 if it is NaN or has no partner."""
    a, b = (one.shape for one in subjects)
    target = _normalised(meshes[1], b, settings)
    known = np.flatnonzero(~np.isnan(meshes[0].vertices[:, 0]))
    points = (meshes[0].vertices[known] - a.centre) / a.scale
    if settings.metric == "geodesic":
        surfaces = [_normalised(meshes[0], a, settings), target]
        images = _blended(*_bent(surfaces, [a.points, b.points[fit.permutation]]), points)
    else:
        onto, broken = fit.motion.inverse(), fit.reversed().broken
        moved, missing = warp(*subjects, onto, a.discs, broken)
        near = subjects[0].tree.query(points)[1]
        images = onto(points) + (moved - onto(a.discs))[near]
        known, images = known[~missing[near]], images[~missing[near]]
    found = np.full(len(meshes[0].vertices), -1)
    found[known] = target.original[KDTree(target.vertices).query(images)[1]]
    return found
