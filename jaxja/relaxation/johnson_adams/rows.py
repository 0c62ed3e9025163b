"""Theorem 2's projection, taken by the rows in turn.

y is symmetric, so the constraints of two rows share its entries. Rows that move together can each
take only half of the step that concerns the other. A row that waits for its turn takes all of it,
and sees the rows before it, so the sweeps are several times fewer.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.problem.dense.pairs import Stored, pad_to, simple_parts
from jaxja.projections import closed_form
from jaxja.relaxation.johnson_adams.passes import Costs, Pass
from jaxja.runtime.control import batch_maximum, block, indices
from jaxja.runtime.placement import on_cpu

# A CPU's kernel needs about this many entries to outweigh its call; more to read a stored τ in long
# runs; and many more to repay the threads that share it.
_ENTRIES, _STORED_ENTRIES, _SHARED_ENTRIES = 480, 10_000, 25_000
# With this many turns, the sweeps are as few as with one for each row.
_TURNS = 12


class Side(NamedTuple):
    """The potentials of the rows' constraints, and log x. The axis j is widened."""

    a: Array
    r: Array
    log_x: Array


def _rows_a_step(costs: Costs) -> int:
    m, parts = len(costs.rows), simple_parts(costs.pairs)
    entries = m * costs.linear.size
    turns = _TURNS if m >= 3 * _TURNS else min(m, entries // _ENTRIES)
    if any(isinstance(part, Stored) for part in parts):
        turns = min(turns, entries // _STORED_ENTRIES)
    if costs.kernels.split:
        few = min(entries // _STORED_ENTRIES, 2)
        turns = min(turns, max(entries // _SHARED_ENTRIES, few))
    count = math.ceil(m / max(turns, 1))
    # Steps that overlap waste work.
    return count - 1 if count > 4 and m % (count - 1) == 0 < m % count else count


def project_rows(
    costs: Costs, side: Side, b: Array, beta: Array, near: Array
) -> tuple[Side, Array]:
    """Also returns one over the mean share of their steps that the rows took.

    The logarithms of y's marginals have to be within about 60 of ``near``.
    """
    # Rows that move together do not depend on their order, which a network could learn.
    together = costs.differentiable or not on_cpu()
    count = len(costs.rows) if together else _rows_a_step(costs)
    return _in_turn(Pass(costs, b, beta), side, near, count)


def _in_turn(fixed: Pass, side: Side, near: Array, count: int) -> tuple[Side, Array]:
    """``count`` rows a step. If they do not come out even, the last two steps overlap."""
    costs, (m, width) = fixed.costs, side.log_x.shape[:2]
    others, batch = costs.others(costs.rows), range(2, side.log_x.ndim)
    log_counts = jnp.log(pad_to(costs.columns, 0, width, 0))[None]

    def step(at: Any, side: Side) -> Side:
        first = jnp.minimum(at * count, m - count)
        allowed, old_x = (block(matrix, first, count) for matrix in (costs.allowed, side.log_x))
        beside = (indices(m) >= first) & (indices(m) < first + count)
        share = jnp.expand_dims(jnp.where(beside, 0.5, 1).astype(old_x.dtype), (1, *batch))
        weights = share * block(others, first, count, 1)
        marginal = fixed.log_marginal(side.a, first, block(near, first, count))
        factors = 1 + 2 * weights.sum(0)
        # A row of padding has no entry, and the logarithm of its sum would have no derivative.
        idle = ~allowed.any(1, keepdims=True) if costs.differentiable else False
        new_x, normaliser = closed_form(
            jnp.where(allowed | idle, old_x, -jnp.inf),
            2 * (weights[:, :, None] * marginal).sum(0),
            factors[:, None],
            1,
            log_counts,
        )
        new_x = jnp.where(allowed, new_x, 0)
        if costs.differentiable:
            normaliser = jnp.where(allowed.any(1), normaliser, 0)
        # A factor of 0 keeps the potentials of no constraint as they are.
        moves = jnp.where(weights > 0, share, 0)[:, :, None] * allowed.astype(old_x.dtype)[None]
        new = Side(
            block(side.a, first, count, 1) + moves * (new_x[None] - marginal),
            block(side.r, first, count)
            - jnp.where(normaliser == -jnp.inf, 0, normaliser * factors),
            new_x,
        )
        return Side(
            *(
                lax.dynamic_update_slice_in_dim(
                    old, part, first, axis, allow_negative_indices=False
                )
                for old, part, axis in zip(side, new, (1, 0, 0), strict=True)
            )
        )

    real = m if costs.symmetric is None else batch_maximum((costs.rows > 0).sum(dtype=jnp.int32))
    steps = (real + np.int32(count - 1)) // count
    side = step(np.int32(0), side) if count == m else lax.fori_loop(np.int32(0), steps, step, side)
    return side, jnp.asarray(1 + (count - 1) / max(m - 1, 1), side.r.dtype)
