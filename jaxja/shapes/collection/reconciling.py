"""Fit again the pairs whose pose disagrees with the rest of a collection, or with its sides."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxja.formats.labels import Labels
from jaxja.runtime.workers import on_cores
from jaxja.shapes.pair.agreement import MOST_DEGREES, agreed, degrees
from jaxja.shapes.pair.fit import Fit, fitted_again
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Settings

Pair = tuple[str, str]

_SIDES = {"l": -1, "left": -1, "r": 1, "right": 1}
_log = logging.getLogger("jaxja")


def declared_hands(labels: Labels | None, digests: list[str]) -> dict[str, int]:
    """-1 for each specimen that a column named ``side`` calls left, and 1 for right."""
    levels = {} if labels is None else labels.levels
    column = next((c for name, c in levels.items() if name.strip().lower() == "side"), [])
    words = [word.strip(" .").lower() for word in column]
    if odd := sorted(set(words) - {"", *_SIDES}):
        _log.warning("side: only L, R, left and right declare a hand, and not %s", ", ".join(odd))
    return {d: _SIDES[word] for d, word in zip(digests, words, strict=False) if word in _SIDES}


def reconciled(
    fits: dict[Pair, Fit],
    subjects: Mapping[str, Subject],
    rule: Callable[[Pair], Settings],
    may_mirror: Callable[[Pair], bool],
    hands: Mapping[str, int],
) -> tuple[dict[Pair, Fit], dict[Pair, Fit]]:
    """The fits to use; and the pairs' own, where those disagreed.

    A pair keeps its own if the surfaces do not settle in the agreed pose. Nothing is saved, since
    the outcome depends on the company.
    """

    def again(wanted: dict[Pair, Any]) -> dict[Pair, Fit]:
        def one(pair: Pair) -> Fit:
            return fitted_again(
                subjects[pair[0]], subjects[pair[1]], fits[pair], rule(pair), wanted[pair]
            )

        return dict(on_cores(one, wanted))

    sides = {
        pair: hands.get(pair[0], 0) * hands.get(pair[1], 0) for pair in fits if pair[0] != pair[1]
    }
    wrong = {
        pair: hand
        for pair, hand in sides.items()
        if hand and may_mirror(pair) and fits[pair].motion.mirrors != (hand < 0)
    }
    found, index = fits | again(wrong), {digest: at for at, digest in enumerate(sorted(subjects))}
    if len(pairs := sorted(sides)) < len(index):
        return found, {pair: fits[pair] for pair in wrong}
    own = np.array([found[pair].motion.rotation for pair in pairs])
    ends = np.array([[index[digest] for digest in pair] for pair in pairs])
    turns = agreed(len(index), ends, own, np.array([found[pair].distance for pair in pairs]))
    astray = {pairs[at]: turns[at] for at in np.flatnonzero(degrees(own, turns) > MOST_DEGREES)}
    possible = {
        pair: turn
        for pair, turn in astray.items()
        if (np.linalg.det(turn) * sides[pair] >= 0 if may_mirror(pair) else np.linalg.det(turn) > 0)
    }
    for pair, fit in again(possible).items():
        if degrees(fit.motion.rotation, astray[pair]) <= MOST_DEGREES:
            found[pair] = fit
    return found, {pair: fits[pair] for pair in wrong | astray}
