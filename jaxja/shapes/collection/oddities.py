"""Specimens that would mislead an analysis: those in other units, and duplicates."""

import numpy as np

# Sizes are in one unit if no step among them is larger than the first. Units differ by ten or more.
_STEP, _OTHER_UNIT = 3, 6
# A twin is nearer than these shares of the usual distance, or of that to a nearest neighbour.
_OF_USUAL, _OF_NEAREST = 0.02, 0.2


def other_units(sizes: np.ndarray) -> dict[int, float]:
    """The specimens whose size is far from those of most, each with its factor."""
    order = np.argsort(sizes, kind="stable")
    groups = np.append(0, np.cumsum(sizes[order][1:] > _STEP * sizes[order][:-1]))
    main = np.bincount(groups).argmax()
    factors = sizes / np.median(sizes[order[groups == main]])
    odd = sorted(order[groups != main].tolist())
    return {at: float(factors[at]) for at in odd if max(factors[at], 1 / factors[at]) > _OTHER_UNIT}


def twins(distances: np.ndarray) -> dict[int, int]:
    """For each specimen that is a copy of an earlier one, the first such. NaN is not measured."""
    others = np.where(np.eye(len(distances), dtype=bool) | np.isnan(distances), np.inf, distances)
    if not (known := np.isfinite(others)).any():
        return {}
    limit = _OF_USUAL * np.median(others[known])
    # Two graphs that are one edit apart are not the same, however far the others are.
    if (others[known] % 1).any():
        limit = max(limit, _OF_NEAREST * np.median(others.min(1)[known.any(1)]))
    else:
        limit = 0
    found = {}
    for at, first in reversed(np.argwhere(np.tril(others <= limit)).tolist()):
        # In a table of squared distances, items that are merely close differ in their other ones.
        both = known[at] & known[first]
        if not both.any() or np.median(abs(others[at, both] - others[first, both])) <= limit:
            found[at] = first
    return dict(reversed(found.items()))
