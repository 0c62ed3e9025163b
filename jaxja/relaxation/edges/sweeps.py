"""The paper's projections on pairs of links. `problem.arcs` defines links and arcs.

``y[o, u, v]`` says that link u lies on link v, in orientation o. For each left arc e and right node
j, the y of e with the arcs out of j add up to at most ``x[tail of e, j]``, with a potential
``a[j, e]``. A *slack* takes the rest, and stands for all the entries that the dense form has
there. The same holds with the sides exchanged, and potentials ``b[i, f]``. This is the LP of the
FORI model.

`sweep` also takes a batch of small problems, as the last axis of every array.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.numerics.sums import added_at
from jaxja.problem.dense.square import Square
from jaxja.projections import closed_form
from jaxja.relaxation.johnson_adams.passes import real_pairs
from jaxja.runtime.control import indices, pick

# Exponents stay within this, so that no sum of them is 0 or infinite.
_LIMIT = 60.0
# Up to this n, matrix products do the sums over arcs.
_FEW = 16


def _times(number: Array, array: Array) -> Array:
    return jnp.expand_dims(number, range(array.ndim - jnp.ndim(number))) * array


def _turned(array: Array) -> Array:
    return array.swapaxes(0, 1)


def _product(left: Array, right: Array) -> Array:
    """Of two matrices. With a batch as their last axis, it is a sum that fills SIMD vectors."""
    if left.ndim == 2:
        return jnp.dot(left, right, precision="highest")

    # A loop keeps XLA from computing the factors again for each entry.
    def add(at: Array, total: Array) -> Array:
        return total + pick(left, at, 1)[:, None] * pick(right, at)[None]

    zeros = jnp.zeros_like(right, shape=(len(left), *right.shape[1:]))
    return lax.fori_loop(0, len(right), add, zeros, unroll=2)


class EdgePotentials(NamedTuple):
    """``a``, (n, 2 M1), and ``b``, (n, 2 M2); and those of the rows and the columns of x."""

    a: Array
    b: Array
    r: Array
    s: Array

    def transposed(self) -> "EdgePotentials":
        return EdgePotentials(self.b, self.a, self.s, self.r)


class Tails(NamedTuple):
    """The tail of each arc of a graph, with n for padding.

    Attributes:
        matrix: for a small graph, the same as a 0/1 matrix.
        both: then also (2 M, 2 n), with tails in even columns and heads in odd ones.
    """

    nodes: Array
    matrix: Array | None = None
    both: Array | None = None

    @classmethod
    def of(cls, nodes: Array, n: int, dtype: Any) -> "Tails":
        matrix = jax.nn.one_hot(nodes, n, dtype=dtype)
        both = jnp.stack([matrix, jnp.roll(matrix, len(nodes) // 2, 0)], 2)
        return cls(nodes, matrix, lax.collapse(both, 1))

    @property
    def heads(self) -> "Tails":
        return Tails(jnp.roll(self.nodes, len(self.nodes) // 2))

    def at(self, table: Array) -> Array:
        """For each arc, the row of its tail. Padding gets any row, or zeros."""
        if self.matrix is not None:
            return _product(self.matrix, table)
        return table.at[jnp.minimum(self.nodes, len(table) - 1)].get(mode="promise_in_bounds")

    def over(self, rows: Array, n: int) -> Array:
        """For each node, the sum of the rows of its arcs."""
        if self.matrix is not None:
            return _product(_turned(self.matrix), rows)
        return added_at(jnp.zeros_like(rows, shape=(n, *rows.shape[1:])), self.nodes, rows)

    def at_both(self, table: Array) -> Array:
        """(o, v, u): the sum of ``table[j, e]`` over the two arcs e of u, and the j they meet."""
        shape = table.shape[1] // 2, *table.shape[2:]
        if self.both is not None:
            return _product(self.both, table.reshape(-1, *shape)).reshape(2, -1, *shape)
        low, high = jnp.split(table, 2, 1)
        return self.add(self.at(low), self.heads.at(high)).reshape(2, -1, *shape)

    def over_both(self, y: Array, n: int, over: Any = over) -> Array:
        """(j, e): the sum of ``y[o, v, u]`` that lay the tail of e, an arc of u, on j."""
        rows = lax.collapse(y, 0, 2)
        if self.both is not None:
            return _product(_turned(self.both), rows).reshape(n, -1, *rows.shape[2:])
        return jnp.hstack([over(ends, rows, n) for ends in (self, self.heads)])

    def add(self, first: Array, second: Array) -> Array:
        """XLA would fuse gathers with the arithmetic after them, and vectorise neither."""
        if self.matrix is not None:
            return first + second
        return first.at[indices(len(first))].add(second, mode="promise_in_bounds")


class EdgeSide(NamedTuple):
    """A problem as the step for its rows sees it.

    Attributes:
        costs, possible: (2, M2, M1), those of y, and where it may be above 0.
        tails, others: those of the left arcs, and of the right ones.
        live: (n, 2 M1), the potentials ``a`` that have a constraint.
        factors: (n, 1), how many factors the geometric mean of a row of x has.
    """

    linear: Array
    allowed: Array
    costs: Array
    possible: Array
    tails: Tails
    others: Tails
    live: Array
    factors: Array


def sides_of(square: Square, products: bool = True) -> tuple[EdgeSide, EdgeSide]:
    """Those of the rows, and of the columns. Matrix ``products`` do the sums of small graphs."""
    pairs: Any = square.pairs
    allowed, n, dtype = real_pairs(square), len(square.linear), square.linear.dtype

    def side(linear: Array, allowed: Array, costs: Array, tails: Tails, others: Tails) -> EdgeSide:
        real = (tails.nodes < n).astype(dtype)[:, None]
        live = (tails.at(allowed.astype(dtype)) * real).T
        possible = (others.at_both(live) == 2) & (others.nodes < n).reshape(2, -1, 1)
        factors = 1 + tails.over(real, n) / 2
        return EdgeSide(linear, allowed, costs, possible, tails, others, live > 0, factors)

    left, right = (
        Tails.of(nodes, n, dtype) if products and n <= _FEW else Tails(nodes)
        for nodes in map(jnp.ravel, pairs.ends)
    )
    return (
        side(square.linear, allowed, pairs.table.swapaxes(1, 2), left, right),
        side(square.linear.T, allowed.T, pairs.table, right, left),
    )


def prices(rows: EdgeSide, p: EdgePotentials) -> tuple[Array, Array]:
    """What the potentials add to the costs of y, and what they take off those of x."""
    (left, right), n = rows[4:6], len(rows.linear)
    added = left.add(right.at_both(p.a), left.at_both(p.b).swapaxes(1, 2))
    return added, left.over(_turned(p.a), n) + _turned(right.over(_turned(p.b), n))


def _exp(t: Array) -> Array:
    return jnp.exp(lax.clamp(jnp.asarray(-_LIMIT, t.dtype), t, jnp.asarray(_LIMIT, t.dtype)))


def point(rows: EdgeSide, p: EdgePotentials, beta: Array) -> tuple[Array, Array, Array]:
    """log x, y, and the left side of each constraint of the rows. Potentials are times β."""
    added, taken = prices(rows, p)
    y = jnp.where(rows.possible, _exp(-_times(beta, rows.costs) - added), 0)
    log_x = taken - _times(beta, rows.linear) + p.r[:, None] + p.s[None]
    return log_x, y, rows.others.over_both(y, len(log_x)) + _exp(-p.a)


def project(rows: EdgeSide, p: EdgePotentials, beta: Array) -> tuple[EdgePotentials, Array]:
    """Theorem 2 for all rows at once, so with half a step each. Also returns log x."""
    logs = jnp.where(rows.live, jnp.log(point(rows, p, beta)[2]), 0)
    # Half a step of a takes the marginals into the geometric mean.
    p = p._replace(a=p.a + logs / 2)
    log_x = point(rows, p, beta)[0]
    # A row of padding has no entry, and the logarithm of its sum would have no derivative.
    idle = ~rows.allowed.any(1, keepdims=True)
    log_x = jnp.where(rows.allowed | idle, log_x, -jnp.inf)
    log_x, normaliser = closed_form(log_x, jnp.zeros_like(log_x), rows.factors, 1)
    log_x = jnp.where(rows.allowed, jnp.maximum(log_x, -_LIMIT), 0)
    a = jnp.where(rows.live, p.a - _turned(rows.tails.at(log_x / 2)), 0)
    r = p.r - jnp.where(idle, 0, normaliser[:, None] * rows.factors)[:, 0]
    return p._replace(a=a, r=r), log_x


def sweep(
    sides: tuple[EdgeSide, EdgeSide], p: EdgePotentials, beta: Array
) -> tuple[EdgePotentials, Array]:
    """The rows and then the columns, with potentials in the units of the costs. Also returns x."""
    p = project(sides[0], jax.tree.map(functools.partial(_times, beta), p), beta)[0]
    p, log_x = project(sides[1], p.transposed(), beta)
    x = jnp.where(sides[0].allowed, jnp.exp(_turned(log_x)), 0)
    return jax.tree.map(functools.partial(_times, 1 / beta), p.transposed()), x


def masked(sides: tuple[EdgeSide, EdgeSide], p: EdgePotentials) -> EdgePotentials:
    """With 0 for the potentials that have no constraint."""
    masks = *(side.live for side in sides), *(side.allowed.any(1) for side in sides)
    return EdgePotentials(*(jnp.where(mask, leaf, 0) for mask, leaf in zip(masks, p, strict=True)))


def even_shares(sides: tuple[EdgeSide, EdgeSide], reward: Array) -> EdgePotentials:
    """Potentials among which a reward is split evenly."""
    a, b = (jnp.where(side.live, reward / 4, 0) for side in sides)
    zeros = jnp.zeros_like(a[:, 0])
    return EdgePotentials(a, b, zeros, zeros)


def ahead(now: EdgePotentials, before: EdgePotentials, age: Array) -> EdgePotentials:
    """Nesterov's extrapolation."""
    return jax.tree.map(lambda new, old: new + _times(age / (age + 3), new - old), now, before)
