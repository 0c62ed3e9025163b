"""Which row or column to branch on, and into which children."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.problem.dense.square import Square
from jaxja.problem.statistics import compatible
from jaxja.runtime.control import Runner, indices
from jaxja.solvers.branching.symmetry import symmetries

# Partners with less than this share of a point's mass go into one child together.
_UNLIKELY = 0.05
_MOST_TOGETHER = 0.3
# The effort of a child that is pruned at once, where one that gains nothing has 1.
_LEAST_EFFORT = 0.05


class Child(NamedTuple):
    """``point`` is a row (side 0) or a column (side 1), and must take one of ``partners``."""

    bound: float
    side: int
    point: int
    partners: tuple[int, ...]


def _largest_input(square: Square) -> Array:
    return jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(square.pairs)]).max()


def _interactions(square: Square) -> tuple[Array, Array, Array]:
    """How much the pair cost varies for two rows, and for two columns; and if costs are even."""
    n = len(square.linear)
    unit = jnp.abs(square.pairs.column(jnp.int32(0)).value()).max()
    unit = jnp.where(unit > 0, unit, 1)

    def is_even(costs: Array) -> Array:
        small = jnp.abs(costs) < square.accuracy.exact_below
        return (small & (costs / 2 == jnp.round(costs / 2))).all()

    def visit(sums: tuple[Array, Array], l: Array) -> tuple[tuple[Array, Array], Array]:
        live = compatible(square.allowed, l)
        value = jnp.where(live, square.pairs.column(l).value(), 0)
        even = sums[1] & is_even(value)
        moments = jnp.stack([live.astype(value.dtype), value / unit, jnp.square(value / unit)])
        return (sums[0] + moments.sum(3), even), moments.sum((1, 2))

    def deviation(count: Array, total: Array, squares: Array) -> Array:
        count = jnp.maximum(count, 1)
        return jnp.nan_to_num(jnp.sqrt(jnp.maximum(squares / count - jnp.square(total / count), 0)))

    # A large integer looks even once it has been rounded.
    exact = jnp.maximum(square.largest, _largest_input(square)) < square.accuracy.exact_below
    even = is_even(square.linear) & exact
    (rows, even), columns = lax.scan(visit, (jnp.zeros((3, n, n), unit.dtype), even), indices(n))
    return deviation(*rows), deviation(*columns.swapaxes(0, 1)), even


class Chooser:
    """Picks a point with few children that need work, and whose place matters to the others."""

    def __init__(self, run: Runner, square: Square) -> None:
        self.symmetries = symmetries(jax.device_get(square))
        *self.interactions, self.even = jax.device_get(run.setup(_interactions, square))
        # Orbits need nodes that only fix pairs, so a symmetric problem gets no shared children.
        n, nothing = len(square.linear), np.zeros(0, int)
        self.symmetric = any(len(set(side.orbits(nothing))) < n for side in self.symmetries)

    def children(
        self, bounds: np.ndarray, x: np.ndarray, decided: np.ndarray, bound: float, enough: float
    ) -> list[Child]:
        """Children that cover a node, up to symmetry. ``bounds`` is ``inf`` where a pair is out."""
        taken = np.flatnonzero(decided >= 0), decided[decided >= 0]
        with np.errstate(invalid="ignore"):  # A node may have no bound at all.
            left = np.clip(np.nan_to_num((enough - bounds) / (enough - bound), nan=1), 0, 1)
        options = []
        for side in (0, 1):
            lines, across = (np.setdiff1d(np.arange(len(x)), taken[s]) for s in (side, 1 - side))
            labels = self.symmetries[1 - side].orbits(taken[1 - side])[across]
            across = across[np.argsort(labels, kind="stable")]
            starts = np.flatnonzero(np.diff(np.sort(labels), prepend=-1))
            # Equivalent children have the same optimum, so the best of their bounds holds for all.
            shared, gap, mass = (
                best.reduceat((table.T if side else table)[np.ix_(lines, across)], starts, axis=1)
                for best, table in ((np.maximum, bounds), (np.minimum, left), (np.maximum, x))
            )
            alone = np.isfinite(shared)
            if self.symmetric:
                work = ((_LEAST_EFFORT + gap**2) * alone).sum(1)
            else:
                # Together they must stay unlikely, or their child is as hard as this node.
                rest = alone & (mass < _UNLIKELY)
                rest &= (mass * rest).sum(1, keepdims=True) < _MOST_TOGETHER
                rest &= (alone & ~rest).any(1, keepdims=True)
                alone &= ~rest
                work = ((_LEAST_EFFORT + gap**2 * mass**1.5) * alone).sum(1)
                work += (mass * rest).sum(1) ** 1.5
            weight = self.interactions[side][np.ix_(lines, lines)].sum(1)
            score = work / (0.01 + weight / max(weight.mean(), 1e-300)) ** 2
            at = int(score.argmin())
            others = np.flatnonzero(np.isfinite(shared[at]) & ~alone[at])
            groups = [*np.flatnonzero(alone[at])[:, None], *([others] if len(others) else [])]
            children = [
                Child(
                    float(shared[at, g].min()),
                    side,
                    int(lines[at]),
                    tuple(across[starts[g]].tolist()),
                )
                for g in groups
            ]
            options.append((score[at], children))
        return min(options)[1]
