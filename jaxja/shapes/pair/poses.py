"""Rivals to the certified match, and the finer measures that judge among them.

The best match of 50 points is often the wrong way round when a shape is nearly symmetric,
because where the points happened to fall matters more than the asymmetry does.
"""

import functools
import itertools

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from jaxja.shapes.pair import correspondence
from jaxja.shapes.pair.alignment import Motion, Pose, best_rotations, procrustes, refine
from jaxja.shapes.surface.shape import Shape

# Two poses differ if they move the points by more than this on average, for unit area.
_APART = 0.04
_RIGID_RIVALS = 4
_ICP_POINTS = 64
_ICP_STEPS = 8
_JUDGED_PROBES = 500
# What a unit of difference in tangent plane and in bend counts for, as a length.
_TANGENT_WEIGHT = 0.17
_BEND_WEIGHT = 0.8
_BENT_RIVALS = 6
_GUESS_POINTS = 100


def _principal_axes(shape: Shape) -> np.ndarray:
    return np.asarray(np.linalg.eigh(shape.probes.T @ (shape.weights[:, None] * shape.probes))[1])


def _rough_poses(a: Shape, b: Shape, reflections: bool) -> list[Motion]:
    """Iterate closest points from many turns of the principal axes, all at once. Best first."""
    angles = [[0, 0, 0], *(axis * turn for axis in np.eye(3)[::2] for turn in (45, 90, 135))]
    turns = Rotation.from_rotvec(angles, degrees=True).as_matrix()
    signs = np.array(list(itertools.product((1, -1), repeat=3)))
    rotations = (
        _principal_axes(a)
        @ (signs[:, None, :, None] * turns).reshape(-1, 3, 3)
        @ _principal_axes(b).T
    )
    rotations = rotations[reflections | (np.linalg.det(rotations) > 0)]
    hands, shifts = np.linalg.det(rotations), np.zeros((len(rotations), 1, 3))
    moving, tree = b.probes[:_ICP_POINTS], KDTree(a.probes[:_JUDGED_PROBES])
    for _ in range(_ICP_STEPS):
        gaps, nearest = tree.query(moving @ rotations.swapaxes(1, 2) + shifts)
        targets = a.probes[nearest]
        rotations = best_rotations(targets.swapaxes(1, 2) @ (moving - moving.mean(0)), hands)
        shifts = (targets.mean(1) - rotations @ moving.mean(0))[:, None]
    return [Motion(rotations[at], shifts[at, 0]) for at in np.argsort(np.square(gaps).sum(1))]


def _differ(shape: Shape, first: Motion, second: Motion, by: float = _APART) -> bool:
    points = shape.probes[:_ICP_POINTS]
    return bool(np.linalg.norm(first(points) - second(points), axis=1).mean() > by)


def _mismatch(a: Shape, b: Shape, motion: Motion) -> float:
    """The mean squared distance between two surfaces in position, tangent plane and bend."""

    def described(places: np.ndarray, normals: np.ndarray, bends: np.ndarray) -> np.ndarray:
        planes = (normals[:, :, None] * normals[:, None, :]).reshape(-1, 9)
        return np.hstack([places, _TANGENT_WEIGHT * planes, _BEND_WEIGHT * bends]).astype(
            np.float32
        )

    first = described(a.probes, a.probe_normals, a.bends)
    second = described(
        motion(b.probes), b.probe_normals @ motion.rotation.T, b.bends @ motion.rotation.T
    )
    squares = np.square(first).sum(1)[:, None] + np.square(second).sum(1) - 2 * first @ second.T
    return float(a.weights @ squares.min(1) + b.weights @ squares.min(0))


class RigidRivals:
    """The few distinct poses in which two shapes fit well. Each is refined once, when needed."""

    def __init__(self, a: Shape, b: Shape, reflections: bool) -> None:
        self._a, self._b, self._reflections = a, b, reflections
        self._refined: dict[int, Pose] = {}

    @functools.cached_property
    def _rough(self) -> list[Motion]:
        kept: list[Motion] = []
        for pose in _rough_poses(self._a, self._b, self._reflections):
            if len(kept) < _RIGID_RIVALS and all(
                _differ(self._b, pose, other, 3 * _APART) for other in kept
            ):
                kept.append(pose)
        return kept

    def best(self, holder: Pose | None) -> Pose:
        """The refined pose that fits best: ``holder`` itself unless it is beaten."""
        a, b, contenders = self._a, self._b, [] if holder is None else [holder]
        for index, rough in enumerate(self._rough):
            if holder is None or _differ(b, rough, holder.motion):
                if index not in self._refined:
                    self._refined[index] = refine(a, b, rough)
                rival = self._refined[index]
                if all(_differ(b, rival.motion, other.motion) for other in contenders):
                    contenders.append(rival)
        return min(contenders, key=lambda contender: _mismatch(a, b, contender.motion))


def best_bent(a: Shape, b: Shape, holder: np.ndarray | None, reflections: bool) -> np.ndarray:
    """The match of all points that best keeps neighbourhoods and their local shape.

    Geodesic distances alone can hardly tell the front of a body from its back.
    """
    dx, dy, few = a.geodesics, b.geodesics, min(_GUESS_POINTS, len(a.points))

    def allowed(p: np.ndarray) -> bool:
        return reflections or not procrustes(b.points[p], a.points[: len(p)])[0].mirrors

    def differs(p: np.ndarray, others: list[np.ndarray]) -> bool:
        return all(dy[p, other].mean() > _APART for other in others)

    guesses, tried = correspondence.guesses(dx[:few, :few], dy[:few, :few]), list[np.ndarray]()
    contenders = [] if holder is None else [holder]
    for guess in list(filter(allowed, guesses)) or guesses:
        if len(tried) < _BENT_RIVALS and differs(guess, tried):
            tried.append(guess)
            rival = correspondence.smooth(
                dx, dy, correspondence.extend(dx, dy, np.arange(few), guess)
            )
            if differs(rival, contenders):
                contenders.append(rival)
    near_x, near_y = correspondence.nearness(dx), correspondence.nearness(dy)
    return min(
        contenders,
        key=lambda p: (
            correspondence.distortion_of(near_x, near_y, p) * np.abs(a.traits - b.traits[p]).sum()
        ),
    )
