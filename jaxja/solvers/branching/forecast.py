"""How many nodes a proof still needs, from how those so far have branched.

A node's *gap* is how far its bound is from pruning it. Below a node of gap g hang
``T(g) = 1 + children · T(g - gain)`` nodes, on average over the finished nodes of about that gap.
"""

import collections
import math

import numpy as np

_KEPT = 4000
_LEAST = 8
_NEIGHBOURS = 24
_LEVELS = 40


class Forecast:
    def __init__(self) -> None:
        self._seen: collections.deque[tuple[float, float, int]] = collections.deque(maxlen=_KEPT)

    def observe(self, gap: float, gain: float, children: int) -> None:
        if 0 < gap < math.inf:
            self._seen.append((gap, min(gain, gap), children))

    def join(self, other: "Forecast") -> None:
        self._seen.extend(other._seen)

    def nodes(self, gaps: np.ndarray) -> float:
        """The nodes in the subtrees of open nodes with these gaps."""
        gaps = gaps[gaps > 0]
        if not len(gaps):
            return 0.0
        if len(self._seen) < _LEAST or not np.isfinite(gaps).all():
            return math.nan
        seen, gains, children = np.array(self._seen).T
        step, sizes = gaps.max() / _LEVELS, np.ones(_LEVELS + 1)
        for level in range(1, _LEVELS + 1):
            # A node that was pruned at a smaller gap says nothing about this one.
            distance = np.abs(seen - level * step) * np.where(seen < (level - 1) * step, 4, 1)
            near = np.argsort(distance, kind="stable")[:_NEIGHBOURS]
            below = np.clip(np.ceil(level - gains[near] / step), 0, level - 1).astype(int)
            sizes[level] = 1 + np.where(below > 0, children[near] * sizes[below], 0).mean()
        return float(sizes[np.minimum(np.ceil(gaps / step).astype(int), _LEVELS)].sum())
