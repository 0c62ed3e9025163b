"""What a report asks its reader to check, why, and what to do about it."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxja.formats.text.tables import write_csv
from jaxja.shapes.collection import oddities
from jaxja.shapes.collection.matched import Matched
from jaxja.shapes.collection.preparation import EMPTIED
from jaxja.shapes.landmarks.space import ShapeSpace
from jaxja.shapes.pair import poses
from jaxja.shapes.pair.alignment import Motion

_WIDE_GAP = 0.05
# How far apart two poses of a shape of unit area are, if they are not the same one.
_OTHER_POSE = 0.15


# A specimen is in doubt if this share of its pairs is.
_MANY = 1 / 3
_FEW = 5

REMEDIES = {
    "Unsure poses": "Check that each lies as its neighbours do. If a hand is wrong, declare it in "
    "a side column of the labels, or correct that column. Else leave it out with --exclude.",
    "Hollow scans": "Only their outer surface was matched, since the others have no inner one. "
    "--no-outer-surface keeps it.",
    "Fragments": "Only the part that they have was matched, and the rest is missing. If they are "
    "whole, run again with --no-partial.",
    "Other units": "Their sizes are left empty. Save them in the units of the rest, and run again.",
    "Specimens that are there twice": "Each counts once in the sizes and in the classification, "
    "and twice in the shape space. Remove the copy, and run again.",
    "Outliers": "Look for damage, a wrong pose, or another kind of bone. A real difference is no "
    "fault.",
    "Templates that disagree": "The landmarks follow most of the templates. Check that they are on "
    "the right side, and add templates that are more like these specimens.",
    "Unsure hands": "Check which side each is from. Declare it in a side column of the labels, add "
    "templates that are more like it, or use --no-reflections if all have one hand.",
    "Landmarks that the templates place apart": "Look at each, and move it if it is wrong.",
    "Missing landmarks": "The surface is absent there. Leave them empty, or estimate them apart.",
}
"""The kinds of doubt about a specimen. The other kinds are details, which count against none."""


class Doubt(NamedTuple):
    """The last of ``shown`` is the specimen in doubt.

    Attributes:
        pose: moves that one into the pose in question.
        landmark: the one to point out.
    """

    kind: str
    words: str
    shown: tuple[int, ...]
    pose: Motion | None = None
    landmark: int | None = None


def reasons_by_specimen(doubts: Sequence[Doubt]) -> dict[int, str]:
    found: dict[int, dict[str, None]] = {}
    for doubt in doubts:
        if doubt.kind in REMEDIES:
            found.setdefault(doubt.shown[-1], {})[doubt.words.rpartition(": ")[2]] = None
    return {at: "; ".join(reasons) for at, reasons in sorted(found.items())}


def verdict_of(reasons: Sequence[str]) -> str:
    return f"check: {'; '.join(reasons)}" if reasons else "ok"


def write_specimens(
    out: Path,
    names: Sequence[str],
    mirrored: Sequence[bool],
    counts: Any,
    reasons: Mapping[int, str],
) -> None:
    rows = (
        [name, int(mirrored[at]), counts[at], verdict_of([reasons[at]] if at in reasons else [])]
        for at, name in enumerate(names)
    )
    write_csv(out / "specimens.csv", [["name", "mirrored", "disagreements", "verdict"], *rows])


def of_specimens(
    names: Sequence[str], digests: Sequence[str], scales: np.ndarray, twins: Mapping[int, int]
) -> list[Doubt]:
    """What is odd about the scans themselves, whose ``scales`` are the roots of their areas."""
    found = [
        Doubt("Hollow scans", f"{names[at]}: its inner surface is left out", (at,))
        for at, digest in enumerate(digests)
        if digest.endswith(EMPTIED)
    ]
    for at, factor in oddities.other_units(scales).items():
        words = f"{names[at]}: {factor:.3g} times the usual size, as if in other units"
        found.append(Doubt("Other units", words, (at,)))
    for at, first in twins.items():
        words = f"{names[at]}: a duplicate of {names[first]}"
        found.append(Doubt("Specimens that are there twice", words, (first, at)))
    return found


def unsized(doubts: Sequence[Doubt]) -> set[int]:
    """The specimens whose size would mislead."""
    return {
        d.shown[-1] for d in doubts if d.kind in ("Other units", "Specimens that are there twice")
    }


def _outlying(values: np.ndarray) -> np.ndarray:
    """Those past Tukey's fence and half again the median, largest first."""
    if len(values) < 5:
        return np.zeros(0, int)
    low, middle, high = np.quantile(values, [0.25, 0.5, 0.75])
    order = np.argsort(-values)
    return np.asarray(order[values[order] > max(high + 1.5 * (high - low), 1.5 * middle)])


def _outliers(names: Sequence[str], space: ShapeSpace | None, first: int) -> Iterator[Doubt]:
    far = np.zeros(0) if space is None else np.linalg.norm(space.scores, axis=1)
    for i in _outlying(far).tolist():
        words = f"{names[i]}: {far[i] / np.median(far):.1f} times as far from the mean as usual"
        yield Doubt("Outliers", words, (first + i,))


