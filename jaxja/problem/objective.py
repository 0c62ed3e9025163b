"""The cost of a matching: exactly on the host, and in the working precision under a trace."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.numerics import budget, exact
from jaxja.numerics.losses import Loss
from jaxja.numerics.tracing import AnyArray, namespace, on_host, traced
from jaxja.problem import checks, precision, stacking
from jaxja.problem.given import Numbers
from jaxja.problem.model import Problem, check_problem, true_sizes
from jaxja.runtime.control import indices
from jaxja.runtime.placement import is_ieee, on_input_device


def as_matching(shape: tuple[int, int], name: str, permutation: Any) -> AnyArray:
    """Check a matching in the user's numbering, as far as its values are known."""
    matching = checks.as_array(name, permutation)
    checks.check_shape(name, matching, shape[:1])
    if not traced(matching):
        matching = np.asarray(matching)
        used = matching[matching != -1]
        if not np.isin(used, np.arange(shape[1])).all():
            raise ValueError(f"{name} must hold -1 or indices from 0 to {shape[1] - 1}")
        if len(np.unique(used)) < len(used):
            raise ValueError(f"{name} uses an index twice")
    return matching.astype(np.int32)


@on_input_device
def objective(problem: Problem, permutation: Any) -> Array:
    """The cost of matching each i to ``permutation[i]``, where -1 leaves i unmatched.

    A matching that breaks a constraint costs ``inf``. Outside ``jit`` the cost is computed
    exactly from the numbers that were given, and rounded once.

    Args:
        problem: any problem.
        permutation: (n1,), the right point of each left point.

    >>> from jaxja import koopmans_beckmann
    >>> problem = koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])
    >>> float(objective(problem, [0, 1]))
    11.0

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §3.1.
    """
    check_problem(problem)
    p = as_matching(problem.shape, "permutation", permutation)
    if not on_host(problem, p):
        return traced_cost(problem, p)
    problem = stacking.trimmed(problem)
    if (p[problem.n :] >= 0).any() or p.max() >= problem.shape[1]:
        cost: Any = math.inf
    else:
        cost = problem._exact_cost(p[: problem.n])[0]
    return precision.to_device(
        budget.nearest(cost, precision.result_dtype(precision.own_dtype(problem), cost))
    )


def entries_met(
    quadratic: tuple[AnyArray, ...], rows: AnyArray, columns: AnyArray
) -> list[AnyArray]:
    """The entries of τ, or of the two matrices, that matched points pay."""
    if len(quadratic) == 1:
        return [quadratic[0][rows[:, None], columns[:, None], rows[None, :], columns[None, :]]]
    return [m[at[:, None], at[None, :]] for m, at in zip(quadratic, (rows, columns), strict=True)]


def exact_cost(numbers: Numbers, loss: Loss | None, p: np.ndarray) -> tuple[Any, Any]:
    """The cost of a matching, and its error: 0 unless the loss is a user's."""
    rows, n2 = np.flatnonzero(p >= 0), numbers.quadratic[-1].shape[-1]
    return exact_total(numbers, loss, p, n2, entries_met(numbers.quadratic, rows, p[rows]))


def exact_total(
    numbers: Numbers, loss: Loss | None, p: np.ndarray, n2: int, met: list[Any]
) -> tuple[Any, Any]:
    """`exact_cost`, given the entries that the pairs of points meet."""
    if numbers.unmatched is None and (p >= 0).sum() < min(len(p), n2):
        return math.inf, 0
    singles = np.concatenate([np.zeros(0), *singles_paid(numbers, p, n2)])
    if not all(exact.finite(array).all() for array in (singles, *met)):
        return float(sum(array[~exact.finite(array)].sum() for array in (singles, *met))), 0
    pairs, error = (exact.total(met[0]), 0) if loss is None else loss_total(loss, *met)
    return exact.total(singles) + pairs, error


