"""The symmetric pair cost ``S[k, l, i, j] = τ[k, l, i, j] + τ[i, j, k, l]``.

`Factored` computes it on the fly, `Stored` looks it up, and `Summed` adds those. Selecting gives
the same class over the selected entries, whose `value` and `error` can then be read. Entries with i
= k or j = l are meaningless, and callers mask them.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.numerics import budget
from jaxja.numerics.budget import Accuracy
from jaxja.numerics.losses import Loss
from jaxja.runtime.control import block, indices, pick

_Select = Callable[[Array], Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Factored:
    """Each side is a matrix, its transpose, and, if there are dummy points, a 0/1 matrix
    that marks pairs of real points."""

    left: tuple[Array, ...]
    right: tuple[Array, ...]
    loss: Loss

    @property
    def width(self) -> int:
        return self.right[0].shape[1]

    def _select(self, left: _Select, right: _Select) -> "Factored":
        return Factored(tuple(map(left, self.left)), tuple(map(right, self.right)), self.loss)

    def _among_real(self, terms: Array) -> Array:
        if len(self.left) == 2:
            return terms
        return jnp.where(self.left[2] * self.right[2] > 0, terms, 0)

    def _arguments(self, way: int) -> tuple[Array, Array]:
        """A user's loss may have no derivative at the zeros of dummy points."""
        a, b = self.left[way], self.right[way]
        if len(self.left) == 2 or self.loss.function is None:
            return a, b
        real = self.left[2] * self.right[2] > 0
        return jnp.where(real, a, lax.stop_gradient(a)), jnp.where(real, b, lax.stop_gradient(b))

    def _both_ways(self, term: Callable[[Array, Array], Array]) -> Array:
        return self._among_real(term(*self._arguments(0)) + term(*self._arguments(1)))

    def value(self) -> Array:
        return self._both_ways(self.loss)

    def first_term(self) -> Array:
        """``τ[k, l, i, j]`` alone."""
        return self._among_real(self.loss(*self._arguments(0)))

    def balanced(self) -> tuple["Factored", Array]:
        """The same S up to rounding, and whether its two terms are now equal.

        For a product, one symmetric matrix is enough: the other can then be symmetrised.
        """
        left, right = ((side[0] == side[1]).all() for side in (self.left, self.right))
        if self.loss.kind != "product":
            return self, left & right

        def averaged(side: tuple[Array, ...], wanted: Array) -> tuple[Array, ...]:
            return tuple(jnp.where(wanted, (side[0] + side[1]) / 2, matrix) for matrix in side)

        pairs = Factored(averaged(self.left, right), averaged(self.right, left), self.loss)
        return pairs, left | right

    def scaled(self, factor: Array) -> "Pairs":
        """Times a factor, which goes into the matrices. That of a distance is not below 0."""
        if self.loss.function is not None:
            return Summed((self,), factor[None])
        root = jnp.expand_dims(jnp.sqrt(factor) if self.loss.kind == "squared" else factor, (0, 1))
        left, right = ((m[0] * root, m[1] * root, *m[2:]) for m in (self.left, self.right))
        return Factored(left, self.right if self.loss.kind == "product" else right, self.loss)

    def transposed(self) -> "Factored":
        """``S[l, k, j, i]``, in which rows and columns have changed places."""
        return Factored(self.right, self.left, self.loss.swapped())

    def leading(self, rows: int, columns: int) -> "Factored":
        """The pair costs among the first points."""
        return self._select(lambda m: m[:rows, :rows], lambda m: m[:columns, :columns])

    def block(self, first: Array, count: int) -> "Factored":
        """Some of the i of a `column`."""
        return self._select(lambda m: block(m, first, count, 1), lambda m: m)

    def error(self, accuracy: Accuracy) -> Array:
        """A bound on the distance of `value` from the true cost."""
        size = self._both_ways(lambda a, b: jnp.abs(self.loss(a, b)))
        inherited = self._both_ways(lambda a, b: budget.loss_error(self.loss, a, b, accuracy))
        return budget.rounding(size, accuracy) + inherited

    def row(self, k: Array) -> "Factored":
        """``S[k]``, with axes (l, i, j)."""
        return self._select(lambda m: pick(m, k)[None, :, None], lambda m: m[:, None, :])

    def column(self, l: Array) -> "Factored":
        """``S[:, l]``, with axes (k, i, j)."""
        return self._select(lambda m: m[:, :, None], lambda m: pick(m, l)[None, None, :])

    def at(self, k: Array, l: Array, i: Array, j: Array) -> "Factored":
        """``S[k, l, i, j]`` for index arrays that broadcast."""
        return self._select(lambda m: gathered(m, k, i), lambda m: gathered(m, l, j))

    def take(self, rows: Array, columns: Array) -> "Factored":
        """The pair costs among some of the points."""
        return self.at(rows[:, None], columns[:, None], rows[None, :], columns[None, :])

    def widen(self, width: int) -> "Factored":
        """Pad the axis j."""
        return self._select(lambda m: m, lambda m: pad_to(m, 1, width))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stored:
    """``cancelled`` is the most that two terms of opposite sign lost in their sum."""

    table: Array
    cancelled: Array

    @property
    def width(self) -> int:
        return self.table.shape[3]

    def value(self) -> Array:
        return self.table

    def first_term(self) -> Array:
        return self.table / 2

    def balanced(self) -> tuple["Stored", Array]:
        return self, jnp.bool_(True)

    def scaled(self, factor: Array) -> "Pairs":
        return Summed((self,), factor[None])

    def transposed(self) -> "Stored":
        return Stored(self.table.swapaxes(0, 1).swapaxes(2, 3), self.cancelled)

    def leading(self, rows: int, columns: int) -> "Stored":
        return Stored(self.table[:rows, :columns, :rows, :columns], self.cancelled)

    def block(self, first: Array, count: int) -> "Stored":
        return Stored(block(self.table, first, count, 1), self.cancelled)

    def error(self, accuracy: Accuracy) -> Array:
        return budget.rounding(jnp.abs(self.table) + self.cancelled, accuracy)

    def row(self, k: Array) -> "Stored":
        return Stored(pick(self.table, k), self.cancelled)

    def column(self, l: Array) -> "Stored":
        return Stored(pick(self.table, l, axis=1), self.cancelled)

    def at(self, k: Array, l: Array, i: Array, j: Array) -> "Stored":
        return Stored(gathered(self.table, k, l, i, j), self.cancelled)

    def take(self, rows: Array, columns: Array) -> "Stored":
        return self.at(*jnp.ix_(rows, columns, rows, columns))

    def widen(self, width: int) -> "Stored":
        return Stored(pad_to(self.table, 3, width), self.cancelled)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Summed:
    """``weights`` has one entry for each part along its first axis."""

    parts: tuple["Pairs", ...]
    weights: Array

    @property
    def width(self) -> int:
        return self.parts[0].width

    def _each(self, select: Callable[["Pairs"], "Pairs"]) -> "Summed":
        return Summed(tuple(map(select, self.parts)), self.weights)

    def _total(self, terms: list[Array]) -> Array:
        if isinstance(self.weights, np.ndarray) and (self.weights == 1).all():
            return functools.reduce(jnp.add, terms)
        weights = jnp.expand_dims(self.weights, range(1, 2 + terms[0].ndim - self.weights.ndim))
        return functools.reduce(jnp.add, [weights[at] * term for at, term in enumerate(terms)])

    def value(self) -> Array:
        return self._total([part.value() for part in self.parts])

    def first_term(self) -> Array:
        return self._total([part.first_term() for part in self.parts])

    def balanced(self) -> tuple["Summed", Array]:
        parts, symmetric = zip(*(part.balanced() for part in self.parts), strict=True)
        signed = all(isinstance(p, Stored) or p.loss.kind == "product" for p in simple_parts(self))
        scalable = signed | (self.weights >= 0).all()
        return Summed(parts, self.weights), functools.reduce(jnp.logical_and, symmetric, scalable)

    def scaled(self, factor: Array) -> "Pairs":
        parts = (part.scaled(factor * self.weights[at]) for at, part in enumerate(self.parts))
        return Summed(tuple(parts), np.ones(len(self.parts), self.weights.dtype))  # type: ignore[arg-type]

    def transposed(self) -> "Summed":
        return self._each(lambda part: part.transposed())

    def leading(self, rows: int, columns: int) -> "Summed":
        return self._each(lambda part: part.leading(rows, columns))

    def block(self, first: Array, count: int) -> "Summed":
        return self._each(lambda part: part.block(first, count))

    def error(self, accuracy: Accuracy) -> Array:
        parts = [(part.value(), part.error(accuracy)) for part in self.parts]
        return budget.weighted_sum(self.weights, parts, accuracy)[1]

    def row(self, k: Array) -> "Summed":
        return self._each(lambda part: part.row(k))

    def column(self, l: Array) -> "Summed":
        return self._each(lambda part: part.column(l))

    def at(self, k: Array, l: Array, i: Array, j: Array) -> "Summed":
        return self._each(lambda part: part.at(k, l, i, j))

    def take(self, rows: Array, columns: Array) -> "Summed":
        return self._each(lambda part: part.take(rows, columns))

    def widen(self, width: int) -> "Summed":
        return self._each(lambda part: part.widen(width))


