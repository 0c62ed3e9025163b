"""One look at every cost of a square problem, before any solving."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.control import indices, pick, when
from jaxja.problem.assignment import usable_pairs
from jaxja.problem.pairs import entries
from jaxja.problem.square import Square
from jaxja.status import RUNNING, Status


class Survey(NamedTuple):
    """What the solvers need to know about the costs.

    Attributes:
        floor: (k, i), the least pair cost that the two rows can have.
        scale: the typical size of one τ above its floor.
        integral: every cost is an integer and is computed exactly.
        nonnegative: no cost is below zero.
        start: an allowed permutation.
        status: RUNNING, INFEASIBLE or INVALID_INPUT.
    """

    floor: Array
    scale: Array
    integral: Array
    nonnegative: Array
    start: Array
    status: Array


def survey(square: Square, *, constrained: bool = True) -> tuple[Square, Survey]:
    """Survey the costs, and forbid the pairs that no permutation can use.

    ``constrained=False`` promises that every pair is allowed, and saves compiling the check.
    """
    n, info = len(square.linear), jnp.finfo(square.linear.dtype)
    allowed, start = square.allowed, indices(n)
    if constrained:
        allowed, start = when(~allowed.all(), lambda s: usable_pairs(s[0]), (allowed, start))
    square = square._replace(allowed=allowed)

    lowest, error = _extremes(square)
    floor = jnp.where(jnp.isfinite(lowest), lowest, 0)
    largest = jnp.maximum(jnp.abs(error).max(), square.linear_error.max()) / (4 * info.eps)
    valid = square.valid & (largest < info.max / (64 * n * n))
    status = jnp.where(allowed.any(), RUNNING, Status.INFEASIBLE)
    square = square._replace(whole=square.whole & (error >= 0).all())
    return square, Survey(
        floor=floor,
        scale=_scale(square, floor),
        integral=square.whole & ~square.rounded & (largest < 2 / info.eps),
        nonnegative=~square.signed & (floor >= 0).all() & (square.linear >= 0).all(),
        start=start,
        status=jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32),
    )


def compatible(allowed: Array, l: Array) -> Array:
    """(k, i, j): whether k → l and i → j are both allowed and share no point."""
    points = indices(len(allowed))
    rows = pick(allowed, l, axis=1)[:, None] & (points[:, None] != points[None, :])
    return rows[:, :, None] & (allowed & (points != l)[None, :])[None]


def _extremes(square: Square) -> tuple[Array, Array]:
    """The least pair cost of each two rows, and the largest rounding errors.

    An error is negated where a cost is not an integer, so that one pass finds that too.
    """
    n, dtype = len(square.linear), square.linear.dtype

    def visit(l: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        lowest, worst = state
        terms, live = square.pairs.column(l), compatible(square.allowed, l)
        value = terms.value()
        error = jnp.maximum(jnp.abs(worst), jnp.where(live, terms.error(square.rounded), 0))
        fraction = (worst < 0) | (live & (value != jnp.round(value)))
        return (
            jnp.where(live & (value < lowest), value, lowest),
            jnp.where(fraction, -jnp.maximum(error, jnp.finfo(dtype).tiny), error),
        )

    start = jnp.full((n, n, n), jnp.inf, dtype), jnp.zeros((n, n, n), dtype)
    lowest, worst = lax.fori_loop(0, n, visit, start)
    return lowest.min(2), worst


def _scale(square: Square, floor: Array) -> Array:
    """The median excess of a few arbitrary permutations, which one huge entry cannot move."""
    n = len(floor)
    i = indices(n)
    samples = np.random.default_rng(0).random((7, n)).argsort(1).astype(np.int32)
    used = square.allowed[i[None, :], samples]
    both = used[:, :, None] & used[:, None, :]
    k, l = i[None, :, None], jnp.asarray(samples[:, :, None])
    terms = entries(square.pairs, k, l, k.swapaxes(1, 2), l.swapaxes(1, 2)) - floor[None]
    pair = jnp.where(both, terms, 0).sum((1, 2)) / jnp.maximum(both.sum((1, 2), floor.dtype), 1)
    best = jnp.where(square.allowed, square.linear, jnp.inf).min(1, keepdims=True)
    above = jnp.where(square.allowed, square.linear - best, 0)
    single = above[i[None, :], samples].sum(1) / jnp.maximum(used.sum(1, floor.dtype), 1)
    excess = pair / 2 + single / n
    scale = jnp.where(jnp.median(excess) > 0, jnp.median(excess), excess.max())
    # If the samples saw no variation, fall back on the size of the costs themselves.
    size = jnp.abs(floor).max() + jnp.abs(square.linear).max()
    scale = jnp.where(scale > 0, scale, jnp.where(size > 0, size, 1))
    return jnp.maximum(scale, jnp.finfo(floor.dtype).tiny * 2.0**32)
