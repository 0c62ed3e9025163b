"""A sparse problem as the solvers see it: what `Square` is to a dense one.

Tables about single pairs have a column for each slot. A matching holds the right point of each
left point, or -1.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.numerics import budget
from jaxja.numerics.assignment import Assignment, assign_slots
from jaxja.numerics.budget import Accuracy
from jaxja.numerics.sums import added_at
from jaxja.numerics.tracing import AnyArray, namespace
from jaxja.problem.model import Problem, cost_arrays, in_one_dtype
from jaxja.problem.sparse.layout import SINGLE
from jaxja.problem.statistics import Model, Statistics, model_of
from jaxja.runtime.control import indices
from jaxja.status import RUNNING, Status

LIKE_SIZE = 16
"""A sparse problem gets the rounds of search that a dense one of this size does."""


class Blocks(NamedTuple):
    """A matching costs ``Σ linear + Σ pairs``, and ``right`` for each right point that it leaves.

    Attributes:
        linear, linear_error, allowed: (n1, K), as in `Square`.
        columns: (n1, K), the right point of each slot; -1 for slot 0, and -2 for an empty one.
        pairs, pair_error: (K, K, E).
        ends: (2, E), the rows of each edge; n1 for padding.
    """

    linear: Array
    linear_error: Array
    allowed: Array
    columns: Array
    pairs: Array
    pair_error: Array
    ends: Array
    right: Array
    accuracy: Accuracy
    constant: Array

    @property
    def points(self) -> Array:
        return jnp.int32(LIKE_SIZE)

    def at_ends(self, table: Array, filler: float) -> Array:
        """(2, K, E): the rows of a table that belong to the two ends of each edge."""
        return table.at[self.ends].get(mode="fill", fill_value=filler).swapaxes(1, 2)

    def over_edges(self, values: Array) -> Array:
        """(n1, K): the sums over each row's edges, of values in the shape of `at_ends`."""
        zeros = jnp.zeros((len(self.linear), values.shape[1]), values.dtype)
        return added_at(zeros, self.ends, values.swapaxes(1, 2))

    def at_columns(self, values: Array) -> Array:
        """(n1, K): the value of each slot's right point, or 0."""
        return jnp.where(self.columns >= 0, values[jnp.maximum(self.columns, 0)], 0)

    def over_columns(self, values: Array) -> Array:
        """(n2,): the sums over the slots of each right point."""
        zeros = jnp.zeros(len(self.right), values.dtype)
        return added_at(zeros, self.columns, values)

    def assign(self, costs: Array) -> Assignment:
        """The matching whose allowed slots cost least."""
        return assign_slots(jnp.where(self.allowed, costs, jnp.inf), self.columns, len(self.right))

    def _paid(self, p: Array, tables: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        """The entries of three tables that a matching pays, and whether it is allowed."""
        chosen = self.columns == p[:, None]
        slots, used = chosen.argmax(1), self.over_columns(chosen.astype(jnp.int32))
        first, second = slots.at[self.ends].get(mode="clip")
        terms = [
            tables[0][indices(len(p)), slots],
            tables[1][first, second, indices(len(first))],
            jnp.where(used == 0, tables[2], 0),
        ]
        return jnp.concatenate(terms), (chosen & self.allowed).any(1).all() & (used <= 1).all()

    def cost(self, p: Array) -> Array:
        """The cost of a matching, or ``inf`` if it is not allowed."""
        terms, allowed = self._paid(p, (self.linear, self.pairs, self.right))
        return jnp.where(allowed, budget.accurate_sum(terms)[0], jnp.inf)

    def bounded_cost(self, p: Array) -> tuple[Array, Array]:
        right = budget.rounding(jnp.abs(self.right), self.accuracy)
        errors = self._paid(p, (self.linear_error, self.pair_error, right))[0]
        terms = self._paid(p, (self.linear, self.pairs, self.right))[0]
        return self.cost(p), budget.bounded_sum(terms, errors, self.accuracy)[1]

    def gradient(self, p: Array) -> Array:
        """(n1, K): what each slot would cost if the other rows kept their slots in p."""
        first, second = (self.columns == p[:, None]).argmax(1).at[self.ends].get(mode="clip")
        edges = indices(len(first))
        lines = jnp.stack([self.pairs[:, second, edges], self.pairs[first, :, edges].T])
        return self.linear - self.at_columns(self.right) + self.over_edges(lines)

    def chosen(self, p: Array) -> Array:
        return self.columns == p[:, None]

    def placed(self, mask: Array) -> Array:
        mask = jnp.pad(mask, [(0, len(self.columns) - len(mask)), (0, 0)])
        return jnp.take_along_axis(mask, self.columns, 1, mode="clip") & (self.columns >= 0)

    def indicator(self, matching: AnyArray) -> AnyArray:
        xp = namespace(self.columns, matching)
        matching = matching[: len(self.columns)]
        wanted = xp.pad(matching, (0, len(self.columns) - len(matching)), constant_values=-1)
        return xp.asarray(self.columns) == wanted[:, None]


def to_blocks(problem: Any) -> Blocks:
    given = jax.lax.stop_gradient([jnp.asarray(array) for array in cost_arrays(problem)])
    problem = in_one_dtype(problem)
    layout, origin = jax.lax.stop_gradient(problem._layout), problem._origin
    assert problem.linear is not None and problem.unmatched is not None
    (rows, columns, slots), (first, second, edges) = layout.indices()
    (left, right), (values,), dtype = problem.unmatched, problem.quadratic, origin.constant.dtype
    accuracy, shape = budget.accuracy_of(given, origin, dtype), (problem.n, layout.width)

    def summed(start: Array, paid: Array, *index: Array) -> tuple[Array, Array]:
        place = jnp.where(paid, jnp.ravel_multi_index(index, start.shape, "clip"), -1)
        total, size, count = (
            added_at(base.ravel(), place, terms).reshape(base.shape)
            for base, terms in (
                (start, values),
                (jnp.abs(start), jnp.abs(values)),
                (jnp.zeros_like(start), jnp.ones_like(values)),
            )
        )
        return total, budget.sum_error(size, count, accuracy)

    theta = jnp.full(shape, jnp.inf, dtype).at[:, 0].set(left)
    theta = theta.at[rows, slots].set(problem.linear, mode="drop")
    allowed = theta != jnp.inf
    linear, error = summed(jnp.where(allowed, theta, 0), edges == SINGLE, rows[first], slots[first])
    empty = jnp.zeros((layout.width, layout.width, layout.ends.shape[1]), dtype)
    table = jnp.full(shape, -2, jnp.int32).at[:, 0].set(-1)
    return Blocks(
        linear,
        error,
        allowed,
        table.at[rows, slots].set(columns, mode="drop"),
        *summed(empty, edges >= 0, slots[first], slots[second], jnp.maximum(edges, 0)),
        jnp.where(layout.ends < 0, problem.n, layout.ends).astype(jnp.int32),
        right,
        accuracy,
        origin.constant,
    )


def sparse_model(problem: Problem, dtype: Any, lifted: bool) -> Model:
    """Each row and each edge has a size: its best reward, or else its largest cost.

    The scale comes from their geometric mean, which neither penalties nor tiny costs move much.
    """
    blocks = to_blocks(problem)
    sweep_dtype, dtype, accuracy = dtype, blocks.linear.dtype, blocks.accuracy
    costs = [jnp.asarray(array, dtype) for array in cost_arrays(problem)]
    tables = (blocks.linear - blocks.at_columns(blocks.right)).T, lax.collapse(blocks.pairs, 0, 2)
    low, high = (jnp.concatenate([end(t, 0) for t in tables]) for end in (jnp.min, jnp.max))
    sizes = jnp.where(low < 0, -low, high) / 2
    logs = jnp.log(jnp.where(sizes > 0, sizes, 1)).sum() / jnp.maximum((sizes > 0).sum(), 1)
    scale, info = jnp.exp(logs).astype(dtype), jnp.finfo(dtype)
    scale = jnp.maximum(scale, info.tiny * 2.0**40)
    terms = len(blocks.linear) + blocks.ends.shape[1]
    largest = jnp.abs(jnp.concatenate([low, high, blocks.right, blocks.linear.ravel()]))
    valid = (largest < info.max / (1e5 * terms**2)).all() & ~jnp.isnan(costs[1]).any()
    valid &= ~((problem._origin.overflows > 0) & (dtype == jnp.float32))
    start = blocks.assign((blocks.columns >= 0).astype(dtype))
    status = jnp.where(start.feasible, RUNNING, Status.INFEASIBLE)
    signed = jnp.stack([budget.may_be_negative(array, accuracy) for array in costs]).any()
    real = (blocks.ends[0] < len(blocks.linear)).sum() + (blocks.allowed[:, 1:].any(1)).sum()
    stats = Statistics(
        floor=0 * scale,
        lowest=0 * scale,
        spread=scale * jnp.maximum(real, 1).astype(dtype),
        scale=scale,
        whole=accuracy.exact_below > 0,
        integral=accuracy.exact_below > 0,
        nonnegative=~signed,
        constant=blocks.constant,
        start=start.permutation,
        status=jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32),
    )
    return model_of(blocks, stats, sweep_dtype)
