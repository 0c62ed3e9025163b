"""Sparse problems, whose costs are records, and `sparse_lawler`."""

import dataclasses
import functools
import math
import operator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.numerics import budget, exact
from jaxja.numerics.tracing import AnyArray, namespace, traced
from jaxja.problem import checks, constraints, given, padding
from jaxja.problem.dense.constructors import lawler
from jaxja.problem.given import Numbers
from jaxja.problem.model import Extent, Free, Problem, all_points, exact_numbers, keeping_device
from jaxja.problem.objective import singles_paid
from jaxja.problem.sparse import layout
from jaxja.problem.sparse.blocks import LIKE_SIZE, sparse_model, to_blocks
from jaxja.problem.sparse.layout import UNPAID, Layout, check_points
from jaxja.problem.stacking import with_numbers


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseProblem(Problem):
    _layout: Layout = dataclasses.field(kw_only=True)

    _form: ClassVar[str] = "sparse"
    _relaxation: ClassVar[str] = "sparse"
    _tabular: ClassVar[bool] = False

    _embedded = to_blocks
    _model = sparse_model

    @property
    def shape(self) -> tuple[int, int]:
        return self._layout.shape

    @property
    def _extent(self) -> Extent:
        return Extent(LIKE_SIZE, self.n // 2, self._layout.entries)

    def _indices(self) -> tuple[AnyArray, ...]:
        return tuple(map(np.asarray, self._layout.indices()))

    def _padded(self, wanted: int, mixed: bool = False) -> Problem:
        wider = layout.bucketed(self._layout)
        lengths = Numbers(wider.candidates.shape[1], (wider.pairs.shape[1],), wider.shape)
        longer = functools.partial(jax.tree.map, lambda n, a: np.pad(a, (0, n - len(a))), lengths)
        return dataclasses.replace(with_numbers(self, longer), _layout=wider)  # type: ignore[call-arg]

    def _exact_cost(self, p: np.ndarray) -> tuple[Any, Any]:
        (rows, columns, _), (first, second, _) = self._indices()
        numbers: Any = exact_numbers(self)
        chosen = p[rows] == columns
        if chosen.sum() < (p >= 0).sum():
            return math.inf, 0
        parts = numbers.linear[chosen], numbers.quadratic[0][chosen[first] & chosen[second]]
        idle = singles_paid(numbers._replace(linear=None), p, self.shape[1])
        known = exact.finite(terms := np.concatenate([*parts, *idle]))
        return exact.total(terms) if known.all() else float(terms[~known].sum()), 0

    def _traced_cost(self, p: Array) -> Array:
        return to_blocks(self).cost(p)

    def _plus_linear(self, table: Array) -> Problem:
        rows, columns, _ = self._layout.indices()[0]
        return dataclasses.replace(
            self, linear=jnp.asarray(table)[rows, columns] + jnp.asarray(self.linear)
        )

    def _dense_part(self, allowed: np.ndarray | None = None) -> tuple[Problem, Free] | None:
        """``allowed`` is (n1, K) or larger. A row with one slot left is taken out."""
        (row, column, slot), (rows, columns, matching) = self._indices()[0], all_points(self)
        kept, fixed = column >= 0, np.zeros(0, int)
        if allowed is not None:
            alone, kept = allowed[: self.n].sum(1) == 1, kept & allowed[row, slot * kept]
            fixed = np.flatnonzero(kept & alone[row])
            kept &= ~alone[row] & ~np.isin(column, column[fixed])
            matching[row[fixed]] = column[fixed]
            if alone.any():
                rows, columns = np.flatnonzero(~alone), np.unique(column[kept])
        if len(rows) + len(columns) + 2 * (len(rows) < self.n) > checks.MAX_STORED_SIZE:
            return None
        return _stored(self, rows, columns, kept, fixed), Free(rows, columns, matching)


@keeping_device
def sparse_lawler(
    n1: int,
    n2: int,
    candidates: Any,
    costs: Any,
    pairs: Any,
    pair_costs: Any,
    *,
    unmatched: Any = 0.0,
    sizes: Any = None,
    max_candidates: int | None = None,
) -> Problem:
    """Minimise ``Σ costs[k] + Σ pair_costs[r]`` over the chosen candidates and pairs of them.

    These are the arrays of a ``.dd`` file. Time and memory grow with the number of pairs of left
    points that share a cost, times the square of the most candidates that a point has. Costs and
    indices may be traced, and a row of -1 in ``candidates`` or ``pairs`` is padding.

    Args:
        n1: the number of left points.
        n2: the number of right points.
        candidates: (A, 2), the pairs (i, j) that may be matched.
        costs: (A,), what each costs; ``inf`` forbids it.
        pairs: (R, 2), pairs (k, l) of indices into ``candidates``. Repeated ones add up.
        pair_costs: (R,), each paid once if both of its candidates are chosen.
        unmatched: the cost of leaving a point out: a number, or a pair of the left and the right
            points' costs. With None, every left point is matched.
        sizes: as in `koopmans_beckmann`.
        max_candidates: the most candidates that a left point has. Traced candidates otherwise
            get room for n2 each.

    >>> from jaxja import objective
    >>> problem = sparse_lawler(2, 3, [(0, 1), (1, 2)], [-1, -2], [(0, 1)], [0.5])
    >>> float(objective(problem, [1, 2])), float(objective(problem, [-1, 2]))
    (-2.5, -2.0)

    Reference: Torresani, Kolmogorov and Rother, "Feature correspondence via graph matching",
    ECCV 2008.
    """
    shape = operator.index(n1), operator.index(n2)
    if min(shape) < 1:
        raise ValueError(f"n1 and n2 must be at least 1, not {n1} and {n2}")
    check_points(*shape)
    if max_candidates is not None and operator.index(max_candidates) < 1:
        raise ValueError(f"max_candidates must be at least 1, not {max_candidates}")
    # No array may be empty, so an empty one gets a row of padding.
    candidates, in_range = padding.index_pairs("candidates", candidates, shape)
    pairs, pairs_in_range = padding.index_pairs("pairs", pairs, (len(candidates),) * 2)
    if len(candidates) == np.size(costs) == 0:
        candidates, costs = np.full((1, 2), -1), np.zeros(1, np.float32)
    if len(pairs) == np.size(pair_costs) == 0:
        pairs, pair_costs = np.full((1, 2), -1), np.zeros(1, np.float32)
    for name, value, count in (("costs", costs, candidates), ("pair_costs", pair_costs, pairs)):
        if not len(count):
            checks.check_shape(name, checks.as_array(name, value), (0,))
    places, distinct = layout.layout_of(shape, candidates, pairs, max_candidates)
    if not (traced(distinct) or distinct):
        raise ValueError(
            "candidates holds a pair of points twice"
            + (f", or more than {max_candidates} for one left point" if max_candidates else "")
        )
    counts, fits = padding.as_sizes(sizes, shape) or (np.array(shape, np.float32), np.True_)
    xp = namespace(candidates, pairs, counts)
    real = ((candidates >= 0) & (candidates.astype(np.float32) < counts[None])).all(1)
    paid = ((pairs >= 0) & xp.asarray(real)[pairs]).all(1)
    left, right = (np.arange(n, dtype=np.float32) < counts[side] for side, n in enumerate(shape))

    costs = padding.cleared_records("costs", costs, real)
    costs = constraints.linear_costs("costs", costs, (len(candidates),), False)
    pair_costs = padding.cleared_records("pair_costs", pair_costs, paid)
    pair_costs = checks.as_numbers("pair_costs", pair_costs)
    checks.check_shape("pair_costs", pair_costs, (len(pairs),))
    if unmatched is None or unmatched is False:
        unmatched = np.float32(np.inf), np.float32(0)
    unmatched = padding.cleared_unmatched(unmatched, sizes)
    unmatched = constraints.unmatched_costs(unmatched, shape, False)
    assert unmatched is not None
    if not traced(unmatched[1]) and not exact.finite(np.asarray(unmatched[1])).all():
        raise ValueError(
            "in a sparse problem only left points can be required to match: give the right "
            "points finite unmatched costs, or swap the sides"
        )
    numbers, masks = Numbers(costs, (pair_costs,), unmatched), Numbers(real, (paid,), (left, right))
    first, *rest = (jax.tree.map(padding.only, layer, masks) for layer in given.split(numbers))
    first = Numbers(
        padding.only(first.linear, real, np.inf),
        (padding.only(first.quadratic[0], in_range & pairs_in_range & distinct & fits, np.nan),),
        first.unmatched,
    )
    return SparseProblem(*first, given.origin_of(numbers), _rest=tuple(rest), _layout=places)


def _stored(
    problem: SparseProblem,
    rows: np.ndarray,
    columns: np.ndarray,
    kept: np.ndarray,
    fixed: np.ndarray,
) -> Problem:
    """The dense problem on some points and candidates, in which no matching costs more.

    Every other row has its candidate among the ``fixed`` ones, or stays unmatched. A last pair,
    which has to be matched, bears what those cost. Sums that float64 would round are rounded down.
    """
    (row, column, _), (first, second, edge) = map(np.asarray, problem._indices())
    numbers: Any = exact_numbers(problem)
    costs, (pair_costs,), (left, right) = numbers
    extra = int(len(rows) < problem.n)
    n1, n2 = len(rows) + extra, len(columns) + extra
    place: Any = np.searchsorted(rows, row) * n2 + np.searchsorted(columns, column)
    place, live = np.where(kept, place, -1), kept & exact.finite(costs)
    place[fixed], live[fixed] = n1 * n2 - 1, True
    paid = live[first] & live[second] & (edge != UNPAID)
    tau = summed_down(
        place[first[paid]] * (n1 * n2) + place[second[paid]], pair_costs[paid], n1 * n2, 2
    )
    idle = (
        np.delete(left, np.append(rows, row[fixed])),
        np.delete(right, np.append(columns, column[fixed])),
    )
    singles = np.concatenate([costs[live], *(idle if extra else ())])
    places = np.pad(place[live], (0, len(singles) - live.sum()), constant_values=n1 * n2 - 1)
    theta = np.where(
        np.isin(np.arange(n1 * n2), places), summed_down(places, singles, n1 * n2, 1), np.inf
    )
    unmatched = tuple(
        np.append(summed_down(np.arange(len(side)), side, len(side), 1), [np.inf] * extra)
        for side in (left[rows], right[columns])
    )
    return lawler(theta.reshape(n1, n2), tau, unmatched=unmatched)


def summed_down(places: np.ndarray, values: AnyArray, size: int, ndim: int) -> np.ndarray:
    """A table of the sums of exact values, each rounded down."""
    table = np.zeros(size**ndim)
    order = np.argsort(places, kind="stable")
    unique, starts, counts = np.unique(places[order], return_index=True, return_counts=True)
    table[unique] = values[order][starts]
    for at in np.flatnonzero(((counts > 1) | (values.dtype == object)) & (table[unique] < np.inf)):
        total = exact.total(values[order[starts[at] : starts[at] + counts[at]]])
        table[unique[at]] = budget.rounded_down(total, np.float64)
    return table.reshape((size,) * ndim)
