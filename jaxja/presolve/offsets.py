"""Take out, exactly, the offsets that change the cost of every matching alike."""

from typing import Any

import numpy as np

from jaxja.numerics import exact
from jaxja.numerics.losses import Loss
from jaxja.problem import given
from jaxja.problem.given import Numbers
from jaxja.problem.objective import exact_cost


def without_pair_offsets(numbers: Numbers, loss: Loss | None) -> tuple[Numbers, exact.Exact]:
    """Take out of each array the offsets that change the cost of every matching alike."""
    n1, n2 = numbers.quadratic[0].shape[0], numbers.quadratic[-1].shape[-1]
    if numbers.unmatched is not None:
        return numbers, 0
    rows, columns = np.eye(n1, dtype=bool), np.eye(n2, dtype=bool)
    if loss is None:
        rows, columns = rows[:, None, :, None], columns[None, :, None, :]
        parts, free = [(rows & columns, ~rows & ~columns)], [True]
    else:
        parts = [(rows, ~rows), (columns, ~columns)]
        alike = loss.kind == "squared" and n1 == n2
        free = [n2 <= n1, n1 <= n2] if loss.kind == "product" else [alike, alike]

    def offset(array: np.ndarray, part: np.ndarray) -> Any:
        values = array[part] if array.dtype == object or array.size < 10**6 else None
        if values is None:
            low = array.min(where=part, initial=np.inf)
            high = array.max(where=part, initial=-np.inf)
        else:
            low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
        # A small constant does no harm, and leaving it keeps the tolerances as they were.
        return 0 if low > high or (low == high and abs(low) < 2**10) else given.offset_of(low, high)

    quadratic = list(numbers.quadratic)
    for at, array in enumerate(quadratic):
        if free[at] and any(offsets := [offset(array, part) for part in parts[at]]):
            less = given.minus_parts(array, parts[at][0], *offsets)
            quadratic[at] = np.where(parts[at][0] | parts[at][1], less, 0)
    if all(new is old for new, old in zip(quadratic, numbers.quadratic, strict=True)):
        return numbers, 0
    p = np.where(np.arange(n1) < n2, np.arange(n1), -1)
    before, after = (
        exact_cost(Numbers(None, arrays, None), loss, p)[0]
        for arrays in (numbers.quadratic, tuple(quadratic))
    )
    return numbers._replace(quadratic=tuple(quadratic)), before - after


def without_linear_offsets(numbers: Numbers) -> tuple[Numbers, exact.Exact]:
    """A point that pays exactly one entry of its row or column can pay the least of them ahead."""
    if numbers.linear is None or numbers.linear.ndim == 1:
        return numbers, 0
    linear, unmatched = numbers.linear, list(numbers.unmatched or ())
    offset: exact.Exact = 0
    for side in (0, 1):
        if unmatched or len(linear) <= linear.shape[1]:
            table = np.column_stack([linear, unmatched[side]]) if unmatched else linear
            least = table.min(1)
            least = np.where(exact.finite(least), least, 0)
            if _is_offset(least, table):
                table, offset = exact.minus(table, least[:, None]), offset + exact.total(least)
                linear = table[:, : linear.shape[1]]
                if unmatched:
                    unmatched[side] = table[:, -1]
        linear = linear.T
    return Numbers(linear, numbers.quadratic, tuple(unmatched) or None), offset


def _is_offset(least: np.ndarray, table: np.ndarray) -> bool:
    size = abs(least).max()
    with np.errstate(over="ignore"):
        above = (table - least[:, None])[exact.finite(table)] if size else least[:0]
    above = np.sort(above[above > 0])
    return bool(size >= 2**16 or len(above) and size >= given.OFFSET_RATIO * above[len(above) // 2])
