"""`transfer_landmarks`: the certified pose, a smooth warp, and the templates' consensus."""

import dataclasses
import logging
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxja.formats.landmarks.landmark_files import Marks, marks_of, read_landmarks
from jaxja.formats.landmarks.slicer import FLIP
from jaxja.formats.meshes.mesh_files import Mesh, space_of
from jaxja.formats.text.files import PathLike
from jaxja.runtime.workers import on_cores
from jaxja.shapes.landmarks.space import centroid_size
from jaxja.shapes.landmarks.warp import on_surface, warp
from jaxja.shapes.pair import fragments, hands
from jaxja.shapes.pair.agreement import MOST_DEGREES, degrees
from jaxja.shapes.pair.alignment import Motion, offsets_to, procrustes
from jaxja.shapes.pair.fit import Fit, fit_pairs, fitted_again
from jaxja.shapes.pair.fragments import PartPose
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Settings, overridden
from jaxja.shapes.surface.shape import Shape, load, without_inner
from jaxja.shapes.surface.visibility import hollow, inner_share

# The distance of a landmark from its own surface, of unit area, that is too far.
_FAR = 0.03
_STEPS = 50
# An estimate pulls no harder once it is this many times as far off as estimates usually are.
_OUTLYING = 3
_WITNESSES = 3
# Landmarks that are flatter than this do not tell a hand.
_FLAT = 0.05
_log = logging.getLogger("jaxja")


@dataclasses.dataclass(frozen=True)
class Landmarks:
    """The result of `transfer_landmarks`, in the target's own coordinates and units.

    Attributes:
        points: (count, 3), in the first template's order. NaN marks one on a missing part.
        names: those of the first template.
        spread: (count,), the RMS distance of the templates' own estimates from each point. With
            one template it is 0, and says nothing.
        centroid_size: the root of the summed squared distances of the points from their
            centroid; NaN if one is missing.
        descriptions: those of the first template, if it has any.
    """

    points: np.ndarray
    names: list[str]
    spread: np.ndarray
    centroid_size: float
    descriptions: Sequence[str] = ()


class Template(NamedTuple):
    """``points``, and their ``heights`` above the mesh, are in the units of the prepared shape."""

    subject: Subject
    points: np.ndarray
    heights: np.ndarray
    names: list[str]
    descriptions: Sequence[str]


class Estimate(NamedTuple):
    """What one template says of a target, in the coordinates of the target's prepared shape.

    Attributes:
        points: the landmarks, with NaN for those that the template lacks.
        missing: those for which the target has no surface.
        motion: lays the template on the target.
        places: where the template's farthest points go, with NaN for missing ones.
        gap: the proven gap of the pose, or NaN.
        partial: the target was found to be a fragment.
        disagreed: the template's own pose was not that of the others, and gave way to it.
        either_hand: the template fits the target's mirror image nearly as well.
    """

    points: np.ndarray
    missing: np.ndarray
    motion: Motion
    places: np.ndarray
    distance: float
    gap: float
    overruled: bool
    partial: bool
    disagreed: bool = False
    either_hand: bool = False


