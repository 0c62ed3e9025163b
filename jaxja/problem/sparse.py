"""`sparse_lawler`, and the ways between a sparse problem and a dense one."""

import operator
from typing import Any

import numpy as np

from jaxja.problem import budget, checks, constraints, exact, given
from jaxja.problem.checks import AnyArray
from jaxja.problem.given import Numbers
from jaxja.problem.layout import UNPAID, check_points, layout_of
from jaxja.problem.model import Problem, exact_numbers, keeping_device, lawler

# Below this size the dense form is quick anyway, and past this share of edges it is as quick.
_LEAST_POINTS = 24
_MOST_EDGES = 0.4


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
) -> Problem:
    """Minimise ``Σ costs[k] + Σ pair_costs[r]`` over the chosen candidates and pairs of them.

    These are the arrays of a ``.dd`` file. Time and memory grow with the number of pairs of left
    points that share a cost, times the square of the most candidates that a point has. The costs
    may be traced; the indices must be known.

    Args:
        n1: the number of left points.
        n2: the number of right points.
        candidates: (A, 2), the pairs (i, j) that may be matched.
        costs: (A,), what each costs; ``inf`` forbids it.
        pairs: (R, 2), pairs (k, l) of indices into ``candidates``. Repeated ones add up.
        pair_costs: (R,), each paid once if both of its candidates are chosen.
        unmatched: the cost of leaving a point out: a number, or a pair of the left and the right
            points' costs. With None, every left point is matched.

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
    candidates = _indices("candidates", candidates, shape)
    pairs = _indices("pairs", pairs, (len(candidates),) * 2)
    if len(np.unique(candidates @ [shape[1], 1])) < len(candidates):
        raise ValueError("candidates holds a pair of points twice")
    # No array may be empty, so an empty one gets a record that changes nothing.
    if len(candidates) == np.size(costs) == 0:
        candidates, costs = np.zeros((1, 2), int), np.full(1, np.inf, np.float32)
    if len(pairs) == np.size(pair_costs) == 0:
        pairs, pair_costs = np.zeros((1, 2), int), np.zeros(1, np.float32)
    costs = constraints.linear_costs("costs", costs, (len(candidates),), False)
    pair_costs = checks.as_numbers("pair_costs", pair_costs)
    checks.check_shape("pair_costs", pair_costs, (len(pairs),))
    if unmatched is None or unmatched is False:
        unmatched = np.float32(np.inf), np.float32(0)
    unmatched = constraints.unmatched_costs(unmatched, shape, False)
    assert unmatched is not None
    if not checks.traced(unmatched[1]) and not exact.finite(np.asarray(unmatched[1])).all():
        raise ValueError(
            "in a sparse problem only left points can be required to match: give the right "
            "points finite unmatched costs, or swap the sides"
        )
    numbers = Numbers(costs, (pair_costs,), unmatched)
    first, *rest = given.split(numbers)
    layout = layout_of(shape, candidates, pairs)
    return Problem(*first, given.origin_of(numbers), _rest=tuple(rest), _layout=layout)


def _indices(name: str, value: Any, limits: tuple[int, int]) -> np.ndarray:
    if checks.traced(value):
        raise ValueError(f"{name} must be known: build the problem outside jit, or pass NumPy")
    array = np.asarray(checks.as_array(name, value))
    if array.size and array.shape[1:] != (2,):
        raise ValueError(f"{name} must have two columns, but has shape {array.shape}")
    array = array.reshape(-1, 2)
    with np.errstate(invalid="ignore"):
        bad = ~((array >= 0) & (array < limits) & (array % 1 == 0)).all(1)
    if bad.any():
        raise ValueError(
            f"{name}[{bad.argmax()}] is {tuple(array[bad.argmax()].tolist())}, and must be "
            f"indices under {limits[0]} and {limits[1]}"
        )
    return array.astype(np.int64)


def looks_sparse(problem: Problem) -> bool:
    """Whether a stored τ, as from a small ``.dd`` file, joins few of the left points."""
    if problem._parts or problem._loss or problem._size is not None or problem.unmatched is None:
        return False
    if problem.n < _LEAST_POINTS or not np.isfinite(problem.unmatched[1]).all():
        return False
    joined = np.any(np.any(np.asarray(problem.quadratic[0]), 1), 2)
    return bool((joined | joined.T).mean() < _MOST_EDGES)


def as_records(problem: Problem) -> Problem:
    """A problem with a stored τ, or with a product, as a sparse one."""
    loss = problem._loss
    if problem._parts or (loss and loss.kind != "product") or not checks.on_host(problem):
        raise ValueError(
            "the sparse relaxation takes a problem from sparse_lawler; outside jit, also one "
            "from a .dd file, lawler or koopmans_beckmann"
        )
    (n1, n2), numbers = problem.shape, exact_numbers(problem)
    linear = np.zeros((n1, n2)) if numbers.linear is None else numbers.linear
    allowed = linear != np.inf
    if loss is None:
        tau = numbers.quadratic[0].reshape(n1 * n2, n1 * n2)
        first, second = np.divmod(np.flatnonzero(tau != 0), n1 * n2)
        values = tau[first, second]
    else:
        first, second, values = _products(*numbers.quadratic)
    kept, number = allowed.flat[first] & allowed.flat[second], np.cumsum(allowed) - 1
    pairs = np.column_stack([number[first[kept]], number[second[kept]]])
    unmatched = numbers.unmatched
    if unmatched is not None:
        # A column that some row has to take needs no constraint of its own.
        taken = allowed[(unmatched[0] == np.inf) & (allowed.sum(1) == 1)].any(0)
        unmatched = unmatched[0], np.where(taken, 0, unmatched[1])
    elif n1 > n2:
        unmatched = 0, np.inf
    return sparse_lawler(
        n1, n2, np.argwhere(allowed), linear[allowed], pairs, values[kept], unmatched=unmatched
    )


def _products(flow: np.ndarray, distance: np.ndarray) -> tuple[np.ndarray, ...]:
    """The two flat indices and the exact value of each nonzero entry of τ."""
    (i, k), (j, l), n2 = np.nonzero(flow), np.nonzero(distance), len(distance)
    if len(i) * len(j) > 2**22:
        raise ValueError(f"{len(i) * len(j)} nonzero products are too many to be sparse")
    (left, a), (right, b) = (np.unique(m[m != 0], return_inverse=True) for m in (flow, distance))
    table = np.outer(exact.objects(left), exact.objects(right))
    values = (exact.held(table) if table.size else table)[np.ix_(a, b)]
    return np.add.outer(i * n2, j).ravel(), np.add.outer(k * n2, l).ravel(), values.ravel()


def dense_size(problem: Problem, rows: np.ndarray, columns: np.ndarray) -> int:
    """The square size of the dense problem on some points, with one more pair for the rest."""
    return len(rows) + len(columns) + 2 * (len(rows) < problem.n)


def as_dense(problem: Problem) -> Problem:
    """A problem that is not sparse as it is, and else all of it with a stored τ."""
    if problem._layout is None:
        return problem
    if not checks.on_host(problem):
        raise ValueError("under jit, a sparse problem needs solve with the sparse relaxation")
    checks.check_size(sum(problem.shape), stored=True)
    everything = np.full(problem._layout.candidates.shape[1], True)
    rows, columns = map(np.arange, problem.shape)
    return dense_part(problem, rows, columns, everything, np.zeros(0, int))


def dense_part(
    problem: Problem, rows: np.ndarray, columns: np.ndarray, kept: np.ndarray, fixed: np.ndarray
) -> Problem:
    """The dense problem on some points and candidates, in which no matching costs more.

    Every other row has its candidate among the ``fixed`` ones, or stays unmatched. A last pair,
    which has to be matched, bears what those cost. Sums that float64 would round are rounded down.
    """
    assert problem._layout is not None
    (row, column, _), (first, second, edge) = map(np.asarray, problem._layout.indices())
    numbers: Any = exact_numbers(problem)
    costs, (pair_costs,), (left, right) = numbers
    spare = int(len(rows) < problem.n)
    n1, n2 = len(rows) + spare, len(columns) + spare
    place: Any = np.searchsorted(rows, row) * n2 + np.searchsorted(columns, column)
    place, live = np.where(kept, place, -1), kept & exact.finite(costs)
    place[fixed], live[fixed] = n1 * n2 - 1, True
    paid = live[first] & live[second] & (edge != UNPAID)
    tau = _sums(place[first[paid]] * (n1 * n2) + place[second[paid]], pair_costs[paid], n1 * n2, 2)
    idle = (
        np.delete(left, np.append(rows, row[fixed])),
        np.delete(right, np.append(columns, column[fixed])),
    )
    singles = np.concatenate([costs[live], *(idle if spare else ())])
    places = np.pad(place[live], (0, len(singles) - live.sum()), constant_values=n1 * n2 - 1)
    theta = np.where(
        np.isin(np.arange(n1 * n2), places), _sums(places, singles, n1 * n2, 1), np.inf
    )
    unmatched = tuple(
        np.append(_sums(np.arange(len(side)), side, len(side), 1), [np.inf] * spare)
        for side in (left[rows], right[columns])
    )
    return lawler(theta.reshape(n1, n2), tau, unmatched=unmatched)


def _sums(places: np.ndarray, values: AnyArray, size: int, ndim: int) -> np.ndarray:
    """A table of the sums of exact values, each rounded down."""
    table = np.zeros(size**ndim)
    order = np.argsort(places, kind="stable")
    unique, starts, counts = np.unique(places[order], return_index=True, return_counts=True)
    table[unique] = values[order][starts]
    for at in np.flatnonzero(((counts > 1) | (values.dtype == object)) & (table[unique] < np.inf)):
        total = exact.total(values[order[starts[at] : starts[at] + counts[at]]])
        table[unique[at]] = budget.rounded_down(total, np.float64)
    return table.reshape((size,) * ndim)
