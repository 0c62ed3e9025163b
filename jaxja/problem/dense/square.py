"""Every problem as one square problem over permutations, which is what the solvers see.

Dummy points absorb unequal sizes and unmatched points. Padding becomes points
that can only match themselves, and cost nothing. The cost of a permutation is ``Σ linear + ½ Σ S``.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.numerics import budget
from jaxja.numerics.assignment import Assignment, assign
from jaxja.numerics.budget import Accuracy
from jaxja.numerics.tracing import AnyArray, namespace
from jaxja.problem.dense.pairs import Factored, Pairs, Stored, Summed, entries, plane
from jaxja.problem.model import Problem, cost_arrays, in_one_dtype, square_size, true_sizes
from jaxja.runtime.control import folded, indices, pick
from jaxja.runtime.placement import on_cpu


class Square(NamedTuple):
    """A square problem.

    Attributes:
        linear: θ plus the diagonal τ[i, j, i, j], and 0 where a pair is not allowed.
        linear_error: a bound on the rounding error of ``linear``.
        allowed: where i may go to j.
        pairs: the symmetric pair costs S.
        dummies: (2, n), the rows and the columns that stand for no point.
        accuracy: how far the numbers can be trusted.
        largest: about the size of the largest cost; for a user's loss, of the linear ones alone.
        signed: some cost may be below 0, a user's loss aside.
        constant: about what was taken out of every cost, for tolerances that are relative.
        valid: no cost is NaN or out of range.
        size: the number of points before the padding, or None if there is none.
    """

    linear: Array
    linear_error: Array
    allowed: Array
    pairs: Pairs
    dummies: Array
    accuracy: Accuracy
    largest: Array
    signed: Array
    constant: Array
    valid: Array
    size: Array | None

    @property
    def points(self) -> Array:
        """The number of points, dummies included and padding left out."""
        return jnp.int32(len(self.linear)) if self.size is None else self.size

    def cost(self, p: Array) -> Array:
        """The cost of a permutation of the square problem, or ``inf`` if it is not allowed."""
        i = indices(len(p))
        terms = entries(self.pairs, i[:, None], p[:, None], i[None, :], p[None, :])
        cost = self.linear[i, p].sum() + jnp.triu(terms).sum(1).sum()
        return jnp.where(self.allowed[i, p].all(), cost, jnp.inf)

    def bounded_cost(self, p: Array) -> tuple[Array, Array]:
        """`cost`, summed with more care, and how far the true cost can be from it."""
        i = indices(len(p))
        pairs = self.pairs.at(i[:, None], p[:, None], i[None, :], p[None, :])
        terms, errors = (
            jnp.where(i[:, None] == i[None, :], single[i, p][:, None], jnp.triu(pair))
            for single, pair in (
                (self.linear, pairs.value()),
                (self.linear_error, pairs.error(self.accuracy)),
            )
        )
        cost, error = budget.bounded_sum(terms, errors, self.accuracy)
        return jnp.where(self.allowed[i, p].all(), cost, jnp.inf), error

    def gradient(self, p: Array) -> Array:
        n = len(p)

        def add(k: Array, total: Array) -> Array:
            return total + plane(self.pairs, k, pick(p, k), indices(n))

        if on_cpu():
            return folded(add, n, self.linear, 1)
        k, i, j = jnp.ix_(*[indices(n)] * 3)
        return self.linear + entries(self.pairs, k, p[k], i, j).sum(0)

    def assign(self, costs: Array) -> Assignment:
        return assign(jnp.where(self.allowed, costs, jnp.inf))

    def chosen(self, p: Array) -> Array:
        return p[:, None] == indices(len(p))[None]

    def placed(self, mask: Array) -> Array:
        return _pad(mask, len(self.linear)) & ~(self.dummies[0][:, None] | self.dummies[1][None])

    def indicator(self, matching: AnyArray) -> AnyArray:
        """A row that is left unmatched goes to every dummy column."""
        xp, n = namespace(self.dummies, matching), len(self.linear)
        wanted = xp.pad(matching, (0, n - len(matching)), constant_values=-2)[:, None]
        return xp.where(wanted == -1, xp.asarray(self.dummies)[1:], wanted == np.arange(n)[None])


def in_dtype(square: Square, dtype: Any) -> Square:
    """The costs in another dtype, for work that proves nothing."""
    linear, pairs = jax.tree.map(
        lambda leaf: leaf.astype(dtype) if leaf.dtype.kind == "f" else leaf,
        (square.linear, square.pairs),
    )
    return square._replace(linear=linear, pairs=pairs)


def to_square(problem: Problem, pairs_of: Callable[[Any, int], Any] | None = None) -> Square:
    """Embed a problem. Real points keep their indices. ``pairs_of`` is for another form."""
    given = jax.lax.stop_gradient([jnp.asarray(array) for array in cost_arrays(problem)])
    problem = in_one_dtype(problem)
    origin, dtype = problem._origin, problem._origin.constant.dtype
    accuracy = budget.accuracy_of(given, origin, dtype, 2 + _depth(problem))
    square = _square_of(problem, accuracy, pairs_of or _pair_costs)
    overflows = (origin.overflows > 0) & (dtype == jnp.float32)
    return square._replace(valid=square.valid & ~overflows)


def _depth(problem: Problem) -> int:
    """How many weights multiply a term."""
    return max((1 + _depth(part) for part in problem._parts), default=0)


def _square_of(problem: Problem, accuracy: Accuracy, pairs_of: Any) -> Square:
    if problem._parts:
        return _summed([_square_of(part, accuracy, pairs_of) for part in problem._parts], problem)
    n, (n1, n2), loss = square_size(problem), true_sizes(problem), problem._loss
    i, j = indices(n)[:, None], indices(n)[None, :]
    real, dtype = (i < n1) & (j < n2), problem.quadratic[0].dtype

    theta = jnp.zeros((n, n), dtype) if problem.linear is None else _pad(problem.linear, n)
    if problem.unmatched is None:
        active, theta = jnp.maximum(n1, n2), jnp.where(real, theta, 0)
    else:
        left, right = (_pad(costs, n) for costs in problem.unmatched)
        dummy = jnp.where(i < n1, left[:, None], 0) + jnp.where(j < n2, right[None, :], 0)
        active, theta = n1 + n2, jnp.where(real, theta, dummy)
    theta = jnp.where((i < active) & (j < active), theta, jnp.where(i == j, 0, jnp.inf))
    allowed = theta != jnp.inf
    theta = jnp.where(allowed, theta, 0)

    pairs = pairs_of(problem, n)
    diagonal = pairs.at(i, j, i, j)
    linear = theta + jnp.where(allowed, diagonal.value() / 2, 0)
    size = jnp.abs(theta) + jnp.abs(diagonal.value()) / 2
    error = budget.rounding(size, accuracy) + diagonal.error(accuracy) / 2
    largest = jnp.where(allowed, size, 0).max()
    sizes = [jnp.abs(array).max() for array in problem.quadratic]
    if loss is None or loss.function is None:
        largest = jnp.maximum(largest, 2 * (sizes[0] if loss is None else loss.size(*sizes)))
    signs = [theta, *problem.quadratic] if loss is None or loss.kind == "product" else [theta]
    # Adding 0 has cleared the sign of an unmatched cost that underflowed.
    signs.extend(problem.unmatched or ())
    negated = loss is not None and loss.negated and loss.function is None
    return Square(
        linear=linear,
        linear_error=jnp.where(allowed, error, 0),
        allowed=allowed,
        pairs=pairs,
        dummies=jnp.stack([indices(n) >= n1, indices(n) >= n2]),
        accuracy=accuracy,
        largest=largest,
        signed=_any(budget.may_be_negative(array, accuracy) for array in signs) | negated,
        constant=problem._origin.constant,
        valid=~_any(~jnp.isfinite(array) for array in [linear, *problem.quadratic]),
        size=None if problem._size is None else active.astype(jnp.int32),
    )


def _summed(parts: list[Square], problem: Problem) -> Square:
    weights, first = jnp.asarray(problem._weights), parts[0]
    allowed = jnp.stack([part.allowed for part in parts]).all(0)
    linear, error = budget.weighted_sum(weights, [part[:2] for part in parts], first.accuracy)
    # A part that overflows spoils the sum, however small its weight.
    sizes = jnp.stack([part.largest for part in parts]) * jnp.maximum(jnp.abs(weights), 1)
    return first._replace(
        linear=jnp.where(allowed, linear, 0),
        linear_error=jnp.where(allowed, error, 0),
        allowed=allowed,
        pairs=Summed(tuple(part.pairs for part in parts), weights),
        largest=sizes.sum(),
        signed=_any(part.signed for part in parts)
        | budget.may_be_negative(weights, first.accuracy),
        constant=problem._origin.constant,
        valid=~_any(~part.valid for part in parts) & jnp.isfinite(weights).all(),
    )


def _pad(array: Array, n: int) -> Array:
    return jnp.pad(array, [(0, n - size) for size in array.shape])


def _pair_costs(problem: Problem, n: int) -> Pairs:
    if problem._loss is None:
        tau = problem.quadratic[0]
        mirror = tau.transpose(2, 3, 0, 1)
        opposed = jnp.sign(tau) * jnp.sign(mirror) < 0
        cancelled = 2 * jnp.where(opposed, jnp.minimum(jnp.abs(tau), jnp.abs(mirror)), 0).max()
        return Stored(_pad(tau + mirror, n), jax.lax.stop_gradient(cancelled))
    # Zeros already make a product vanish, and a difference where padding meets only padding.
    padded = problem._size is not None and (problem._size.ndim or problem._loss.function)
    dummies = problem._loss.kind != "product" and (padded or problem.shape != (n, n))

    def side(matrix: Array, size: Array) -> tuple[Array, ...]:
        matrix, real = _pad(matrix, n), (indices(n) < size).astype(matrix.dtype)
        return (matrix, matrix.T, jnp.outer(real, real)) if dummies else (matrix, matrix.T)

    left, right = map(side, problem.quadratic, true_sizes(problem))
    return Factored(left, right, problem._loss)


def _any(masks: Iterable[Array]) -> Array:
    return jnp.stack([mask.any() for mask in masks]).any()


def to_matching(problem: Problem, p: Array) -> Array:
    """A permutation of the square problem in the user's numbering, with -1 for unmatched."""
    n1, n2 = true_sizes(problem)
    p = p[: problem.n]
    return jnp.where((indices(problem.n) < n1) & (p < n2), p, -1)


def to_table(problem: Problem, x: Array) -> Array:
    """(n1, n2): the part of a soft matching that is about real points."""
    x = x[: problem.shape[0], : problem.shape[1]]
    if problem._size is None:
        return x
    rows, columns = (indices(n) < k for n, k in zip(x.shape, true_sizes(problem), strict=True))
    return jnp.where(rows[:, None] & columns[None], x, 0)
