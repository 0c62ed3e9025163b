"""Rivals to the certified match of two shapes that bend, and how to tell a mirrored match there."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxja.shapes.pair import correspondence, spectral
from jaxja.shapes.pair.energy import Energy
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.surface.shape import Shape
from jaxja.shapes.surface.spectrum import Spectrum

_RIVALS = 6
# Rivals are found among so many points, and then judged on so many.
_GUESS_POINTS, _ROUGH_POINTS = 72, 200
_APART = 0.04
_FLAT = 0.003**2
_SIZES = range(24, 61, 4)
# A shape is its own mirror image if a mirrored map changes its local shape by less than this share
# of how that varies. Bodies measure 0.2 to 0.35, and teeth 0.7 or more.
_SYMMETRIC = 0.42
# The misfit of a mirrored match counts so many times, and that of the certified one so many.
_MIRRORED, _CERTIFIED = 1.5, 0.95
# Patches of about a limb's length, around so many points.
_LIMB, _PATCHES = 0.2, 100


def mirrors(a: Subject, b: Subject, p: np.ndarray) -> bool:
    """Whether a match turns most small triangles over. Bending does not change that."""
    # A flat shape is the same turned over as mirrored.
    if any(np.linalg.eigvalsh(np.cov(one.shape.probes.T))[0] < _FLAT for one in (a, b)):
        return False
    count = len(p)
    corners = np.argsort(a.shape.geodesics[:count, :count], axis=1)[:, 1:6]

    def turns(subject: Subject, centre: np.ndarray, around: np.ndarray) -> np.ndarray:
        spokes = subject.shape.points[around] - subject.shape.points[centre, None]
        crossed = np.cross(spokes[:, :, None], spokes[:, None])
        return np.asarray(np.sign((crossed * subject.normals[centre, None, None]).sum(3)))

    return bool((turns(a, np.arange(count), corners) * turns(b, p, p[corners])).sum() < 0)


def extended(
    a: Subject, b: Subject, rows: np.ndarray, columns: np.ndarray, count: int = _ROUGH_POINTS
) -> np.ndarray:
    """A match of the first ``count`` farthest points from one of a few."""
    return correspondence.extend_along(a.shape.geodesics, b.shape.geodesics, rows, columns, count)


def from_cells(a: Subject, b: Subject, few: np.ndarray, energy: str | None) -> np.ndarray:
    """`extended`, from a match of an energy's points."""
    rows = columns = np.arange(len(few))
    if energy == "intrinsic":
        rows, columns = (one.geodesic_cells(len(few)).members.argmax(1) for one in (a, b))
    return extended(a, b, rows, columns[few])


def completed(a: Subject, b: Subject, p: np.ndarray) -> np.ndarray:
    """A match of all the farthest points from one of the first."""
    return extended(a, b, np.arange(len(p)), p, len(a.shape.points))


def cells_under(a: Subject, b: Subject, energy: Energy, p: np.ndarray) -> np.ndarray:
    """A good match of the cells that goes with one of all the farthest points."""
    first, second = (one.geodesic_cells(len(energy.places[0])).members for one in (a, b))
    apart = first @ b.shape.geodesics[p] @ second.T
    rows, limit = np.arange(len(apart)), apart.min(1).mean() + _APART * b.size
    return energy.polished(np.square(apart), lambda few: apart[rows, few].mean() < limit)


def _differ(b: Subject, p: np.ndarray, other: np.ndarray, by: float = _APART) -> bool:
    return bool(b.shape.geodesics[p, other].mean() > by * b.size)


def alike(a: Subject, b: Subject, p: np.ndarray, other: np.ndarray) -> bool:
    """Whether two matches differ in details alone."""
    return not _differ(b, p, other, 2 * _APART) and mirrors(a, b, p) == mirrors(a, b, other)


def _distinct(b: Subject, matches: Iterable[np.ndarray]) -> list[np.ndarray]:
    kept: list[np.ndarray] = []
    for p in matches:
        kept += [p] * all(_differ(b, p, other) for other in kept)
    return kept


def rivals(a: Subject, b: Subject) -> list[np.ndarray]:
    """The best few local optima of the distortion. A body has four: it can be mirrored from left
    to right, from front to back, or both, which is a half turn."""
    dx, dy = (one.shape.geodesics[:_GUESS_POINTS, :_GUESS_POINTS] for one in (a, b))
    guesses = _distinct(b, correspondence.guesses(dx, dy, a is b))[:_RIVALS]
    return [extended(a, b, np.arange(len(guess)), guess) for guess in guesses]


def _local_shape(subject: Subject) -> list[np.ndarray]:
    return [subject.shape.traits, subject.bulges]


