"""One look at the costs of a square problem, before any solving."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxja.numerics import budget
from jaxja.numerics.assignment import Assignment, usable_pairs
from jaxja.problem.dense import dummies
from jaxja.problem.dense.dummies import Kept, kept_of
from jaxja.problem.dense.pairs import Factored, Pairs, Summed, entries, simple_parts
from jaxja.problem.dense.square import Square, in_dtype
from jaxja.problem.model import Problem, terms_of
from jaxja.problem.precision import check_dtype, own_dtype
from jaxja.runtime.control import folded, indices, pick, when
from jaxja.runtime.placement import ANY_JIT, Kernels
from jaxja.status import RUNNING, Status

EXHAUSTIVE_SIZE = 160
"""Past this n, a pass over all pair costs takes too long to come before the first answer."""

_FEW_POINTS = 32


class Form(Protocol):
    """A problem as the device sees it, such as `Square`. Its tables have a row for each left point.

    ``points`` is the n that sets how much it is searched.
    """

    linear: Array
    allowed: Array
    points: Array

    def cost(self, p: Array) -> Array:
        """That of a matching, or ``inf`` if it is not allowed."""

    def bounded_cost(self, p: Array) -> tuple[Array, Array]:
        """`cost`, summed with care, and how far the true cost can be from it."""

    def gradient(self, p: Array) -> Array:
        """What each entry of the table would cost if the other rows stayed as in p."""

    def assign(self, costs: Array) -> Assignment:
        """The allowed matching whose entries cost least."""

    def chosen(self, p: Array) -> Array:
        """The entries that one of its own matchings uses."""

    def placed(self, mask: Array) -> Array:
        """The entries of some pairs of real points, from an (n1, n2) mask."""

    def indicator(self, matching: Any) -> Any:
        """The entries that a matching of the first points uses, where -1 leaves one out."""


class Statistics(NamedTuple):
    """What the solvers need to know about the costs.

    Attributes:
        floor: (k, i), the least pair cost that the two rows can have, or the least in a sample.
        lowest: about the least pair cost of all, or less.
        spread: about how much the cost of a permutation can vary.
        scale: the typical size of one τ above its floor.
        whole: every cost looks like an integer, so `optimal` gets no tolerance.
        integral: every cost is known to be an integer, so bounds can be rounded up.
        nonnegative: no cost is below zero.
        constant: that of the square problem.
        start: an allowed permutation.
        status: RUNNING, INFEASIBLE or INVALID_INPUT.
        noise: the cost that rounding alone gives two copies of one matrix of distances.
    """

    floor: Array
    lowest: Array
    spread: Array
    scale: Array
    whole: Array
    integral: Array
    nonnegative: Array
    constant: Array
    start: Array
    status: Array
    noise: Any = np.float32(0)


class Model(NamedTuple):
    """Everything about a problem that stays fixed while it is solved.

    ``square`` is its `Form`, and ``narrowed`` that in the dtype of the sweeps, if it is another.
    ``kept`` is set while the dummy points are all alike, and so not with other allowed pairs.
    """

    square: Any
    stats: Statistics
    narrowed: Square | None = None
    kept: Kept | None = None
    kernels: Kernels = ANY_JIT

    @property
    def fast(self) -> Any:
        """The problem as the sweeps and the search see it."""
        return self.square if self.narrowed is None else self.narrowed


def model_of(square: Any, stats: Statistics, dtype: DTypeLike | None) -> Model:
    if dtype is None or jax.dtypes.canonicalize_dtype(dtype) == square.linear.dtype:
        return Model(square, stats)
    return Model(square, stats, in_dtype(square, dtype))


def with_allowed(model: Model, allowed: Any) -> Model:
    """The same costs with fewer allowed pairs."""
    narrowed = model.narrowed and model.narrowed._replace(allowed=allowed)
    return Model(model.square._replace(allowed=allowed), model.stats, narrowed, None, model.kernels)


def prepare(
    problem: Problem,
    dtype: DTypeLike | None = None,
    lifted: bool = True,
    kernels: Kernels = ANY_JIT,
) -> Model:
    """Embed and examine a problem, and forbid the pairs that no permutation can use.

    No gradient flows through the model. Unless ``lifted``, no pass visits every pair cost.
    """
    problem._check_size()
    check_dtype(own_dtype(problem))
    return lax.stop_gradient(problem)._model(dtype, lifted)._replace(kernels=kernels)


def examined(problem: Problem) -> tuple[Square, Array]:
    """The square problem without the pairs that no permutation can use, and one that is allowed."""
    square = problem._embedded()
    n = len(square.linear)
    allowed, start, count = square.allowed, indices(n), square.points
    if problem._partial or any(term.linear is not None for term in terms_of(problem)):
        real = (indices(n) < count)[:, None] & (indices(n) < count)[None, :]
        allowed, start = when(
            (real & ~allowed).any(), lambda s: usable_pairs(s[0]), (allowed, start)
        )
    return square._replace(allowed=allowed), start


def status_of(square: Square, largest: Array) -> Array:
    """RUNNING, unless nothing is allowed, or sums of costs of this size could overflow."""
    valid = square.valid & (largest < jnp.finfo(largest.dtype).max / (64 * square.linear.size))
    status = jnp.where(square.allowed.any(), RUNNING, Status.INFEASIBLE)
    return jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32)


def dense_model(problem: Problem, dtype: Any, lifted: bool) -> Model:
    square, start = examined(problem)
    n, count = len(square.linear), square.points
    integral = whole = square.accuracy.exact_below > 0
    largest, nonnegative = square.largest, ~square.signed
    if users := [
        p for p in simple_parts(square.pairs) if isinstance(p, Factored) and p.loss.function
    ]:
        square, whole, integral, largest, nonnegative = _with_user_losses(square, users)
    samples, kept = _samples(square), kept_of(problem.shape, n)
    exhaustive = lifted and n <= EXHAUSTIVE_SIZE
    if exhaustive:
        floor = _floor(square, kept, nonnegative)
    else:
        floor = jnp.where(samples.both, samples.pairs, jnp.inf).min(0)
    floor = jnp.where(jnp.isfinite(floor), floor, 0)
    scale = _scale(square, samples, floor)
    stats = Statistics(
        floor=floor,
        lowest=jnp.where(nonnegative, 0, floor.min())
        if exhaustive
        else jnp.where(nonnegative, 0, jnp.fmin(-largest, 4 * floor.min())),
        spread=scale * jnp.square(count.astype(scale.dtype)),
        scale=scale,
        whole=whole,
        integral=integral,
        nonnegative=nonnegative,
        constant=square.constant,
        start=start,
        status=status_of(square, largest),
        noise=jnp.where(whole, 0, _noise(square.pairs, count.astype(scale.dtype))),
    )
    return model_of(square, stats, dtype)._replace(kept=kept)


def _noise(pairs: Pairs, n: Array) -> Array:
    if isinstance(pairs, Summed):
        return abs(pairs.weights) @ jnp.stack([_noise(part, n) for part in pairs.parts])
    if not isinstance(pairs, Factored) or pairs.loss.kind == "product":
        return jnp.zeros_like(n)
    near, share = budget.rounding_of_distances(pairs.left[0], n)
    same, rounded, other = pairs.loss(near * (1 + jnp.array([0, share, 1], n.dtype)), near[None])
    # A loss that jumps tells any two numbers apart.
    return n * n * jnp.fmin(abs(rounded - same), abs(other - same) * share)


def _floor(square: Square, kept: Kept | None, nonnegative: Array) -> Array:
    """Only costs that may be negative need the true minimum. A few columns come close to it."""
    n = len(square.linear)
    rows, columns = (n, n) if kept is None else (min(kept.rows + 1, n), min(kept.columns + 1, n))
    square = square._replace(
        allowed=square.allowed[:rows, :columns], pairs=square.pairs.leading(rows, columns)
    )
    stride = jnp.where(nonnegative & (n > _FEW_POINTS), square.points // 4, 1)
    stride = jnp.clip(stride, 1, -(-columns // 4))
    return dummies.spread(least_over_columns(square, lambda t: t.value(), stride).min(2), n)


def compatible(allowed: Array, l: Array) -> Array:
    """(k, i, j): whether k → l and i → j are both allowed and share no point."""
    points, columns = map(indices, allowed.shape)
    rows = pick(allowed, l, axis=1)[:, None] & (points[:, None] != points[None, :])
    return rows[:, :, None] & (allowed & (columns != l)[None, :])[None]


def least_over_columns(square: Square, measure: Callable[[Pairs], Array], stride: Any = 1) -> Array:
    """(..., k, i, j): the minimum over l of a measure of the pair costs that can be paid."""

    n = square.allowed.shape[1]

    def visit(at: Array, least: Array) -> Array:
        value = measure(square.pairs.column(l := jnp.minimum(at * stride, n - 1)))
        live = jnp.broadcast_to(compatible(square.allowed, l), value.shape)
        return jnp.minimum(least, jnp.where(live, value, jnp.inf))

    shape = jax.eval_shape(lambda: measure(square.pairs.column(jnp.int32(0))))
    count = (n + stride - np.int32(1)) // stride
    return folded(visit, count, jnp.full_like(shape, jnp.inf), 1)


def _with_user_losses(
    square: Square, users: list[Factored]
) -> tuple[Square, Array, Array, Array, Array]:
    """Only its values tell whether a user's loss is whole and exact, its size, and its sign."""
    accuracy, eye = square.accuracy, indices(len(square.linear))
    # Each of the two terms of S has to be an integer, or their sum may have been rounded to one.
    unknown = accuracy._replace(exact_below=jnp.full_like(accuracy.exact_below, jnp.inf))

    def measure(terms: Any) -> Array:
        value, first, error = terms.value(), terms.first_term(), terms.error(unknown)
        fraction = jnp.abs(first - jnp.round(first))
        return jnp.stack([-fraction, -error, -jnp.abs(first), value - 2 * error])

    def extremes(pairs: Factored) -> Array:
        own = measure(pairs.at(eye[:, None], eye[None, :], eye[:, None], eye[None, :]))
        own = jnp.where(square.allowed[None], own, jnp.inf).min((1, 2))
        if len(eye) > EXHAUSTIVE_SIZE:
            return jnp.minimum(own, jnp.array([0, -1, 0, -1], own.dtype))
        others = least_over_columns(square._replace(pairs=pairs), measure)
        return jnp.minimum(others.min((1, 2, 3)), own)

    fraction, error, size, least = jnp.stack([extremes(pairs) for pairs in users]).min(0)
    whole = (accuracy.exact_below > 0) & (fraction >= 0)
    # Sums of values that are not integers are not exact, whatever the inputs were.
    exact_below = jnp.where(whole & (len(eye) <= EXHAUSTIVE_SIZE), accuracy.exact_below, 0)
    accuracy = accuracy._replace(exact_below=exact_below)
    terms = square.largest if isinstance(square.pairs, Summed) else jnp.abs(square.linear)
    more = jnp.where(square.accuracy.exact_below > 0, 2 * budget.rounding(terms, accuracy), 0)
    square = square._replace(accuracy=accuracy, linear_error=square.linear_error + more)
    largest = jnp.maximum(square.largest, -2 * size)
    return square, whole, whole & (error >= 0), largest, ~square.signed & (least >= 0)


