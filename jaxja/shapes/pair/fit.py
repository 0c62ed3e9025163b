"""Match two shapes: a certified match of a few points picks the pose, which is then refined."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from jaxja.formats.text.files import PathLike
from jaxja.presolve.verdict import Solution
from jaxja.problem.objective import relative_gap
from jaxja.shapes.pair import bending, certified, correspondence, fragments, hands, poses
from jaxja.shapes.pair.alignment import Motion, Pose, procrustes, refine
from jaxja.shapes.pair.energy import Energy, energy_of
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.pair.sureness import Basis, Sureness, sureness_of
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.shape import distances
from jaxja.status import Status


class Fit(NamedTuple):
    """A match of two prepared shapes, in their own numbering and coordinates.

    Farthest point i of the first goes with ``permutation[i]`` of the second, or with none if that
    is -1, and ``motion`` lays the second on the first. The quick method has no ``lower_bound``.

    Attributes:
        returned_cost: that of a match in the final pose. Release 0.2 stored none.
        overlap: the share of the whole that a fragment covers; 1 for two whole shapes.
        fragment: 1 or 2 if the first or the second is a fragment, else 0. With an overlap of 1, it
            only says that a pair looked so to release 0.4.
        basis: what it was made from, which the pairs of a batch do not keep.
    """

    distance: float
    procrustes: float
    cost: float
    lower_bound: float | None
    status: str
    overruled: bool
    permutation: np.ndarray
    motion: Motion
    returned_cost: float | None = None
    overlap: float = 1.0
    fragment: int = 0
    basis: Basis | None = None

    def _gap(self, cost: float | None) -> float | None:
        known = cost is not None and self.lower_bound is not None
        return float(relative_gap(cost, self.lower_bound)) if known else None

    @property
    def gap(self) -> float | None:
        return self._gap(self.cost)

    @property
    def returned_gap(self) -> float | None:
        return self._gap(self.returned_cost)

    @property
    def used_gap(self) -> float | None:
        """That of the pose that is returned, as far as it is known."""
        return self.gap if self.returned_cost is None else self.returned_gap

    @property
    def broken(self) -> str | None:
        """Which is a fragment, if the second is warped onto the first."""
        return (None, "target", "source")[self.fragment * (self.overlap < 1)]

    def reversed(self) -> "Fit":
        """The same match, with the two shapes exchanged."""
        back, matched = np.full(len(self.permutation), -1), np.flatnonzero(self.permutation >= 0)
        back[self.permutation[matched]] = matched
        return self._replace(
            permutation=back, motion=self.motion.inverse(), fragment=-self.fragment % 3
        )


class _Setup(NamedTuple):
    """Two shapes at the sizes at which they meet, with a fragment first.

    Attributes:
        unit: the length, in the results, of 1 in these shapes.
        found: where the search for a fragment's scale laid it.
        known: its scale and its hand were given.
    """

    a: Subject
    b: Subject
    originals: tuple[Subject, Subject]
    reflections: bool
    unit: float = 1.0
    found: fragments.Placement | None = None
    swapped: bool = False
    known: bool = False


def _set_up(
    a: Subject, b: Subject, settings: Settings, start: fragments.PartPose | None = None
) -> _Setup:
    reflections = hands.may_mirror(a, b, settings)
    ratio = float(a.shape.scale / b.shape.scale)
    if not settings.partial:
        if settings.scale:
            return _Setup(a, b, (a, b), reflections)
        unit = float(np.sqrt(a.shape.scale * b.shape.scale))
        return _Setup(a.resized(ratio**0.5), b.resized(ratio**-0.5), (a, b), reflections, unit)
    tried: list[_Setup] = []
    for part, whole, scale in ((a, b, ratio), (b, a, 1 / ratio)):
        if start is not None:
            if start.second_is_part != (part is b):
                continue
            motion = start.motion if part is b else start.motion.inverse()
            motion = motion if settings.scale else motion._replace(scale=scale)
            found = fragments.settled(part, whole, motion, False)
        elif settings.scale or (scale <= 1 and not tried):
            allowed = hands.allowed(a, b, settings)
            found = fragments.search(part, whole, allowed, None if settings.scale else scale)
        else:
            continue
        unit = 1.0 if settings.scale else float(whole.shape.scale)
        small, roles = part.resized(found.motion.scale), (part is not a, start is not None)
        tried.append(_Setup(small, whole, (part, whole), reflections, unit, found, *roles))
    return min(tried, key=lambda setup: setup.found.misfit if setup.found else 0)


def fit_pairs(
    pairs: Sequence[tuple[Subject, Subject]],
    settings: Settings,
    progress: Callable[..., None] | None = None,
    cache: PathLike | None = None,
    starts: Sequence[fragments.PartPose | None] = (),
    lone: bool = False,
) -> list[Fit]:
    """Match each pair, with resolved settings. The result for one does not depend on the others.

    With ``settings.partial``, a start settles which is the fragment, its size and its hand.
    """
    given = zip(pairs, starts or [None] * len(pairs), strict=True)
    setups = [_set_up(a, b, settings, start) for (a, b), start in given]
    energies = [energy_of(setup.a, setup.b, settings, setup.reflections) for setup in setups]
    solutions = certified.solve_all(energies, settings, progress, cache, lone)
    fits = [_finished(*parts, settings) for parts in zip(setups, energies, solutions, strict=True)]
    return fits if lone else [fit._replace(basis=None) for fit in fits]


class _Verdict(NamedTuple):
    """The final pose and match of all points, and whether those are the certified match's."""

    pose: Pose
    permutation: np.ndarray
    kept: bool
    overlap: float = 1.0