Pairs = Factored | Stored | Summed


def simple_parts(pairs: Pairs) -> list[Factored | Stored]:
    """The terms of a sum, or else the pair cost itself."""
    if isinstance(pairs, Summed):
        return [simple for part in pairs.parts for simple in simple_parts(part)]
    return [pairs]


def is_symmetric(pairs: Pairs) -> Array:
    """Whether every matrix is exactly so."""
    parts = [part for part in simple_parts(pairs) if isinstance(part, Factored)]
    return jnp.stack([(s[0] == s[1]).all() for p in parts for s in (p.left, p.right)]).all()


def worst_case(pairs: Pairs) -> Pairs | None:
    """(k, i): terms whose `error` is at least that of any (l, j). Built-in losses alone have them.

    Their errors grow with the sizes of both arguments and of their difference.
    """
    if isinstance(pairs, Summed):
        parts = tuple(map(worst_case, pairs.parts))
        return None if any(part is None for part in parts) else Summed(parts, pairs.weights)  # type: ignore[arg-type]
    if isinstance(pairs, Stored) or pairs.loss.function is not None:
        return None
    right = -jnp.abs(pairs.right[0]).max(keepdims=True)
    return Factored(tuple(map(jnp.abs, pairs.left[:2])), (right, right), pairs.loss)


def gathered(array: Array, *index: Array) -> Array:
    """``array[index]`` within its bounds. One flat index takes XLA fewer kernels than several."""
    flat = jnp.asarray(index[0], jnp.int32)
    for size, at in zip(array.shape[1:], index[1:], strict=True):
        flat = flat * size + at
    return array.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)


def pad_to(array: Array, axis: int, size: int, value: float | None = None) -> Array:
    """Lengthen an axis with ``value``, or by repeating its last entry."""
    widths = [(0, size - n if index == axis else 0) for index, n in enumerate(array.shape)]
    return (
        jnp.pad(array, widths, "edge")
        if value is None
        else jnp.pad(array, widths, constant_values=value)
    )


def entries(pairs: Pairs, k: Array, l: Array, i: Array, j: Array) -> Array:
    """``S[k, l, i, j]``, and 0 where the two assignments share a point."""
    return jnp.where((k != i) & (l != j), pairs.at(k, l, i, j).value(), 0)


def plane(pairs: Pairs, k: Array, l: Array, columns: Array) -> Array:
    """(i, t): what k → l costs together with i → ``columns[t]``."""
    return entries(pairs, k, l, indices(len(columns))[:, None], columns[None, :])
