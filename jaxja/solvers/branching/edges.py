"""The tree of a problem of edges. A node keeps every point, and forbids pairs."""

import math
from typing import Any

import jax
import numpy as np

from jaxja.numerics.tracing import AnyArray
from jaxja.relaxation.protocol import Relaxation
from jaxja.solvers.branching.choice import Child
from jaxja.solvers.branching.frontier import Node
from jaxja.solvers.branching.kernel import Evaluation, Subproblem
from jaxja.solvers.branching.symmetry import symmetries
from jaxja.solvers.branching.tree import Tree, decided_rows, propagate

# About so many nodes in a row get a dive, after each better matching.
_EAGER_DIVES = 8


def residue(linear: np.ndarray, allowed: np.ndarray, step: int) -> int | None:
    """What all allowed permutations leave over when their linear cost is divided by ``step``.

    There is one if each cost is, modulo ``step``, a number of its row plus one of its column.
    """
    costs, rows, columns = linear.astype(np.int64) % step, *np.full((2, len(linear)), -1)
    while (rows < 0).any():
        rows[(rows < 0).argmax()] = 0
        for _ in range(len(rows)):
            known = allowed & (rows >= 0)[:, None] & (columns < 0)[None]
            if not (new := np.flatnonzero(known.any(0))).size:
                break
            columns[new] = (costs[at := known[:, new].argmax(0), new] - rows[at]) % step
            known = allowed & (rows < 0)[:, None] & (columns >= 0)[None]
            new = np.flatnonzero(known.any(1))
            rows[new] = (costs[new, at := known[new].argmax(1)] - columns[at]) % step
    if ((costs - rows[:, None] - columns[None]) % step)[allowed].any():
        return None
    return int(rows.sum() + columns.sum()) % step


class EdgeTree(Tree):
    """A child fixes a likely pair. The other forbids it, and those that symmetries map it to.

    Edit costs such as 20 for a node and 3 for an edge leave gaps among the costs of matchings: once
    the nodes' share is settled, only every third integer is one. ``step`` is that 3.
    """

    folds = False

    def _look_at_costs(self) -> None:
        square: Any = jax.device_get(self.model.square)
        self.unit, self.symmetries = int(self.model.stats.integral), symmetries(square)
        self.linear, table = square.linear, square.pairs.table
        sizes = abs(table) + square.pairs.cancelled, abs(self.linear)
        exact = self.unit and not square.linear_error.any()
        exact = exact and max(size.max() for size in sizes) < square.accuracy.exact_below
        self.step = max(int(np.gcd.reduce(table.astype(np.int64), None)), 1) if exact else 1
        n, self.tasks, self.last_gain, self.dives = len(self.linear), 0, 0, 0
        self.degrees = [np.bincount(e.ravel(), minlength=n + 1)[:n] for e in square.pairs.ends]

    def _raised(self, bounds: Any, allowed: np.ndarray) -> Any:
        """To the next costs that the allowed permutations can have."""
        if self.step == 1 or (rest := residue(self.linear, allowed, self.step)) is None:
            return bounds
        return np.ceil((bounds - rest) / self.step) * self.step + rest

    def task(self, node: Node, size: int, max_sweeps: int) -> tuple[Relaxation, Subproblem]:
        family, allowed = node.family, node.family.allowed.copy()
        allowed[node.child.point] &= np.isin(np.arange(len(allowed)), node.child.partners)
        allowed &= propagate(allowed)
        bound, cutoff, *rest = self._limits(node, max_sweeps)
        if self.step > 1 and (left := residue(self.linear, allowed, self.step)) is not None:
            below = (math.ceil((self.enough - left) / self.step) - 1) * self.step + left
            cutoff = np.asarray(below + 1e-3, cutoff.dtype)
        # Dives get rarer while they find nothing.
        self.tasks, points = self.tasks + 1, family.rows
        diving = self.tasks - self.last_gain >= self.dives**2 / _EAGER_DIVES
        self.dives += diving
        rest.append(np.int32(diving * (100 + self.tasks)))
        return self.relaxation, Subproblem(
            points, points, points, allowed, family.duals, bound, cutoff, *rest
        )

    def _branch(
        self, rows: AnyArray, columns: AnyArray, folded: AnyArray, outcome: Evaluation, known: float
    ) -> None:
        if outcome.cost < self.cost:
            self.offer(outcome.permutation)
            self.last_gain, self.dives = self.tasks, 0
        bounds = np.maximum(
            self.rounded(outcome.pair_bounds), max(known, self.rounded(outcome.bound))
        )
        for _ in range(2):
            self.prunes(bounds[bounds >= self.enough].min(initial=math.inf))
            if not propagate(allowed := bounds < self.enough):
                return
            bounds = np.where(allowed, self._raised(bounds, allowed), np.inf)
        bound, decided = float(bounds.min()), decided_rows(allowed)
        if self.prunes(bound):
            return
        if (decided >= 0).all():
            self.discarded = min(self.discarded, max(bound, self.offer(decided)))
            return
        taken = np.flatnonzero(decided >= 0), decided[decided >= 0]
        left, right = (s.orbits(t) for s, t in zip(self.symmetries, taken, strict=True))
        left[taken[0]], right[taken[1]] = (len(left) + t for t in taken)
        x = np.where(allowed, outcome.x, 0)
        i, j = self._choice(x, allowed, left, right)
        alike, free = np.outer(left == left[i], right == right[j]), int((decided < 0).sum())
        others = allowed & ~alike
        if others[i].any():
            child = Child(
                float(bounds[i, others[i]].min()), 0, i, tuple(np.flatnonzero(others[i]).tolist())
            )
            self._open(others, rows, columns, outcome, known, [child], free)
        self._open(
            allowed, rows, columns, outcome, known, [Child(float(bounds[i, j]), 0, i, (j,))], free
        )

    def _choice(self, x: Any, allowed: Any, left: Any, right: Any) -> tuple[int, int]:
        """A pair that is in doubt, between nodes with many neighbours."""
        rows, columns = (
            (labels[:, None] == labels[None]).astype(float) for labels in (left, right)
        )
        mass = rows @ x @ columns / np.minimum(rows.sum(1)[:, None], columns.sum(0)[None])
        weight = np.minimum.outer(*self.degrees) + 0.1
        score = mass * np.maximum(1 - mass, 1e-3) * weight
        score = np.where(allowed & (allowed.sum(1) > 1)[:, None], score, -1)
        i, j = np.unravel_index(score.argmax(), score.shape)
        return int(i), int(j)
