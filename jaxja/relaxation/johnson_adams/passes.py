"""The pass over the n⁴ entries of y, which is never stored.

``log y[k, l, i, j] = -β S/2 + a[k, i, j] + b[l, i, j] + a[i, k, l] + b[j, k, l]``

`log_x`, `_sum_over` and `log_marginal` also take a batch, as trailing axes of every array, and
an axis j that `Costs.widened` has padded.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from operator import methodcaller
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxja.control import indices, pick
from jaxja.problem.pairs import Pairs, Stored, pad_to
from jaxja.problem.square import Square
from jaxja.relaxation.johnson_adams.exponential import LIMIT, clamp, fast_exp2, offset, thrice_exp2

_LANES = 8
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

    def with_width(self, width: int) -> "Potentials":
        """Pad the axis j with zeros, or cut it back."""
        a, b = (pad_to(v[:, :, :width], 2, width, 0) for v in (self.a, self.b))
        return Potentials(a, b, self.r, pad_to(self.s[:width], 0, width, 0))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Costs:
    """A square problem as the sweeps need it.

    Attributes:
        size: the number of points that are not padding, or None. The others take no part.
        slabs: how many pairs of slabs to add up, or None for all.
        symmetric: the two terms of S are equal, so the pass needs only one. None if unknown.
        exact: use the true exponential in place of `fast_exp2`.
        differentiable: use the form of the pass whose gradient stores no n⁴ array.
    """

    linear: Array
    allowed: Array
    pairs: Pairs
    size: Array | None = None
    slabs: Array | None = None
    symmetric: Array | None = None
    exact: bool = dataclasses.field(default=False, metadata={"static": True})
    differentiable: bool = dataclasses.field(default=False, metadata={"static": True})

    def exp2(self, t: Array) -> Array:
        if self.exact:
            return jnp.exp2(clamp(t, LIMIT))
        return fast_exp2(t)

    def balanced(self) -> "Costs":
        """Look for symmetry and padding to skip. That speeds a pass up, though not under vmap."""
        slabs = None if self.size is None else jnp.minimum(self.size + 1, len(self.linear)) // 2
        pairs, symmetric = (
            (self.pairs, None) if isinstance(self.pairs, Stored) else self.pairs.balanced()
        )
        return dataclasses.replace(self, pairs=pairs, slabs=slabs, symmetric=symmetric)

    @property
    def count(self) -> Any:
        """The number of points that take part."""
        return len(self.linear) if self.size is None else self.size.astype(self.linear.dtype)

    def widened(self) -> "Costs":
        """Pad j to whole SIMD vectors, with pairs that are forbidden."""
        width = simd_width(len(self.linear))
        linear, allowed = (pad_to(matrix, 1, width, 0) for matrix in (self.linear, self.allowed))
        return dataclasses.replace(
            self, linear=linear, allowed=allowed, pairs=self.pairs.widen(width)
        )


def simd_width(n: int) -> int:
    return n if n < _LANES else -(-n // _LANES) * _LANES


def sweep_costs(square: Square, **form: bool) -> Costs:
    allowed = square.allowed
    if square.size is not None:
        allowed &= (indices(len(allowed)) < square.size)[:, None]
    return Costs(square.linear, allowed, square.pairs, square.size, None, None, **form)


def _barriers(allowed: Array, size: Array | None, dtype: DTypeLike) -> tuple[Array, Array]:
    """0 where `live`, and -inf elsewhere. Unlike booleans, these do not stop vectorisation."""
    n, width = allowed.shape[:2]
    diagonal = np.where(np.eye(n, width), -np.inf, 0).astype(dtype)
    same = jnp.expand_dims(diagonal, range(2, allowed.ndim))
    if size is not None:
        padding = jnp.expand_dims(indices(n), range(1, allowed.ndim)) >= size[None, None]
        same = lax.optimization_barrier(jnp.where(padding, -jnp.inf, same))
    forbidden = lax.optimization_barrier(jnp.where(allowed, 0, -jnp.inf).astype(dtype))[None]
    return forbidden + same[:, :n, None], forbidden + same[:, None, :]


def live(allowed: Array, size: Array | None = None) -> tuple[Array, Array]:
    """Where ``a`` and ``b`` have a constraint: at allowed (i, j), with k ≠ i and l ≠ j."""
    barrier_a, barrier_b = _barriers(allowed, size, jnp.float32)
    return barrier_a == 0, barrier_b == 0


def log_x(costs: Costs, p: Potentials, beta: Array) -> Array:
    """log x of the potentials, and 0 where a pair is forbidden."""
    value = p.r[:, None] + p.s[None, :] - beta * costs.linear - 2 * (p.a + p.b).sum(0)
    return jnp.where(costs.allowed, value, 0)


def _sum_over(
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
    n, width = shift.shape[:2]
    barrier_a, barrier_b = _barriers(costs.allowed, costs.size, shift.dtype)
    a, b = p.a * _LOG2_E + barrier_a, p.b * _LOG2_E + barrier_b
    mirror_b = jnp.moveaxis(pad_to(b, 0, width, 0), 0, 2)
    kept, summed = (a, b) if axis == 1 else (b, a)
    kept, weight = kept - shift[None], jnp.expand_dims(beta * (_LOG2_E / 2), (0, 1, 2))

    def slab(m: Array, read: Callable[[Any], Array] = methodcaller("value")) -> Array:
        cost = read(costs.pairs.column(m) if axis == 1 else costs.pairs.row(m))
        mirror_a = pick(a, m, 1 + axis).swapaxes(0, 1)[:n]
        mirror = mirror_a[:, :, None] + pick(mirror_b, m, axis)[:n, None]
        return term(kept + pick(summed, m)[None] + mirror - weight * cost, cost)

    def looped(slab: Callable[[Array], Array]) -> Array:
        """XLA's CPU back end vectorises and threads this, but not a reduction."""
        slab = jax.checkpoint(slab) if costs.differentiable else slab
        return lax.fori_loop(
            np.int32(0),
            np.int32(n // 2) if costs.slabs is None else costs.slabs,
            lambda m, total: total + slab(2 * m) + slab(2 * m + 1),
            slab(jnp.int32(n - 1)) if n % 2 else jnp.zeros_like(kept),
        )

    def on_cpu() -> Array:
        if costs.symmetric is None:
            return looped(slab)
        halved = functools.partial(slab, read=lambda pairs: 2 * pairs.first_term())
        return lax.cond(costs.symmetric, lambda: looped(halved), lambda: looped(slab))

    def fused() -> Array:
        """One kernel for an accelerator, in place of n short ones."""
        return jax.vmap(slab)(indices(n)).sum(0)

    if costs.differentiable:
        return looped(slab)
    return lax.platform_dependent(cpu=on_cpu, default=fused)


def log_marginal(axis: int, costs: Costs, p: Potentials, beta: Array, log_x: Array) -> Array:
    """The logarithm of a marginal of y, summed relative to x so that it cannot underflow."""
    shift = jnp.round(log_x * _LOG2_E)
    if costs.exact:
        total = _sum_over(axis, lambda t, _: costs.exp2(t), costs, p, beta, shift)
    else:
        lowered = shift - offset(shift.dtype)
        total = _sum_over(axis, lambda t, _: thrice_exp2(t), costs, p, beta, lowered) * (1 / 3)
    return jnp.log(total) + shift[None] / _LOG2_E


def _total(
    term: Callable[[Array, Array], Array], costs: Costs, p: Potentials, beta: Array
) -> Array:
    """Sum ``term(log₂ y, S)`` over all entries at which y is not negligible."""

    def counted(t: Array, cost: Array) -> Array:
        return jnp.where(t > -LIMIT, term(t, cost), 0)

    wide = costs.widened()
    p = p.with_width(wide.pairs.width)
    return _sum_over(1, counted, wide, p, beta, jnp.zeros_like(wide.linear)).sum()


def entropy(costs: Costs, p: Potentials, beta: Array) -> Array:
    """``-Σ y log y``."""
    return _total(lambda t, _: -t * costs.exp2(t), costs, p, beta) / _LOG2_E


def expected_cost(costs: Costs, p: Potentials, beta: Array, x: Array) -> Array:
    """``Σ θ x + Σ τ y``, differentiable in the costs with x and y held fixed."""
    pairs = _total(lambda t, cost: costs.exp2(lax.stop_gradient(t)) * cost, costs, p, beta)
    return (x * costs.linear).sum() + pairs / 2
