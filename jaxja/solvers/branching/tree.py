"""The bookkeeping of branch and bound: the incumbent, pruning, and the choice of branch."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.problem.checks import AnyArray
from jaxja.problem.square import Square, cost_error, square_cost
from jaxja.problem.survey import compatible
from jaxja.relaxation.annealing import Model
from jaxja.relaxation.passes import Potentials
from jaxja.solvers.branching.frontier import Family, Frontier, Node
from jaxja.solvers.branching.kernel import Outcome, Task
from jaxja.solvers.branching.symmetry import symmetries
from jaxja.solvers.solution import proof_level, tolerated_level


@jax.jit
def _appraise(model: Model, p: Array) -> tuple[Array, Array, Array, Array]:
    cost = square_cost(model.square, p)
    return (
        cost,
        cost_error(model.square, p) * (2 + len(p) / 2),
        proof_level(model, p, cost),
        tolerated_level(model, cost),
    )


@jax.jit
def _interactions(square: Square) -> tuple[Array, Array, Array]:
    """How much the pair cost varies for two rows, and for two columns; and if costs are even."""
    n = len(square.linear)
    unit = jnp.abs(square.pairs.column(jnp.int32(0)).value()).max()
    unit = jnp.where(unit > 0, unit, 1)

    def visit(sums: tuple[Array, Array], l: Array) -> tuple[tuple[Array, Array], Array]:
        live = compatible(square.allowed, l)
        value = jnp.where(live, square.pairs.column(l).value(), 0)
        even = sums[1] & (value / 2 == jnp.round(value / 2)).all()
        moments = jnp.stack([live.astype(value.dtype), value / unit, jnp.square(value / unit)])
        return (sums[0] + moments.sum(3), even), moments.sum((1, 2))

    def deviation(count: Array, total: Array, squares: Array) -> Array:
        count = jnp.maximum(count, 1)
        return jnp.nan_to_num(jnp.sqrt(jnp.maximum(squares / count - jnp.square(total / count), 0)))

    start = (
        jnp.zeros((3, n, n), unit.dtype),
        (square.linear / 2 == jnp.round(square.linear / 2)).all(),
    )
    (rows, even), columns = lax.scan(visit, start, jnp.arange(n, dtype=jnp.int32))
    return deviation(*rows), deviation(*columns.swapaxes(0, 1)), even


class Tree:
    """Every permutation is in an open node, or costs at least ``discarded``, or has an equal
    in one of those by symmetry."""

    def __init__(self, model: Model, p: AnyArray, target_gap: float, frontier: Frontier) -> None:
        self.model, self.target_gap, self.frontier = model, target_gap, frontier
        self.symmetries = symmetries(jax.device_get(model.square))
        *self.interactions, even = jax.device_get(_interactions(model.square))
        self.unit = (2 if even else 1) if model.facts.integral else 0
        self.discarded, self.cost, self.best = math.inf, math.inf, p
        self.root: Family | None = None
        self.offer(p)

    def offer(self, p: AnyArray) -> float:
        """Keep a permutation if it is the best so far. Returns a lower bound on its cost."""
        cost, error, level, tolerated = map(
            float, jax.device_get(_appraise(self.model, p.astype(np.int32)))
        )
        if cost < self.cost:
            self.cost, self.best, self.level = cost, p, level
            # Integers too large to be exact cannot be proven, but the search must still end.
            self.enough = min(
                level if level < math.inf else tolerated,
                cost - self.target_gap * abs(cost) * (1 - 1e-9),
            )
        return cost if level == cost and self.unit else cost - error

    def rounded(self, bounds: AnyArray) -> AnyArray:
        bounds = np.asarray(bounds, np.float64)
        return np.ceil(bounds / self.unit) * self.unit if self.unit else bounds

    @property
    def cutoff(self) -> float:
        """The least bound that rounds up to ``enough``."""
        return float(self.rounded(np.array(self.enough))) - self.unit * (1 - 1e-3)

    def lower_bound(self) -> float:
        return min(self.frontier.bound(), self.discarded, self.cost)

    def prunes(self, bound: float) -> bool:
        """Whether a part with this bound can be dropped, which is then done."""
        if bound >= self.enough:
            self.discarded = min(self.discarded, bound)
        return bound >= self.enough

    def task(self, node: Node, size: int, max_sweeps: int) -> Task:
        """A node's subproblem. Rows that are already decided fill it up to ``size``."""
        family = node.family
        allowed = family.allowed.copy()
        allowed[node.row], allowed[:, node.column] = False, False
        allowed[node.row, node.column] = True
        decided = _decided(family.allowed)
        decided[node.row] = node.column
        # The parent's potentials cover its own points, so take the fillers from among those.
        keep = np.sort(np.argsort(decided[family.rows] >= 0, kind="stable")[:size])
        rows, folded = family.rows[keep], decided.copy()
        folded[rows] = -1
        places = np.flatnonzero(~np.isin(family.columns, folded))
        columns, (a, b, r, s) = family.columns[places], family.duals
        duals = Potentials(
            a[np.ix_(keep, keep, places)], b[np.ix_(places, keep, places)], r[keep], s[places]
        )
        bound, cutoff = np.array(
            [node.bound - self.unit, self.cutoff], self.model.square.linear.dtype
        )
        return Task(
            rows,
            columns,
            folded,
            allowed[np.ix_(rows, columns)],
            duals,
            bound,
            cutoff,
            np.int32(max_sweeps),
        )

    def absorb(
        self,
        rows: AnyArray,
        columns: AnyArray,
        folded: AnyArray,
        outcome: Outcome,
        known: float,
    ) -> None:
        """Take in the outcome of a node whose bound was ``known``, and branch if it stays open."""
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
        if not _propagate(allowed):
            return
        decided = _decided(allowed)
        if (decided >= 0).all():
            self.discarded = min(self.discarded, max(bound, self.offer(decided)))
            return
        children = self._branch(allowed, bounds, decided, bound)
        family = Family(allowed, rows, columns, jax.tree.map(np.array, outcome.duals))
        self.root = self.root or family
        if self.frontier.full:
            family = Family(
                allowed, self.root.rows, self.root.columns, self.root.duals, borrowed=True
            )
        self.frontier.add(
            family,
            [child for child in children if not self.prunes(child[0])],
            int((decided < 0).sum()) - 1,
        )

    def _branch(
        self, allowed: AnyArray, bounds: AnyArray, decided: AnyArray, bound: float
    ) -> list[tuple[float, int, int]]:
        """The children (bound, row, column) of the row or column that promises least work.

        That is one with few children, which are close to being pruned, and whose place matters
        much to the points that are still free.
        """
        taken = np.flatnonzero(decided >= 0), decided[decided >= 0]
        bounds = np.where(allowed, bounds, np.inf)
        effort = (
            0.05 + np.clip((self.enough - bounds) / (self.enough - bound), 0, 1) ** 2
        ) * allowed
        options = []
        for side in (0, 1):
            lines, across = (
                np.setdiff1d(np.arange(len(allowed)), taken[s]) for s in (side, 1 - side)
            )
            labels = self.symmetries[1 - side].orbits(taken[1 - side])[across]
            order = np.argsort(labels, kind="stable")
            starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
            block = np.ix_(lines, across[order])
            # Equivalent children have the same optimum, so the best of their bounds holds for all.
            work = np.minimum.reduceat((effort.T if side else effort)[block], starts, axis=1).sum(1)
            shared = np.maximum.reduceat((bounds.T if side else bounds)[block], starts, axis=1)
            weight = self.interactions[side][np.ix_(lines, lines)].sum(1)
            score = work / (0.01 + weight / max(weight.mean(), 1e-300)) ** 2
            best = int(score.argmin())
            ends = [
                (int(lines[best]), int(point))[:: -1 if side else 1]
                for point in across[order][starts]
            ]
            options.append(
                (
                    score[best],
                    [(float(b), i, j) for b, (i, j) in zip(shared[best], ends, strict=True)],
                )
            )
        return min(options)[1]


def _decided(allowed: AnyArray) -> AnyArray:
    """The column of each row that has only one left, else -1."""
    return np.where(allowed.sum(1) == 1, allowed.argmax(1), -1).astype(np.int32)


def _propagate(allowed: AnyArray) -> bool:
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
