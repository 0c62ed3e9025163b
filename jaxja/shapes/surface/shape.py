"""A shape made ready for matching: centred, of unit area, and sampled."""

import contextlib
import dataclasses
import logging
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import potpourri3d
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from jaxja.formats.meshes.mesh_files import Mesh, read_mesh
from jaxja.formats.text.files import naming
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.cleaning import Surface, checked, clean, face_areas
from jaxja.shapes.surface.clouds import evened, off_lines
from jaxja.shapes.surface.geodesics import geodesic_points
from jaxja.shapes.surface.sampling import farthest_points
from jaxja.shapes.surface.spectrum import Spectrum, spectrum_of
from jaxja.shapes.surface.visibility import outer_part

_PROBES = 1500
_MAX_DISCS = 20_000
_LARGEST_FACE = 1 / 3000
_NEIGHBOURS = 8
_EIGENFUNCTIONS = 60
_FEWEST_FOR_FANS = 32
_BEND_RADIUS = 0.025
_NEGLIGIBLE = 30
_TRAIT_RADII = (0.03, 0.06)
_log = logging.getLogger("jaxja")


class Shape(NamedTuple):
    """All coordinates are ``(file coordinates - centre) / scale``.

    Attributes:
        indices: the file's vertex number of each farthest point.
        points: the farthest points, in the order in which they were picked.
        geodesics: the distances among them along the surface; empty for the Euclidean metric.
        traits: the local shape around each of them; likewise empty.
        discs, normals, radii: small flat discs that cover the surface.
        probes, weights: the discs at which distance to another surface is measured, and the
            share of the area that each stands for.
        probe_normals, bends: at each probe, the normal, and the way to the centre of the
            surface around it over that neighbourhood's radius.
        eigenvalues, eigenfunctions: of the Laplacian, at the points and then at the probes. Only
            the intrinsic energy has them.
    """

    centre: np.ndarray
    scale: np.ndarray
    indices: np.ndarray
    points: np.ndarray
    geodesics: np.ndarray
    traits: np.ndarray
    discs: np.ndarray
    normals: np.ndarray
    radii: np.ndarray
    probes: np.ndarray
    weights: np.ndarray
    probe_normals: np.ndarray
    bends: np.ndarray
    eigenvalues: np.ndarray | None = None
    eigenfunctions: np.ndarray | None = None


def distances(shape: Shape, count: int | None = None) -> np.ndarray:
    """The matrix of distances among the first ``count`` farthest points."""
    if shape.geodesics.size:
        return shape.geodesics[:count, :count]
    return np.asarray(cdist(shape.points[:count], shape.points[:count]))


def load(
    source: Any, settings: Settings, warn: Callable[[str], None] = _log.warning
) -> tuple[Mesh, Shape]:
    """Read and prepare a file, or prepare arrays: ``(vertices, faces)``, points, or a trimesh."""
    is_path = isinstance(source, str | os.PathLike)
    with naming(source) if is_path else contextlib.nullcontext():
        if is_path:
            mesh = read_mesh(source)
        elif hasattr(source, "vertices"):
            mesh = Mesh(source.vertices, np.asarray(getattr(source, "faces", ())))
        else:
            mesh = Mesh(*source) if isinstance(source, tuple) and len(source) == 2 else Mesh(source)
        mesh = checked(mesh)
        if lost := np.isnan(mesh.vertices[:, 0]).sum():
            name = f"{os.fspath(source)}: " if is_path else ""
            warn(f"{name}dropped {lost} vertices that are NaN or infinite, and their faces")
        return mesh, _prepare(surface_of(mesh, settings), settings)


def without_inner(mesh: Mesh, settings: Settings) -> Shape:
    """The shape of what can be seen of a checked mesh from outside."""
    return _prepare(surface_of(mesh, dataclasses.replace(settings, outer=True)), settings)


def surface_of(mesh: Mesh, settings: Settings) -> Surface:
    """The part of a checked mesh that is matched."""
    return clean(outer_part(clean(mesh))) if settings.outer else clean(mesh)


