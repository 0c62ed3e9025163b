"""Lay a fragment on a whole shape. Only the fragment has to be near the other, and it may shrink.

Distances are in the fragment's own units, or shrinking it to a point would be the best fit.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from jaxja.shapes.pair import hands, poses
from jaxja.shapes.pair.alignment import Motion, best_rotations, gauss_newton, offsets_to, refine
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Settings

_SCALES = 0.35, 1.1
_TURNS = 160
# How many points each round of the search moves, how often, and how many poses it keeps.
_ROUNDS = ((24, 3, 400), (48, 8, 80), (120, 12, 30))
_FINALISTS = 6
_MAX_STEPS = 40
# A place is off the whole, as the face of a break is, past this many medians and this distance.
_OFF = 4, 0.02
# A quick look asks for a smaller size, and allows this much more misfit than the search does.
_SMALLER, _ROUGHLY = 0.97, 1.3
# It gives up if two steps leave a shape this far off.
_HOPELESS = 0.9
# A part leaves this share of the other shape this far away.
_BARE, _AWAY = 0.05, 0.02
# The misfit in the second of two hands counts so many times.
_OTHER_HAND = 1.08


class Allowance(NamedTuple):
    """The most misfit that a part may have: as a share of that as a whole, and by itself."""

    share: float
    misfit: float


ALONE = Allowance(0.5, 0.02)
"""For a pair with no company."""

LOPSIDED = Allowance(0.7, 0.02)
"""A symmetric shape shows by itself that a side is missing, so its partner may be broken too."""


class PartPose(NamedTuple):
    """``motion`` lays the second of a pair on the first, and says how large it is beside that."""

    motion: Motion
    second_is_part: bool


class Placement(NamedTuple):
    """``motion`` lays the fragment on the whole, both being of unit area before it.

    Attributes:
        misfit: what placements are compared by. Places off the whole count as if at its limit.
        distance: the RMS distance of the other places from the whole, in the whole's units.
        overlap: the share of the whole's area that they cover.
    """

    motion: Motion
    misfit: float
    distance: float
    overlap: float


def settled(
    fragment: Subject,
    whole: Subject,
    motion: Motion,
    free: bool,
    count: int | None = None,
) -> Placement:
    """Refine a placement on the first ``count`` probes, and its scale too if that is ``free``."""
    return list(_improving(fragment, whole, motion, free, count))[-1]


def _improving(
    fragment: Subject, whole: Subject, motion: Motion, free: bool, count: int | None
) -> Iterator[Placement]:
    """The best placement so far, at the start and after each step."""
    probes = fragment.shape.probes[:count]
    weights = np.full(len(probes), 1 / len(probes)) if count else fragment.shape.weights
    best = Placement(motion, np.inf, np.inf, 0)
    for _ in range(_MAX_STEPS):
        places = motion(probes)
        offsets = offsets_to(places, whole)
        gaps = np.linalg.norm(offsets, axis=1)
        limit = max(_OFF[0] * np.median(gaps), _OFF[1] * motion.scale)
        misfit = np.sqrt(weights @ np.minimum(gaps, limit) ** 2) / motion.scale
        on = weights * (gaps < limit)
        gain = best.misfit - misfit
        if gain > 0:
            distance = np.sqrt(on @ gaps**2 / on.sum())
            best = Placement(motion, misfit, distance, min(1.0, on.sum() * motion.scale**2))
        yield best
        if gain <= 1e-3 * misfit or misfit < 1e-12:
            break
        moved = gauss_newton(places, offsets, on, scaling=free).after(motion)
        within = _SCALES[0] <= moved.scale <= _SCALES[1]
        motion = moved if within or not free else gauss_newton(places, offsets, on).after(motion)


def _starts(
    fragment: Subject, whole: Subject, allowed: tuple[int, ...], scale: float | None
) -> list[np.ndarray]:
    """Rotations all around, each at a few scales, and smaller ones off centre too."""
    axes = whole.axes, fragment.axes
    turns = Rotation.random(_TURNS, np.random.default_rng(0)).as_matrix()
    turns = axes[0] @ np.concatenate([turns, -turns, poses.AXIS_TURNS]) @ axes[1].T
    turns = turns[np.isin(np.sign(np.linalg.det(turns)), allowed)]
    ends = whole.shape.probes[:8]
    sizes = (0.92, 0.75, 0.55) if scale is None else (scale,)
    places = [(s, np.zeros(3)) for s in sizes] + [
        (s, (1 - s) * end) for s in sizes if s < 0.85 for end in ends
    ]
    return [
        np.array(column)
        for column in zip(*((t, *p) for t, p in itertools.product(turns, places)), strict=True)
    ]


def merit(placement: Placement, allowed: tuple[int, ...]) -> float:
    """The lower the better. The first of the hands that are allowed is preferred."""
    hand = -1 if placement.motion.mirrors else 1
    return placement.misfit * _OTHER_HAND ** allowed.index(hand) if hand in allowed else np.inf


def search(
    fragment: Subject, whole: Subject, allowed: tuple[int, ...], scale: float | None
) -> Placement:
    """The best placement, at one scale or at any, by closest points from many starts at once."""
    rotations, scales, shifts = _starts(fragment, whole, allowed, scale)
    tree, signs = KDTree(whole.shape.probes), np.linalg.det(rotations)
    for stage, (count, steps, kept) in enumerate(_ROUNDS):
        moving = fragment.shape.probes[:count]
        centred = moving - moving.mean(0)
        for _ in range(steps):
            moved = scales[:, None, None] * moving @ rotations.swapaxes(1, 2) + shifts[:, None]
            gaps, nearest = tree.query(moved)
            targets, misfits = whole.shape.probes[nearest], np.square(gaps).sum(1) / scales**2
            covariances = targets.swapaxes(1, 2) @ centred
            rotations = best_rotations(covariances, signs)
            if scale is None and stage:
                # The scale that is best in the fragment's units.
                spread = np.square(targets - targets.mean(1, keepdims=True)).sum((1, 2))
                scales = np.clip(
                    spread / np.maximum((rotations * covariances).sum((1, 2)), 1e-300), *_SCALES
                )
            shifts = targets.mean(1) - scales[:, None] * (rotations @ moving.mean(0))
        best = np.argsort(misfits)[:kept]
        rotations, scales, shifts, signs = rotations[best], scales[best], shifts[best], signs[best]
    finalists = poses.distinct(
        fragment.shape, map(Motion, rotations, shifts, scales), _FINALISTS, 1
    )
    rough = (settled(fragment, whole, motion, scale is None, 400) for motion in finalists)
    start = min(rough, key=lambda one: merit(one, allowed)).motion
    return settled(fragment, whole, start, scale is None)


def may_be_part(fragment: Subject, whole: Subject, motion: Motion, most: Allowance) -> bool:
    """A quick look, from the motion that lays one whole shape on the other."""
    trials = _improving(fragment, whole, motion._replace(scale=1.0), True, 150)
    before = after = next(trials)
    for step, after in enumerate(itertools.islice(trials, 9)):
        if step == 1 and after.misfit > _HOPELESS * before.misfit:
            break
    limit = _ROUGHLY * min(most.share * before.misfit, most.misfit)
    return after.motion.scale < _SMALLER and after.misfit < limit


def as_part(
    fragment: Subject, whole: Subject, motion: Motion, allowed: tuple[int, ...], most: Allowance
) -> Placement | None:
    """Where a shape lies on another, if it is clearly a part of that.

    ``motion`` lays it on the other as a whole.
    """
    apart = refine(whole, fragment, motion._replace(scale=1.0)).distance
    found = search(fragment, whole, allowed, None)
    # Specimens with more or less inner surface differ in scale too, but leave nothing bare.
    back = offsets_to(found.motion.inverse()(whole.shape.probes), fragment) * found.motion.scale
    bare = whole.shape.weights @ (np.linalg.norm(back, axis=1) > max(_AWAY, 3 * found.distance))
    return found if found.misfit < min(most.share * apart, most.misfit) and bare > _BARE else None


def in_pair(a: Subject, b: Subject, motion: Motion, settings: Settings) -> PartPose | None:
    """If one is clearly a part of the other. ``motion`` lays the second on the first as wholes."""
    for part, whole, start in ((a, b, motion.inverse()), (b, a, motion)):
        most = LOPSIDED if hands.is_lopsided(part, settings) else ALONE
        if most is ALONE and not may_be_part(part, whole, start, most):
            continue
        if found := as_part(part, whole, start, hands.allowed(a, b, settings), most):
            return PartPose(found.motion if part is b else found.motion.inverse(), part is b)
    return None
