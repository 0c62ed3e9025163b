"""Rigid motions: Procrustes analysis of matched points, and its refinement on the surfaces."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from jaxja.numerics.tracing import namespace
from jaxja.shapes.pair.subject import Subject

_MAX_STEPS = 40
_SETTLED = 1e-3
_FEW_PROBES = 300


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

    def between(self, fixed: Any, moving: Any) -> Any:
        """As a matrix between two files, whose shapes have a ``centre`` and a ``scale``."""
        xp = namespace(self, fixed.centre, moving.centre)
        linear = self.rotation * (self.scale * fixed.scale / moving.scale)
        shift = fixed.centre + fixed.scale * self.shift - linear @ moving.centre
        top = xp.concatenate([linear, shift[:, None]], 1)
        return xp.pad(top, [(0, 1), (0, 0)]) + np.diag([0, 0, 0, 1]).astype(top.dtype)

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
    xp = namespace(covariances)
    u, strength, vt = xp.linalg.svd(covariances, full_matrices=False)
    found = xp.sign(xp.linalg.det(u @ vt))
    # A flat shape fits as well turned over as mirrored.
    flat = strength[..., 2] < max(1e-12, 8 * np.finfo(u.dtype).eps) * strength[..., 0]
    turn = found * xp.where(hands == 0, xp.where(flat, 1, found), xp.sign(hands)).astype(u.dtype)
    return xp.concatenate([u[..., :2], u[..., 2:] * turn[..., None, None]], -1) @ vt


def best_motion(moving: Any, fixed: Any, shares: Any, reflections: Any) -> Motion:
    """What best lays matched points on each other, with weights that add up to 1."""
    here, there = shares @ moving, shares @ fixed
    covariance = (fixed - there[None]).T @ (shares[:, None] * (moving - here[None]))
    rotation = best_rotations(covariance, 1 - 1 * reflections)
    return Motion(rotation, there - rotation @ here)


def procrustes(moving: np.ndarray, fixed: np.ndarray, reflections: bool = True) -> Pose:
    """`best_motion` with even weights, and the distance that it leaves."""
    motion = best_motion(moving, fixed, np.full(len(fixed), 1 / len(fixed)), reflections)
    return Pose(motion, float(np.sqrt(np.square(motion(moving) - fixed).sum(1).mean())))


def offsets_to(points: np.ndarray, surface: Subject) -> np.ndarray:
    """From the nearest disc of a surface to each point."""
    shape, nearest = surface.shape, surface.tree.query(points)[1]
    offset, normal = points - shape.discs.take(nearest, 0), shape.normals.take(nearest, 0)
    along = offset - normal * _dots(offset, normal)[:, None]
    length = np.maximum(np.sqrt(_dots(along, along)), 1e-300)
    return np.asarray(offset - along * np.minimum(1, shape.radii.take(nearest) / length)[:, None])


def _dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first, second)


def gauss_newton(
    places: np.ndarray, offsets: np.ndarray, weights: np.ndarray, scaling: bool = False
) -> Motion:
    """A damped step that shortens the offsets of some places.

    With ``scaling`` it may resize them too, and the offsets count relative to their size.
    """
    gaps = np.sqrt(_dots(offsets, offsets))
    directions = offsets / np.maximum(gaps, 1e-300)[:, None]
    (x, y, z), (u, v, w) = places.T, directions.T
    growth = [_dots(places, directions) - gaps] * scaling
    slopes = np.array([y * w - z * v, z * u - x * w, x * v - y * u, u, v, w, *growth]).T
    curvature = slopes.T @ (weights[:, None] * slopes)
    # Damping that is the same about every axis keeps the result independent of pose.
    turning, shifting = np.trace(curvature[:3, :3]), np.trace(curvature[3:6, 3:6])
    damping = np.repeat([turning, shifting, turning], [3, 3, scaling])
    step = -np.linalg.lstsq(curvature + 1e-3 * np.diag(damping), slopes.T @ (weights * gaps))[0]
    scale = float(np.exp(np.clip(step[6:].sum(), -1, 1)))
    return Motion(Rotation.from_rotvec(step[:3]).as_matrix(), step[3:6], scale)


def refine(fixed: Subject, moving: Subject, motion: Motion) -> Pose:
    """Minimise the RMS distance between two surfaces, both ways. Few probes do the long steps."""
    return _refined(fixed, moving, _refined(fixed, moving, motion, _FEW_PROBES).motion, None)


def refined_on_part(fixed: Subject, moving: Subject, motion: Motion, share: float) -> Pose:
    """The same for the share of each surface that fits best, and on few probes."""
    return _refined(fixed, moving, motion, _FEW_PROBES, share)


def _best(squares: np.ndarray, share: float) -> np.ndarray:
    return np.asarray(squares <= np.quantile(squares, share, axis=-1, keepdims=True))


def trimmed(squares: np.ndarray, share: float) -> float:
    """The mean of the smallest share of some squares: the fit of the part that two shapes share."""
    return float(squares[_best(squares, share)].mean())


def _refined(
    fixed: Subject, moving: Subject, motion: Motion, count: int | None, share: float = 1.0
) -> Pose:
    probes, own = fixed.shape.probes[:count], moving.shape.probes[:count]
    weights = np.concatenate([moving.shape.weights[:count], fixed.shape.weights[:count]])
    weights = weights / weights.sum() if count is None else np.full_like(weights, 1 / len(weights))
    best, lowest = motion, np.inf
    for _ in range(_MAX_STEPS):
        carried = motion(own)
        back = -offsets_to(motion.inverse()(probes), moving) @ motion.rotation.T
        offsets = np.concatenate([offsets_to(carried, fixed), back])
        if share < 1:
            sides = np.split(_dots(offsets, offsets), [len(own)])
            kept = np.concatenate([_best(squares, share) for squares in sides])
            weights = kept / kept.sum()
        rms = float(np.sqrt(weights @ _dots(offsets, offsets)))
        gain, best, lowest = lowest - rms, motion if rms < lowest else best, min(rms, lowest)
        if gain <= _SETTLED * rms or rms < 1e-12:
            break
        places = np.concatenate([carried, probes + back])
        step = gauss_newton(places, offsets, weights)
        # The step would take about this much off the squared distance.
        if -weights @ _dots(step(places) - places, offsets) < 2 * _SETTLED * rms**2:
            break
        motion = step.after(motion)
    return Pose(best, lowest)
