"""Arrays of one shape for problems of several sizes: ``sizes=``, and rows of -1 in a list."""

import functools
from typing import Any, NamedTuple

import numpy as np

from jaxja.numerics.tracing import AnyArray, namespace, traced
from jaxja.problem.checks import as_array


class Sizes(NamedTuple):
    """The numbers of real left and right points.

    Attributes:
        counts: (2,) in float32, and within the arrays even if the given ones were not.
        valid: whether they were.
    """

    counts: AnyArray
    valid: AnyArray


def _as_pair(sizes: Any) -> AnyArray:
    pair = as_array("sizes", sizes)
    if pair.shape not in ((), (2,)):
        raise ValueError(f"sizes must be a number or a pair (k1, k2), but has shape {pair.shape}")
    return namespace(pair).broadcast_to(pair, (2,)).astype(np.float32)


def as_sizes(sizes: Any, shape: tuple[int, int]) -> Sizes | None:
    if sizes is None:
        return None
    pair, limits = _as_pair(sizes), np.array(shape, np.float32)
    xp = namespace(pair)
    valid = ((pair >= 1) & (pair <= limits) & (pair == xp.floor(pair))).all()
    if not (traced(valid) or valid):
        raise ValueError(
            f"sizes must be whole numbers from 1 up to the arrays' {shape}, "
            f"not ({pair[0]:g}, {pair[1]:g})"
        )
    return Sizes(xp.where(valid, pair, limits), valid)


def zeroed(array: AnyArray, counts: AnyArray, sides: tuple[int, ...]) -> AnyArray:
    """With 0 for the padding. ``sides`` says which side each leading axis belongs to."""
    xp, masks = namespace(array, counts), []
    for axis, side in enumerate(sides):
        real = np.arange(array.shape[axis], dtype=np.float32) < counts[side]
        masks.append(real.reshape([-1 if at == axis else 1 for at in range(array.ndim)]))
    return xp.where(functools.reduce(xp.logical_and, masks, True), array, xp.zeros_like(array))


def cleared(name: str, value: Any, sizes: Any, sides: tuple[int, ...]) -> Any:
    """An argument whose padding the checks will accept, even if it was NaN."""
    if sizes is None or value is None or traced(value, sizes):
        return value
    array = np.asarray(as_array(name, value))
    return zeroed(array, _as_pair(sizes), sides) if array.ndim >= len(sides) else value


def cleared_unmatched(unmatched: Any, sizes: Any) -> Any:
    if not isinstance(unmatched, tuple | list) or len(unmatched) != 2:
        return unmatched
    return [cleared("unmatched", costs, sizes, (side,)) for side, costs in enumerate(unmatched)]


def only(array: AnyArray, kept: AnyArray, filler: float = 0) -> AnyArray:
    """The entries that a mask keeps, in their own dtype."""
    if not traced(kept) and kept.all():
        return array
    xp = namespace(array, kept)
    return xp.where(kept, array, xp.full_like(array, filler))


def cleared_records(name: str, value: Any, kept: AnyArray) -> Any:
    """Like `cleared`, for one cost to each record."""
    if traced(value, kept) or kept.all():
        return value
    array = np.asarray(as_array(name, value))
    return only(array, kept) if array.shape == kept.shape else value


def index_pairs(name: str, value: Any, limits: tuple[int, int]) -> tuple[AnyArray, Any]:
    """Rows of two indices, or of -1 for padding; and whether traced ones are all such."""
    array = as_array(name, value)
    array = array if traced(array) else np.asarray(array)
    if array.size and array.shape[1:] != (2,):
        raise ValueError(f"{name} must have two columns, but has shape {array.shape}")
    array, xp = array.reshape(-1, 2), namespace(array)
    with np.errstate(invalid="ignore"):
        within = (array >= 0) & (array % 1 == 0)
        good = within.all(1) & (array[:, 0] < limits[0]) & (array[:, 1] < limits[1])
    bad = ~good & ~(array.astype(float) == -1).all(1)
    if not traced(bad) and bad.any():
        raise ValueError(
            f"{name}[{bad.argmax()}] is {tuple(array[int(bad.argmax())].tolist())}, and must be "
            f"indices under {limits[0]} and {limits[1]}, or (-1, -1) for padding"
        )
    indices = xp.where(good[:, None], array, xp.zeros_like(array)).astype(np.int32)
    return xp.where(good[:, None], indices, -1), ~bad.any()
