"""The finished pairs of a collection, and the one frame that they lead to."""

import collections
import dataclasses
import functools
import itertools
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree, shortest_path

from jaxja.shapes.collection import oddities
from jaxja.shapes.pair import correspondence
from jaxja.shapes.pair.alignment import Motion
from jaxja.shapes.pair.fit import Fit
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.shape import Shape, distances


@dataclasses.dataclass(frozen=True)
class Matched:
    """The files of a collection with their digests, and the shapes and fits under those.

    Attributes:
        symmetric: the digests of the specimens that are left unmirrored.
        disagreed: the own fit of each pair whose pose was not the one that the others agree on.
        unsure: those of the specimens whose hand is in doubt.
        parts: those of the specimens that were found to be fragments.
        ambiguous: for each specimen that fits its nearest neighbour in two poses, that neighbour.
    """

    files: list[Path]
    digests: list[str]
    shapes: dict[str, Shape]
    fits: dict[tuple[str, str], Fit]
    symmetric: set[str]
    disagreed: dict[tuple[str, str], Fit] = dataclasses.field(default_factory=dict)
    unsure: set[str] = dataclasses.field(default_factory=set)
    parts: set[str] = dataclasses.field(default_factory=set)
    ambiguous: dict[int, int] = dataclasses.field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return [file.name for file in self.files]

    @functools.cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """Those that were measured."""
        places = collections.defaultdict(list)
        for at, digest in enumerate(self.digests):
            places[digest].append(at)
        every = (
            sorted(pair) for a, b in self.fits for pair in itertools.product(places[a], places[b])
        )
        return sorted({(i, j) for i, j in every if i != j})

    @functools.cached_property
    def twins(self) -> dict[int, int]:
        return oddities.twins(self.matrix("distance"))

    @functools.cached_property
    def broken(self) -> np.ndarray:
        """Which specimens are fragments."""
        broken = np.array([digest in self.parts for digest in self.digests])
        for pair in () if self.parts else self.pairs:
            if (fit := self.fit(*pair)).broken:
                broken[pair[fit.fragment - 1]] = True
        return broken

    def shape(self, i: int) -> Shape:
        return self.shapes[self.digests[i]]

    def fit(self, i: int, j: int) -> Fit:
        a, b = self.digests[i], self.digests[j]
        return self.fits[a, b] if a <= b else self.fits[b, a].reversed()

    def own_fit(self, i: int, j: int) -> Fit | None:
        """That of a pair that disagreed."""
        a, b = self.digests[i], self.digests[j]
        fit = self.disagreed.get((min(a, b), max(a, b)))
        return fit if fit is None or a <= b else fit.reversed()

    def matrix(self, field: str) -> np.ndarray:
        """With NaN for a pair that was not measured."""
        matrix = np.where(np.eye(len(self.files)), 0, np.nan)
        for i, j in self.pairs:
            matrix[i, j] = matrix[j, i] = getattr(self.fit(i, j), field)
        return matrix

    @functools.cached_property
    def estimated(self) -> np.ndarray:
        """The distances, with the shortest way through other specimens for one not measured."""
        matrix = self.matrix("distance")
        if not np.isnan(matrix).any():
            return matrix
        ways = shortest_path(sparse.csr_array(np.nan_to_num(matrix + 1e-12)), directed=False)
        return np.where(np.isnan(matrix), (ways + ways.T) / 2, matrix)


def central(matched: Matched) -> int:
    """The whole specimen that is nearest to all others."""
    return int(np.lexsort([matched.estimated.sum(1), matched.broken])[0])


def common_frame(matched: Matched, settings: Settings) -> list[tuple[Motion, np.ndarray]]:
    """Each shape's motion into the frame of the `central` one, and the order of its points.

    Matches are chained along the minimum spanning tree, since those of similar shapes are the
    surest. For the distances energy, Frank-Wolfe against the central shape then removes the drift
    of a long chain. For the other, the order means nothing.
    """
    matrix, broken = matched.matrix("distance"), matched.broken
    root = central(matched)
    # A fragment has too little shape to pass a pose on, so its links come last, with doubtful ones.
    last = np.add.outer(1 * broken, 1 * broken)
    for i, j in matched.pairs:
        last[[i, j], [j, i]] += matched.own_fit(i, j) is not None
    lengths = matrix + 1 + (1 + np.nanmax(matrix)) * last
    tree = minimum_spanning_tree(np.nan_to_num(lengths))
    order, parents = breadth_first_order(tree, root, directed=False)
    centre = matched.shape(root)
    among, everything = distances(centre), np.arange(len(centre.points))
    unit = 1.0 if settings.scale else float(centre.scale)
    frames = {root: (Motion(np.eye(3), np.zeros(3), unit), everything)}
    for child in order[1:]:
        (motion, points), fit = frames[parents[child]], matched.fit(parents[child], child)
        motion, shape = motion.after(fit.motion), matched.shape(child)
        if not (settings.rigid_cells or settings.partial):
            points = correspondence.extend(
                among, distances(shape), everything, fit.permutation[points]
            )
        frames[child] = motion, points
    return [frames[index] for index in range(len(matrix))]
