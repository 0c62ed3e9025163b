"""Rigid motions: Procrustes analysis of matched points, and its refinement on the surfaces."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

if TYPE_CHECKING:
    from jaxja.shapes.pair.subject import Subject

_MAX_STEPS = 40
_SETTLED = 1e-3


class Motion(NamedTuple):
    """``x ↦ scale · rotation · x + shift``. The rotation may be a reflection."""

    rotation: np.ndarray
    shift: np.ndarray
    scale: float = 1.0

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(points @ (self.scale * self.rotation.T) + self.shift)

    def after(self, other: "Motion") -> "Motion":
        return Motion(self.rotation @ other.rotation, self(other.shift), self.scale * other.scale)

    def inverse(self) -> "Motion":
        return Motion(self.rotation.T, -self.shift @ self.rotation / self.scale, 1 / self.scale)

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


def offsets_to(points: np.ndarray, surface: "Subject") -> np.ndarray:
    """From the nearest disc of a surface to each point."""
    shape, nearest = surface.shape, surface.tree.query(points)[1]
    offset, normal = points - shape.discs[nearest], shape.normals[nearest]
    along = offset - normal * (offset * normal).sum(1, keepdims=True)
    length = np.maximum(np.linalg.norm(along, axis=1), 1e-300)
    return np.asarray(offset - along * np.minimum(1, shape.radii[nearest] / length)[:, None])


def gauss_newton(
    places: np.ndarray, offsets: np.ndarray, weights: np.ndarray, scaling: bool = False
) -> Motion:
    """A damped step that shortens the offsets of some places.

    With ``scaling`` it may resize them too, and the offsets count relative to their size.
    """
    gaps = np.linalg.norm(offsets, axis=1)
    directions = offsets / np.maximum(gaps, 1e-300)[:, None]
    growth = [((places * directions).sum(1) - gaps)[:, None]] * scaling
    slopes = np.hstack([np.cross(places, directions), directions, *growth])
    curvature = slopes.T @ (weights[:, None] * slopes)
    # Damping that is the same about every axis keeps the result independent of pose.
    turning, shifting = np.trace(curvature[:3, :3]), np.trace(curvature[3:6, 3:6])
    damping = np.repeat([turning, shifting, turning], [3, 3, scaling])
    step = -np.linalg.lstsq(curvature + 1e-3 * np.diag(damping), slopes.T @ (weights * gaps))[0]
    scale = float(np.exp(np.clip(step[6:].sum(), -1, 1)))
    return Motion(Rotation.from_rotvec(step[:3]).as_matrix(), step[3:6], scale)


def refine(fixed: "Subject", moving: "Subject", motion: Motion) -> Pose:
    """Minimise the RMS distance between two surfaces, both ways."""
    weights = np.concatenate([moving.shape.weights, fixed.shape.weights]) / 2
    best, lowest, probes = motion, np.inf, fixed.shape.probes
    for _ in range(_MAX_STEPS):
        carried = motion(moving.shape.probes)
        back = -offsets_to(motion.inverse()(probes), moving) @ motion.rotation.T
        offsets = np.concatenate([offsets_to(carried, fixed), back])
        rms = float(np.sqrt(weights @ np.square(offsets).sum(1)))
        gain, best, lowest = lowest - rms, motion if rms < lowest else best, min(rms, lowest)
        if gain <= _SETTLED * rms or rms < 1e-12:
            break
        motion = gauss_newton(np.concatenate([carried, probes + back]), offsets, weights).after(
            motion
        )
    return Pose(best, lowest)