def template_of(source: Any, mesh: Mesh, shape: Shape, landmarks: Any) -> Template:
    """Landmarks in the space of their mesh, which they have to lie on."""
    is_path, subject = isinstance(source, str | os.PathLike), Subject(shape)
    name = os.fspath(source) if is_path else "a template"
    if isinstance(landmarks, str | os.PathLike):
        marks = read_landmarks(landmarks, specimen=Path(name).name if is_path else None)
    elif isinstance(landmarks, Mapping):
        marks = marks_of(list(landmarks.values()), list(landmarks))
    elif isinstance(landmarks, Marks | Landmarks):
        declared = getattr(landmarks, "space", None), getattr(landmarks, "unit", 1.0)
        marks = marks_of(landmarks.points, landmarks.names, *declared, landmarks.descriptions)
    else:
        marks = marks_of(landmarks)
    if not (known := ~np.isnan(marks.points[:, 0])).any():
        raise ValueError(f"{name}: none of its landmarks is placed")
    other_space = marks.space not in (None, space_of(source) if is_path else "LPS")
    given = marks.points * (FLIP if other_space else 1)

    def distances(points: np.ndarray) -> np.ndarray:
        offsets = offsets_to((points[known] - shape.centre) / shape.scale, subject)
        return np.linalg.norm(offsets, axis=1)

    others = {"they are in the mesh's own unit": given / marks.unit}
    if marks.space is not None:
        others["LPS and RAS are exchanged"] = given * FLIP
    for change, points in others.items():
        usual = np.median(distances(given))
        if usual > _FAR / 6 and np.median(distances(points)) < min(usual / 4, _FAR):
            _log.warning("%s: its landmarks only fit if %s, so they are", name, change)
            given = points
    if (far := distances(given)).max() > _FAR:
        worst = marks.names[np.flatnonzero(known)[far.argmax()]]
        raise ValueError(
            f"{name}: {(far > _FAR).sum()} of its landmarks lie far from the surface, and "
            f"{worst!r} by {far.max() * shape.scale:.3g}: are they of this specimen, in its "
            "units, and in its space (LPS or RAS)? Write NA for one that is missing"
        )
    heights = np.linalg.norm(given - on_surface(mesh, given)[0], axis=1) / shape.scale
    points = (given - shape.centre) / shape.scale
    return Template(subject, points, heights, marks.names, marks.descriptions)


def in_one_order(templates: list[Template]) -> list[Template]:
    """By name where two templates have the same distinct names, and else by place."""
    if not templates:
        raise ValueError("there must be at least one template")
    names, found = templates[0].names, []
    for number, one in enumerate(templates, 1):
        if len(one.names) != len(names):
            raise ValueError(
                f"template {number} has {len(one.names)} landmarks, and the first {len(names)}"
            )
        named = len(set(names)) == len(names) and set(one.names) == set(names)
        order = list(map(one.names.index, names)) if named else slice(None)
        found.append(one._replace(points=one.points[order], heights=one.heights[order]))
    return found


def estimate(
    template: Template,
    target: Subject,
    start: PartPose | None,
    settings: Settings,
    cache: PathLike | None,
) -> Estimate:
    """With a ``start`` from `as_fragments`, one of the two is matched as a fragment."""
    chosen = settings if start is None else settings.for_fragments
    (fit,) = fit_pairs([(target, template.subject)], chosen, None, cache, [start])
    found = _carried(template, target, fit)
    return found._replace(partial=start is not None and fit.broken == "target")


def as_fragments(
    templates: Sequence[Template], target: Subject, found: list[Estimate], settings: Settings
) -> dict[int, PartPose]:
    """What lays each template on the target, where one of them is clearly a fragment.

    The target is one if it is for half of the templates, and then it is for all.
    """
    if not settings.finds_fragments:
        return {}
    subjects = [template.subject for template in templates]
    pairs = enumerate(zip(subjects, found, strict=True))
    tried = {at: fragments.in_pair(target, s, one.motion, settings) for at, (s, one) in pairs}
    starts = {at: start for at, start in tried.items() if start is not None}
    if 2 * sum(not start.second_is_part for start in starts.values()) < len(templates):
        return {at: start for at, start in starts.items() if start.second_is_part}
    for at in tried.keys() - starts.keys():
        allowed = hands.allowed(target, subjects[at], settings)
        starts[at] = PartPose(
            fragments.search(target, subjects[at], allowed, None).motion.inverse(), False
        )
    return starts


def in_agreement(
    templates: Sequence[Template],
    target: Subject,
    found: list[Estimate],
    placed: Mapping[int, Estimate],
    settings: Settings,
) -> list[Estimate]:
    """The estimates of whole shapes in one pose and hand, and those ``placed`` as parts."""
    whole = [at for at in range(len(found)) if at not in placed]
    some, estimates = [templates[at] for at in whole], [found[at] for at in whole]
    if whole:
        estimates = _in_one_pose(
            some, target, [e._replace(partial=False) for e in estimates], settings
        )
        estimates = _in_a_clear_hand(some, target, estimates, settings)
    together = dict(zip(whole, estimates, strict=True)) | dict(placed)
    return [together[at] for at in range(len(found))]


