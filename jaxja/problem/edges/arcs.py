"""Two graphs as the device sees them: a `Square` whose pair costs lie on pairs of links.

A *link* is a pair of nodes that a graph joins, in either direction and however often. An *arc* is a
link with a direction: link u runs from its lower end as arc u, and back as arc u + M.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.numerics.sums import added_at
from jaxja.numerics.tracing import AnyArray, namespace, traced
from jaxja.problem.dense.pairs import Stored, entries, gathered
from jaxja.problem.dense.square import Square, to_square
from jaxja.problem.statistics import Model, Statistics, examined, model_of, status_of
from jaxja.runtime.control import indices


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Links:
    """Those of one graph. Indices are floats, since all of a problem's leaves are.

    Attributes:
        ends: (2, M), the lower and the higher node of each link; -1 for padding.
        listed: (2, m), the link of each edge that was given, or -1; and 1 if it runs back.
    """

    ends: AnyArray
    listed: AnyArray

    def edges(self) -> Any:
        """(2, m): the tail and the head of each edge that was given, or -1."""
        xp, (link, back) = namespace(self), self.listed.astype(np.int32)
        ends = xp.asarray(self.ends).astype(np.int32)[:, link]
        return xp.where(link[None] < 0, -1, xp.where(back[None] > 0, ends[::-1], ends))

    def padded(self, links: int, edges: int) -> "Links":
        arrays = zip((self.ends, self.listed), (links, edges), strict=True)
        return Links(
            *(np.pad(a, [(0, 0), (0, n - a.shape[1])], constant_values=-1) for a, n in arrays)
        )


def links_of(edges: AnyArray, n: int, most: int | None = None) -> Links:
    """From (m, 2) nodes under n, where a row of -1 is padding."""
    xp, real = namespace(edges), edges[:, 0] >= 0
    keys = xp.where(real, edges.min(1) * n + edges.max(1), n * n)
    if traced(edges):
        distinct = jnp.unique(keys, size=most or min(len(keys), n * (n + 1) // 2), fill_value=n * n)
    else:
        distinct = np.unique(keys[real]) if real.any() else keys[:1]
    ends = [xp.where(distinct < n * n, end, -1) for end in divmod(distinct, n)]
    listed = xp.where(real, xp.searchsorted(distinct, keys), -1), edges[:, 0] > edges[:, 1]
    return Links(*(xp.stack([row.astype(np.float32) for row in rows]) for rows in (ends, listed)))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LinkPairs:
    """The symmetric pair cost, for `Square` to look up.

    Attributes:
        table: (2, M1, M2), what laying a link on a link costs: end to like end, and crosswise.
        cancelled: the same shape, as in `Stored`.
        ends: for each graph, (2, M), with n for padding and for loops, whose costs are linear.
        arcs: for each graph, (n, n), the arc from one node to another, or -1.
    """

    table: Array
    cancelled: Array
    ends: tuple[Array, Array]
    arcs: tuple[Array, Array]

    def at(self, k: Array, l: Array, i: Array, j: Array) -> Stored:
        left, right = gathered(self.arcs[0], k, i), gathered(self.arcs[1], l, j)
        (back, u), (forth, v) = (
            (arc >= count, jnp.maximum(jnp.where(arc >= count, arc - count, arc), 0))
            for arc, count in zip((left, right), self.table.shape[1:], strict=True)
        )
        return Stored(
            *(
                jnp.where((left >= 0) & (right >= 0), gathered(table, back ^ forth, u, v), 0)
                for table in (self.table, self.cancelled)
            )
        )

    def kinds(self, side: int) -> np.ndarray:
        """(n, n), in NumPy: a number that two arcs share if they cost the same with every other."""
        table = np.moveaxis(np.stack([self.table, self.cancelled], 1), 2 + side, 0)
        rows = np.concatenate([table, table[:, ::-1], 0 * table[:1]]).reshape(
            2 * len(table) + 1, -1
        )
        kinds = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        return np.asarray(kinds[np.asarray(self.arcs[side])])


class LinkSquare(Square):
    """A square problem whose ``pairs`` are `LinkPairs`, so that its sums run over the links."""

    __slots__ = ()

    def _laid(self, p: Array) -> tuple[Array, Array, Array]:
        """Which left links are real; their ends; and where p sends those."""
        ends = self.pairs.ends[0]  # type: ignore[union-attr]
        inside = jnp.minimum(ends, len(p) - 1)
        return ends[0] < len(p), inside, p[inside]

    def cost(self, p: Array) -> Array:
        (real, (k, i), (l, j)), rows = self._laid(p), indices(len(p))
        pairs = jnp.where(real, self.pairs.at(k, l, i, j).value(), 0).sum()
        return jnp.where(self.allowed[rows, p].all(), self.linear[rows, p].sum() + pairs, jnp.inf)

    def gradient(self, p: Array) -> Array:
        real, ends, partners = self._laid(p)
        other, columns = (ends[::-1, :, None], partners[::-1, :, None]), indices(len(p))
        lines = entries(self.pairs, *other, ends[:, :, None], columns[None, None])
        return added_at(self.linear, ends, jnp.where(real[None, :, None], lines, 0))


def _link_pairs(problem: Any, n: int) -> LinkPairs:
    (costs,), graphs = problem.quadratic, lax.stop_gradient(problem._links)
    ends = [graph.ends.astype(jnp.int32) for graph in graphs]
    (u, back), (v, forth) = (graph.listed.astype(jnp.int32) for graph in graphs)
    shape = 2, ends[0].shape[1], ends[1].shape[1]
    place = ((back[:, None] ^ forth[None]) * shape[1] + u[:, None]) * shape[2] + v[None]
    place = jnp.where((u >= 0)[:, None] & (v >= 0)[None], place, np.prod(shape, dtype=np.int32))

    def summed(terms: Array) -> Array:
        zeros = jnp.zeros_like(terms, shape=np.prod(shape))
        return added_at(zeros, place, terms).reshape(shape)

    # S holds a loop that meets a loop twice.
    loops = [low == high for low, high in ends]
    twice = jnp.where((loops[0][:, None] & loops[1][None])[None], 2, 1).astype(costs.dtype)
    table, count = twice * summed(costs), summed(jnp.ones_like(costs))
    cancelled = twice * summed(abs(costs)) * jnp.maximum(count / 4, 1) - abs(table)

    def arcs(ends: Array) -> Array:
        (low, high), links = jnp.where(ends < 0, n, ends), indices(ends.shape[1])
        found = jnp.full((n, n), -1, jnp.int32).at[high, low].set(links + len(links), mode="drop")
        return found.at[low, high].set(links, mode="drop")

    first, second = (jnp.where(loop[None], n, e) for loop, e in zip(loops, ends, strict=True))
    cancelled = lax.stop_gradient(jnp.maximum(cancelled, 0))
    return LinkPairs(table, cancelled, (first, second), (arcs(ends[0]), arcs(ends[1])))


def to_link_square(problem: Any) -> LinkSquare:
    return LinkSquare(*to_square(problem, _link_pairs))


def link_model(problem: Any, dtype: Any, lifted: bool) -> Model:
    """The scale is that of the best rewards of the links, or else that of the nodes' costs."""
    square, start = examined(problem)
    pairs: Any = square.pairs
    rewards = jnp.maximum(-pairs.table.min((0, 2)), 0)
    count, points = (rewards > 0).sum(dtype=rewards.dtype), square.points.astype(rewards.dtype)
    least = jnp.where(square.allowed, square.linear, jnp.inf).min(1, keepdims=True)
    above = jnp.where(square.allowed, square.linear - least, 0)
    single = above.sum() / jnp.maximum((above > 0).sum(dtype=above.dtype), 1)
    scale = jnp.where(count > 0, rewards.sum() / jnp.maximum(count, 1), single)
    scale = jnp.maximum(jnp.where(scale > 0, scale, 1), jnp.finfo(scale.dtype).tiny * 2.0**40)
    largest = jnp.maximum(square.largest, (abs(pairs.table) + pairs.cancelled).max())
    stats = Statistics(
        floor=0 * scale,
        lowest=0 * scale,
        spread=scale * jnp.maximum(count, points),
        scale=scale,
        whole=square.accuracy.exact_below > 0,
        integral=square.accuracy.exact_below > 0,
        nonnegative=~square.signed,
        constant=square.constant,
        start=start,
        status=status_of(square, 1e3 * largest),
    )
    return model_of(square, stats, dtype)
