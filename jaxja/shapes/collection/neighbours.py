"""Which pairs to match, if each specimen is to meet only a few likely neighbours.

The first pairs come from numbers that describe a whole shape. They give all specimens one frame,
in which the distance between any two surfaces is quickly estimated.
"""

import itertools
from collections.abc import Iterable, Mapping

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist, squareform

from jaxja.shapes.collection.reconciling import Pair, poses_of
from jaxja.shapes.pair.fit import Fit
from jaxja.shapes.pair.subject import Subject

_CELLS = 50
_ANCHORS = 2000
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
    """Some of ``count`` for each specimen, joining them all. With ``sized``, size counts."""
    names = sorted(subjects)
    groups = [
        np.array(group) for group in zip(*(_described(subjects[n]) for n in names), strict=True)
    ]
    groups += [np.log([[subjects[name].shape.scale] for name in names])] * (4 * sized)
    apart = squareform(
        pdist(np.hstack([g / (np.sqrt(g.var(0).sum()) + 1e-12) for g in groups])) + 1e-9
    )
    nearest = np.argsort(apart, 1, kind="stable")[:, 1 : 1 + (count + 2) // 3]
    joined = zip(*minimum_spanning_tree(apart).nonzero(), strict=True)
    near = ((i, j) for i, row in enumerate(nearest) for j in row)
    return ordered((names[i], names[j]) for i, j in itertools.chain(near, joined))


def next_pairs(
    subjects: Mapping[str, Subject], fits: Mapping[Pair, Fit], count: int, sized: bool
) -> set[Pair]:
    """The rest of ``count``: those that are nearest in the frame that the fits agree on."""
    names, known = sorted(subjects), sorted(pair for pair in fits if pair[0] != pair[1])
    ends = np.searchsorted(names, known)
    frames = poses_of(fits)
    assert frames is not None
    poses = np.array([frames[name] for name in names])
    shapes = [subjects[name].shape for name in names]
    poses *= np.array([shape.scale if sized else 1 for shape in shapes])[:, None, None]
    # A surface is described by how far it is from places on the others.
    anchors = np.vstack(
        [
            s.probes[: 1 + _ANCHORS // len(names)] @ pose.T
            for s, pose in zip(shapes, poses, strict=True)
        ]
    )
    fields = [
        KDTree(s.probes @ pose.T).query(anchors)[0] for s, pose in zip(shapes, poses, strict=True)
    ]
    apart = squareform(pdist(fields))
    apart[ends[:, 0], ends[:, 1]] = apart[ends[:, 1], ends[:, 0]] = np.inf
    np.fill_diagonal(apart, np.inf)
    nearest = np.argsort(apart, 1, kind="stable")[:, : count - (count + 2) // 3]
    return ordered((names[i], names[j]) for i, row in enumerate(nearest) for j in row if i != j)
