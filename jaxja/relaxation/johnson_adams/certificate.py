"""A lower bound from any potentials at all, by weak duality.

For every permutation, the potentials that are taken out of the pair costs and added to the
linear costs cancel. Replacing each reduced pair cost by its minimum over l leaves a linear
assignment problem, and any dual solution of that bounds the original.

The cancellation must be exact, so it is done in integers. Potentials are rounded to a grid,
which only picks other potentials. Costs are lowered by their rounding error and rounded down.
Sums are kept as two integers of half a word each, so that they cannot overflow.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxja.numerics import budget
from jaxja.numerics.assignment import assign
from jaxja.numerics.budget import Accuracy
from jaxja.problem.dense import dummies
from jaxja.problem.dense.pairs import Pairs, is_symmetric, pad_to, worst_case
from jaxja.problem.statistics import Model
from jaxja.relaxation.johnson_adams.exponential import clamp
from jaxja.relaxation.johnson_adams.passes import (
    Costs,
    Potentials,
    live,
    real_pairs,
    sweep_costs,
)
from jaxja.relaxation.progress import Certificate, certificate_of
from jaxja.runtime.control import batch_maximum, folded, pick, terms_a_step

# Up to this size, a second form of the pass takes longer to compile than it saves.
_FEW_POINTS = 32


class Lattice(NamedTuple):
    """Fixed point numbers in steps of ``unit``, a power of two, for words of ``bits`` bits."""

    unit: Array
    inverse: Array
    bits: int

    @property
    def half(self) -> int:
        return self.bits // 2

    @property
    def top(self) -> int:
        return 1 << (self.bits - 2)

    def integer(self, steps: Array) -> Array:
        return steps.astype(f"int{self.bits}")

    def steps_below(self, value: Array, error: Array) -> Array:
        """Steps, as a float, that are not above the true value. The extra 2⁻¹⁰ covers underflow."""
        return jnp.floor((value - error) * self.inverse - jnp.where(error == 0, 0, 2.0**-10))

    def wide_sum(self, numbers: Array) -> Array:
        """The high and low halves of a sum over the first axis."""
        halves = numbers >> self.half, numbers & ((1 << self.half) - 1)
        return jnp.stack([part.sum(0, dtype=numbers.dtype) for part in halves])


def lattice_for(size: Array) -> Lattice:
    """The finest on which a cost and four potentials of this size cannot overflow."""
    info = jnp.finfo(size.dtype)
    size = jnp.maximum(size, info.tiny * 2.0 ** (info.bits + 24))
    return Lattice(*budget.power_of_two_below(size * 2.0 ** (6 - info.bits)), info.bits)


def certify(
    model: Model, potentials: Potentials, beta: Array, rough: Array | float = 0.0
) -> Certificate:
    """Bound the optimum. It holds whatever the potentials are, NaN included.

    It may give up about the share ``rough`` of itself, to save time.
    """
    square, stats = model.square, model.stats
    n, dtype = len(square.linear), square.linear.dtype
    eps = jnp.finfo(dtype).eps
    # Everything is doubled here, because S counts each pair of assignments twice.
    a, b, r, s = (2 * leaf.astype(dtype) / beta.astype(dtype) for leaf in potentials)
    a, b, r, s = (
        jnp.where(jnp.abs(v) < jnp.finfo(dtype).max / n**2 / 16, v, 0) for v in (a, b, r, s)
    )
    # Padding costs nothing, and gets no potentials. Dummy points get the same ones.
    costs = sweep_costs(square, model.kept, model.kernels)
    live_a, live_b = live(real_pairs(square), square.size)
    a, b = (jnp.where(on, v, 0) for on, v in ((live_a, a), (live_b, b)))
    kept_a, kept_b = costs.sides(Potentials(a, b, r, s))[:2]
    lowest_linear = 2 * (square.linear - square.linear_error).min()
    sizes = [jnp.abs(a).max(), jnp.abs(b).max(), jnp.abs(r).max() / n, jnp.abs(s).max() / n]
    size = jnp.stack([*sizes, -stats.lowest, -lowest_linear / n, stats.scale]).max()
    grid = lattice_for(size)
    word, allowance = 2.0**grid.half, rough * jnp.abs(r.sum() + s.sum())

    a, b = (grid.integer(v * grid.inverse) for v in (kept_a, kept_b.swapaxes(1, 2)))
    least, fits = least_reduced_costs(costs, square.accuracy, grid, a, b, allowance)
    least, a, b = (
        jnp.where(on, dummies.spread(v, n), 0)
        for on, v in ((live_a, least), (live_a, a), (live_b, b))
    )
    linear = grid.steps_below(2 * square.linear, 2 * square.linear_error)
    linear = jnp.minimum(linear, float(n * grid.top))
    linear_high = jnp.floor(linear * (1 / word))
    high, low = grid.wide_sum(least + 2 * a) + grid.wide_sum(2 * b)
    low += grid.integer(linear - linear_high * word)
    # Taking out r and s leaves numbers so small that floats lose next to nothing on them.
    r, s = (grid.integer(v * grid.inverse * (1 / word)) for v in (r, s))
    high += grid.integer(linear_high) - r[:, None] - s[None, :]
    high, low = high.astype(dtype) * word, low.astype(dtype)
    cost = high + low - 2 * eps * (jnp.abs(high) + low)
    cost = jnp.where(square.allowed, cost, jnp.inf)
    rest, reduced = budget.assignment_bound(cost, assign(cost).column_duals)

    base = (r + s).sum(dtype=r.dtype)
    coarse = (base >> 8 << 8).astype(dtype) * word
    fine = (base & 255).astype(dtype) * word
    rest = fine + rest - 2 * eps * (fine + jnp.abs(rest))
    # ``coarse`` is exact in float32, so ``total`` has one rounding.
    total = jnp.where(
        fits & jnp.isfinite(size) & jnp.isfinite(lowest_linear),
        (coarse + rest) * (grid.unit / 2),
        -jnp.inf,
    )
    return certificate_of(square, stats, total, reduced * (grid.unit / 2))


def least_reduced_costs(
    costs: Costs, accuracy: Accuracy, grid: Lattice, a: Array, b: Array, allowance: Array
) -> tuple[Array, Array]:
    """(k, i, j): the minimum over l of S less its four potentials; and whether all of S fits."""
    n, width = len(costs.columns), costs.simd_width
    # Masks as integers, and a padded axis j, let the compiler vectorise the pass.
    barred_k, barred_j = lax.optimization_barrier(
        [
            jnp.where(on, -grid.top, grid.top).astype(a.dtype)
            for on in (costs.allowed.T, pad_to(costs.others(costs.columns), 1, width, 0) > 0)
        ]
    )
    b, mirror_b = (pad_to(v, 2, width, 0) for v in (b, b.transpose(2, 1, 0)))
    count = n if costs.divisible else (costs.columns > 0).sum(dtype=jnp.int32)

    pairs = costs.pairs.widen(width)

    def over_l(bounded: Callable[[Pairs], tuple[Array, Array]], start: Array) -> Array:
        def visit(l: Array, least: Array) -> Array:
            steps = grid.steps_below(*bounded(pairs.column(l)))
            cost = grid.integer(clamp(steps, float(grid.top)))
            cost -= pick(b, l)[None] + pick(a, l, 2).T[:, :, None] + pick(mirror_b, l)[:, None, :]
            barred = jnp.maximum(pick(barred_k, l)[:, None, None], pick(barred_j, l)[None, None])
            return jnp.minimum(least, jnp.maximum(cost, barred))

        return folded(visit, count, start, terms_a_step(n))

    least = jnp.full((*a.shape[:2], width), grid.top, a.dtype)
    each = functools.partial(over_l, lambda terms: (terms.value(), terms.error(accuracy)))
    if n <= _FEW_POINTS or (worst := worst_case(costs.pairs)) is None:
        least = each(least)
    else:
        # Most of the pass is the error of each cost. One error for all (l, j) often serves.
        error = lax.optimization_barrier(worst.error(accuracy))
        slow = batch_maximum(~(is_symmetric(costs.pairs) & (error.sum() <= allowance)))
        shared = functools.partial(over_l, lambda t: (2 * t.first_term(), error[:, :, None]))
        least = lax.cond(slow, each, shared, least)
    constrained = costs.allowed[None] & (costs.others(costs.rows) > 0)[:, :, None]
    least = jnp.where(constrained, least[:, :, :n], grid.top)
    # A cost that was raised to -top is still under -5/8 top after its three potentials.
    return least - a, least.min() > -(grid.top // 8 * 5)
