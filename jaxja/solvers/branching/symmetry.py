"""Relabellings of one side that leave every cost unchanged, so that one branch serves for many."""

from typing import Any, NamedTuple

import numpy as np

from jaxja.problem.dense.pairs import Factored, simple_parts
from jaxja.problem.dense.square import Square
from jaxja.problem.edges.arcs import LinkPairs

_MAX_SEARCH_WORK = 3_000_000


class Symmetry(NamedTuple):
    """Some of the symmetries of a side; leaving any out only costs time.

    Attributes:
        twins: a label that points share if they can be exchanged on their own.
        maps: (count, n) other symmetries, the identity among them.
    """

    twins: np.ndarray
    maps: np.ndarray

    def orbits(self, taken: np.ndarray) -> np.ndarray:
        """A label that free points share if a symmetry that fixes the ``taken`` ones joins them."""
        keeps = (self.maps[:, taken] == taken).all(1)
        return np.asarray(self.twins[self.maps[keeps]].min(0))


def symmetries(square: Square) -> tuple[Symmetry, Symmetry]:
    """Those of the rows, and those of the columns, of a square problem in NumPy."""
    n, found = len(square.linear), []
    costs = np.where(square.allowed, square.linear, np.inf)
    for side in (0, 1):
        own = np.hstack([m.T if side else m for m in (costs, square.linear_error)])
        real = ~np.asarray(square.dummies[side])
        parts = simple_parts(square.pairs)
        layers: list[Any] = [(p.left, p.right)[side][0] for p in parts if isinstance(p, Factored)]
        layers += [p.kinds(side) for p in parts if isinstance(p, LinkPairs)]
        # A stored τ is only known to treat its dummies alike.
        identity = real if len(layers) == len(parts) else real * np.arange(1, n + 1)
        # Entries get the same label if they agree in every term of a sum.
        entries = np.stack([np.zeros((n, n)), *layers], 2).reshape(n * n, -1)
        matrix = np.unique(entries, axis=0, return_inverse=True)[1].reshape(n, n)
        traits = np.column_stack([own, np.diag(matrix), identity])
        found.append(_search(matrix, np.unique(traits, axis=0, return_inverse=True)[1].ravel()))
    return found[0], found[1]


def _twins(matrix: np.ndarray, colours: np.ndarray) -> np.ndarray:
    labels = np.arange(len(matrix))
    for i in range(len(matrix)):
        for k in np.flatnonzero((colours[:i] == colours[i]) & (labels[:i] == np.arange(i))):
            swap = np.arange(len(matrix))
            swap[i], swap[k] = k, i
            if (matrix[k, swap] == matrix[i]).all() and (matrix[swap, k] == matrix[:, i]).all():
                labels[i] = k
                break
    return labels


def _search(matrix: np.ndarray, colours: np.ndarray) -> Symmetry:
    """Backtrack over the images of the points in turn, keeping twins in their order."""
    n, twins = len(matrix), _twins(matrix, colours)
    traits = np.column_stack([colours, np.sort(matrix, 1), np.sort(matrix.T, 1)])
    kinds = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
    rank = np.tril(twins[:, None] == twins[None, :], -1).sum(1)
    maps, stack = [np.arange(n)], [(0, (kinds[:, None] == kinds) & (rank[:, None] == rank))]
    for _ in range(_MAX_SEARCH_WORK // (200 + n * n // 20)):
        if not stack:
            break
        i, candidates = stack.pop()
        if i == n:
            maps.append(candidates.argmax(1))
            continue
        for j in np.flatnonzero(candidates[i]):
            left = (
                candidates
                & (matrix[i][:, None] == matrix[j])
                & (matrix[:, i, None] == matrix[:, j])
            )
            left[i], left[:, j] = False, False
            left[i, j] = True
            if left.any(1).all():
                stack.append((i + 1, left))
    return Symmetry(twins, np.array(maps))
