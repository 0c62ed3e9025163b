"""The pass over the n⁴ entries of y, which is never stored.

``log y[k, l, i, j] = -β S/2 + a[k, i, j] + b[l, i, j] + a[i, k, l] + b[j, k, l]``

`log_x`, `sum_over` and `log_marginal` also take a batch, as trailing axes of every array.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxja.control import indices, pick
from jaxja.problem.pairs import Pairs, pad_to
from jaxja.problem.square import Square

_LANES = 8
_SLABS_PER_STEP = 2
_EXPONENT_LIMIT = 100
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
    """A square problem as the sweeps need it.

    Attributes:
        exact: use the true exponential in place of `fast_exp2`.
        differentiable: use the form of the pass whose gradient stores no n⁴ array.
    """

    linear: Array
    allowed: Array
    pairs: Pairs
    exact: bool = dataclasses.field(default=False, metadata={"static": True})
    differentiable: bool = dataclasses.field(default=False, metadata={"static": True})

    def exp2(self, t: Array) -> Array:
        if self.exact:
            return jnp.exp2(clamp(t, _EXPONENT_LIMIT))
        return fast_exp2(t)

    def widened(self) -> "Costs":
        """Pad j to whole SIMD vectors."""
        return dataclasses.replace(self, pairs=self.pairs.widen(simd_width(len(self.linear))))


def simd_width(n: int) -> int:
    return n if n < _LANES else -(-n // _LANES) * _LANES


def clamp(values: Array, limit: float) -> Array:
    """Hold values to ±limit, with NaN as -limit. This is cheaper than ``jnp.clip``."""
    values = jnp.where(values > -limit, values, -limit)
    return jnp.where(values < limit, values, limit)


def sweep_costs(square: Square, dtype: DTypeLike | None = None, **form: bool) -> Costs:
    """The costs in the dtype of the sweeps, which by default is their own."""
    dtype = dtype or square.linear.dtype
    linear, pairs = jax.tree.map(lambda leaf: leaf.astype(dtype), (square.linear, square.pairs))
    return Costs(linear, square.allowed, pairs, **form)


def live(allowed: Array) -> tuple[Array, Array]:
    """Where ``a`` and ``b`` have a constraint: at allowed (i, j), with k ≠ i and l ≠ j."""
    other = jnp.expand_dims(~jnp.eye(len(allowed), dtype=bool), range(2, allowed.ndim))
    return allowed[None] & other[:, :, None], allowed[None] & other[:, None, :]


def log_x(costs: Costs, p: Potentials, beta: Array) -> Array:
    """log x of the potentials, and 0 where a pair is forbidden."""
    value = p.r[:, None] + p.s[None, :] - beta * costs.linear - 2 * (p.a + p.b).sum(0)
    return jnp.where(costs.allowed, value, 0)


def fast_exp2(t: Array) -> Array:
    """2ᵗ within 2e-4, in half the instructions of ``exp``, with t held to ±100 and NaN as -100.

    The error is one fixed, continuous function of t. It only bends the regulariser a little,
    and the bound is certified from the costs themselves.
    """
    info = jnp.finfo(t.dtype)
    t = clamp(t, _EXPONENT_LIMIT)
    # Adding 1.5·2^nmant leaves round(t) and the exponent's bias in the lowest bits.
    biased = t + (1.5 * 2.0**info.nmant + info.maxexp - 1)
    bits = lax.bitcast_convert_type(biased, jnp.dtype(f"int{info.bits}"))
    power = lax.bitcast_convert_type(bits << info.nmant, t.dtype)
    f = t - lax.round(t, lax.RoundingMethod.TO_NEAREST_EVEN)
    return power * (((0.05500893 * f + 0.24221096) * f + 0.69328293) * f + 1)


def sum_over(
    axis: int,
    term: Callable[[Array, Array], Array],
    costs: Costs,
    p: Potentials,
    beta: Array,
    shift: Array,
) -> Array:
    """Sum ``term(log₂ y - shift[i, j], S)`` over k (axis 0) or l (axis 1).

    The result has the other of the two axes first, then i and j. Where y is zero by a
    constraint, the first argument is -inf.
    """
    n, width = len(shift), costs.pairs.width
    live_a, live_b = live(costs.allowed)
    a, b = jnp.where(live_a, p.a * _LOG2_E, -jnp.inf), jnp.where(live_b, p.b * _LOG2_E, -jnp.inf)
    mirror_b = pad_to(jnp.moveaxis(b, 0, 2), 2, width, 0)
    kept, summed = (a, b) if axis == 1 else (b, a)
    kept = pad_to(kept - shift[None], 2, width, -jnp.inf)
    count = -(-n // _SLABS_PER_STEP) * _SLABS_PER_STEP
    summed = pad_to(pad_to(summed, 2, width, 0), 0, count, -jnp.inf)
    weight = jnp.expand_dims(beta * (_LOG2_E / 2), (0, 1, 2))

    def slab(m: Array) -> Array:
        cost = (costs.pairs.column(m) if axis == 1 else costs.pairs.row(m)).value()
        own = kept + pick(summed, m)[None]
        mirror = pick(a, m, 1 + axis).swapaxes(0, 1)[:, :, None] + pick(mirror_b, m, axis)[:, None]
        return term(own + mirror - weight * cost, cost)

    def step(index: Array) -> Array:
        first = _SLABS_PER_STEP * index
        return sum((slab(first + offset) for offset in range(1, _SLABS_PER_STEP)), slab(first))

    def looped() -> Array:
        """XLA's CPU back end vectorises and threads this, but not a reduction."""
        add = jax.checkpoint(step) if costs.differentiable else step
        steps = np.int32(0), np.int32(count // _SLABS_PER_STEP)
        return lax.fori_loop(*steps, lambda index, total: total + add(index), jnp.zeros_like(kept))

    def fused() -> Array:
        """One kernel for an accelerator, in place of n short ones."""
        return jax.vmap(slab)(indices(n)).sum(0)

    total = looped() if costs.differentiable else lax.platform_dependent(cpu=looped, default=fused)
    return total[:, :, :n]


def log_marginal(axis: int, costs: Costs, p: Potentials, beta: Array, log_x: Array) -> Array:
    """The logarithm of a marginal of y, summed relative to x so that it cannot underflow."""
    shift = jnp.round(log_x * _LOG2_E)
    total = sum_over(axis, lambda t, _: costs.exp2(t), costs, p, beta, shift)
    return jnp.log(total) + shift[None] / _LOG2_E


def entropy(costs: Costs, p: Potentials, beta: Array) -> Array:
    """``-Σ y log y``."""

    def term(t: Array, _: Array) -> Array:
        return jnp.where(t > -_EXPONENT_LIMIT, -t * costs.exp2(t), 0)

    return sum_over(1, term, costs.widened(), p, beta, jnp.zeros_like(costs.linear)).sum() / _LOG2_E


def expected_cost(costs: Costs, p: Potentials, beta: Array, x: Array) -> Array:
    """``Σ θ x + Σ τ y``, differentiable in the costs with x and y held fixed."""

    def term(t: Array, cost: Array) -> Array:
        t = lax.stop_gradient(t)
        return jnp.where(t > -_EXPONENT_LIMIT, costs.exp2(t) * cost, 0)

    return (x * costs.linear).sum() + sum_over(
        1, term, costs.widened(), p, beta, jnp.zeros_like(x)
    ).sum() / 2
