"""The pass over the n⁴ entries of y, which is never stored.

``log y[k, l, i, j] = -β S/2 + a[k, i, j] + b[l, i, j] + a[i, k, l] + b[j, k, l]``

There is one pass, which sums over l for a block of rows i. The sum over k is that of the
transposed problem. `Pass` also takes a batch, as trailing axes of every array.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.problem.dense import dummies
from jaxja.problem.dense.dummies import Kept
from jaxja.problem.dense.pairs import Pairs, pad_to
from jaxja.problem.dense.square import Square
from jaxja.relaxation.johnson_adams.exponential import (
    LIMIT,
    ROUGH_FACTOR,
    clamp,
    fast_exp2,
    offset,
    plain_log,
    rough_exp2,
    thrice_exp2,
)
from jaxja.runtime.control import batch_maximum, block, folded, indices, pick, terms_a_step
from jaxja.runtime.placement import ANY_JIT, Kernels

T = TypeVar("T")
Term = Callable[[Array, Array, Array], Array]
"""Of ``log₂(c y)``, ``β S/2 · log₂ e`` and ``log₂ c``, where c counts the columns like l."""

_LOG2_E = math.log2(math.e)


class Potentials(NamedTuple):
    """The dual variables of the relaxation, times β.

    ``a[k, i, j]`` belongs to the constraint ``Σ_l y[i, j, k, l] = x[i, j]`` and ``b[l, i, j]``
    to ``Σ_k y[i, j, k, l] = x[i, j]``. ``r`` and ``s`` belong to the rows and columns of x.
    """

    a: Array
    b: Array
    r: Array
    s: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Costs:
    """A square problem as the sweeps need it, with one dummy point for all of a side.

    Attributes:
        rows, columns: the multiplicity of each point.
        symmetric: the two terms of S are equal, so the pass needs only one. None if unknown.
        rough: a pass of one term may use `rough_exp2`. None leaves that form out of the program.
        exact: use the true exponential in place of `fast_exp2`.
        differentiable: use the form of the pass whose gradient stores no n⁴ array.
        divisible: the multiplicities are weights, which may be split among several partners. No
            entry of y is then ruled out.
    """

    linear: Array
    allowed: Array
    pairs: Pairs
    rows: Array
    columns: Array
    symmetric: Array | None = None
    kernels: Kernels = ANY_JIT
    rough: Array | None = None
    exact: bool = dataclasses.field(default=False, metadata={"static": True})
    differentiable: bool = dataclasses.field(default=False, metadata={"static": True})
    divisible: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def size(self) -> Array:
        """The number of points of the square problem that are not padding."""
        return self.rows.sum(0).astype(jnp.int32)

    @property
    def simd_width(self) -> int:
        """The number of columns, rounded up to whole vectors."""
        n = len(self.columns)
        return n if n <= 8 else n + -n % self.kernels.lanes

    def others(self, counts: Array) -> Array:
        """(k, i): how much of k is left for the other partner, once i has been matched."""
        return counts[:, None].repeat(len(counts), 1) if self.divisible else dummies.others(counts)

    def total(self, cube: Array, counts: Array) -> Array:
        """The sum over k of an array (k, i, j), weighted by `others`."""
        if self.divisible:
            return (counts[:, None, None] * cube).sum(0)
        return dummies.total(cube, counts)

    def exp2(self, t: Array) -> Array:
        if self.exact:
            return jnp.exp2(clamp(t, LIMIT))
        return fast_exp2(t)

    def balanced(self) -> "Costs":
        """Look for symmetry. That speeds a pass up, if all members of a batch have it."""
        pairs, symmetric = self.pairs.balanced()
        return dataclasses.replace(self, pairs=pairs, symmetric=symmetric)

    def transposed(self) -> "Costs":
        linear, allowed = self.linear.swapaxes(0, 1), self.allowed.swapaxes(0, 1)
        sides = {"rows": self.columns, "columns": self.rows, "pairs": self.pairs.transposed()}
        return dataclasses.replace(self, linear=linear, allowed=allowed, **sides)  # type: ignore[arg-type]

    def widened(self) -> "Costs":
        """Pad j to whole SIMD vectors, with pairs that are forbidden."""
        width = self.simd_width
        linear, allowed = (pad_to(matrix, 1, width, 0) for matrix in (self.linear, self.allowed))
        return dataclasses.replace(
            self, linear=linear, allowed=allowed, pairs=self.pairs.widen(width)
        )

    def sides(self, p: Potentials) -> Potentials:
        """The potentials of the kept points, with b as ``b[l, j, i]``: the transpose's a."""
        m, n = len(self.rows), len(self.columns)
        a, b = dummies.gathered(p.a, m, n), dummies.gathered(p.b.swapaxes(1, 2), n, m)
        return Potentials(a, b, p.r[:m], p.s[:n])