def _spectra(shape: Shape) -> tuple[np.ndarray, Spectrum] | None:
    """The eigenfunctions at the farthest points, and those at the probes."""
    if shape.eigenvalues is None or shape.eigenfunctions is None:
        return None
    at_points, at_probes = np.split(shape.eigenfunctions, [len(shape.points)])
    return at_points, Spectrum(shape.eigenvalues, at_probes, shape.weights.astype(np.float32))


def _twist(a: Subject, b: Subject, p: np.ndarray) -> float:
    """How far the normals are off, once each patch is moved rigidly onto its image.

    Limbs move nearly as wholes. A half turn sends a knee to the back of one, and does not.
    """
    weights = np.exp(-np.square(a.shape.geodesics[:_PATCHES] / (_LIMB * a.size)))
    weights /= weights.sum(1, keepdims=True)
    x, y = (z - (weights @ z)[:, None] for z in (a.shape.points, b.shape.points[p]))
    places = (x * weights[:, :, None]).mT @ y
    normals = (a.normals * weights[:, :, None]).mT @ b.normals[p]
    # The normals only settle which side of a flat patch is up.
    left, _, right = np.linalg.svd(places + 0.01 * normals * a.size * b.size * _LIMB**2)
    return float(np.sqrt(np.maximum(1 - (left @ right * normals).sum((1, 2)), 1e-9)).mean())


class _Judged(NamedTuple):
    """A match's misfit, and the mean change of local shape under its dense map."""

    misfit: float
    change: float


def _judged(a: Subject, b: Subject, p: np.ndarray) -> _Judged:
    """The dense map's distortion, with what tells front from back: local shape and `_twist`."""
    first, second = _spectra(a.shape), _spectra(b.shape)
    if first and second:
        start = spectral.from_pairs(first[0][: len(p)], second[0][p])
        dense = spectral.zoomed(start, first[1], second[1], _SIZES)
        distortion = spectral.distortion(dense, first[1], second[1])
        p = spectral.partners(dense, first[0], second[0])
    else:
        p = completed(a, b, p)
        near_x, near_y = (correspondence.nearness(one.shape.geodesics) for one in (a, b))
        distortion = correspondence.distortion_of(near_x, near_y, p)
    local = zip(a.derived(_local_shape), b.derived(_local_shape), strict=True)
    changes = [abs(x - y[p]).mean() + 1e-9 for x, y in local]
    misfit = np.sqrt(distortion * changes[0] * changes[1]) * _twist(a, b, p) ** 2
    return _Judged(misfit, changes[0])


def lead(a: Subject, b: Subject, p: np.ndarray, other: np.ndarray) -> float:
    """The logarithm of how much better a match of all the points fits than a rough one.

    One that differs in details alone is no rival.
    """
    if alike(a, b, p, other := completed(a, b, other)):
        return np.inf
    first, second = (max(_judged(a, b, one).misfit, 1e-30) for one in (p, other))
    return float(np.log(second / first))


def _own_mirror(subject: Subject) -> np.ndarray | None:
    """The best match of a shape with itself that turns its surface over."""
    flips = [p for p in rivals(subject, subject) if mirrors(subject, subject, p)]
    return min(flips, key=lambda p: _judged(subject, subject, p).misfit, default=None)


def _is_symmetric(subject: Subject) -> bool:
    flip, traits = subject.derived(_own_mirror), subject.shape.traits
    limit = _SYMMETRIC * abs(traits - traits.mean(0)).mean()
    return flip is not None and bool(_judged(subject, subject, flip).change < limit)


def is_symmetric(subject: Subject) -> bool:
    """Whether a shape is its own mirror image along its surface, as a body is in any posture."""
    return subject.derived(_is_symmetric)


def best(a: Subject, b: Subject, holder: np.ndarray | None, reflections: bool) -> np.ndarray | None:
    """The match whose dense map fits best, if any has a hand that is allowed."""
    found, flip = ([] if holder is None else [holder]) + rivals(a, b), a.derived(_own_mirror)
    if flip is not None:
        # The search is better at finding some match than one of a given hand.
        dx, dy = a.shape.geodesics, b.shape.geodesics
        found += [correspondence.smooth(dx, dy, p[flip]) for p in found if mirrors(a, b, p)]

    def misfit(p: np.ndarray) -> float:
        factor = _MIRRORED if mirrors(a, b, p) else 1
        return _judged(a, b, p).misfit * factor * (_CERTIFIED if p is holder else 1)

    allowed = (p for p in found if reflections or not mirrors(a, b, p))
    return min(_distinct(b, allowed), key=misfit, default=None)
