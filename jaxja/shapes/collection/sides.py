"""Each specimen's hand: as it was declared, or as all of its pairs show it."""

import logging
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxja.formats.labels import Labels
from jaxja.runtime.workers import on_cores
from jaxja.shapes.collection.reconciling import Pair, poses_of
from jaxja.shapes.pair import hands
from jaxja.shapes.pair.fit import Fit
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Settings

_SIDES = {"l": -1, "left": -1, "r": 1, "right": 1}
_WITNESSES, _PARTNERS = 2, 9
_log = logging.getLogger("jaxja")


class Sides(NamedTuple):
    """1 or -1 for each specimen whose hand is settled, and those for which the evidence is weak."""

    hands: dict[str, int]
    unsure: set[str]


def is_side(level: str) -> bool:
    return level.strip().lower() == "side"


def declared_hands(labels: Labels | None, digests: list[str]) -> dict[str, int]:
    """-1 for each specimen that a column named ``side`` calls left, and 1 for right."""
    levels = {} if labels is None else labels.levels
    column = next((c for name, c in levels.items() if is_side(name)), [])
    words = [word.strip(" .").lower() for word in column]
    if odd := sorted(set(words) - {"", *_SIDES}):
        _log.warning("side: only L, R, left and right declare a hand, and not %s", ", ".join(odd))
    return {d: _SIDES[word] for d, word in zip(digests, words, strict=False) if word in _SIDES}


def sides_of(
    fits: Mapping[Pair, Fit],
    subjects: Mapping[str, Subject],
    declared: dict[str, int],
    settings: Settings,
) -> Sides:
    """``fits`` are the pairs that may be mirrored. Together they split the specimens in two.

    One of the smaller group keeps the hand of the rest unless it clearly has the other. Once a few
    clearly have, the collection is known to be mixed, and the split stands as it is.
    """
    poses = poses_of(fits) if hands.is_weighed(settings) else None
    if poses is None or declared.keys() >= poses.keys():
        return Sides(declared, set())
    signs = {name: int(np.sign(np.linalg.det(pose))) for name, pose in poses.items()}
    usual = 1 if sum(signs.values()) >= 0 else -1
    across: dict[str, list[Pair]] = {name: [] for name in signs if signs[name] != usual}
    for pair in sorted(fits, key=lambda pair: fits[pair].distance):
        if signs[pair[0]] != signs[pair[1]]:
            across[pair[signs[pair[0]] == usual]].append(pair)

    def evidence(name: str) -> float:
        found: list[float] = []
        for a, b in across[name][:_PARTNERS]:
            found.append(hands.evidence(subjects[a], subjects[b], fits[a, b].motion, settings))
            if len(found) >= _WITNESSES and min(found) > 2 * hands.CLEAR:
                break
        return float(np.mean(found or [0]))

    # Those with the closest partners are the best witnesses.
    order = sorted(across, key=lambda name: [fits[pair].distance for pair in across[name][:1]])
    found = dict(on_cores(evidence, order[:_WITNESSES]))
    if len(found) < _WITNESSES or min(found.values()) < hands.CLEAR:
        found |= dict(on_cores(evidence, order[_WITNESSES:]))
        signs |= {name: usual for name, value in found.items() if value < hands.CLEAR}
    unsure = {name for name, value in found.items() if 0 < value < 2 * hands.CLEAR}
    turn = 1 if sum(hand * signs.get(name, 0) for name, hand in declared.items()) >= 0 else -1
    return Sides({n: turn * sign for n, sign in signs.items()} | declared, unsure - set(declared))
