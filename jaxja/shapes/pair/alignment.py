"""Rigid motions: Procrustes analysis of matched points, and its refinement on the surfaces."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from jaxja.shapes.surface.shape import Shape

_MAX_STEPS = 40
_SETTLED = 1e-3


class Motion(NamedTuple):
    """``x ↦ rotation · x + shift``. The rotation may be a reflection."""

    rotation: np.ndarray
    shift: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(points @ self.rotation.T + self.shift)

    def after(self, other: "Motion") -> "Motion":
        return Motion(self.rotation @ other.rotation, self(other.shift))

    def inverse(self) -> "Motion":
        return Motion(self.rotation.T, -self.shift @ self.rotation)

    @property
    def mirrors(self) -> bool:
        return bool(np.linalg.det(self.rotation) < 0)


class Pose(NamedTuple):
    """A motion, and the RMS distance that it leaves."""

    motion: Motion
    distance: float


def best_rotations(covariances: np.ndarray, hands: np.ndarray | int) -> np.ndarray:
    """Procrustes analysis: the orthogonal matrices nearest to some, with determinants ``hands``.

    A hand of 0 takes either sign.
    """
    u, strength, vt = np.linalg.svd(covariances)
    found = np.sign(np.linalg.det(u @ vt))
    # A flat shape fits as well turned over as mirrored.
    free = np.where(strength[..., 2] < 1e-12 * strength[..., 0], 1, found)
    u[..., 2] *= (found * np.where(hands == 0, free, np.sign(hands)))[..., None]
    return np.asarray(u @ vt)


def procrustes(moving: np.ndarray, fixed: np.ndarray, reflections: bool = True) -> Pose:
    """The motion that best lays matched points on each other."""
    rotation = best_rotations(
        (fixed - fixed.mean(0)).T @ (moving - moving.mean(0)), 1 - reflections
    )
    motion = Motion(rotation, fixed.mean(0) - rotation @ moving.mean(0))
    return Pose(motion, float(np.sqrt(np.square(motion(moving) - fixed).sum(1).mean())))


def _offsets(points: np.ndarray, shape: Shape, tree: KDTree) -> np.ndarray:
    """From the nearest disc of a surface to each point."""
    nearest = tree.query(points)[1]
    offset, normal = points - shape.discs[nearest], shape.normals[nearest]
    along = offset - normal * (offset * normal).sum(1, keepdims=True)
    length = np.maximum(np.linalg.norm(along, axis=1), 1e-300)
    return np.asarray(offset - along * np.minimum(1, shape.radii[nearest] / length)[:, None])


def refine(fixed: Shape, moving: Shape, motion: Motion) -> Pose:
    """Minimise the RMS distance between two surfaces, both ways, by damped Gauss-Newton steps."""
    trees = KDTree(fixed.discs), KDTree(moving.discs)
    weights = np.concatenate([moving.weights, fixed.weights]) / 2
    best, lowest = motion, np.inf
    for _ in range(_MAX_STEPS):
        carried = motion(moving.probes)
        back = -_offsets(motion.inverse()(fixed.probes), moving, trees[1]) @ motion.rotation.T
        places = np.concatenate([carried, fixed.probes + back])
        offsets = np.concatenate([_offsets(carried, fixed, trees[0]), back])
        gaps = np.linalg.norm(offsets, axis=1)
        rms = float(np.sqrt(weights @ gaps**2))
        gain, best, lowest = lowest - rms, motion if rms < lowest else best, min(rms, lowest)
        if gain <= _SETTLED * rms or rms < 1e-12:
            break
        directions = offsets / np.maximum(gaps, 1e-300)[:, None]
        slopes = np.hstack([np.cross(places, directions), directions])
        curvature = slopes.T @ (weights[:, None] * slopes)
        # Damping that is the same about every axis keeps the result independent of pose.
        damping = np.repeat([np.trace(curvature[:3, :3]), np.trace(curvature[3:, 3:])], 3)
        step = -np.linalg.lstsq(curvature + 1e-3 * np.diag(damping), slopes.T @ (weights * gaps))[0]
        motion = Motion(Rotation.from_rotvec(step[:3]).as_matrix(), step[3:]).after(motion)
    return Pose(best, lowest)