def _in_a_clear_hand(
    templates: Sequence[Template], target: Subject, found: list[Estimate], settings: Settings
) -> list[Estimate]:
    """A target keeps the hand that all templates have, unless it clearly has the other."""
    order = sorted(range(len(found)), key=lambda at: found[at].distance)
    if not (
        hands.is_weighed(settings)
        and hands.may_mirror(target, templates[order[0]].subject, settings)
    ):
        return found
    mirrored = all(one.motion.mirrors for one in found)
    evidence = np.mean(
        [
            hands.evidence(target, templates[at].subject, found[at].motion, settings)
            for at in order[: _WITNESSES if mirrored else 1]
        ]
    )
    if mirrored and evidence < hands.CLEAR:
        fits = (fitted_again(target, one.subject, None, settings, 1) for one in templates)
        found = [_carried(one, target, fit) for one, fit in zip(templates, fits, strict=True)]
        found = _in_one_pose(templates, target, found, settings)
    return [one._replace(either_hand=hands.is_weak(float(evidence))) for one in found]


def _in_one_pose(
    templates: Sequence[Template], target: Subject, found: list[Estimate], settings: Settings
) -> list[Estimate]:
    """Place again from each template whose pose is not the one that most have.

    Their landmarks say how the templates lie on each other. A close fit wins a tie.
    """
    points = np.array([one.points for one in templates])
    points = points[:, ~np.isnan(points).any((0, 2))]
    if settings.partial or points.shape[1] < 4:
        return found
    sizes = np.linalg.svd(points[0] - points[0].mean(0), compute_uv=False)
    if sizes[2] < _FLAT * sizes[0]:
        return found
    backs = [procrustes(points[0], own).motion.rotation for own in points]
    turns = np.array([one.motion.rotation @ back for one, back in zip(found, backs, strict=True)])
    alike = degrees(turns[:, None], turns[None]) <= MOST_DEGREES
    best = min(range(len(found)), key=lambda at: (-alike[at].sum(), found[at].distance))

    def again(at: int) -> Estimate:
        wanted = turns[best] @ backs[at].T
        fit = fitted_again(target, templates[at].subject, None, settings, wanted)
        return _carried(templates[at], target, fit)._replace(disagreed=True)

    return [one if alike[best, at] else again(at) for at, one in enumerate(found)]


def _carried(template: Template, target: Subject, fit: Fit) -> Estimate:
    count, known = len(template.points), ~np.isnan(template.points[:, :1])
    carried = np.vstack([np.where(known, template.points, 0), template.subject.shape.points])
    moved, missing = warp(template.subject, target, fit.motion, carried, fit.broken)
    return Estimate(
        np.where(known, moved[:count], np.nan),
        missing[:count] & known[:, 0],
        fit.motion,
        np.where(missing[count:, None], np.nan, moved[count:]),
        fit.distance,
        np.nan if fit.returned_gap is None else fit.returned_gap,
        fit.overruled,
        False,
    )


def _middle(points: np.ndarray, known: np.ndarray, reach: float) -> np.ndarray:
    """Huber's estimate: a mean, in which points beyond a reach count as in a geometric median."""
    weights = 1.0 * known
    for _ in range(_STEPS):
        middle = (weights * points).sum(0) / np.maximum(weights.sum(0), 1e-300)
        weights = known / np.maximum(np.linalg.norm(points - middle, axis=2, keepdims=True), reach)
    return np.asarray(middle)


def consensus(
    estimates: Sequence[Estimate], templates: Sequence[Template], mesh: Mesh, shape: Shape
) -> Landmarks:
    """A mean that a minority of wrong estimates cannot drag away, brought to the surface.

    A landmark stays as far off the surface as it is on the templates, as in the middle of a hole.
    """
    points = np.array([one.points for one in estimates]) * shape.scale + shape.centre
    known, points, least = ~np.isnan(points[:, :, :1]), np.nan_to_num(points), 1e-4 * shape.scale
    apart = np.linalg.norm(points - _middle(points, known, least), axis=2)
    middle = _middle(points, known, max(_OUTLYING * np.median(apart[known[:, :, 0]]), least))
    spread = np.sqrt(
        (known * np.square(points - middle)).sum((0, 2)) / np.maximum(known.sum((0, 2)), 1)
    )
    missing = 2 * np.sum([one.missing for one in estimates], 0) >= known.sum((0, 2))
    found = on_surface(mesh, np.where(missing[:, None], np.nan, middle))[0]
    heights = np.nanmedian(np.where(missing, 0, [one.heights for one in templates]), 0)
    off = np.maximum(np.linalg.norm(middle - found, axis=1), least)
    found += (middle - found) * np.minimum(heights * shape.scale / off, 1)[:, None]
    spread = np.where(missing, np.nan, spread * (known.sum((0, 2)) > 1))
    return Landmarks(
        found, templates[0].names, spread, centroid_size(found), templates[0].descriptions
    )


