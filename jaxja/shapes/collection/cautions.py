"""Which specimens of a collection stay unmirrored, and what else its user should be told."""

import collections
from collections.abc import Iterator, Mapping

from jaxja.runtime.workers import on_cores
from jaxja.shapes.collection.matched import Matched
from jaxja.shapes.pair.poses import SYMMETRIC, asymmetry, is_symmetric
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Settings

# Among symmetric specimens, one that is up to this much less so is taken to be damaged or worn.
_LEEWAY = 2.5
_LISTED = 8


def unmirrored(subjects: Mapping[str, Subject], settings: Settings) -> set[str]:
    """The symmetric specimens; and if those are most, the ones that are nearly so too."""
    symmetric = {
        name
        for name, found in on_cores(lambda name: is_symmetric(subjects[name], settings), subjects)
        if found
    }
    if 2 * len(symmetric) <= len(subjects) or not settings.rigid_cells:
        return symmetric
    return {
        digest
        for digest, subject in subjects.items()
        if asymmetry(subject, settings) < _LEEWAY * SYMMETRIC
    }


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_LISTED]) + (
        f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    )


def cautions(matched: Matched, settings: Settings) -> Iterator[str]:
    names, fits = matched.names, {pair: matched.fit(*pair) for pair in matched.pairs}
    symmetric = [digest in matched.symmetric for digest in matched.digests]
    if wrong := sum(
        fit.motion.mirrors and (symmetric[i] or symmetric[j]) for (i, j), fit in fits.items()
    ):
        remedy = "--energy stretched" if settings.metric == "euclidean" else "--no-reflections"
        yield (
            f"in {wrong} stored pairs, release 0.2 mirrored a symmetric specimen, so left "
            f"may lie on right: run again with {remedy} to match them afresh"
        )
    if hollow := matched.hollow:
        yield (
            f"there is much more inner surface in {_listed([names[i] for i in hollow])} than in "
            "the rest: if a scan is hollow, use --outer-surface"
        )
    parts = collections.Counter(
        pair[fit.fragment - 1]
        for pair, fit in fits.items()
        if fit.fragment and set(pair).isdisjoint(hollow)
    )
    if parts and not settings.partial:
        listed = _listed([names[i] for i, _ in parts.most_common()])
        yield (
            f"{parts.total()} pairs look partial, with {listed} "
            "as the fragment: if specimens are broken, use --partial"
        )
