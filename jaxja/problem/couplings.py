"""The Gromov-Wasserstein problem: a quadratic cost over the couplings of two sets of weights."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.numerics import budget
from jaxja.numerics.budget import Accuracy, Origin
from jaxja.numerics.tracing import AnyArray, namespace, traced
from jaxja.numerics.transport import no_plan, transport
from jaxja.problem import checks, given, precision

MAX_POINTS = 2000
SAME_SUM = 1e-5
"""The share by which the sums of the weights may differ. q is then scaled to the sum of p."""


class Spaces(NamedTuple):
    """The arguments of `gromov_wasserstein`. Without ``M``, ``alpha`` is 1."""

    C1: AnyArray
    C2: AnyArray
    M: AnyArray | None
    alpha: AnyArray
    p: AnyArray
    q: AnyArray

    def cost(self, plan: Array) -> Array:
        """As sums of squares, which lose nothing to cancellation and take n³ steps."""
        rows, columns = plan.sum(1), plan.sum(0)

        @jax.checkpoint
        def with_row(k: tuple[Array, ...]) -> Array:
            """The mean and the variance of C2[j, l] over the partners l of one row k."""
            distances, partners, mass = k
            shares = partners[None] / jnp.where(mass > 0, mass, 1)
            mean = (shares * self.C2).sum(1)
            variance = (shares * jnp.square(self.C2 - mean[:, None])).sum(1)
            apart = (plan * jnp.square(distances[:, None] - mean[None])).sum(1)
            return mass * (apart.sum() + (columns * variance).sum())

        cost = self.alpha * lax.map(with_row, (self.C1.T, plan, rows)).sum()
        if self.M is None:
            return cost
        return cost + (1 - self.alpha) * (jnp.where(plan == 0, 0, self.M) * plan).sum()


def checked_side(name: str, matrix: Any, label: str, weights: Any) -> tuple[AnyArray, AnyArray]:
    """One space's matrix and weights, which have these names in a message."""
    matrix = checks.as_array(name, matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, but has shape {matrix.shape}")
    if (n := len(matrix)) > MAX_POINTS:
        raise ValueError(f"{name} has {n} points, which is past the limit of {MAX_POINTS}")
    matrix = checks.as_numbers(name, matrix)
    weights = checks.as_numbers(label, np.full(n, 1 / n) if weights is None else weights)
    checks.check_shape(label, weights, (n,))
    if not traced(weights) and (values := np.asarray(weights)).min() < 0:
        raise ValueError(f"{label}[{values.argmin()}] is negative")
    return matrix, weights


def checked(C1: Any, C2: Any, p: Any, q: Any, M: Any, alpha: Any) -> Spaces:
    """What is known now is refused if it is wrong. Traced values get a status later."""
    (C1, p), (C2, q) = checked_side("C1", C1, "p", p), checked_side("C2", C2, "q", q)
    if not traced(p, q):
        first, second = (np.asarray(weights, float).sum() for weights in (p, q))
        if not first > 0 or abs(first - second) > SAME_SUM * first:
            raise ValueError(
                f"p and q need the same sum, above 0, but have {first:.8g} and {second:.8g}"
            )
    if M is not None:
        checks.check_shape("M", M := checks.as_numbers("M", M, infinite=True), (len(p), len(q)))
        if not traced(M) and (np.asarray(M) == -np.inf).any():
            raise ValueError("M holds -inf. Only +inf has a meaning, which is to ban a pair")
    checks.check_shape("alpha", alpha := checks.as_numbers("alpha", alpha), ())
    if not traced(alpha) and not 0 <= float(alpha) <= 1:
        raise ValueError(f"alpha must be from 0 to 1, not {alpha}")
    return Spaces(C1, C2, M, np.float32(1) if M is None else alpha, p, q)


def cast(spaces: Spaces, dtype: Any) -> tuple[Spaces, Origin]:
    """In one dtype, with a record of what that does to the matrices."""
    origin = given.origin_of(given.Numbers(spaces.M, (spaces.C1, spaces.C2), None))
    with np.errstate(over="ignore", under="ignore"):
        return jax.tree.map(lambda a: namespace(a).asarray(a, dtype), spaces), origin


class Couplings(NamedTuple):
    """``weight · Σ (left[i, k] - right[j, l])² x[i, j] x[k, l] + Σ linear · x``.

    The weights p and q add up to 1. A point with none has zeros in every matrix. ``weight`` is
    within 5ε of its true value.

    Attributes:
        doubt: what a bound has to give up for the rounding of ``linear`` and for underflow.
        valid: the weights are fit to use, and no cost is NaN or out of range.
        capped: the pairs whose linear cost was a penalty, and has been lowered.
    """

    left: Array
    right: Array
    linear: Array
    weight: Array
    p: Array
    q: Array
    accuracy: Accuracy
    doubt: Array
    valid: Array
    capped: Array

    def bound(self, pairs: Array, duals_of: Any) -> Array:
        """From a lower bound, for each (i, j), on the mean of its squares against any coupling."""
        info = jnp.finfo(pairs.dtype)
        pairs = self.weight * pairs
        costs = pairs + self.linear - budget.weighted_error(abs(pairs), 4)
        costs = jnp.where(jnp.outer(self.p > 0, self.q > 0), costs - info.eps * abs(costs), 0)
        found = budget.transport_bound(costs, self.p, self.q, duals_of(costs))
        return jnp.fmax(budget.lowered(found - self.doubt), self.floor)

    @property
    def entries(self) -> Array:
        return jnp.append(self.left, self.right)

    @property
    def floor(self) -> Array:
        """The bound that takes no work."""
        unsigned = ~jnp.signbit(self.linear).any()
        return jnp.where(unsigned, 0, budget.lowered(self.linear.min() - self.doubt))


def _cap(linear: Array, p: Array, q: Array, quadratic: Array) -> Array:
    """A linear cost so high that no best plan pays it, if another plan can avoid it.

    Some plan needs no cost above ``needed``. Moving mass toward that plan round a cycle, of at most
    m + n pairs, loses at most the range of the costs and their gradient on each.
    """
    above = linear - linear.min()
    step = jnp.fmax(quadratic, jnp.finfo(above.dtype).tiny)
    # Costs by their order of magnitude, which a transport can tell apart.
    order = jnp.log(jnp.minimum(above + step, jnp.finfo(above.dtype).max))
    plan = transport(jnp.exp2((order - order.max()) / 16), no_plan(p, q))[0].plan(len(p))
    needed = jnp.where(plan > dust_of(p, q), above, 0).max()
    cap = (len(p) + len(q)) * (needed + quadratic)
    return jnp.where(cap > 0, cap, jnp.where(above > 0, above, jnp.inf).min())


def dust_of(p: Array, q: Array) -> Array:
    """The mass that rounding can leave anywhere in a plan."""
    return 64 * jnp.finfo(p.dtype).eps * jnp.maximum(p.max(), q.max())


def couplings_of(spaces: Spaces, origin: Origin) -> Couplings:
    """Lowering a cost keeps every bound true, so penalties come down to where floats serve."""
    C1, C2, M, alpha, p, q = spaces
    precision.check_dtype(p.dtype)
    info, (mass, other) = jnp.finfo(p.dtype), (budget.accurate_sum(w)[0] for w in (p, q))
    left, right = (jnp.where(jnp.outer(w > 0, w > 0), C, 0) for C, w in ((C1, p), (C2, q)))
    linear = jnp.zeros_like(p, shape=(len(p), len(q)))
    capped = jnp.zeros(linear.shape, bool)
    if M is not None:
        linear = jnp.where(jnp.outer(p > 0, q > 0), M, 0) * mass
        quadratic = 2 * alpha * jnp.square(mass * jnp.ptp(jnp.append(left, right)))
        cap = _cap(linear, p / mass, q / other, quadratic / jnp.maximum(1 - alpha, info.eps))
        capped = linear - linear.min() > 2 * cap
        linear = jnp.where(capped, linear.min() + cap, linear)
    largest = jnp.square((abs(C1).max() + abs(C2).max()) * jnp.maximum(mass, 1))
    largest += abs(linear).max() / jnp.minimum(mass, 1)
    valid = (p >= 0).all() & (q >= 0).all() & (abs(mass - other) <= 1.1 * SAME_SUM * mass)
    valid &= (mass**2 > info.tiny / info.eps) & (alpha >= 0) & (alpha <= 1)
    valid &= largest < info.max / (256 * linear.size)
    # 1 - alpha is as uncertain as alpha. A weight that underflowed may have had the largest costs.
    doubt = budget.weighted_error(abs(linear).max(), 4) + info.tiny * mass
    doubt += (len(p) + len(q)) * float(info.tiny) ** 0.5 * largest
    accuracy = budget.accuracy_of([C1, C2], origin, p.dtype)
    weight, linear = alpha * mass**2, (1 - alpha) * linear
    weights = p / mass, q / other
    return Couplings(left, right, linear, weight, *weights, accuracy, doubt, valid, capped)


class Standard(NamedTuple):
    """The same problem with costs of about 1: true cost = offset + unit · its cost.

    On couplings, shifting or scaling a matrix only adds terms of one side, which are constant.

    Attributes:
        sides: those terms, for each (i, k) and for each (j, l), before `Couplings.weight`.
    """

    left: Array
    right: Array
    linear: Array
    unit: Array
    offset: Array
    sides: tuple[Array, Array]

    def gradient(self, plan: Array) -> Array:
        """That of the quadratic part, less terms that are the same along a row or a column."""
        return -2 * (self.left @ plan @ self.right.T + self.left.T @ plan @ self.right)


def standard_of(form: Couplings) -> Standard:
    p, q = form.p, form.q
    means, spreads, whitened = [], [], []
    for matrix, w in ((form.left, p), (form.right, q)):
        means.append(w @ matrix @ w)
        spreads.append(jnp.sqrt(w @ jnp.square(matrix - means[-1]) @ w))
        some = jnp.outer(w > 0, w > 0) & (spreads[-1] > 0)
        whitened.append(jnp.where(some, (matrix - means[-1]) / spreads[-1], 0))
    shared = spreads[0] * spreads[1]
    first = jnp.square(form.left - means[1]) - shared * jnp.square(whitened[0])
    second = jnp.square(form.right - means[0]) - shared * jnp.square(whitened[1])
    second -= jnp.square(means[0] - means[1])
    lowest = jnp.where(q[None] > 0, form.linear, jnp.inf).min(1)
    above = jnp.where(q[None] > 0, form.linear - lowest[:, None], 0)
    unit = 2 * form.weight * shared + p @ jnp.where(form.capped, 0, above) @ q
    unit = jnp.where(unit > 0, unit, 1)
    left, right = (matrix * jnp.sqrt(form.weight * shared / unit) for matrix in whitened)
    offset = form.weight * (p @ first @ p + q @ second @ q) + p @ lowest
    return Standard(left, right, above / unit, unit, offset, (first, second))
