"""Write forbidden pairs, fixed pairs and unmatched points into the linear costs."""

from typing import Any

import numpy as np

from jaxja.numerics.tracing import AnyArray, namespace, traced
from jaxja.problem.checks import as_array, as_numbers, check_shape

Unmatched = tuple[AnyArray, AnyArray]


def linear_costs(name: str, value: Any, shape: tuple[int, ...], maximize: bool) -> AnyArray:
    """Costs in which +inf forbids. When maximising, either infinity forbids."""
    costs = as_numbers(name, value, infinite=True)
    if costs.ndim == 0 and len(shape) == 1:
        costs = namespace(costs).broadcast_to(costs, shape)
    check_shape(name, costs, shape)
    if not (maximize or traced(costs)) and (np.asarray(costs) == -np.inf).any():
        raise ValueError(f"{name} holds -inf; only +inf, which forbids a pair, is allowed")
    return costs


def negated(costs: AnyArray) -> AnyArray:
    """Scores as costs. What was infinite is forbidden."""
    xp = namespace(costs)
    return xp.where(xp.isinf(costs), np.inf, xp.negative(costs))


def unmatched_costs(unmatched: Any, shape: tuple[int, int], maximize: bool) -> Unmatched | None:
    """The cost of leaving out each point of either side, or None if that is not allowed."""
    if unmatched is None or unmatched is False:
        return None
    if unmatched is True:
        unmatched = np.float32(0)
    if not isinstance(unmatched, tuple | list):
        unmatched = (unmatched, unmatched)
    if len(unmatched) != 2:
        raise ValueError("unmatched must be one cost, or a pair (left costs, right costs)")
    left, right = (
        linear_costs("unmatched", costs, (n,), maximize)
        for costs, n in zip(unmatched, shape, strict=True)
    )
    return left, right


def forbid(linear: AnyArray, forbidden: Any) -> AnyArray:
    """Make the pairs of a boolean mask cost +inf."""
    mask = as_array("forbidden", forbidden)
    check_shape("forbidden", mask, linear.shape)
    xp = namespace(linear, mask)
    return xp.where(xp.asarray(mask) != 0, np.inf, linear)


def as_pairs(fixed: Any) -> AnyArray:
    pairs = as_array("fixed", list(fixed.items()) if isinstance(fixed, dict) else fixed)
    if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
        raise ValueError(f"fixed must be a list of (i, j) pairs, but has shape {pairs.shape}")
    return pairs


def fix(
    linear: AnyArray, unmatched: Unmatched | None, fixed: Any, sizes: AnyArray | None = None
) -> tuple[AnyArray, Unmatched | None]:
    """Forbid everything else for the points of the fixed pairs."""
    pairs = as_pairs(fixed)
    if pairs.size == 0:
        return linear, unmatched
    xp = namespace(linear, pairs, unmatched, sizes)
    pairs = xp.asarray(pairs)
    rows, columns = (pairs[:, side, None] == np.arange(n) for side, n in enumerate(linear.shape))
    in_range = rows.any(1) & columns.any(1)
    if sizes is not None:
        in_range = in_range & (pairs.astype(np.float32) < sizes[None]).all(1)
    if not traced(in_range) and not in_range.all():
        pair = tuple(np.asarray(pairs)[int(in_range.argmin())].tolist())
        shape = linear.shape if sizes is None else tuple(map(int, sizes))
        raise ValueError(f"fixed pair {pair} is out of range for sizes {shape}")
    # A pair has a rival unless each fixed pair holds both of its points or neither.
    both = rows.T.astype(np.float32) @ columns.astype(np.float32)
    rivals = (both < rows.sum(0)[:, None].astype(np.float32)) | (
        both < columns.sum(0)[None, :].astype(np.float32)
    )
    linear = xp.where(in_range.all(), xp.where(rivals, np.inf, linear), np.nan)
    if not traced(linear):
        for i, j in np.asarray(pairs).astype(int):
            if np.isinf(linear[i, j]):
                raise ValueError(
                    f"fixed pair ({i}, {j}) is forbidden or shares a point with another fixed pair"
                )
    if unmatched is not None:
        left, right = unmatched
        unmatched = xp.where(rows.any(0), np.inf, left), xp.where(columns.any(0), np.inf, right)
    return linear, unmatched
