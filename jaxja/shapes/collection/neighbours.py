"""Which pairs to match, if each specimen is to meet only a few likely neighbours.

The first pairs come from numbers that describe a whole shape. The others are neighbours of
neighbours by the distances that have been measured, which judge better.
"""

import collections
import itertools
from collections.abc import Iterable, Mapping

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import pdist, squareform

from jaxja.shapes.pair.fit import Fit
from jaxja.shapes.pair.subject import Subject

Pair = tuple[str, str]

ROUNDS = 2
"""How often the neighbours of neighbours follow the first pairs."""

_CELLS = 50
_SHARES = np.linspace(0.05, 0.95, 7)


def ordered(pairs: Iterable[Pair]) -> set[Pair]:
    return {(min(pair), max(pair)) for pair in pairs}


def _described(subject: Subject) -> list[np.ndarray]:
    """Groups of numbers that depend on neither pose nor hand."""
    cells, shape = subject.cells(_CELLS, True), subject.shape
    spread = np.linalg.eigvalsh(shape.probes.T @ (shape.weights[:, None] * shape.probes))
    return [
        np.sqrt(abs(spread)),
        np.quantile(pdist(cells.centres), _SHARES),
        np.linalg.eigvalsh(cells.planes.mean(0)),
        *np.quantile(cells.traits[:, :4], _SHARES, 0).T,
    ]


def first_pairs(subjects: Mapping[str, Subject], count: int, sized: bool) -> set[Pair]:
    """About half of ``count`` for each specimen, joining them all. With ``sized``, size counts."""
    names = sorted(subjects)
    groups = [
        np.array(group) for group in zip(*(_described(subjects[n]) for n in names), strict=True)
    ]
    groups += [np.log([[subjects[name].shape.scale] for name in names])] * (4 * sized)
    apart = squareform(
        pdist(np.hstack([g / (np.sqrt(g.var(0).sum()) + 1e-12) for g in groups])) + 1e-9
    )
    nearest = np.argsort(apart, 1, kind="stable")[:, 1 : 1 + count - ROUNDS * _each_round(count)]
    joined = zip(*minimum_spanning_tree(apart).nonzero(), strict=True)
    near = ((i, j) for i, row in enumerate(nearest) for j in row)
    return ordered((names[i], names[j]) for i, j in itertools.chain(near, joined))


def _each_round(count: int) -> int:
    return count // (2 * ROUNDS)


def next_pairs(fits: Mapping[Pair, Fit], count: int) -> set[Pair]:
    """For each specimen, the few that it has not met and that the shortest two steps lead to."""
    near = collections.defaultdict[str, dict[str, float]](dict)
    for (a, b), fit in fits.items():
        near[a][b] = near[b][a] = fit.distance
    nearest = {a: sorted(sorted(met), key=met.__getitem__)[: 2 * count] for a, met in near.items()}
    found = []
    for a, met in near.items():
        ways = sorted((met[b] + near[b][c], c) for b in nearest[a] for c in nearest[b])
        new = dict.fromkeys(c for _, c in ways if c != a and c not in met)
        found += [(a, c) for c in itertools.islice(new, _each_round(count))]
    return ordered(found)