def _rigid(setup: _Setup, energy: Energy, few: np.ndarray | None, settings: Settings) -> _Verdict:
    a, b, reflections = setup.a, setup.b, setup.reflections
    plain, holder, p = settings.energy == "distances", None, None

    def extended(start: np.ndarray) -> np.ndarray:
        return correspondence.extend(
            distances(a.shape), distances(b.shape), np.arange(len(start)), start
        )

    if few is not None:
        p = extended(few) if plain else None
        start = (
            energy.motion(few)
            if p is None
            else procrustes(b.shape.points[p], a.shape.points).motion
        )
        holder = refine(a, b, start) if reflections or not start.mirrors else None
    pose = holder
    if pose is None or settings.check_pose:
        pose = poses.best(a, b, holder, reflections, plain)
    if p is None or pose is not holder:
        p = correspondence.from_pose(a.shape.points, pose.motion(b.shape.points))
        p = extended(p) if plain else p
    return _Verdict(pose, p, pose is holder)


def _bent(setup: _Setup, energy: Energy, few: np.ndarray | None, settings: Settings) -> _Verdict:
    a, b, reflections = setup.a, setup.b, setup.reflections
    holder = None if few is None else bending.from_cells(a, b, few, settings.energy)
    if holder is not None and not reflections and bending.mirrors(a, b, holder):
        holder = None
    p = bending.best(a, b, holder, reflections) if holder is None or settings.check_pose else holder
    if p is None:
        # Every good match is mirrored, so the best rigid pose that is not has to do.
        pose = poses.best(a, b, None, False, True)
        return _Verdict(
            pose, correspondence.from_pose(a.shape.points, pose.motion(b.shape.points)), False
        )
    kept, p = holder is not None and bending.alike(a, b, p, holder), bending.completed(a, b, p)
    # The rigid motion takes the hand of the map, whichever would fit better.
    mirror = Motion(np.diag([1.0, 1, -1 if bending.mirrors(a, b, p) else 1]), np.zeros(3))
    start = procrustes(mirror(b.shape.points[p]), a.shape.points, False).motion.after(mirror)
    return _Verdict(refine(a, b, start), p, kept)


def _partial(setup: _Setup, energy: Energy, few: np.ndarray | None, settings: Settings) -> _Verdict:
    (fragment, whole), found, kept = setup.originals, setup.found, False
    assert found is not None
    allowed = (
        (-1 if found.motion.mirrors else 1,) if setup.known else (1, -1)[: 1 + setup.reflections]
    )
    if few is not None and (-1 if energy.motion(few).mirrors else 1) in allowed:
        start = energy.motion(few).inverse()._replace(scale=setup.a.size)
        holder = fragments.settled(fragment, whole, start, settings.scale and not setup.known)
        same = not poses.differ(fragment.shape, holder.motion, found.motion)
        better = fragments.merit(holder, allowed) <= fragments.merit(found, allowed)
        kept = same or better or not settings.check_pose
        found = holder if kept and not (same and found.misfit < holder.misfit) else found
    count = max(
        4, min(len(whole.shape.points), round(0.8 * found.overlap * len(whole.shape.points)))
    )
    apart = cdist(found.motion(fragment.shape.points[:count]), whole.shape.points, "sqeuclidean")
    p = np.full(len(fragment.shape.points), -1)
    p[:count] = linear_sum_assignment(apart)[1]
    motion = Motion(np.eye(3), np.zeros(3), setup.a.size).after(found.motion.inverse())
    # A fragment with more inner surface than its partner can seem to cover all of that.
    overlap = min(found.overlap, 0.99) if setup.known else found.overlap
    return _Verdict(Pose(motion, found.distance), p, kept, overlap)


