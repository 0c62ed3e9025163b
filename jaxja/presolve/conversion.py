"""The ways from one form of a problem to another. No matching costs more afterwards."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxja.numerics import exact
from jaxja.numerics.tracing import on_host
from jaxja.presolve.shrinking import free_points
from jaxja.problem import checks, stacking
from jaxja.problem.edges.constructors import MAX_PAIRS, edge_matching
from jaxja.problem.model import Problem, exact_numbers, square_size
from jaxja.problem.sparse.constructors import sparse_lawler

# Below this size the dense form is quick anyway, and past this share of edges it is as quick.
_LEAST_POINTS = 24
_MOST_EDGES = 0.4
_FEW_NEIGHBOURS = 4


def looks_sparse(problem: Problem) -> bool:
    """Whether a stored τ, as from a small ``.dd`` file, joins few of the left points."""
    stored = problem._tabular and not (problem._parts or problem._loss)
    if not stored or problem._size is not None or problem.unmatched is None:
        return False
    if problem.n < _LEAST_POINTS or not np.isfinite(problem.unmatched[1]).all():
        return False
    joined = np.any(np.any(np.asarray(problem.quadratic[0]), 1), 2)
    return bool((joined | joined.T).mean() < _MOST_EDGES)


def _is_convertible(problem: Problem) -> bool:
    plain = problem._loss is None or problem._loss.kind == "product"
    return problem._tabular and plain and not problem._parts and on_host(problem)


def few_edges(*graphs: np.ndarray) -> bool:
    """Whether to work on pairs of edges, given where each graph has one."""
    sparse = all((m | m.T).sum() <= len(m) * max(_FEW_NEIGHBOURS, len(m) / 12) for m in graphs)
    return sparse and math.prod(int(m.sum()) for m in graphs) <= MAX_PAIRS


def on_edges_if_sparse(problem: Problem) -> Problem:
    """`as_edges`, for a product of two sparse matrices that only gives rewards."""
    if not _is_convertible(problem) or problem._loss is None:
        return problem
    (a, b), n = map(np.asarray, problem.quadratic), square_size(problem)
    rewards = a.max() <= 0 <= b.min() or b.max() <= 0 <= a.min()
    # Only the dense form gets smaller with each fixed pair.
    suits = n <= min(2 * len(free_points(problem).rows), checks.MAX_SIZE)
    return as_edges(problem) if rewards and suits and few_edges(a != 0, b != 0) else problem


def as_edges(problem: Problem) -> Problem:
    """A problem with a stored τ, or with a product, as one of the edges where those are not 0."""
    if not _is_convertible(problem):
        raise ValueError(
            "the edges relaxation takes a problem from edge_matching; outside jit, also one "
            "from lawler or koopmans_beckmann"
        )
    problem = stacking.trimmed(problem)
    linear, quadratic, unmatched = exact_numbers(problem)
    if problem._loss is None:
        (i, k), (j, l) = (np.nonzero((quadratic[0] != 0).any(axes)) for axes in ((1, 3), (0, 2)))
        costs = quadratic[0][i[:, None], j[None], k[:, None], l[None]]
    else:
        (i, k), (j, l), costs = _products(quadratic, MAX_PAIRS)
    linear = np.zeros(problem.shape) if linear is None else linear
    return edge_matching(linear, np.c_[i, k], np.c_[j, l], costs, unmatched=unmatched)


def as_records(problem: Problem) -> Problem:
    """A problem with a stored τ, or with a product, as a sparse one."""
    loss = problem._loss
    if not _is_convertible(problem):
        raise ValueError(
            "the sparse relaxation takes a problem from sparse_lawler; outside jit, also one "
            "from a .dd file, lawler or koopmans_beckmann"
        )
    problem = stacking.trimmed(problem)
    (n1, n2), numbers = problem.shape, exact_numbers(problem)
    linear = np.zeros((n1, n2)) if numbers.linear is None else numbers.linear
    allowed = linear != np.inf
    if loss is None:
        tau = numbers.quadratic[0].reshape(n1 * n2, n1 * n2)
        first, second = np.divmod(np.flatnonzero(tau != 0), n1 * n2)
        values = tau[first, second]
    else:
        (i, k), (j, l), table = _products(numbers.quadratic, 2**22)
        first, second = np.add.outer(i * n2, j).ravel(), np.add.outer(k * n2, l).ravel()
        values = table.ravel()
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


def _products(matrices: Any, most: int) -> tuple[Any, Any, np.ndarray]:
    """Where each matrix is not 0, and the exact product of each two such entries."""
    (i, k), (j, l) = map(np.nonzero, matrices)
    if len(i) * len(j) > most:
        raise ValueError(f"{len(i) * len(j)} nonzero products are too many to be sparse")
    (left, a), (right, b) = (np.unique(m[m != 0], return_inverse=True) for m in matrices)
    table = np.outer(exact.objects(left), exact.objects(right))
    values = (exact.held(table) if table.size else table)[np.ix_(a, b)]
    return (i, k), (j, l), values


def _as_dense(problem: Problem) -> Problem:
    if not on_host(problem):
        name = problem._relaxation
        raise ValueError(f"under jit, this problem needs solve with the {name} relaxation")
    checks.check_size(square_size(problem), stored=True)
    return problem._dense_part()[0]  # type: ignore[index]


_INTO: dict[str, Callable[[Problem], Problem]] = {
    "dense": _as_dense,
    "sparse": as_records,
    "edges": as_edges,
}


def in_form(problem: Problem, form: str) -> Problem:
    """With the same points. It is the problem itself if that has this form already."""
    return problem if problem._form == form else _INTO[form](problem)
