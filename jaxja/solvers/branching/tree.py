"""The bookkeeping of branch and bound: the incumbent, pruning, and the choice of branch."""

import math
from typing import Any

import jax
import numpy as np

from jaxja.numerics.tracing import AnyArray
from jaxja.presolve.verdict import appraise
from jaxja.problem.statistics import Model
from jaxja.relaxation.protocol import Relaxation
from jaxja.runtime.programs import Programs
from jaxja.solvers.branching.choice import Child, Chooser
from jaxja.solvers.branching.forecast import Forecast
from jaxja.solvers.branching.frontier import Family, Frontier, Node
from jaxja.solvers.branching.kernel import Evaluation, Subproblem


class Tree:
    """Every permutation is in an open node, or costs at least ``discarded``, or has an equal
    in one of those by symmetry. A bound of ``beyond`` is enough, whatever the best cost is."""

    folds = True
    """A node leaves out its decided rows. Else it keeps every point, and only forbids pairs."""

    def __init__(
        self,
        run: Programs,
        relaxation: Relaxation,
        model: Model,
        p: AnyArray,
        target_gap: float,
        frontier: Frontier,
        root_duals: Any,
        beyond: float = math.inf,
    ) -> None:
        self.run, self.relaxation = run, relaxation
        self.model, self.target_gap, self.frontier = model, target_gap, frontier
        self.beyond = beyond
        self._look_at_costs()
        self.discarded, self.cost, self.best = math.inf, math.inf, p
        self.constant = float(model.stats.constant)
        self.root_duals, self.forecast = root_duals, Forecast()
        self.offer(p)

    def _look_at_costs(self) -> None:
        """Every cost is a multiple of ``unit``, unless that is 0."""
        self.chooser = Chooser(self.run, self.model.square)
        self.unit: int = (2 if self.chooser.even else 1) if self.model.stats.integral else 0

    def offer(self, p: AnyArray) -> float:
        """Keep a permutation if it is the best so far. Returns a lower bound on its cost."""
        cost, error, level, provable = map(
            float, jax.device_get(self.run.brief(appraise, self.model, p.astype(np.int32)))
        )
        if cost < self.cost:
            self.cost, self.best, self.level, self.provable = cost, p, level, bool(provable)
            self.floor = math.nextafter(cost - error, -math.inf) if error else cost
            slack = self.target_gap * abs(cost + self.constant) * (1 - 1e-9)
            self.enough = min(level, cost - slack, self.beyond)
        return math.nextafter(cost - error, -math.inf) if error else cost

    def rounded(self, bounds: AnyArray) -> AnyArray:
        bounds = np.asarray(bounds, np.float64)
        return np.ceil(bounds / self.unit) * self.unit if self.unit else bounds

    @property
    def cutoff(self) -> float:
        """The least bound that rounds up to ``enough``."""
        return float(self.rounded(np.array(self.enough))) - self.unit * (1 - 1e-3)

    def lower_bound(self) -> float:
        return min(self.frontier.bound(), self.discarded, self.floor)

    def prunes(self, bound: float) -> bool:
        """Whether a part with this bound can be dropped, which is then done."""
        if bound >= self.enough:
            self.discarded = min(self.discarded, bound)
        return bound >= self.enough

    def borrowing(self, allowed: np.ndarray) -> Family:
        """A family that starts from the root's duals, and so takes little memory."""
        points = np.arange(len(allowed), dtype=np.int32)
        return Family(allowed, points, points, self.root_duals, borrowed=True)

    def task(self, node: Node, size: int, max_sweeps: int) -> tuple[Relaxation, Subproblem]:
        """A node's relaxation and subproblem. Decided rows fill it up to ``size``."""
        family = node.family
        allowed = family.allowed.copy()
        _, side, point, partners = node.child
        (allowed.T if side else allowed)[point] &= np.isin(np.arange(len(allowed)), partners)
        decided = decided_rows(family.allowed)
        if len(partners) == 1:
            row, column = (partners[0], point) if side else (point, partners[0])
            decided[row] = column
        # The parent's duals cover its own points, so take the fillers from among those.
        keep = np.sort(np.argsort(decided[family.rows] >= 0, kind="stable")[:size])
        rows, folded = family.rows[keep], decided.copy()
        folded[rows] = -1
        places = np.flatnonzero(~np.isin(family.columns, folded))
        columns = family.columns[places]
        allowed = allowed[np.ix_(rows, columns)]
        if self.relaxation.expensive:
            propagate(allowed)
        relaxation = self.relaxation.for_mask(allowed)
        duals = relaxation.restricted(family.duals, keep, places, allowed)
        limits = self._limits(node, max_sweeps)
        return relaxation, Subproblem(rows, columns, folded, allowed, duals, *limits)

    def _limits(self, node: Node, max_sweeps: int) -> tuple[Any, Any, Any, Any]:
        """The last four fields of its task."""
        values = [node.bound - self.unit, self.cutoff, node.family.lag]
        bound, cutoff, lag = np.array(values, self.model.square.linear.dtype)
        return bound, cutoff, lag, np.int32(max_sweeps)

    def absorb(
        self,
        rows: AnyArray,
        columns: AnyArray,
        folded: AnyArray,
        outcome: Evaluation,
        known: float,
    ) -> None:
        """Take in the outcome of a node whose bound was ``known``, and branch if it stays open."""
        before = len(self.frontier)
        self._branch(rows, columns, folded, outcome, known)
        gain = max(float(self.rounded(outcome.bound)) - known, 0)
        self.forecast.observe(self.enough - known, gain, len(self.frontier) - before)

    def nodes_left(self) -> float:
        """An estimate of how many more nodes the proof takes, or NaN if it is too early to say."""
        return self.forecast.nodes(self.enough - np.array([node.bound for node in self.frontier]))

    def _branch(
        self, rows: AnyArray, columns: AnyArray, folded: AnyArray, outcome: Evaluation, known: float
    ) -> None:
        n, p, block = len(folded), folded.copy(), np.ix_(rows, columns)
        allowed = p[:, None] == np.arange(n)
        if outcome.cost < self.cost:
            p[rows] = columns[outcome.permutation]
            self.offer(p)
        bound = max(known, float(self.rounded(outcome.bound)))
        if self.prunes(bound):
            return
        bounds = np.full((n, n), bound)
        bounds[block] = np.maximum(self.rounded(outcome.pair_bounds), bound)
        allowed[block] = bounds[block] < self.enough
        self.prunes(bounds[block][~allowed[block]].min(initial=math.inf))
        if not propagate(allowed):
            return
        decided = decided_rows(allowed)
        if (decided >= 0).all():
            self.discarded = min(self.discarded, max(bound, self.offer(decided)))
            return
        x = np.zeros((n, n))
        x[block] = outcome.x
        children = self.chooser.children(
            np.where(allowed, bounds, np.inf), x, decided, bound, self.enough
        )
        self._open(allowed, rows, columns, outcome, known, children, int((decided < 0).sum()))

    def _open(
        self,
        allowed: np.ndarray,
        rows: AnyArray,
        columns: AnyArray,
        outcome: Evaluation,
        known: float,
        children: list[Child],
        free: int,
    ) -> None:
        lag = known - float(outcome.bound) if known > outcome.bound else 0.0
        duals = jax.tree.map(lambda leaf: np.nan_to_num(leaf, posinf=0, neginf=0), outcome.duals)
        family = Family(allowed, rows, columns, duals, lag)
        if self.frontier.full:
            family = self.borrowing(allowed)
        self.frontier.add(family, [one for one in children if not self.prunes(one.bound)], free)


def decided_rows(allowed: AnyArray) -> AnyArray:
    """The column of each row that has only one left, else -1."""
    return np.where(allowed.sum(1) == 1, allowed.argmax(1), -1).astype(np.int32)


def propagate(allowed: AnyArray) -> bool:
    """Where a point has one partner left, take that pair. False if a point is left with none."""
    for _ in range(allowed.size):
        count = allowed.sum()
        for view in (allowed, allowed.T):
            forced = view & (view.sum(1, keepdims=True) == 1)
            if (forced.sum(0) > 1).any():
                return False
            view &= forced | ~forced.any(0)
        if allowed.sum() == count:
            break
    return bool(allowed.any(0).all() and allowed.any(1).all())
