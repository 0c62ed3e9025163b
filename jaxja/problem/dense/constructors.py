"""Dense problems, whose τ is stored or comes from two matrices, and their constructors."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.numerics import budget, exact
from jaxja.numerics.budget import Origin
from jaxja.numerics.losses import Loss, as_loss
from jaxja.numerics.tracing import AnyArray, namespace
from jaxja.problem import checks, given, stacking
from jaxja.problem.assembly import Arguments, assembled
from jaxja.problem.dense.square import to_square
from jaxja.problem.given import Numbers
from jaxja.problem.model import (
    Extent,
    Problem,
    exact_numbers,
    in_one_dtype,
    keeping_device,
    square_size,
    terms_of,
)
from jaxja.problem.objective import entries_met, exact_cost, with_singles
from jaxja.problem.padding import cleared
from jaxja.problem.statistics import dense_model
from jaxja.runtime.control import indices

MAX_FEATURES = 64
"""Each feature of a distortion is one more term in the compiled pass."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DenseProblem(Problem):
    _form: ClassVar[str] = "dense"
    _relaxation: ClassVar[str] = "johnson-adams"
    _tabular: ClassVar[bool] = True

    _padded = stacking.bucketed
    _embedded = to_square
    _model = dense_model

    @property
    def shape(self) -> tuple[int, int]:
        first = terms_of(self)[0]
        if first._loss is None:
            return first.quadratic[0].shape[-2], first.quadratic[0].shape[-1]
        return first.quadratic[0].shape[-1], first.quadratic[1].shape[-1]

    @property
    def _sides(self) -> tuple[tuple[int, ...], ...]:
        return ((0, 1, 0, 1),) if self._loss is None else ((0, 0), (1, 1))

    @property
    def _extent(self) -> Extent:
        n = square_size(self)
        return Extent(n, n, n**4 * sum(term._loss is None for term in terms_of(self)))

    def _check_size(self) -> None:
        checks.check_size(square_size(self), stored=self._extent.numbers > 0)

    def _exact_cost(self, p: np.ndarray) -> tuple[Any, Any]:
        if not self._parts:
            return exact_cost(exact_numbers(self), self._loss, p)
        costs = [part._exact_cost(p) for part in self._parts]
        weights = exact.objects(np.asarray(self._weights))
        if broken := [
            abs(v) for v in (*weights, *(cost for cost, _ in costs)) if isinstance(v, float)
        ]:
            return sum(broken), 0
        error = sum(abs(float(w)) * error for w, (_, error) in zip(weights, costs, strict=True))
        return sum(w * cost for w, (cost, _) in zip(weights, costs, strict=True)), 2 * error

    def _plus_linear(self, table: Array) -> Problem:
        if not self._parts:
            problem: Any = stacking.with_linear(self)
            return dataclasses.replace(problem, linear=problem.linear + table)
        zeros = tuple(np.zeros((n, n), np.float32) for n in self.shape)
        unmatched = (zeros[0][0], zeros[1][0]) if self._partial else None
        more = DenseProblem(table, zeros, unmatched, self._origin, self._size, Loss("product"))
        weights = jnp.append(jnp.asarray(self._weights), 1)
        return dataclasses.replace(self, _parts=(*self._parts, more), _weights=weights)

    def _traced_cost(self, matching: Array) -> Array:
        problem = in_one_dtype(self)
        if problem._parts:
            costs = jnp.stack([part._traced_cost(matching) for part in problem._parts])
            weighted = jnp.asarray(problem._weights) * jnp.where(costs == jnp.inf, 0, costs)
            return jnp.where((costs == jnp.inf).any(), jnp.inf, budget.accurate_sum(weighted)[0])
        matched, p = matching >= 0, jnp.maximum(matching, 0)
        met = entries_met(problem.quadratic, indices(problem.n), p)
        pairs = met[0] if problem._loss is None else problem._loss(*met)
        return with_singles(
            problem, matching, jnp.where(matched[:, None] & matched[None], pairs, 0)
        )


@keeping_device
def koopmans_beckmann(
    flow: Any,
    distance: Any,
    linear: Any = None,
    *,
    maximize: bool = False,
    forbidden: Any = None,
    fixed: Any = None,
    unmatched: Any = None,
    sizes: Any = None,
) -> Problem:
    """Minimise ``Σ flow[i, k] · distance[p[i], p[k]] + Σ linear[i, p[i]]``.

    Args:
        flow: (n1, n1) matrix.
        distance: (n2, n2) matrix. If the sizes differ, all of the smaller side is matched.
        linear: (n1, n2) costs; ``inf`` forbids a pair.
        maximize: negate every cost, so that ``-cost`` is the score of a result and
            ``-lower_bound`` an upper bound on the best score.
        forbidden: (n1, n2) mask, true where i may not go to j.
        fixed: pairs (i, j) that must be matched.
        unmatched: the cost of leaving a point out: a number, or a pair of the left and the
            right points' costs. By default as many points as possible are matched.
        sizes: (k1, k2), which may be traced. Only the first k1 left and k2 right points are real,
            so that problems of several sizes share one shape. The padding may hold anything, and
            its left points come back as -1.

    >>> from jaxja import objective
    >>> problem = koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])
    >>> float(objective(problem, [1, 0]))
    13.0

    Reference: Koopmans and Beckmann, "Assignment problems and the location of economic activities",
    Econometrica, 1957.
    """
    options = Arguments(linear, maximize, forbidden, fixed, unmatched, sizes)
    return _build(_squares(options, flow=flow, distance=distance), Loss("product"), options)


