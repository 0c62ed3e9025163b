"""Match the pairs of a collection that are not saved yet."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from jaxja.formats.text.files import PathLike
from jaxja.runtime import jobs
from jaxja.runtime.placement import platform
from jaxja.runtime.workers import on_cores
from jaxja.shapes.collection import neighbours, store
from jaxja.shapes.collection.broken import Part, parts_of
from jaxja.shapes.collection.classification import nearest
from jaxja.shapes.collection.matched import Matched
from jaxja.shapes.collection.reconciling import Pair, poses_of, reconciled
from jaxja.shapes.collection.sides import sides_of
from jaxja.shapes.pair.alignment import Motion
from jaxja.shapes.pair.fit import Fit, fit_pairs, fitted_again, sureness
from jaxja.shapes.pair.fragments import PartPose
from jaxja.shapes.pair.hands import is_lopsided, is_symmetric
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.shape import Shape

_ACCELERATOR_GROUP = 64
_Work = tuple[tuple[Subject, Subject], Settings, PartPose | None]


class Matcher:
    """A pair is two digests in order, which makes its result independent of the files' names."""

    def __init__(
        self,
        digests: dict[Path, str],
        shapes: dict[str, Shape],
        saved: store.Store,
        settings: Settings,
        execution: jobs.Execution,
    ) -> None:
        self._digests, self._shapes, self._saved = digests, shapes, saved
        self._settings, self._execution, self._new = settings, execution, set[Pair]()
        self._subjects = subjects = {digest: Subject(shapes[digest]) for digest in digests.values()}
        flags = on_cores(lambda digest: is_symmetric(subjects[digest], settings), subjects)
        self._symmetric = {digest for digest, symmetric in flags if symmetric}

    @property
    def computed(self) -> int:
        """How many pairs were not saved."""
        return len(self._new)

    def _may_mirror(self, pair: Pair) -> bool:
        return self._settings.reflections and self._symmetric.isdisjoint(pair)

    def _fits(
        self, pairs: set[Pair], starts: Mapping[Pair, PartPose] | None = None
    ) -> dict[Pair, Fit]:
        """With ``starts``, the pairs have a fragment, which those lay on the other."""
        subjects, scheduler = self._subjects, self._execution.scheduler
        settings = self._settings.for_fragments if starts else self._settings
        keys = {pair: (pair[0], pair[1] + " placed" * bool(starts)) for pair in sorted(pairs)}

        def holds(pair: Pair, fit: Fit) -> bool:
            """Not in a hand that a new company, or a broken specimen's symmetry, rules out."""
            if starts:
                return fit.motion.mirrors == starts[pair].motion.mirrors
            return self._may_mirror(pair) or not (fit.motion.mirrors and settings.rigid_cells)

        def stored() -> dict[Pair, Fit]:
            found = self._saved.fits(settings)
            return {pair: found[key] for pair, key in keys.items() if key in found}

        def groups(pairs: list[Pair]) -> Iterator[list[Pair]]:
            """A CPU takes one pair to a core, and an accelerator a whole batch."""
            size = 1 if scheduler or platform() == "cpu" else _ACCELERATOR_GROUP
            return (pairs[at : at + size] for at in range(0, len(pairs), size))

        def work_of(pair: Pair) -> _Work:
            for one in pair if scheduler and settings.rigid_cells else ():
                # Once here, and not in every job.
                subjects[one].cells(settings.points, settings.stretches)
            return (
                (subjects[pair[0]], subjects[pair[1]]),
                settings,
                starts[pair] if starts else None,
            )

        def save(fits: dict[Pair, Fit]) -> None:
            for pair, fit in fits.items():
                self._saved.save_fit(keys[pair], fit, settings)
            self._new.update(fits)

        known = {pair: fit for pair, fit in stored().items() if holds(pair, fit)}
        methods = [jobs.Method(_fit_all, groups)]
        jobs.resumable_map(methods, list(keys), work_of, known, save, self._execution)
        return stored()

    def measured(self, count: int | None, reference: str | None) -> dict[Pair, Fit]:
        """All pairs; or those with about ``count`` neighbours, and with any reference."""
        digests = sorted(self._digests.values())
        if count is None or count >= len(self._subjects) - 1:
            return self._fits(set(itertools.combinations(digests, 2)))
        pairs = {(one, one) for one, copies in collections.Counter(digests).items() if copies > 1}
        pairs |= neighbours.ordered(
            (reference, one) for one in digests if reference and one != reference
        )
        if not count:
            return self._fits(pairs)
        sized = not self._settings.scale
        fits = self._fits(pairs | neighbours.first_pairs(self._subjects, count, sized))
        return fits | self._fits(neighbours.next_pairs(self._subjects, fits, count, sized))

    def agreed(self, fits: dict[Pair, Fit], declared: dict[str, int]) -> Matched:
        """Only rigid matches of whole shapes, by their cells, are reconciled."""
        files, digests, settings = list(self._digests), list(self._digests.values()), self._settings
        if not settings.rigid_cells or settings.partial:
            return Matched(files, digests, self._shapes, fits, self._symmetric)

        def hands(pair: Pair) -> tuple[int, ...]:
            sides = declared.get(pair[0], 0) * declared.get(pair[1], 0)
            return (1,) if not self._may_mirror(pair) else (sides,) if sides else (1, -1)

        lopsided = {one for one in self._symmetric if is_lopsided(self._subjects[one], settings)}
        parts = parts_of(fits, self._subjects, hands, lopsided) if settings.finds_fragments else {}
        whole = {pair: fit for pair, fit in fits.items() if parts.keys().isdisjoint(pair)}
        # With few neighbours, the whole specimens may only be joined through a fragment.
        joined = len(poses_of(whole) or "1") + len(parts) == len(self._subjects) if parts else True
        whole = whole if joined else fits
        handed = {pair: fit for pair, fit in whole.items() if self._may_mirror(pair)}
        sides = sides_of(handed, self._subjects, declared, settings)
        found, disagreed = reconciled(
            whole, self._subjects, settings, self._may_mirror, sides.hands
        )
        placed = self._of_parts(fits, found, parts) if parts else {}
        disagreed = {pair: fit for pair, fit in disagreed.items() if pair not in placed}
        notes = self._symmetric, disagreed, sides.unsure - set(parts), set(parts)
        return Matched(files, digests, self._shapes, fits | found | placed, *notes)

    def with_margins(self, matched: Matched) -> Matched:
        """Where no third specimen can confirm a pose, each one's nearest pair gets a margin."""
        settings, cache = self._settings, self._execution.cache
        confirmed = settings.rigid_cells and len(self._subjects) > 2
        if confirmed or settings.method == "quick" or settings.energy == "distances":
            return matched

        def is_sure(pair: Pair) -> bool:
            (a, b), fit = map(self._subjects.__getitem__, pair), matched.fits[pair]
            if settings.rigid_cells:
                fit = fitted_again(a, b, fit, settings, fit.motion.rotation)
            else:
                (fit,) = fit_pairs([(a, b)], settings, None, cache, lone=True)
            return (found := sureness(fit, settings, cache)) is None or found.is_sure

        whole = {
            i: j
            for i, j in nearest(matched.matrix("distance")).items()
            if not (settings.partial or matched.broken[[i, j]].any())
        }
        pairs = {
            i: neighbours.ordered([(matched.digests[i], matched.digests[j])]).pop()
            for i, j in whole.items()
        }
        sure = {pair: self._saved.is_sure(pair, settings) for pair in pairs.values()}
        for pair, found in on_cores(is_sure, [pair for pair in sure if sure[pair] is None]):
            self._saved.save_sure(pair, found, settings)
            sure[pair] = found
        ambiguous = {i: j for i, j in whole.items() if not sure[pairs[i]]}
        return dataclasses.replace(matched, ambiguous=ambiguous)

    def _of_parts(
        self, fits: dict[Pair, Fit], whole: dict[Pair, Fit], parts: dict[str, Part]
    ) -> dict[Pair, Fit]:
        """A fragment has one size and one pose, from which each of its pairs sets out."""
        poses = poses_of(whole) or {}
        frames = {name: Motion(poses.get(name, np.eye(3)), np.zeros(3)) for name in self._subjects}
        frames |= {name: frames[part.whole].after(part.motion) for name, part in parts.items()}
        pairs = {(a, b) for a, b in fits if a != b and (a in parts or b in parts)}
        starts = {}
        for a, b in pairs:
            motion = frames[a].inverse().after(frames[b])
            starts[a, b] = PartPose(motion, b in parts and (a not in parts or motion.scale < 1))
        return self._fits(pairs, starts)


def _fit_all(work: list[_Work], cache: PathLike | None) -> list[Fit]:
    pairs, settings, starts = zip(*work, strict=True)
    return fit_pairs(pairs, settings[0], None, cache, starts)