def _prepare(surface: Surface, settings: Settings) -> Shape:
    vertices, faces = surface.vertices, surface.faces
    if len(vertices) < settings.refine:
        raise ValueError(
            f"there are {len(vertices)} usable vertices, fewer than the {settings.refine} points "
            "asked for: lower --refine and --points, or subdivide the mesh"
        )
    spread = np.linalg.svd(vertices - vertices.mean(0), compute_uv=False)
    if not spread[1] > 1e-6 * spread[0]:
        raise ValueError("the points lie on a line, and do not make a surface")
    places, areas = _mesh_areas(vertices, faces) if len(faces) else _cloud_areas(vertices)
    if not areas.sum() > 0:
        raise ValueError("the points do not make a surface")
    centre, scale = np.average(places, 0, areas), np.sqrt(areas.sum())
    vertices, places, origin = (vertices - centre) / scale, (places - centre) / scale, np.zeros(3)

    if settings.metric == "geodesic":
        kept, faces = coarse(surface._replace(vertices=vertices))
        if len(kept) < settings.refine:
            raise ValueError(f"{len(kept)} points cover the surface evenly: lower --refine to that")
        chosen, geodesics = geodesic_points(vertices[kept], faces, settings.refine)
        chosen = kept[chosen]
    else:
        chosen, geodesics = farthest_points(vertices, settings.refine, origin), np.zeros((0, 0))
    picks = farthest_points(places, _MAX_DISCS if len(places) > _MAX_DISCS else _PROBES, origin)
    discs, probes = places[picks] if len(places) > _MAX_DISCS else places, places[picks[:_PROBES]]
    weights = np.bincount(KDTree(probes).query(places)[1], areas / areas.sum(), len(probes))
    reach, near = KDTree(discs).query(discs, min(_NEIGHBOURS, len(discs)))
    spokes = discs[near] - discs[near].mean(1, keepdims=True)
    normals = np.linalg.eigh(spokes.swapaxes(1, 2) @ spokes)[1][:, :, 0]
    tree = KDTree(discs)
    disc_areas = np.bincount(tree.query(places)[1], areas, len(discs))
    blocks = np.array_split(probes, 1 + len(probes) // 200)
    centres = np.vstack(
        [around(block, discs, disc_areas, _BEND_RADIUS) @ discs for block in blocks]
    )
    shape = Shape(
        centre=centre,
        scale=np.asarray(scale),
        indices=surface.original[chosen],
        points=vertices[chosen],
        geodesics=geodesics,
        traits=_traits(vertices[chosen], discs, disc_areas) if geodesics.size else geodesics,
        discs=discs,
        normals=normals,
        radii=reach[:, -1] / 2,
        probes=probes,
        weights=weights,
        probe_normals=normals[tree.query(probes)[1]],
        bends=(centres - probes) / _BEND_RADIUS,
    )
    if settings.energy != "intrinsic":
        return shape
    values, functions, _ = spectrum(vertices[kept], faces, _EIGENFUNCTIONS)
    nearest = KDTree(vertices[kept]).query(np.vstack([shape.points, probes]))[1]
    return shape._replace(eigenvalues=values, eigenfunctions=functions[nearest])


def around(points: np.ndarray, discs: np.ndarray, areas: np.ndarray, radius: float) -> np.ndarray:
    """For each point, Gaussian weights of the discs that sum to one."""
    near = cdist(points, discs, "sqeuclidean")
    # Most discs are too far to count, and their exponentials would be most of the work.
    at = np.flatnonzero(near < 2 * _NEGLIGIBLE * radius**2)
    weights = areas[at % len(discs)] * np.exp(near.take(at) / (-2 * radius**2))
    near.fill(1e-300)
    near.put(at, weights + 1e-300)
    near /= near.sum(1, keepdims=True)
    return np.asarray(near)


def _traits(points: np.ndarray, discs: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """How far the surface around each point is off centre, and how it spreads, at two scales."""
    columns = []
    products = (discs[:, :, None] * discs[:, None, :]).reshape(-1, 9)
    for radius in _TRAIT_RADII:
        near = around(points, discs, areas, radius)
        mean = near @ discs
        spread = np.linalg.eigvalsh(
            (near @ products).reshape(-1, 3, 3) - mean[:, :, None] * mean[:, None, :]
        )
        columns += [
            np.linalg.norm(mean - points, axis=1) / radius,
            np.sqrt(np.abs(spread)) / radius,
        ]
    return np.column_stack(columns)


def _mesh_areas(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices, and more points inside large faces, each with the area that it stands for."""
    areas = face_areas(vertices, faces)
    cuts = np.ceil(np.sqrt(areas / (_LARGEST_FACE * areas.sum()))).astype(int)
    small = cuts <= 1
    places = [vertices]
    weights = [np.bincount(faces[small].ravel(), np.repeat(areas[small] / 3, 3), len(vertices))]
    for cut in np.unique(cuts[~small]):
        # The centres of the cut² similar triangles that a face divides into.
        grid = np.array(
            [
                (i, j, total - i - j)
                for total in (cut - 1, cut - 2)
                for i in range(total + 1)
                for j in range(total + 1 - i)
            ]
        )
        shares = (grid + (cut - grid.sum(1, keepdims=True)) / 3) / cut
        # On an exact lattice, neighbours tie, and rounding would then choose among them by pose.
        shares = shares**1.001 / (shares**1.001).sum(1, keepdims=True)
        places.append((shares @ vertices[faces[cuts == cut]]).reshape(-1, 3))
        weights.append(np.repeat(areas[cuts == cut] / cut**2, cut**2))
    return np.concatenate(places), np.concatenate(weights)


def _thinned(points: np.ndarray) -> np.ndarray:
    if len(points) <= _MAX_DISCS:
        return np.arange(len(points))
    return farthest_points(points, _MAX_DISCS, points.mean(0))


def _even(points: np.ndarray) -> np.ndarray:
    """The points of a cloud that stand for its surface."""
    kept = evened(points, _MAX_DISCS)
    kept = kept[_thinned(points[kept])]
    wide = kept[off_lines(points[kept])]
    if len(wide) < len(kept) / 2:
        raise ValueError("the points lie on lines, and do not make a surface")
    return np.asarray(wide)


def _fans(points: np.ndarray) -> np.ndarray:
    """The triangles around each point of a cloud in its own tangent plane, that point first."""
    reach = KDTree(points).query(points, [min(2 * _NEIGHBOURS, len(points))])[0][:, 0]
    local = (points - points.mean(0)) / np.median(reach)
    fans = potpourri3d.PointCloudLocalTriangulation(local).get_local_triangulation()
    triangles = fans[fans[:, :, 0] >= 0]
    corners = points[triangles]
    sides = np.linalg.norm(corners - np.roll(corners, 1, 1), axis=2)
    return np.asarray(triangles[sides.max(1) < 1.5 * reach[triangles[:, 0]]])


def _cloud_areas(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point stands for a third of the triangles around it."""
    points = points[_even(points)]
    if len(points) <= _FEWEST_FOR_FANS:
        rank = min(2 * _NEIGHBOURS, len(points))
        return points, np.pi * KDTree(points).query(points, [rank])[0][:, 0] ** 2 / rank
    triangles = _fans(points)
    return points, np.bincount(triangles[:, 0], face_areas(points, triangles) / 3, len(points))


def coarse(surface: Surface) -> tuple[np.ndarray, np.ndarray]:
    """The vertices at which one piece is measured along itself, and the faces among those."""
    if surface.pieces > 1:
        raise ValueError(
            f"the surface has {surface.pieces} separate pieces, and geodesic distances need one"
        )
    faces = surface.faces
    kept = _thinned(surface.vertices) if len(faces) else _even(surface.vertices)
    if len(faces) and len(kept) < len(surface.vertices):
        faces = np.sort(KDTree(surface.vertices[kept]).query(surface.vertices)[1][faces], axis=1)
        faces = np.unique(faces[(np.diff(faces, axis=1) > 0).all(1)], axis=0)
        used, faces = np.unique(faces, return_inverse=True)
        kept, faces = kept[used], faces.reshape(-1, 3)
    return kept, faces


def spectrum(vertices: np.ndarray, faces: np.ndarray, count: int) -> Spectrum:
    """That of a `coarse` mesh or cloud."""
    if not len(faces) and len(vertices) <= _FEWEST_FOR_FANS:
        raise ValueError(f"a cloud needs over {_FEWEST_FOR_FANS} points for the geodesic metric")
    return spectrum_of(vertices, faces if len(faces) else _fans(vertices), count)