def singles_paid(numbers: Numbers, p: np.ndarray, n2: int) -> Iterator[np.ndarray]:
    if numbers.linear is not None:
        yield numbers.linear[p >= 0, p[p >= 0]]
    if numbers.unmatched is not None:
        yield numbers.unmatched[0][p < 0]
        yield np.delete(numbers.unmatched[1], p[p >= 0])


def loss_total(loss: Loss, a: np.ndarray, b: np.ndarray) -> tuple[Any, Any]:
    if loss.function is not None:
        terms, errors = user_terms(loss, a, b)
        if not np.isfinite(terms).all():
            return math.nan, 0
        return exact.total(terms), 2 * float(errors.sum())
    if all(
        m.dtype != object and abs(m).max(initial=0) < 2**15 and exact.is_whole(m) for m in (a, b)
    ):
        return exact.total(np.asarray(loss(a, b))), 0  # type: ignore[arg-type]
    if loss.kind != "absolute" and (parts := exact.digits(np.stack([a.ravel(), b.ravel()]))):
        (left, right), unit = parts[0].swapaxes(0, 1), parts[1]
        left, right = (left, right) if loss.kind == "product" else (left - right,) * 2
        return exact.of_digits(left @ right.T) * unit**2 * (-1 if loss.negated else 1), 0
    (a, b), unit = exact.over_one_unit(a, b)
    return np.sum(loss(a, b)) * unit**loss.degree, 0  # type: ignore[arg-type]


def user_terms(loss: Loss, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A user's loss of two exact arrays in float64, and its errors."""
    # Powers of 16 keep the number of compiled programs small.
    width = 16 ** -(-a.size.bit_length() // 4)
    with precision.finest_precision():
        rounded = 2.0 * (object in (a.dtype, b.dtype) or not is_ieee())
        found = _user_terms(loss, *(np.resize(m.astype(float), width) for m in (a, b)), rounded)
    terms, errors = (np.asarray(values, float)[: a.size].reshape(a.shape) for values in found)
    return terms, errors


@jax.jit
def _user_terms(loss: Loss, a: Array, b: Array, rounded: Array) -> tuple[Array, Array]:
    accuracy = budget.accuracy_of([a, b], budget.Origin(rounded, 0, 0), a.dtype)
    return loss(a, b), budget.loss_error(loss, a, b, accuracy)


def with_singles(problem: Problem, matching: Array, pairs: Array) -> Array:
    """The traced cost of a matching that pays some pair costs, or ``inf`` if it is not allowed."""
    (n1, n2), terms = true_sizes(problem), [pairs.ravel()]
    rows, matched, p = indices(problem.n), matching >= 0, jnp.maximum(matching, 0)
    if problem.linear is not None:
        terms.append(jnp.where(matched, problem.linear[rows, p], 0))
    columns = indices(problem.shape[1])
    taken = (matching[:, None] == columns[None, :]).any(0)
    feasible = taken.sum() == matched.sum()
    feasible &= ~(matched & ((rows >= n1) | (matching >= n2))).any()
    if problem.unmatched is None:
        feasible &= matched.sum() == jnp.minimum(n1, n2)
    else:
        terms.append(jnp.where(~matched & (rows < n1), problem.unmatched[0], 0))
        terms.append(jnp.where(~taken & (columns < n2), problem.unmatched[1], 0))
    return jnp.where(feasible, budget.accurate_sum(jnp.concatenate(terms))[0], jnp.inf)


@jax.jit
def traced_cost(problem: Problem, permutation: Array) -> Array:
    """`objective` in the problem's own dtype."""
    return problem._traced_cost(permutation)


def relative_gap(cost: AnyArray, bound: AnyArray, constant: AnyArray = 0) -> AnyArray:
    """``(cost - bound) / |cost + constant|``; 0 if they are equal, else inf for a cost of 0."""
    xp, size = namespace(cost, bound), abs(cost + constant)
    plain = (cost != bound) & (size != 0)
    with np.errstate(all="ignore"):
        gap = xp.where(plain, cost - bound, 0) / xp.where(plain, size, 1)
    return xp.where((size == 0) & (cost != bound), np.inf, gap)[()]