def for_landmarks(settings: Settings) -> Settings:
    if settings.metric != "euclidean":
        raise ValueError(
            "landmarks are carried from a rigid pose, which needs the euclidean metric"
        )
    return settings.resolved()


def transfer_landmarks(
    templates: Sequence[tuple[Any, Any]],
    target: Any,
    *,
    settings: Settings | None = None,
    points: int | None = None,
    refine: int | None = None,
    reflections: bool | None = None,
    method: Any = None,
    partial: bool | None = None,
    scale: bool | None = None,
    outer: bool | None = None,
    cache: PathLike | None = None,
) -> Landmarks:
    """Place landmarks on a shape, from specimens that have them.

    Each template is laid on the target in the certified pose, and bent onto it by a sum of
    Gaussians. A robust mean of the templates' estimates goes to the target's surface, or as near it
    as that landmark is on the templates.

    Args:
        templates: pairs of a shape, as in `match`, and its landmarks: a file, a (count, 3) array,
            or a dict of points by name.
        target: the shape to place them on.
        settings: how to match. The arguments that follow it override its fields of their names.
        cache: as in `jaxja.solve`.

    >>> from jaxja.shapes.examples import crown
    >>> a, b = (crown("ridged", np.random.default_rng(seed), 500) for seed in (0, 1))
    >>> top = {"top": a.vertices[a.vertices[:, 2].argmax()]}
    >>> found = transfer_landmarks([(a, top)], b, method="quick", points=12, refine=80)
    >>> found.names, bool(found.points[0, 2] > 0.9 * b.vertices[:, 2].max())
    (['top'], True)

    Reference: Porto, Rolfe and Maga, "ALPACA", Methods in Ecology and Evolution, 2021.
    """
    chosen = for_landmarks(overridden(settings, locals()))
    if any(not isinstance(one, tuple | list) or len(one) != 2 for one in templates):
        raise ValueError("templates must be a list of (mesh, landmarks) pairs")
    meshes, shapes = map(
        list, zip(*(load(one, chosen) for one, _ in (*templates, (target, 0))), strict=True)
    )
    if chosen.finds_hollows and templates:
        *own, last = map(inner_share, meshes)
        for at in np.flatnonzero([*hollow(own, [last]), *hollow([last], own)]):
            shapes[at] = without_inner(meshes[at], chosen)
    given = zip(templates, meshes, shapes, strict=False)
    prepared = in_one_order([template_of(name, m, s, marks) for (name, marks), m, s in given])
    mesh, shape, subject = meshes[-1], shapes[-1], Subject(shapes[-1])

    def estimated(starts: Mapping[int, PartPose | None]) -> dict[int, Estimate]:
        return dict(
            on_cores(lambda at: estimate(prepared[at], subject, starts[at], chosen, cache), starts)
        )

    found = [one for _, one in sorted(estimated(dict.fromkeys(range(len(prepared)))).items())]
    placed = estimated(as_fragments(prepared, subject, found, chosen))
    estimates = in_agreement(prepared, subject, found, placed, chosen)
    if any(one.partial for one in estimates):
        _log.warning("the target is matched as a fragment, and lacks the landmarks that are NaN")
    if count := sum(one.disagreed for one in estimates):
        _log.warning(
            "%d of the templates found another pose than the rest: check the result", count
        )
    if any(one.either_hand for one in estimates):
        _log.warning("the target's mirror image fits nearly as well: check the landmarks' side")
    return consensus(estimates, prepared, mesh, shape)
