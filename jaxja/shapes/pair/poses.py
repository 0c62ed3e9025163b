"""The pose check: rivals to the certified pose, and the finer measure that judges among them."""

import itertools
from collections.abc import Iterable

import numpy as np
from scipy.spatial.transform import Rotation

from jaxja.shapes.pair.alignment import Motion, Pose, best_rotations, refine
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.surface.shape import Shape

APART = 0.04
"""Two poses differ if they move the points by more than this on average, for unit area."""

_ANGLES = [[0, 0, 0], *(axis * turn for axis in np.eye(3)[::2] for turn in (45, 90, 135))]
_SIGNS = np.array(list(itertools.product((1, -1), repeat=3)))
AXIS_TURNS = (
    _SIGNS[:, None, :, None] * Rotation.from_rotvec(_ANGLES, degrees=True).as_matrix()
).reshape(-1, 3, 3)
"""The ways to lay principal axes on each other, and turns about the longest and the shortest."""

_RIVALS = 4
_ICP_POINTS = 64
_ICP_STEPS = 8
_ROUGH_PROBES = 500
# What a unit of difference in tangent plane and in bend counts for, as a length.
_TANGENT_WEIGHT = 0.17
_BEND_WEIGHT = 0.8
# Against the shape energy, a rival has to fit this much better to win. It is only refined if it
# starts out within the second factor of the best.
_MARGIN = 1.1
_PROMISING = 1.1


def rough_poses(a: Subject, b: Subject, hands: tuple[int, ...]) -> list[Motion]:
    """Iterate closest points from many turns of the principal axes, all at once. Best first."""
    rotations = a.axes @ AXIS_TURNS @ b.axes.T
    rotations = rotations[np.isin(np.sign(np.linalg.det(rotations)), hands)]
    signs, shifts = np.linalg.det(rotations), np.zeros((len(rotations), 1, 3))
    moving = b.shape.probes[:_ICP_POINTS]
    middle = moving.mean(0)
    for _ in range(_ICP_STEPS):
        moved = moving @ rotations.swapaxes(1, 2) + shifts
        targets = a.shape.probes.take(a.nearest_probes(moved), 0)
        rotations = best_rotations(targets.swapaxes(1, 2) @ (moving - middle), signs)
        shifts = (np.full(len(moving), 1 / len(moving)) @ targets - rotations @ middle)[:, None]
    misfits = np.square(moved - targets).sum((1, 2))
    return [Motion(rotations[at], shifts[at, 0]) for at in np.argsort(misfits)]


def differ(shape: Shape, first: Motion, second: Motion, by: float = APART) -> bool:
    points = shape.probes[:_ICP_POINTS]
    return bool(np.linalg.norm(first(points) - second(points), axis=1).mean() > by)


def distinct(shape: Shape, motions: Iterable[Motion], most: int, apart: float = 3) -> list[Motion]:
    """The first few motions that are ``apart`` times `APART` from all before them."""
    kept: list[Motion] = []
    for motion in motions:
        if len(kept) < most and all(differ(shape, motion, other, apart * APART) for other in kept):
            kept.append(motion)
    return kept


def best_in_hand(a: Subject, b: Subject, hand: int) -> Pose:
    """The refined pose that fits best among the mirrored ones, for -1, or among the others."""
    rough = distinct(b.shape, rough_poses(a, b, (hand,)), _RIVALS)
    rivals = (refine(a, b, motion) for motion in rough)
    return min(rivals, key=lambda one: _mismatch(a.shape, b.shape, one.motion))


def mismatches(a: Shape, b: Shape, motion: Motion, count: int | None = None) -> list[np.ndarray]:
    """For each shape's probes, the squared distance to the other in place, tangent and bend."""

    def described(shape: Shape, motion: Motion) -> np.ndarray:
        normals, bends = (v[:count] @ motion.rotation.T for v in (shape.probe_normals, shape.bends))
        planes = (normals[:, :, None] * normals[:, None, :]).reshape(-1, 9)
        parts = motion(shape.probes[:count]), _TANGENT_WEIGHT * planes, _BEND_WEIGHT * bends
        return np.hstack(parts, dtype=np.float32)

    first, second = described(a, Motion(np.eye(3), np.zeros(3))), described(b, motion)
    # One product gives all squared distances.
    squares = (
        np.column_stack([-2 * first, np.square(first).sum(1), np.ones_like(first[:, 0])])
        @ np.column_stack([second, np.ones_like(second[:, 0]), np.square(second).sum(1)]).T
    )
    return [squares.min(1), squares.min(0)]


def _mismatch(a: Shape, b: Shape, motion: Motion, count: int | None = None) -> float:
    first, second = mismatches(a, b, motion, count)
    if count is not None:
        return float(first.mean() + second.mean())
    return float(a.weights @ first + b.weights @ second)


def lead(a: Subject, b: Subject, motion: Motion, other: Motion) -> float:
    """The logarithm of how much better the surfaces fit in one pose than in another."""
    first, second = (max(_mismatch(a.shape, b.shape, m), 1e-6) for m in (motion, other))
    return float(np.log(second / first))


def best(a: Subject, b: Subject, holder: Pose | None, reflections: bool, plain: bool) -> Pose:
    """The refined pose that fits best: ``holder`` itself unless it is beaten.

    Args:
        plain: as for distances alone, the holder has no margin, and every rival is refined.
    """

    def score(motion: Motion, count: int | None = None) -> float:
        held = holder and motion is holder.motion and not plain
        return _mismatch(a.shape, b.shape, motion, count) / (_MARGIN if held else 1)

    rough = distinct(b.shape, rough_poses(a, b, (1, -1) if reflections else (1,)), _RIVALS)
    contenders = [] if holder is None else [holder]
    rough = [motion for motion in rough if holder is None or differ(b.shape, motion, holder.motion)]
    if not plain:
        scores = [
            score(motion, _ROUGH_PROBES) for motion in (*rough, *(c.motion for c in contenders))
        ]
        rough = [
            m
            for m, value in zip(rough, scores, strict=False)
            if value <= _PROMISING * min(scores) + 1e-6
        ]
    for rival in (refine(a, b, motion) for motion in rough):
        if all(differ(b.shape, rival.motion, other.motion) for other in contenders):
            contenders.append(rival)
    return (
        min(contenders, key=lambda one: score(one.motion)) if len(contenders) > 1 else contenders[0]
    )