def real_pairs(square: Square) -> Array:
    """The allowed pairs that are not padding."""
    if square.size is None:
        return square.allowed
    return square.allowed & (indices(len(square.allowed)) < square.size)[:, None]


def sweep_costs(
    square: Square, kept: Kept | None = None, kernels: Kernels = ANY_JIT, **form: Any
) -> Costs:
    n, dtype = len(square.linear), square.linear.dtype
    shape = (n, n) if kept is None else (kept.rows, kept.columns)
    linear, allowed = (m[: shape[0], : shape[1]] for m in (square.linear, real_pairs(square)))
    size = n if square.size is None else square.size
    rows, columns = (dummies.multiplicities(count, size, dtype) for count in shape)
    return Costs(
        linear, allowed, square.pairs.leading(*shape), rows, columns, None, kernels, **form
    )


def live(allowed: Array, size: Array | None = None) -> tuple[Array, Array]:
    """Where ``a`` and ``b`` have a constraint: at allowed (i, j), with k ≠ i and l ≠ j."""
    points = indices(len(allowed))
    other = points[:, None] != points[None, :]
    other = other if size is None else other & (points < size)[:, None]
    return allowed[None] & other[:, :, None], allowed[None] & other[:, None, :]


def log_x(costs: Costs, p: Potentials, beta: Array) -> Array:
    """log x of some `Costs.sides`, which may be widened, and 0 where a pair is forbidden."""
    m, n = len(costs.rows), len(costs.columns)
    a = costs.total(p.a, costs.rows)[:, :n]
    b = costs.total(p.b, costs.columns)[:, :m].swapaxes(0, 1)
    value = p.r[:, None] + p.s[None, :] - jnp.expand_dims(beta, (0, 1)) * costs.linear[:, :n]
    return jnp.where(costs.allowed[:, :n], value - 2 * (a + b), 0)


class Pass:
    """What stays fixed while the rows take their turns: the costs, b of `Costs.sides`, and β."""

    def __init__(self, costs: Costs, b: Array, beta: Array) -> None:
        m, n, width = len(costs.rows), len(costs.columns), costs.linear.shape[1]
        self.costs, self._weight = costs, beta * (_LOG2_E / 2)
        b = b[:, :, :m] * _LOG2_E
        # Unlike booleans, -inf does not stop vectorisation.
        counts, barred = jnp.log2(costs.others(costs.columns)), ~costs.allowed[:, :n]
        barrier = lax.optimization_barrier(jnp.where(barred, -jnp.inf, 0).astype(b.dtype))
        self._counts = pad_to(lax.optimization_barrier(counts), 1, width, 0)
        own = pad_to(b.swapaxes(1, 2), 2, width, 0) + self._counts[:, None]
        self._slabs = terms_a_step(n, 2 if n < 32 else 5 if n % 5 == 0 else 4)
        self._own = pad_to(own, 0, n + -n % self._slabs, -np.inf)
        self._mirror = pad_to(
            jnp.moveaxis(b, 0, 2) + barrier.swapaxes(0, 1)[:, :, None], 2, width, 0
        )
        self._halved = None if costs.symmetric is None else costs.pairs.scaled(2 * self._weight)

    def total(
        self, term: Term, a: Array, first: Any, shift: Array, rough: Array | None = None
    ) -> Array:
        """(k, i, j): the sum over l of a term, with ``shift[i, j]`` taken off its first argument.

        The rows i start at ``first``, and are as many as ``shift`` has. Where k → l is forbidden
        or l is j, y is 0. Entries that have no constraint are meaningless. Where ``rough`` holds,
        the term is `thrice_exp2`, and a cheaper one may stand in for it.
        """
        costs, count, n = self.costs, len(shift), len(self.costs.columns)
        own = block(a, first, count, 1) * _LOG2_E - shift[None]
        own = lax.optimization_barrier(own)
        weight = jnp.expand_dims(self._weight, (0, 1, 2))

        def both_terms(l: Array) -> Array:
            return weight * costs.pairs.column(l).block(first, count).value()

        def one_term(l: Array) -> Array:
            return self._halved.column(l).block(first, count).first_term()  # type: ignore[union-attr]

        def slab(l: Array, read: Callable[[Array], Array], term: Term) -> Array:
            t = own + block(pick(self._own, l), first, count)[None] + pick(self._mirror, l)[:, None]
            t, cost = (
                t + _LOG2_E * block(pick(a, l, 2), first, count).swapaxes(0, 1)[:, :, None],
                read(l),
            )
            return term(t - cost, cost, pick(self._counts, l)[None, None])

        def looped(read: Callable[[Array], Array], term: Term = term) -> Array:
            def add(l: Array, total: Array) -> Array:
                return total + slab(l, read, term)

            last = n if costs.symmetric is None else (costs.columns > 0).sum(dtype=jnp.int32)
            visit = jax.checkpoint(add) if costs.differentiable else add
            return folded(visit, last, jnp.zeros_like(own), self._slabs)

        if costs.symmetric is None:
            return looped(both_terms)

        def roughly() -> Array:
            return abs(looped(one_term, lambda t, *_: rough_exp2(t))) * (3 / ROUGH_FACTOR)

        # A batch takes the dearest form that a member needs.
        forms = [lambda: looped(one_term), lambda: looped(both_terms)]
        need = (~costs.symmetric).astype(jnp.int32)
        if rough is not None:
            forms, need = [roughly, *forms], jnp.where(rough & costs.symmetric, 0, need + 1)
        return lax.switch(batch_maximum(need), forms)

    def log_marginal(self, a: Array, first: Any, log_x: Array) -> Array:
        """``log Σ_l y`` for a block of rows, summed relative to x so that it cannot underflow."""
        shift = jnp.round(log_x * _LOG2_E)
        if self.costs.exact:
            logs = jnp.log(self.total(lambda t, *_: self.costs.exp2(t), a, first, shift))
        else:
            lowered = shift - offset(shift.dtype)
            sums = self.total(lambda t, *_: thrice_exp2(t), a, first, lowered, self.costs.rough)
            logs = plain_log(sums * (1 / 3))
        return logs + shift[None] / _LOG2_E


