"""A bound on a problem of edges from any potentials at all.

Potentials that are not negative, and whose sum covers the reward of each y, can stand in for y.
What is left is a linear assignment problem.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxja.numerics import budget
from jaxja.problem.dense.pairs import Stored
from jaxja.problem.dense.square import Square
from jaxja.problem.statistics import Statistics
from jaxja.relaxation.edges.sweeps import EdgePotentials, EdgeSide, Tails, prices, sides_of
from jaxja.relaxation.progress import Certificate, certificate_of


def _least(tails: Tails, rows: Array, n: int) -> Array:
    return jax.ops.segment_min(rows, tails.nodes, n, mode="drop")


def _tightened(rows: EdgeSide, p: EdgePotentials, errors: Array | float) -> EdgePotentials:
    """With the least ``a`` that cover every reward, if the two that share one each do half."""
    added, info = prices(rows, p)[0], jnp.finfo(p.a.dtype)
    doubt = errors + 4 * info.eps * (abs(rows.costs) + added) + 8 * info.tiny
    spare = jnp.where(rows.possible, (rows.costs + added - doubt) / 2, jnp.inf)
    least = rows.others.over_both(spare, len(p.a), _least)
    a = jnp.maximum(p.a - least, 0) * (1 + 2 * info.eps) + 2 * info.tiny
    return p._replace(a=jnp.where(rows.live, a, 0))


def certify(square: Square, stats: Statistics, p: EdgePotentials) -> Certificate:
    pairs: Any = square.pairs
    (rows, columns), dtype = sides_of(square, products=False), square.linear.dtype
    info, cap = jnp.finfo(dtype), 16 * abs(pairs.table).max()
    a, b = (
        jnp.where(side.live & (leaf > 0), jnp.minimum(leaf.astype(dtype), cap), 0)
        for side, leaf in ((rows, p.a), (columns, p.b))
    )
    p = _tightened(columns, EdgePotentials(b, a, p.s, p.r), 0.0).transposed()
    errors = Stored(pairs.table, pairs.cancelled).error(square.accuracy).swapaxes(1, 2)
    taken = prices(rows, _tightened(rows, p, errors))[1]
    terms = 2 * (rows.factors + columns.factors.T)
    lost = square.linear_error + info.eps * (terms * taken + 2 * abs(square.linear)) + info.tiny
    costs = jnp.where(square.allowed, square.linear - (taken + lost), jnp.inf)
    found = square.assign(costs)
    total, reduced = budget.assignment_bound(costs, found.column_duals)
    known = (jnp.isfinite(costs) | ~square.allowed).all()
    certificate = certificate_of(square, stats, jnp.where(known, total, -jnp.inf), reduced)
    none_left = known & ~found.feasible
    return jax.tree.map(lambda bound: jnp.where(none_left, jnp.inf, bound), certificate)
