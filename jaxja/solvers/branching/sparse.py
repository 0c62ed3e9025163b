"""The tree of a sparse problem. A node keeps every point, and forbids slots."""

import math
from typing import Any

import jax
import numpy as np

from jaxja.numerics.tracing import AnyArray
from jaxja.relaxation.protocol import Relaxation
from jaxja.solvers.branching.choice import Child
from jaxja.solvers.branching.frontier import Node
from jaxja.solvers.branching.kernel import Evaluation, Subproblem
from jaxja.solvers.branching.tree import Tree


class SparseTree(Tree):
    folds = False

    def _look_at_costs(self) -> None:
        blocks: Any = self.model.square
        self.unit, self.columns = int(self.model.stats.integral), np.asarray(blocks.columns)
        self.degree = np.bincount(np.ravel(blocks.ends), minlength=len(self.columns) + 1)[:-1]

    def _propagated(self, allowed: np.ndarray) -> np.ndarray:
        """Without the slots whose right point another row has to take."""
        for _ in range(len(allowed)):
            decided = allowed.sum(1) == 1
            taken = self.columns[decided][allowed[decided]]
            lost = allowed & ~decided[:, None] & np.isin(self.columns, taken[taken >= 0])
            if not lost.any():
                break
            allowed = allowed & ~lost
        return allowed

    def task(self, node: Node, size: int, max_sweeps: int) -> tuple[Relaxation, Subproblem]:
        family, allowed = node.family, node.family.allowed.copy()
        allowed[node.child.point] &= np.isin(np.arange(allowed.shape[1]), node.child.partners)
        points, limits = family.rows, self._limits(node, max_sweeps)
        task = Subproblem(points, points, points, self._propagated(allowed), family.duals, *limits)
        return self.relaxation, task

    def _branch(
        self, rows: AnyArray, columns: AnyArray, folded: AnyArray, outcome: Evaluation, known: float
    ) -> None:
        if outcome.cost < self.cost:
            self.offer(outcome.permutation)
        bound = max(known, float(self.rounded(outcome.bound)))
        if self.prunes(bound):
            return
        bounds = np.maximum(self.rounded(outcome.pair_bounds), bound)
        self.prunes(bounds[bounds >= self.enough].min(initial=math.inf))
        allowed = self._propagated(bounds < self.enough)
        if not allowed.any(1).all():
            return
        if not (free := allowed.sum(1) > 1).any():
            self.discarded = min(self.discarded, max(bound, self.offer(self.columns[allowed])))
            return
        # The most doubtful row takes its likeliest slot, or any other.
        x = np.where(allowed, jax.device_get(outcome.x), -1)
        row = int(np.where(free, (1.001 - x.max(1)) * (1 + self.degree), -np.inf).argmax())
        likely = np.arange(allowed.shape[1]) == x[row].argmax()
        children = [
            Child(float(bounds[row, slots].min()), 0, row, tuple(np.flatnonzero(slots).tolist()))
            for slots in (likely, allowed[row] & ~likely)
        ]
        self._open(allowed, rows, columns, outcome, known, children, int(free.sum()))
