"""Fit again the pairs whose pose disagrees with the rest of a collection, or with its sides."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxja.runtime.workers import on_cores
from jaxja.shapes.pair.agreement import MOST_DEGREES, common_poses, degrees
from jaxja.shapes.pair.fit import Fit, fitted_again
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Settings

Pair = tuple[str, str]


def poses_of(fits: Mapping[Pair, Fit]) -> dict[str, np.ndarray] | None:
    """Each specimen's rotation or reflection into one frame, if the pairs join them all."""
    pairs = sorted(pair for pair in fits if pair[0] != pair[1])
    if not pairs:
        return None
    names, ends = np.unique(pairs, return_inverse=True)
    ends = ends.reshape(-1, 2)
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(ends.T)), (len(names),) * 2)
    if connected_components(graph, directed=False)[0] > 1:
        return None
    turns = np.array([fits[pair].motion.rotation for pair in pairs])
    poses = common_poses(len(names), ends, turns, np.array([fits[p].distance for p in pairs]))
    return dict(zip(names.tolist(), poses, strict=True))


def reconciled(
    fits: dict[Pair, Fit],
    subjects: Mapping[str, Subject],
    settings: Settings,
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
                subjects[pair[0]], subjects[pair[1]], fits[pair], settings, wanted[pair]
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
    found, pairs = fits | again(wrong), sorted(sides)
    if len(pairs) < len(set().union(*pairs)) or (poses := poses_of(found)) is None:
        return found, {pair: fits[pair] for pair in wrong}
    own = np.array([found[pair].motion.rotation for pair in pairs])
    turns = np.array([poses[a].T @ poses[b] for a, b in pairs])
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