def _reasons(overruled: bool, gap: float | None) -> list[str]:
    reasons = ["the certified pose was overruled"] * bool(overruled)
    return reasons + (
        [f"it is only proven to within {gap:.0%}"] if gap is not None and gap > _WIDE_GAP else []
    )


def disagreements(matched: Matched) -> np.ndarray:
    """For each specimen, how many of its pairs had another pose of their own."""
    astray = np.array([pair for pair in matched.pairs if matched.own_fit(*pair)], int)
    return np.bincount(astray.ravel(), minlength=len(matched.files))


def of_collection(
    matched: Matched, motions: Sequence[Motion], space: ShapeSpace | None
) -> list[Doubt]:
    """``motions`` take the specimens to where they are shown."""
    names, pairs, distances = matched.names, [], matched.matrix("distance")
    np.fill_diagonal(distances, np.nan)
    # Two unlike shapes may have no one right pose, so of many pairs, the closer half counts.
    met, close = np.isfinite(distances), distances <= np.nanmedian(distances, 1, keepdims=True)
    close |= met & (met.sum(1, keepdims=True) < _FEW)
    astray = np.zeros(met.shape, bool)
    for i, j in matched.pairs:
        fit, shared = (
            matched.own_fit(i, j) or matched.fit(i, j),
            motions[i].inverse().after(motions[j]),
        )
        reasons, pose = _reasons(matched.fit(i, j).overruled, matched.fit(i, j).used_gap), None
        if poses.differ(matched.shape(j), fit.motion, shared, _OTHER_POSE):
            reasons.insert(0, "their own match has this other pose")
            pose = motions[i].after(fit.motion).after(motions[j].inverse())
        astray[[i, j], [j, i]] = pose is not None or matched.own_fit(i, j) is not None
        if reasons:
            words = f"{names[i]} and {names[j]}: {'; '.join(reasons)}"
            pairs.append((pose is None, -len(reasons), Doubt("Single pairs", words, (i, j), pose)))
    astray &= (astray.sum(1) >= _MANY * met.sum(1))[:, None]
    found, counts, totals = [], (astray & close).sum(1), close.sum(1)
    for i, (name, digest) in enumerate(zip(names, matched.digests, strict=True)):
        if digest in matched.parts:
            found.append(Doubt("Fragments", f"{name}: it is matched as a fragment", (i,)))
        if digest in matched.unsure:
            found.append(
                Doubt("Unsure hands", f"{name}: its mirror image fits about as well", (i,))
            )
        if (other := matched.ambiguous.get(i)) is not None:
            words = f"{name}: it fits {names[other]} about as well in another pose"
            found.append(Doubt("Unsure poses", words, (other, i)))
        if counts[i] >= _MANY * totals[i]:
            words = f"{name}: {counts[i]} of its {totals[i]} closest pairs found another pose"
            found.append(Doubt("Unsure poses", words, (i,)))
    pairs.sort(key=lambda item: item[:2])
    return [*found, *_outliers(names, space, 0), *(item[-1] for item in pairs)]


def spread_shares(results: Mapping[str, Any]) -> np.ndarray:
    """Each spread over its specimen's size, whatever the units; 0 where it is missing."""
    sizes = [
        np.nansum(np.square(one.points - np.nanmean(one.points, 0))) ** 0.5
        for one in results.values()
    ]
    spreads = np.nan_to_num([one.spread for one in results.values()])
    return np.asarray(spreads / np.maximum(sizes, 1e-300)[:, None])


def of_landmarks(
    estimates: Mapping[Path, Sequence[Any]],
    results: Mapping[str, Any],
    templates: Sequence[str],
    space: ShapeSpace | None,
) -> list[Doubt]:
    """The first template is specimen 0, and the targets follow."""
    found, names = [], list(results)
    for at, (name, some) in enumerate(zip(names, estimates.values(), strict=True), 1):
        for template, one in zip(templates, some, strict=True):
            if reasons := _reasons(one.overruled, one.gap):
                found.append(
                    Doubt("Single pairs", f"{name} from {template}: {'; '.join(reasons)}", (0, at))
                )
        if count := sum(one.disagreed for one in some):
            words = f"{name}: {count} of {len(some)} templates found another pose"
            found.append(Doubt("Templates that disagree", words, (0, at)))
        if any(one.partial for one in some):
            found.append(Doubt("Fragments", f"{name}: it is matched as a fragment", (0, at)))
        if any(one.either_hand for one in some):
            found.append(
                Doubt("Unsure hands", f"{name}: its mirror image fits about as well", (0, at))
            )
        spread, labels = results[name].spread, np.array(results[name].names)
        if (lost := np.isnan(spread)).any():
            words = (
                f"{name}: {', '.join(labels[lost])} {'is' if lost.sum() == 1 else 'are'} missing"
            )
            found.append(Doubt("Missing landmarks", words, (0, at), None, int(lost.argmax())))
    spreads = spread_shares(results)
    for i, k in np.transpose(np.unravel_index(_outlying(spreads.ravel()), spreads.shape)).tolist():
        words = f"{results[names[i]].names[k]} on {names[i]}: "
        words += f"a spread of {spreads[i, k]:.1%} of the centroid size"
        found.append(Doubt("Landmarks that the templates place apart", words, (0, i + 1), None, k))
    return [*found, *_outliers(names, space, 1)]