@keeping_device
def distortion(
    dx: Any,
    dy: Any,
    loss: str | Callable[..., Array] = "squared",
    *,
    linear: Any = None,
    maximize: bool = False,
    forbidden: Any = None,
    fixed: Any = None,
    unmatched: Any = None,
    sizes: Any = None,
) -> Problem:
    """Minimise ``Σ loss(dx[i, k], dy[p[i], p[k]])``.

    Args:
        dx: (n1, n1), the distances on one side; or (n1, n1, d), a vector of up to 64 features
            for each pair of points, over which the loss is summed.
        dy: (n2, n2) or (n2, n2, d), those on the other.
        loss: ``"squared"``, ``"absolute"``, or an elementwise JAX function of the two distances or
            of their difference. It may close over parameters that are being learned.

    The other options are those of `koopmans_beckmann`.

    >>> from jaxja import objective
    >>> float(objective(distortion([[0, 2], [2, 0]], [[0, 5], [5, 0]]), [0, 1]))
    18.0

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §6.
    """
    options = Arguments(linear, maximize, forbidden, fixed, unmatched, sizes)
    features = [_squares(options, dx=left, dy=right) for left, right in _features(dx, dy)]
    single = all(matrix.dtype == np.float32 for matrix in features[0])
    function, terms = as_loss(loss, maximize, np.float32 if single else jnp.result_type(float)), []
    for quadratic in features:
        if function.kind != "of_both":
            quadratic = given.without_common_offset(*quadratic)
        terms.append(_build(quadratic, function, options))
        # The first term bears the costs of single points, and its constraints bind the sum.
        free = np.float32(0) if terms[0]._partial else None
        options = Arguments(None, maximize, None, None, free, sizes)
    if len(terms) == 1:
        return terms[0]
    weights = np.ones(len(terms), np.float32)
    return summed(tuple(terms), weights, given.origin_of(Numbers(None, (weights,), None)))


def _features(dx: Any, dy: Any) -> list[tuple[Any, Any]]:
    """The two matrices of each feature."""
    if all(len(getattr(matrix, "shape", ())) == 2 for matrix in (dx, dy)):
        return [(dx, dy)]
    dx, dy = checks.as_array("dx", dx), checks.as_array("dy", dy)
    if 3 not in (dx.ndim, dy.ndim):
        return [(dx, dy)]
    if dx.shape[2:] != dy.shape[2:]:
        raise ValueError(
            f"dx and dy need the same number of features, but have shapes {dx.shape} and {dy.shape}"
        )
    if not 1 <= dx.shape[2] <= MAX_FEATURES:
        raise ValueError(f"dx must have 1 to {MAX_FEATURES} features, not {dx.shape[2]}")
    return [(dx[:, :, at], dy[:, :, at]) for at in range(dx.shape[2])]


@keeping_device
def lawler(
    theta: Any,
    tau: Any,
    *,
    maximize: bool = False,
    forbidden: Any = None,
    fixed: Any = None,
    unmatched: Any = None,
    sizes: Any = None,
) -> Problem:
    """Minimise ``Σ theta[i, p[i]] + Σ tau[i, p[i], k, p[k]]``.

    Args:
        theta: (n1, n2), the linear costs.
        tau: (n1, n2, n1, n2), or the same numbers as a matrix with row ``i·n2 + j``.

    The options are those of `koopmans_beckmann`.

    >>> from jaxja import objective
    >>> float(objective(lawler(np.eye(2), np.ones((4, 4))), [1, 0]))
    4.0

    Reference: Lawler, "The quadratic assignment problem", Management Science, 1963.
    """
    theta = checks.as_numbers("theta", cleared("theta", theta, sizes, (0, 1)), infinite=True)
    if theta.ndim != 2:
        raise ValueError(f"theta must be a matrix, but has shape {theta.shape}")
    checks.check_size(max(theta.shape), stored=True)
    tau = checks.as_array("tau", tau)
    if tau.shape not in (theta.shape * 2, (theta.size,) * 2):
        raise ValueError(
            f"tau has shape {tau.shape}, but theta of shape {theta.shape} needs "
            f"{theta.shape * 2} or {(theta.size,) * 2}"
        )
    if sizes is not None:
        tau = cleared("tau", tau.reshape(theta.shape * 2), sizes, (0, 1, 0, 1))
    quadratic = (checks.as_numbers("tau", tau).reshape(theta.shape * 2),)
    return _build(quadratic, None, Arguments(theta, maximize, forbidden, fixed, unmatched, sizes))


def summed(parts: tuple[Problem, ...], weights: AnyArray, origin: Origin) -> Problem:
    """A weighted sum of dense problems of one size. ``origin`` is that of the weights."""
    xp = namespace([part._origin for part in parts])
    rounded, overflows = (
        xp.stack([origin[at], *(part._origin[at] for part in parts)]).max() for at in (0, 1)
    )
    origin = Origin(xp.asarray(rounded), xp.asarray(overflows), origin.constant)
    return DenseProblem(None, (), None, origin, parts[0]._size, _parts=parts, _weights=weights)


def _squares(options: Arguments, **matrices: Any) -> tuple[AnyArray, ...]:
    taken_out = options.taken_out(matrices)
    return tuple(
        checks.as_square(name, cleared(name, matrix, options.sizes, (side, side)), taken_out)
        for side, (name, matrix) in enumerate(matrices.items())
    )


def _build(quadratic: tuple[AnyArray, ...], loss: Loss | None, options: Arguments) -> Problem:
    name = "linear" if loss else "theta"
    blank = DenseProblem(
        None, quadratic, None, given.origin_of(Numbers(None, (), None)), None, loss
    )
    problem = assembled(blank, name, options)
    taken_out = options.taken_out(problem) * (1 + problem._partial)
    checks.check_size(square_size(problem) - taken_out, stored=loss is None)
    return problem