class _Samples(NamedTuple):
    """A few arbitrary permutations: which of their pairs are allowed, and what those cost."""

    columns: Array
    used: Array
    both: Array
    pairs: Array


def _samples(square: Square) -> _Samples:
    n, count = len(square.linear), square.points
    i = indices(n)
    # A row for each count of points, so that padding does not change the sample.
    table = np.tile(np.arange(n, dtype=np.int32), (n + 1 if square.size is not None else 1, 7, 1))
    for row, size in enumerate(range(n + 1) if square.size is not None else [n]):
        table[row, :, :size] = np.random.default_rng(0).random((7, size)).argsort(1)
    columns = jnp.asarray(table[0]) if square.size is None else pick(jnp.asarray(table), count)
    used = square.allowed[i[None, :], columns] & (i < count)[None, :]
    k, l = i[None, :, None], columns[:, :, None]
    pairs = entries(square.pairs, k, l, k.swapaxes(1, 2), l.swapaxes(1, 2))
    return _Samples(columns, used, used[:, :, None] & used[:, None, :], pairs)


def _scale(square: Square, samples: _Samples, floor: Array) -> Array:
    """The median excess of the sample, which one huge entry cannot move."""
    (columns, used, both, terms), n = samples, square.points.astype(floor.dtype)
    pair = jnp.where(both, terms - floor[None], 0).sum((1, 2))
    pair /= jnp.maximum(both.sum((1, 2), floor.dtype), 1)
    best = jnp.where(square.allowed, square.linear, jnp.inf).min(1, keepdims=True)
    above = jnp.where(square.allowed, square.linear - best, 0)[
        indices(len(floor))[None, :], columns
    ]
    excess = pair / 2 + above.sum(1) / jnp.maximum(used.sum(1, floor.dtype), 1) / n
    median = jnp.sort(excess)[len(excess) // 2]
    scale = jnp.where(median > 0, median, excess.max())
    # If the samples saw no variation, fall back on the size of the costs themselves.
    size = jnp.abs(floor).max() + jnp.abs(square.linear).max()
    scale = jnp.where(scale > 0, scale, jnp.where(size > 0, size, 1))
    return jnp.maximum(scale, jnp.finfo(floor.dtype).tiny * 2.0**32)
