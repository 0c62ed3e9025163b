"""The Gilmore-Lawler bound: cheap, and the one that every solve starts from.

If i goes to j, the other points pay at least ``min_p Σ_k τ[i, j, k, p(k)]`` with it. Adding that to
the linear cost of (i, j) leaves one linear assignment problem. For a product, or a convex function
of a difference, sorting row i and row j solves the inner problem, in n² memory in all. For other
costs, the minima of its rows and then of its columns bound it.
"""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.numerics import budget
from jaxja.numerics.assignment import assign
from jaxja.problem.dense.pairs import Factored, Pairs, Summed
from jaxja.problem.dense.square import Square
from jaxja.problem.statistics import EXHAUSTIVE_SIZE, Model, compatible, least_over_columns
from jaxja.relaxation.progress import Certificate, certificate_of, no_progress
from jaxja.relaxation.protocol import Iterate, Relaxation
from jaxja.runtime.control import indices, pick

_Bounded = tuple[Array, Array]
"""(n, n) values, and their errors."""


def _by_sorting(square: Square, pairs: Factored, rising: Array) -> _Bounded:
    """``rising`` pairs the smallest entries of two rows; else the smallest meets the largest."""
    n, count = len(square.linear), square.points
    points = indices(n)
    others = (points[:, None] != points[None, :]) & (points < count)[None, :]
    sign = jnp.where(rising, 1, -1).astype(square.linear.dtype)
    rows = jnp.where(others[None], jnp.stack([pairs.left[0], sign * pairs.right[0]]), jnp.inf)
    left, right = jnp.where((points < count - 1)[None, None], jnp.sort(rows, stable=False), 0)

    def add(k: Array, sums: Array) -> Array:
        a, b = pick(left, k, 1)[:, None], sign * pick(right, k, 1)[None, :]
        term, error = pairs.loss(a, b), budget.loss_error(pairs.loss, a, b, square.accuracy)
        return sums + jnp.stack([term, jnp.abs(term), jnp.broadcast_to(error, term.shape)])

    start = jnp.zeros((3, n, n), sign.dtype)
    total, size, error = lax.fori_loop(np.int32(0), np.int32(n - 1), add, start)
    return total, 2 * error + budget.sum_error(size, n, square.accuracy)


def _by_minima(square: Square, pairs: Pairs, sign: Array) -> _Bounded:
    """Half of the symmetric cost, bounded by a dual solution of each inner problem."""
    n, accuracy = len(square.linear), square.accuracy

    def lowest(terms: Pairs) -> Array:
        return sign * terms.value() - terms.error(accuracy)

    def finite(least: Array) -> Array:
        return jnp.where(least == jnp.inf, 0, least)

    rows = finite(least_over_columns(square._replace(pairs=pairs), lowest))

    def add(l: Array, sums: Array) -> Array:
        rest = jnp.where(compatible(square.allowed, l), lowest(pairs.column(l)) - rows, jnp.inf)
        return sums + finite(rest.min(0))

    columns = lax.fori_loop(np.int32(0), np.int32(n), add, jnp.zeros_like(square.linear))
    error = budget.sum_error(jnp.abs(rows).sum(0) + jnp.abs(columns), 2 * n, accuracy)
    return sign * (rows.sum(0) + columns) / 2, error


def _inner(square: Square, pairs: Pairs, sign: Array) -> _Bounded:
    """The least that the other points pay with each pair, or the most if ``sign`` is -1."""
    n = len(square.linear)
    if isinstance(pairs, Summed):
        signs = sign * jnp.where(jnp.signbit(pairs.weights), -1, 1).astype(sign.dtype)
        parts = [_inner(square, part, signs[at]) for at, part in enumerate(pairs.parts)]
        return budget.weighted_sum(pairs.weights, parts, square.accuracy)
    if not isinstance(pairs, Factored):
        return _by_minima(square, pairs, sign)
    loss, least = pairs.loss, (sign > 0) != pairs.loss.negated
    if loss.function is None and len(pairs.left) == 2:
        return _by_sorting(square, pairs, least != (loss.kind == "product"))
    if n <= EXHAUSTIVE_SIZE:
        return _by_minima(square, pairs, sign)
    # A pass over n⁴ costs is no longer cheap. A distance is at least 0, and at most its size.
    zeros = jnp.zeros_like(square.linear)
    size = 2 * n * loss.size(jnp.abs(pairs.left[0]).max(), jnp.abs(pairs.right[0]).max())
    return zeros, zeros + (jnp.where(least, 0, size) if loss.function is None else jnp.inf)


def _costs(square: Square) -> _Bounded:
    inner, error = _inner(square, square.pairs, jnp.ones((), square.linear.dtype))
    real = indices(len(inner)) < square.points
    inner, error = (jnp.where(real[:, None], values, 0) for values in (inner, error))
    # Twice the size, because half of an integer takes one more bit.
    size = 2 * (jnp.abs(square.linear) + jnp.abs(inner))
    return square.linear + inner, error + square.linear_error + budget.rounding(
        size, square.accuracy
    )


def certify(model: Model) -> tuple[Certificate, Array]:
    """The bound, and the assignment that has it."""
    square, stats = model.square, model.stats
    cost, error = _costs(square)
    cost = jnp.where(square.allowed, cost - error, jnp.inf)
    known = (jnp.isfinite(cost) | ~square.allowed).all()
    found = assign(cost)
    total, reduced = budget.assignment_bound(cost, found.column_duals)
    return certificate_of(
        square, stats, jnp.where(known, total, -jnp.inf), reduced
    ), found.permutation


def _solved(model: Model) -> Iterate:
    square, (certificate, p) = model.square, certify(model)
    bound, count = certificate.bound, square.points.astype(square.linear.dtype)
    # Pairs that cost little more than the bound are about as likely as those of the assignment.
    above = jnp.nan_to_num(certificate.pair_bounds - certificate.pair_bounds.min(), nan=0)
    x = jnp.where(square.allowed, jnp.exp(-above / (count * model.stats.scale)), 0)
    x = jnp.where(p[:, None] == indices(len(p))[None, :], 1.25, x)
    progress = no_progress(square)._replace(
        certificate=certificate,
        energy=bound,
        ceiling=bound,
        exhausted=jnp.bool_(True),
        stages=jnp.int32(1),
    )
    return Iterate(progress, x * (len(p) / x.sum()), p)


@dataclasses.dataclass(frozen=True)
class GilmoreLawler(Relaxation):
    """It takes no sweeps: the first iterate is the last."""

    name: ClassVar[str] = "gilmore-lawler"
    lifted: ClassVar[bool] = False

    def init(self, model: Model, warm: Any) -> Iterate:
        return _solved(model)

    def value(self, square: Square, now: Iterate) -> Array:
        return _costs(square)[0][indices(len(now.inner)), now.inner].sum()

    def seconds(self, n: int) -> float:
        return 1e-9 * n**3

    def numbers(self, n: int) -> int:
        return 100 * n**2
