"""One look at every cost of a square problem, before any solving."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.control import indices, pick, when
from jaxja.problem import budget
from jaxja.problem.assignment import usable_pairs
from jaxja.problem.pairs import Factored, Pairs, entries
from jaxja.problem.square import Square
from jaxja.status import RUNNING, Status


class Survey(NamedTuple):
    """What the solvers need to know about the costs.

    Attributes:
        floor: (k, i), the least pair cost that the two rows can have.
        scale: the typical size of one τ above its floor.
        whole: every cost looks like an integer, so `optimal` gets no tolerance.
        integral: every cost is known to be an integer, so bounds can be rounded up.
        nonnegative: no cost is below zero.
        constant: that of the square problem.
        start: an allowed permutation.
        status: RUNNING, INFEASIBLE or INVALID_INPUT.
    """

    floor: Array
    scale: Array
    whole: Array
    integral: Array
    nonnegative: Array
    constant: Array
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

    lowest = _least(square, lambda terms: terms.value()).min(2)
    floor = jnp.where(jnp.isfinite(lowest), lowest, 0)
    whole = integral = square.accuracy.exact_below > 0
    largest, nonnegative = square.largest, ~square.signed
    if isinstance(square.pairs, Factored) and square.pairs.loss.function is not None:
        square, integral, largest, nonnegative = _with_user_loss(square)
        whole = square.accuracy.exact_below > 0
    valid = square.valid & (largest < info.max / (64 * n * n))
    status = jnp.where(allowed.any(), RUNNING, Status.INFEASIBLE)
    return square, Survey(
        floor=floor,
        scale=_scale(square, floor),
        whole=whole,
        integral=integral,
        nonnegative=nonnegative,
        constant=square.constant,
        start=start,
        status=jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32),
    )


def compatible(allowed: Array, l: Array) -> Array:
    """(k, i, j): whether k → l and i → j are both allowed and share no point."""
    points = indices(len(allowed))
    rows = pick(allowed, l, axis=1)[:, None] & (points[:, None] != points[None, :])
    return rows[:, :, None] & (allowed & (points != l)[None, :])[None]


def _least(square: Square, measure: Callable[[Pairs], Array]) -> Array:
    """(..., k, i, j): the minimum over l of a measure of the pair costs that can be paid."""

    def visit(l: Array, least: Array) -> Array:
        value = measure(square.pairs.column(l))
        live = jnp.broadcast_to(compatible(square.allowed, l), value.shape)
        return jnp.minimum(least, jnp.where(live, value, jnp.inf))

    shape = jax.eval_shape(lambda: measure(square.pairs.column(jnp.int32(0))))
    return lax.fori_loop(0, len(square.linear), visit, jnp.full_like(shape, jnp.inf))


def _with_user_loss(square: Square) -> tuple[Square, Array, Array, Array]:
    """Only its values tell whether a user's loss is exact, how large it is, and its sign."""
    accuracy, eye = square.accuracy, indices(len(square.linear))
    # Each of the two terms of S has to be an integer, or their sum may have been rounded to one.
    unknown = accuracy._replace(exact_below=jnp.full_like(accuracy.exact_below, jnp.inf))

    def measure(terms: Any) -> Array:
        value, first, error = terms.value(), terms.first_term(), terms.error(unknown)
        fraction = jnp.abs(first - jnp.round(first))
        return jnp.stack([-fraction, -error, -jnp.abs(first), value - 2 * error])

    own = measure(square.pairs.at(eye[:, None], eye[None, :], eye[:, None], eye[None, :]))
    own = jnp.where(square.allowed[None], own, jnp.inf).min((1, 2))
    fraction, error, size, least = jnp.minimum(_least(square, measure).min((1, 2, 3)), own)
    # Sums of values that are not integers are not exact, whatever the inputs were.
    whole = (accuracy.exact_below > 0) & (fraction >= 0)
    accuracy = accuracy._replace(exact_below=jnp.where(whole, accuracy.exact_below, 0))
    more = budget.rounding(jnp.abs(square.linear), accuracy)
    square = square._replace(accuracy=accuracy, linear_error=square.linear_error + more)
    largest = jnp.maximum(square.largest, -2 * size)
    return square, whole & (error >= 0), largest, ~square.signed & (least >= 0)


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