def fitted_again(a: Subject, b: Subject, fit: Fit | None, settings: Settings, wanted: Any) -> Fit:
    """A fit of two whole shapes in the pose near a ``wanted`` rotation, or in a hand, 1 or -1.

    The bound holds for every match, so the new one has a proven gap too.
    """
    setup = _set_up(a, b, settings)
    if np.ndim(wanted):
        pose = refine(setup.a, setup.b, Motion(wanted, np.zeros(3)))
    else:
        pose = poses.best_in_hand(setup.a, setup.b, wanted)
    p = correspondence.from_pose(setup.a.shape.points, pose.motion(setup.b.shape.points))
    energy = energy_of(setup.a, setup.b, settings, setup.reflections)
    new = _fit_of(setup, energy, None, _Verdict(pose, p, False), settings)
    if fit is None or fit.lower_bound is None:
        return new
    bound = min(fit.lower_bound, new.cost)
    return new._replace(cost=fit.cost, lower_bound=bound, status=fit.status, overruled=True)


class Lone(NamedTuple):
    """The fit of a pair that has no company to go by.

    Attributes:
        evidence: `hands.evidence`, if the pair could have taken either hand.
    """

    fit: Fit
    evidence: float | None = None

    def either_hand(self, sureness: Sureness | None) -> bool:
        """Whether its hand is in doubt. With no margin, the surfaces alone have to show it."""
        if self.evidence is None:
            return False
        mirrors = self.fit.motion.mirrors
        if mirrors != (self.evidence >= hands.CLEAR):
            return True
        if sureness is None:
            return hands.is_weak(self.evidence)
        return not sureness.prefers(self.evidence if mirrors else -self.evidence)


def fit_alone(
    a: Subject,
    b: Subject,
    settings: Settings,
    progress: Callable[..., None] | None = None,
    cache: PathLike | None = None,
) -> Lone:
    """A clear fragment is matched as one. Any other pair is only mirrored on clear evidence."""
    (fit,) = fit_pairs([(a, b)], settings, progress, cache, lone=True)
    if settings.finds_fragments and (start := fragments.in_pair(a, b, fit.motion, settings)):
        return Lone(fit_pairs([(a, b)], settings.for_fragments, progress, cache, [start], True)[0])
    if not (hands.is_weighed(settings) and hands.may_mirror(a, b, settings)):
        return Lone(fit)
    evidence = hands.evidence(a, b, fit.motion, settings)
    if fit.motion.mirrors and evidence < hands.CLEAR:
        fit = fitted_again(a, b, fit, settings, 1)
    return Lone(fit, evidence)


def sureness(fit: Fit, settings: Settings, cache: PathLike | None = None) -> Sureness | None:
    """That of a lone fit. The quick method proves nothing, and so has none."""
    if fit.basis is None or fit.lower_bound is None:
        return None
    return sureness_of(fit.basis, settings.for_fragments if fit.fragment else settings, cache)


def _finished(setup: _Setup, energy: Energy, solution: Solution | None, settings: Settings) -> Fit:
    few = None if solution is None else np.asarray(solution.permutation)
    judge = _partial if settings.partial else _bent if settings.metric == "geodesic" else _rigid
    return _fit_of(setup, energy, solution, judge(setup, energy, few, settings), settings)


def _fit_of(
    setup: _Setup, energy: Energy, solution: Solution | None, verdict: _Verdict, settings: Settings
) -> Fit:
    a, b, geodesic = setup.a.shape, setup.b.shape, settings.metric == "geodesic"
    few = None if solution is None else np.asarray(solution.permutation)
    pose, p, kept, overlap = verdict
    if kept and few is not None:
        returned = few
    elif settings.energy == "intrinsic":
        returned = bending.cells_under(setup.a, setup.b, energy, p)
    elif geodesic or (few is None and settings.energy == "distances" and not settings.partial):
        count = settings.points
        nearest = correspondence.from_pose(distances(a)[:count], distances(b)[:count, p])
        returned = correspondence.extend(energy.left[0], energy.right[0], np.arange(count), nearest)
    else:
        returned = energy.match_in(pose.motion)
    returned_cost = certified.cost_of(energy, returned)
    cost = returned_cost if few is None else certified.cost_of(energy, few)
    # From the coordinates at unit area.
    rotation, shift, scale = pose.motion
    motion = Motion(rotation, shift / setup.a.size, scale * setup.b.size / setup.a.size)
    spread = procrustes(b.points[p[p >= 0]], a.points[p >= 0], setup.reflections).distance
    fit = Fit(
        distance=float(pose.distance * setup.unit),
        procrustes=spread * setup.unit,
        cost=cost,
        lower_bound=None
        if solution is None
        else min(float(solution.lower_bound), cost, returned_cost),
        status="quick" if solution is None else Status(int(solution.status)).name.lower(),
        overruled=solution is not None and not kept,
        permutation=p,
        motion=motion,
        returned_cost=returned_cost,
        overlap=float(overlap),
        fragment=int(overlap < (1 if setup.known else 0.9)),
        basis=Basis(setup.a, setup.b, energy, setup.reflections, pose.motion, returned, p),
    )
    return fit.reversed() if setup.swapped else fit
