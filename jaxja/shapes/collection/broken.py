"""Which specimens of a collection are fragments, and where each lies on the others."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxja.runtime.workers import on_cores
from jaxja.shapes.collection.reconciling import Pair
from jaxja.shapes.pair import fragments
from jaxja.shapes.pair.alignment import Motion
from jaxja.shapes.pair.fit import Fit
from jaxja.shapes.pair.subject import Subject

_PARTNERS = 3
# A specimen is looked at if it is this many times as far from its neighbours as most are, and is
# searched for whatever a quick look says if it is the second.
_FAR, _VERY_FAR = 1.3, 2.5
# With several witnesses, a part may keep more of its misfit, and so many times the usual distance.
_SHARE, _LEEWAY = 0.65, 1.7


class Part(NamedTuple):
    """``motion`` lays a fragment on the specimen ``whole``, both being of unit area."""

    whole: str
    motion: Motion


def parts_of(
    fits: Mapping[Pair, Fit],
    subjects: Mapping[str, Subject],
    hands: Callable[[Pair], tuple[int, ...]],
    lopsided: set[str],
) -> dict[str, Part]:
    """The specimens that most of their nearest whole ones show to be a part of them."""
    met: dict[str, list[tuple[float, str]]] = {name: [] for name in subjects}
    for (a, b), fit in fits.items():
        if a != b:
            met[a].append((fit.distance, b))
            met[b].append((fit.distance, a))
    if len(met) < 2:
        return {}
    # Two that are broken alike are near each other, so the nearest does not tell.
    rank = max(min(_PARTNERS, (len(met) - 1) // 2), 1)
    apart = {name: sorted(some)[:rank][-1][0] for name, some in met.items()}
    usual, few = float(np.median(list(apart.values()))), len(met) <= _PARTNERS + 1
    far = lopsided | {name for name in met if apart[name] > _FAR * usual}

    most = (
        fragments.ALONE
        if few
        else fragments.Allowance(_SHARE, max(_LEEWAY * usual, fragments.ALONE.misfit))
    )
    loose = most._replace(misfit=most.misfit if few else np.inf)

    def part_of(name: str) -> Part | None:
        nearest = sorted(met[name], key=lambda other: (other[1] in far, other))[:_PARTNERS]
        poses = {
            other: fits[other, name].motion if other < name else fits[name, other].motion.inverse()
            for _, other in nearest
        }
        looks = (fragments.may_be_part(subjects[name], subjects[o], poses[o], loose) for o in poses)
        if name not in lopsided and apart[name] < _VERY_FAR * usual and not any(looks):
            return None
        found: dict[str, fragments.Placement] = {}
        limit = fragments.LOPSIDED if name in lopsided else most
        for at, other in enumerate(poses):
            pair = subjects[name], subjects[other]
            if placed := fragments.as_part(*pair, poses[other], hands((name, other)), limit):
                found[other] = placed
            if 2 * (at + 1 - len(found)) > len(poses):
                return None
        if not found:
            return None
        best = min(found, key=lambda other: found[other].misfit)
        return Part(best, found[best].motion)

    found = {name: part for name, part in on_cores(part_of, met if few else far) if part}
    # A fragment is placed by a specimen that is none.
    return {name: part for name, part in sorted(found.items()) if part.whole not in found}