def log_marginals(costs: Costs, p: Potentials, beta: Array, log_x: Array) -> tuple[Array, Array]:
    """The logarithms of ``Σ_l y`` and of ``Σ_k y``, with the axes of `Costs.sides`."""

    def over_l(costs: Costs, a: Array, b: Array, log_x: Array) -> Array:
        wide = costs.widened()
        a, log_x = pad_to(a, 2, wide.pairs.width, 0), pad_to(log_x, 1, wide.pairs.width, 0)
        return Pass(wide, b, beta).log_marginal(a, np.int32(0), log_x)[:, :, : len(costs.columns)]

    return over_l(costs, p.a, p.b, log_x), over_l(costs.transposed(), p.b, p.a, log_x.T)


def _total(term: Term, costs: Costs, p: Potentials, beta: Array) -> Array:
    """Sum a term of `Pass.total` over all entries at which y is not negligible."""

    def counted(t: Array, *rest: Array) -> Array:
        return jnp.where(t > -LIMIT, term(t, *rest), 0)

    wide, p = costs.widened(), costs.sides(p)
    a, n = pad_to(p.a, 2, wide.pairs.width, 0), len(costs.columns)
    sums = Pass(wide, p.b, beta).total(counted, a, np.int32(0), jnp.zeros_like(wide.linear))
    rows = costs.others(costs.rows) * costs.rows[None]
    weights = rows[:, :, None] * jnp.where(costs.allowed, costs.columns[None], 0)[None]
    return jnp.where(weights > 0, weights * sums[:, :, :n], 0).sum()


def entropy(costs: Costs, p: Potentials, beta: Array) -> Array:
    """``-Σ y log y``, of the potentials of the whole square problem."""
    return _total(lambda t, _, c: (c - t) * costs.exp2(t), costs, p, beta) / _LOG2_E


def expected_cost(costs: Costs, p: Potentials, beta: Array, x: Array) -> Array:
    """``Σ θ x + Σ τ y``, differentiable in the costs with x and y held fixed."""
    pairs = _total(lambda t, cost, _: costs.exp2(lax.stop_gradient(t)) * cost, costs, p, beta)
    x = x[: len(costs.rows), : len(costs.columns)] * jnp.outer(costs.rows, costs.columns)
    return (x * costs.linear).sum() + pairs / (beta * _LOG2_E)


def mean_square(costs: Costs, beta: Array) -> Array:
    """That of β τ over the pairs that can be paid, with θ spread over the pairs of its row."""
    wide, (m, n) = costs.widened(), costs.linear.shape
    a, b = (jnp.zeros_like(costs.linear, shape=s) for s in ((m, m, wide.pairs.width), (n, n, m)))

    def square(t: Array, cost: Array, _: Array) -> Array:
        return jnp.where(t > -jnp.inf, jnp.square(cost / _LOG2_E), 0)

    sums = Pass(wide, b, beta).total(square, a, np.int32(0), a[0])[:, :, :n]
    sums = jnp.where((costs.others(costs.rows) > 0)[:, :, None], sums, 0).sum(0)
    size = costs.rows.sum()
    sums += jnp.square(beta * costs.linear)
    return jnp.where(costs.allowed, sums, 0).sum() / size**4
