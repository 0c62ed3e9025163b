"""Where the records of a sparse problem go.

Each left point has a few *slots*: slot 0 leaves it unmatched, and each other holds a candidate.
Two left points that share a pair cost form an *edge*, with a block of slots × slots costs.
"""

import dataclasses

import jax
import numpy as np

from jaxja.problem.checks import AnyArray

MAX_POINTS = 20_000
MAX_RECORDS = 2**24
"""Indices are held as float32, which is exact up to here."""
MAX_ENTRIES = 2**27

SINGLE, UNPAID = -1, -2
"""In place of an edge: a record that is paid with one candidate, and one that cannot be paid."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Layout:
    """Indices as floats, since all of a problem's leaves are.

    Attributes:
        candidates: (3, A), the row, the column and the slot of each.
        pairs: (3, R), the two candidates of each pair cost, lower row first, and its edge.
        ends: (2, E), the rows of each edge, or -1 for padding.
        width: the number of slots.
    """

    candidates: AnyArray
    pairs: AnyArray
    ends: AnyArray
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})
    width: int = dataclasses.field(metadata={"static": True})

    @property
    def entries(self) -> int:
        """The number of costs in all blocks."""
        return int(self.ends.shape[-1]) * self.width**2

    def indices(self) -> tuple[AnyArray, AnyArray]:
        """``candidates`` and ``pairs`` as integers."""
        return self.candidates.astype(np.int32), self.pairs.astype(np.int32)


def check_points(n1: int, n2: int) -> None:
    if max(n1, n2) > MAX_POINTS:
        raise ValueError(f"n = {max(n1, n2)} is past the size limit of {MAX_POINTS} points a side")


def layout_of(shape: tuple[int, int], candidates: np.ndarray, pairs: np.ndarray) -> Layout:
    """From (A, 2) distinct pairs of points and (R, 2) pairs of candidates, all in range."""
    if (count := max(len(candidates), len(pairs))) > MAX_RECORDS:
        raise ValueError(f"{count} records are past the size limit of {MAX_RECORDS}")
    rows, columns = candidates.T
    order, slots = np.argsort(rows, kind="stable"), np.empty_like(rows)
    slots[order] = 1 + np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
    first, second = np.where(rows[pairs[:, 0]] <= rows[pairs[:, 1]], pairs.T, pairs.T[::-1])
    paid = (rows[first] != rows[second]) & (columns[first] != columns[second])
    edges = np.where(first == second, SINGLE, UNPAID)
    keys, edges[paid] = np.unique(
        (rows[first] * shape[0] + rows[second])[paid], return_inverse=True
    )
    ends = np.array(np.divmod(keys, shape[0])) if len(keys) else np.full((2, 1), -1)
    arrays = [rows, columns, slots], [first, second, edges], ends
    first_three = [np.array(array, np.float32) for array in arrays]
    layout = Layout(first_three[0], first_three[1], first_three[2], shape, int(slots.max()) + 1)
    if layout.entries > MAX_ENTRIES:
        raise ValueError(
            f"{len(keys)} pairs of left points with up to {layout.width - 1} candidates each "
            f"make {layout.entries} costs, which is past the size limit of {MAX_ENTRIES}"
        )
    return layout


def bucketed(layout: Layout) -> Layout:
    """A layout that problems of nearby sizes share. Its extra candidates have no slot."""

    def bucket(count: int, steps: int) -> int:
        step = max(8, (1 << count.bit_length()) // (2 * steps))
        return -(-count // step) * step

    def longer(array: np.ndarray, steps: int, filler: list[int]) -> np.ndarray:
        more = bucket(array.shape[1], steps) - array.shape[1]
        return np.hstack([array, np.tile(np.array(filler, array.dtype)[:, None], more)])

    width = -(-layout.width // 4) * 4
    shape = (bucket(layout.shape[0], 4), bucket(layout.shape[1], 4))
    return Layout(
        longer(layout.candidates, 1, [0, 0, width]),
        longer(layout.pairs, 1, [0, 0, UNPAID]),
        longer(layout.ends, 4, [-1, -1]),
        shape,
        width,
    )
