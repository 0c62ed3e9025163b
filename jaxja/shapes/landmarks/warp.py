"""Bend one surface smoothly onto another that it already lies on, and find places on a mesh."""

from typing import NamedTuple

import numpy as np
import trimesh
from scipy.linalg import solve
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from jaxja.formats.meshes.mesh_files import Mesh
from jaxja.shapes.pair.alignment import Motion, offsets_to
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.surface.cleaning import clean

# For each level: the width of its Gaussians as a share of the extent, their number, and the steps.
COARSE = ((0.5, 20, 3), (0.2, 70, 3), (0.1, 160, 2))
FINE = ((0.5, 25, 4), (0.2, 100, 4), (0.1, 250, 3), (0.05, 450, 2))
_STIFFNESS = 3e-5
_SLIDING = 0.02
_PLACES_A_CENTRE = 12
# A place is off a fragment past this distance, for a whole of unit area, and this many medians.
_OFF = 0.012, 4
_CANDIDATES = 48


class Warped(NamedTuple):
    """Points on the target, and those of them for which it has no surface."""

    points: np.ndarray
    missing: np.ndarray


def _pull(
    kernels: np.ndarray, offsets: np.ndarray, normals: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The coefficients that best cancel offsets along the normals, and a little across them."""
    rooted = (kernels * np.sqrt(weights / weights.sum())[:, None]).astype(np.float32)
    slopes = (normals.astype(np.float32)[:, :, None] * rooted[:, None, :]).reshape(len(rooted), -1)
    gram = np.asarray(rooted.T @ rooted, float)
    ridge = _STIFFNESS * np.trace(gram) * np.eye(len(gram))
    curvature = slopes.T @ slopes + np.kron(np.eye(3), _SLIDING * gram + ridge)
    pulls = normals * (offsets * normals).sum(1, keepdims=True) + _SLIDING * offsets
    wanted = (kernels.T @ (pulls * (weights / weights.sum())[:, None])).T.ravel()
    return np.asarray(-solve(curvature, wanted, assume_a="sym").reshape(3, -1).T)


def warp(
    source: Subject,
    target: Subject,
    motion: Motion,
    points: np.ndarray,
    fragment: str | None = None,
    levels: tuple[tuple[float, int, int], ...] = FINE,
) -> Warped:
    """Carry points of the source onto the target, where ``motion`` lays the one on the other.

    Each step pairs nearest places, and moves by a sum of Gaussians that are narrower at each level.

    Args:
        fragment: ``"source"`` or ``"target"`` if one is, whose missing part must not pull.
    """
    shape, most = source.shape, _PLACES_A_CENTRE * levels[-1][1]
    own, other = (slice(None, None, 1 + len(one.shape.discs) // most) for one in (source, target))
    places, normals = motion(shape.discs), shape.normals @ motion.rotation.T
    centres, moved, goal = motion(shape.probes), motion(points), target.shape
    extent = 2 * np.linalg.norm(centres - centres.mean(0), axis=1).max()
    for share, count, steps in levels:
        every = np.vstack([places, moved])
        kernels = np.exp(
            -cdist(every, centres[:count], "sqeuclidean") / (2 * (share * extent) ** 2)
        )
        for _ in range(steps):
            mine, theirs = np.arange(len(places))[own], np.arange(len(goal.discs))[other]
            pairs = [(mine, target.tree.query(places[mine])[1])] * (fragment != "target")
            if fragment != "source":
                pairs.append((KDTree(places).query(goal.discs[theirs])[1], theirs))
            i, j = map(np.concatenate, zip(*pairs, strict=True))
            offsets = places[i] - goal.discs[j]
            gaps, agreement = np.linalg.norm(offsets, axis=1), (normals[i] * goal.normals[j]).sum(1)
            weights = (0.02 + agreement**4) / (1 + np.square(gaps / (3 * np.median(gaps) + 1e-12)))
            shift = kernels @ _pull(kernels[i], offsets, goal.normals[j], weights)
            places, moved = places + shift[: len(places)], moved + shift[len(places) :]
    missing = np.zeros(len(points), bool)
    if fragment == "target":
        # A landmark need not lie on its own surface either, as in the middle of a hole.
        before = motion.scale * np.linalg.norm(offsets_to(points, source), axis=1)
        reach = max(
            _OFF[0] * motion.scale, _OFF[1] * np.median(abs((offsets * goal.normals[j]).sum(1)))
        )
        missing = np.linalg.norm(offsets_to(moved, target), axis=1) > before + reach
    return Warped(moved, missing)


def on_surface(mesh: Mesh, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The nearest place on a checked mesh, and the number of the nearest vertex. NaN stays NaN."""
    surface, known = clean(mesh), ~np.isnan(points[:, 0])
    found, numbers = points.copy(), np.full(len(points), -1)
    if not known.any():
        return found, numbers
    tree, wanted = KDTree(surface.vertices), points[known]
    if len(surface.faces):
        corners = surface.vertices[surface.faces]
        ranks = np.arange(1, min(_CANDIDATES, len(corners)) + 1)
        near = KDTree(corners.mean(1)).query(wanted, ranks)[1]
        # trimesh's tolerances are absolute, so each search is moved to the origin and to size 1.
        size = np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1).mean()
        local = ((corners[near] - wanted[:, None, None]) / size).reshape(-1, 3, 3)
        ways = trimesh.triangles.closest_point(local, np.zeros((len(local), 3))).reshape(
            *near.shape, 3
        )
        best = np.nan_to_num(np.square(ways).sum(2), nan=np.inf).argmin(1)
        found[known] = wanted + size * ways[np.arange(len(ways)), best]
    else:
        around = surface.vertices[tree.query(wanted, np.arange(1, min(9, tree.n + 1)))[1]]
        normals = np.linalg.svd(around - around.mean(1, keepdims=True))[2][:, 2]
        found[known] = wanted - normals * ((wanted - around[:, 0]) * normals).sum(1, keepdims=True)
    numbers[known] = surface.original[tree.query(found[known])[1]]
    return found, numbers
