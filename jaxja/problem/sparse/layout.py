"""Where the records of a sparse problem go.

Each left point has a few *slots*: slot 0 leaves it unmatched, and each other holds a candidate.
Two left points that share a pair cost form an *edge*, with a block of slots × slots costs.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxja.numerics.tracing import AnyArray, namespace, traced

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
        candidates: (3, A), the row, the column and the slot of each. Padding has no slot.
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


def layout_of(
    shape: tuple[int, int], candidates: AnyArray, pairs: AnyArray, most: int | None
) -> tuple[Layout, Any]:
    """From (A, 2) pairs of points and (R, 2) pairs of candidates, where -1 is padding.

    Also returns whether the candidates are distinct, and at most ``most`` for each left point.
    """
    if (count := max(len(candidates), len(pairs))) > MAX_RECORDS:
        raise ValueError(f"{count} records are past the size limit of {MAX_RECORDS}")
    xp, (n1, n2) = namespace(candidates, pairs), shape
    (rows, columns), pairs = xp.asarray(candidates).T, xp.asarray(pairs)
    real = rows >= 0
    order = xp.argsort(rows, stable=True)
    slots = (1 + xp.arange(len(rows)) - xp.searchsorted(rows[order], rows[order]))[order.argsort()]
    needed, places = xp.where(real, slots, 0).max(), xp.sort(rows * n2 + columns)
    if most is None:
        most = min(n2, len(rows)) if traced(candidates) else int(_most_in_a_row(candidates))
    valid = (needed <= most) & ~((places[1:] == places[:-1]) & (places[1:] >= 0)).any()

    listed, pairs = pairs[:, 0] >= 0, xp.maximum(pairs, 0)
    swapped = (rows[pairs[:, 0]] > rows[pairs[:, 1]])[None]
    first, second = xp.where(swapped, pairs.T[::-1], pairs.T)
    listed = listed & real[first] & real[second]
    paid = listed & (rows[first] != rows[second]) & (columns[first] != columns[second])
    keys = xp.where(paid, rows[first] * n1 + rows[second], n1 * n1)
    if traced(keys):
        size = max(min(len(pairs), n1 * (n1 - 1) // 2), 1)
        distinct = xp.unique(keys, size=size, fill_value=n1 * n1)
    else:
        distinct = np.unique(keys[paid]) if paid.any() else keys[:1]
    single = xp.where(listed & (first == second), SINGLE, UNPAID)
    arrays = (
        [xp.maximum(rows, 0), xp.where(real, columns, -2), xp.where(real, slots, MAX_RECORDS)],
        [first, second, xp.where(paid, xp.searchsorted(distinct, keys), single)],
        [xp.where(distinct < n1 * n1, end, -1) for end in divmod(distinct, n1)],
    )
    points, records, ends = (xp.stack(array).astype(np.float32) for array in arrays)
    layout = Layout(points, records, ends, shape, most + 1)
    if layout.entries > MAX_ENTRIES:
        raise ValueError(
            f"{len(distinct)} pairs of left points with up to {most} candidates each "
            f"make {layout.entries} costs, which is past the size limit of {MAX_ENTRIES}"
            + (": give max_candidates" if traced(candidates) else "")
        )
    return layout, valid


def _most_in_a_row(candidates: AnyArray) -> int:
    rows = np.asarray(candidates)[:, 0]
    return int(np.bincount(rows[rows >= 0]).max(initial=1))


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
