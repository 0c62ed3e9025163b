"""Whether a shape has a hand, and whether a pair's mirrored fit is clearly the better one.

Both are judged on the part that fits best, so that a break decides neither.
"""

import numpy as np

from jaxja.shapes.pair import bending, poses
from jaxja.shapes.pair.alignment import Motion, offsets_to, refine, refined_on_part, trimmed
from jaxja.shapes.pair.energy import STRETCHED, energy_between
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.cells import stretched

SYMMETRIC = 0.008
"""A shape that is nearer than this to its own mirror image has no handedness that can be told."""

CLEAR = 0.13
"""The `evidence` that a mirror needs. It was set on teeth and on slender bones."""

_WEAK = -0.15, 0.3

# The same limit as SYMMETRIC, for the best part of a shape.
_PART, _SYMMETRIC_PART = 0.7, 0.0025
_SHIFTS = np.linspace(-0.12, 0.12, 13)
_SHARED = 0.9
_ENERGY_WEIGHT = 0.2


def is_symmetric(subject: Subject, settings: Settings) -> bool:
    """Whether a shape is its own mirror image, a break aside."""
    if settings.metric == "geodesic" and bending.is_symmetric(subject):
        return True
    return _is_even(subject, settings) or is_lopsided(subject, settings)


def _is_even(subject: Subject, settings: Settings) -> bool:
    thickening = subject.derived(_thickening) if settings.stretches else 1
    return subject.derived(_mirror)[0] * thickening < SYMMETRIC


def is_lopsided(subject: Subject, settings: Settings) -> bool:
    """Whether a shape is symmetric but for one part, as a skull with a broken side is."""
    if not settings.rigid_cells or _is_even(subject, settings):
        return False
    return subject.derived(_broken_mirror) * subject.derived(_thickening) < _SYMMETRIC_PART


def _thickening(subject: Subject) -> float:
    """A thin bone is never far from its mirror image, so distances grow as it is thickened."""
    return stretched(subject.shape)[1]


def _mirror(subject: Subject) -> tuple[float, list[Motion]]:
    """The RMS distance of a surface from its best mirror image, and the best few mirrors."""
    rough = poses.distinct(subject.shape, poses.rough_poses(subject, subject, (-1,)), 2)
    found = [refine(subject, subject, motion) for motion in rough]
    return min(pose.distance for pose in found), [pose.motion for pose in found]


def _broken_mirror(subject: Subject) -> float:
    """That distance on the best part. A break moves the centre off the plane of symmetry."""
    probes, mirrors = subject.shape.probes[:100], subject.derived(_mirror)[1]
    normals = [np.linalg.eigh(m.rotation + m.rotation.T)[1][:, 0] for m in mirrors]
    planes = [
        Motion(np.eye(3) - 2 * np.outer(normal, normal), shift * normal)
        for normal in (*normals, *subject.axes.T)
        for shift in _SHIFTS
    ]
    offsets = offsets_to(np.vstack([plane(probes) for plane in planes]), subject)
    squares = np.square(offsets).sum(1).reshape(len(planes), -1)
    starts = [planes[at] for at in np.argsort([trimmed(row, _PART) for row in squares])[:2]]
    return min(refined_on_part(subject, subject, start, _PART).distance for start in starts)


def may_mirror(a: Subject, b: Subject, settings: Settings) -> bool:
    return settings.reflections and not any(is_symmetric(one, settings) for one in (a, b))


def allowed(a: Subject, b: Subject, settings: Settings) -> tuple[int, ...]:
    """The hands that a pair may take, with the one that it was given first."""
    return (1, -1) if may_mirror(a, b, settings) else (1,)


def is_weighed(settings: Settings) -> bool:
    """Whether the `evidence` has a say. It needs a pose check, and whole shapes that are rigid."""
    return settings.rigid_cells and settings.check_pose and not settings.partial


def evidence(a: Subject, b: Subject, known: Motion, settings: Settings) -> float:
    """The logarithm of how much better the second shape fits the first if it is mirrored.

    It weighs the surfaces and the energy. ``known`` is the best pose in one of the hands.
    """
    cells = [one.cells(settings.points, True) for one in (a, b)]
    energy, hand = energy_between(cells[0], cells[1], True, STRETCHED), -1 if known.mirrors else 1

    def misfit(motion: Motion) -> float:
        sides = poses.mismatches(a.shape, b.shape, motion)
        surfaces = sum(trimmed(squares, _SHARED) for squares in sides)
        logs = np.log(np.maximum([surfaces, energy.cost(energy.match_in(motion))], 1e-6))
        return float(logs @ [1 - _ENERGY_WEIGHT, _ENERGY_WEIGHT])

    own = known if settings.scale else refine(a, b, Motion(known.rotation, np.zeros(3))).motion
    return hand * (misfit(own) - misfit(poses.best_in_hand(a, b, -hand).motion))


def is_weak(found: float) -> bool:
    """Whether some `evidence` speaks clearly for neither hand."""
    return _WEAK[0] < found < _WEAK[1]
