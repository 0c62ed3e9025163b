"""Match the pairs of a collection that are not saved yet."""

import collections
import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path

from jaxja.formats.files import PathLike
from jaxja.runtime import jobs
from jaxja.runtime.placement import platform
from jaxja.shapes.collection import cautions, neighbours, store
from jaxja.shapes.collection.matched import Matched
from jaxja.shapes.collection.reconciling import Pair, reconciled
from jaxja.shapes.pair.fit import Fit, fit_pairs
from jaxja.shapes.pair.poses import is_symmetric
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.shape import Shape

_ACCELERATOR_GROUP = 64


class Matcher:
    """A pair is two digests in order, which makes its result independent of the files' names.

    Attributes:
        computed: how many pairs were not saved.
    """

    def __init__(
        self,
        digests: dict[Path, str],
        shapes: dict[str, Shape],
        saved: store.Store,
        settings: Settings,
        execution: jobs.Execution,
    ) -> None:
        self._digests, self._shapes, self._saved = digests, shapes, saved
        self._settings, self._execution, self.computed = settings, execution, 0
        self._subjects = {digest: Subject(shapes[digest]) for digest in digests.values()}
        self._symmetric = cautions.unmirrored(self._subjects, settings)
        self._plain = dataclasses.replace(settings, reflections=False)

    def _rule(self, pair: Pair) -> Settings:
        """A pair that only its company keeps unmirrored is saved as one with no reflections."""
        own = any(is_symmetric(self._subjects[one], self._settings) for one in pair)
        return self._settings if own or self._symmetric.isdisjoint(pair) else self._plain

    def _fits(self, pairs: set[Pair]) -> dict[Pair, Fit]:
        rules = {pair: self._rule(pair) for pair in sorted(pairs)}
        subjects, settings, scheduler = self._subjects, self._settings, self._execution.scheduler

        def stored() -> dict[Pair, Fit]:
            found = {rule: self._saved.fits(rule) for rule in set(rules.values())}
            return {pair: found[rule][pair] for pair, rule in rules.items() if pair in found[rule]}

        def groups(pairs: list[Pair]) -> Iterator[list[Pair]]:
            """A CPU takes one pair to a core, and an accelerator a whole batch."""
            size = 1 if scheduler or platform() == "cpu" else _ACCELERATOR_GROUP
            for rule in dict.fromkeys(rules.values()):
                alike = [pair for pair in pairs if rules[pair] == rule]
                yield from (alike[at : at + size] for at in range(0, len(alike), size))

        def shapes_of(pair: Pair) -> tuple[tuple[Subject, Subject], Settings]:
            for one in pair if scheduler and settings.rigid_cells else ():
                # Once here, and not in every job.
                subjects[one].cells(settings.points, settings.stretches)
            return (subjects[pair[0]], subjects[pair[1]]), rules[pair]

        def save(fits: dict[Pair, Fit]) -> None:
            for pair, fit in fits.items():
                self._saved.save_fit(pair, fit, rules[pair])

        self.computed += jobs.resumable_map(
            [jobs.Method(_fit_all, groups)], list(rules), shapes_of, stored(), save, self._execution
        )[1]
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

    def agreed(self, fits: dict[Pair, Fit], hands: Mapping[str, int]) -> Matched:
        """Only rigid matches of whole shapes, by their cells, are reconciled."""
        disagreed: dict[Pair, Fit] = {}
        if self._settings.rigid_cells and not self._settings.partial:

            def may_mirror(pair: Pair) -> bool:
                return self._settings.reflections and self._symmetric.isdisjoint(pair)

            fits, disagreed = reconciled(fits, self._subjects, self._rule, may_mirror, hands)
        files, digests = list(self._digests), list(self._digests.values())
        return Matched(files, digests, self._shapes, fits, self._symmetric, disagreed)


def _fit_all(
    work: list[tuple[tuple[Subject, Subject], Settings]], cache: PathLike | None
) -> list[Fit]:
    return fit_pairs([pair for pair, _ in work], work[0][1], None, cache)
