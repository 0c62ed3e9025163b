"""Dense problems, whose τ is stored or comes from two matrices, and their constructors."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.problem import budget, checks, constraints, exact, given, stacking
from jaxja.problem.checks import AnyArray
from jaxja.problem.given import Numbers
from jaxja.problem.losses import Loss, as_loss
from jaxja.problem.model import (
    Extent,
    Problem,
    exact_numbers,
    in_one_dtype,
    keeping_device,
    square_size,
    terms_of,
    true_sizes,
)
from jaxja.problem.objective import entries_met, exact_cost
from jaxja.problem.square import to_square
from jaxja.problem.statistics import dense_model
from jaxja.runtime.control import indices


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

    def _traced_cost(self, matching: Array) -> Array:
        problem = in_one_dtype(self)
        if problem._parts:
            costs = jnp.stack([part._traced_cost(matching) for part in problem._parts])
            weighted = jnp.asarray(problem._weights) * jnp.where(costs == jnp.inf, 0, costs)
            return jnp.where((costs == jnp.inf).any(), jnp.inf, budget.accurate_sum(weighted)[0])
        n1, n2 = true_sizes(problem)
        rows, matched, p = indices(problem.n), matching >= 0, jnp.maximum(matching, 0)
        met = entries_met(problem.quadratic, rows, p)
        pairs = met[0] if problem._loss is None else problem._loss(*met)
        terms = [jnp.where(matched[:, None] & matched[None, :], pairs, 0).ravel()]
        if problem.linear is not None:
            terms.append(jnp.where(matched, problem.linear[rows, p], 0))
        columns = indices(problem.shape[1])
        taken = (matching[:, None] == columns[None, :]).any(0)
        feasible = taken.sum() == matched.sum()
        if problem.unmatched is None:
            feasible &= matched.sum() == jnp.minimum(n1, n2)
        else:
            terms.append(jnp.where(~matched & (rows < n1), problem.unmatched[0], 0))
            terms.append(jnp.where(~taken & (columns < n2), problem.unmatched[1], 0))
        return jnp.where(feasible, budget.accurate_sum(jnp.concatenate(terms))[0], jnp.inf)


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

    >>> from jaxja import objective
    >>> problem = koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])
    >>> float(objective(problem, [1, 0]))
    13.0

    Reference: Koopmans and Beckmann, "Assignment problems and the location of economic activities",
    Econometrica, 1957.
    """
    quadratic = _squares(fixed, flow=flow, distance=distance)
    return _build(quadratic, Loss("product"), linear, maximize, forbidden, fixed, unmatched)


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
) -> Problem:
    """Minimise ``Σ loss(dx[i, k], dy[p[i], p[k]])``.

    Args:
        dx: (n1, n1), the distances on one side.
        dy: (n2, n2), those on the other.
        loss: ``"squared"``, ``"absolute"``, or an elementwise JAX function of the two distances or
            of their difference.

    The other options are those of `koopmans_beckmann`.

    >>> from jaxja import objective
    >>> float(objective(distortion([[0, 2], [2, 0]], [[0, 5], [5, 0]]), [0, 1]))
    18.0

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §6.
    """
    quadratic = _squares(fixed, dx=dx, dy=dy)
    function = as_loss(loss, maximize)
    if function.kind != "of_both":
        quadratic = given.without_common_offset(*quadratic)
    return _build(quadratic, function, linear, maximize, forbidden, fixed, unmatched)


@keeping_device
def lawler(
    theta: Any,
    tau: Any,
    *,
    maximize: bool = False,
    forbidden: Any = None,
    fixed: Any = None,
    unmatched: Any = None,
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
    theta = checks.as_numbers("theta", theta, infinite=True)
    if theta.ndim != 2:
        raise ValueError(f"theta must be a matrix, but has shape {theta.shape}")
    checks.check_size(max(theta.shape), stored=True)
    tau = checks.as_numbers("tau", tau)
    if tau.shape not in (theta.shape * 2, (theta.size,) * 2):
        raise ValueError(
            f"tau has shape {tau.shape}, but theta of shape {theta.shape} needs "
            f"{theta.shape * 2} or {(theta.size,) * 2}"
        )
    quadratic = (tau.reshape(theta.shape * 2),)
    return _build(quadratic, None, theta, maximize, forbidden, fixed, unmatched)


def _squares(fixed: Any, **matrices: Any) -> tuple[AnyArray, ...]:
    """Known fixed pairs do not count toward the size limit, since the solvers take them out."""
    taken_out = (
        0 if fixed is None or checks.traced(fixed, matrices) else len(constraints.as_pairs(fixed))
    )
    return tuple(checks.as_square(name, matrix, taken_out) for name, matrix in matrices.items())


def _build(
    quadratic: tuple[AnyArray, ...],
    loss: Loss | None,
    linear: Any,
    maximize: bool,
    forbidden: Any,
    fixed: Any,
    unmatched: Any,
) -> Problem:
    shape = quadratic[0].shape[0], quadratic[-1].shape[-1]
    if linear is not None:
        linear = constraints.linear_costs("linear" if loss else "theta", linear, shape, maximize)
    elif forbidden is not None or fixed is not None:
        linear = np.zeros(shape, np.float64 if quadratic[0].dtype == np.float64 else np.float32)
    unmatched = constraints.unmatched_costs(unmatched, shape, maximize)
    numbers = Numbers(linear, quadratic, unmatched)
    layers = given.split(numbers)
    (linear, quadratic, unmatched), *rest = (
        _negated(layer, loss) if maximize else layer for layer in layers
    )
    if forbidden is not None:
        linear = constraints.forbid(linear, forbidden)
    if fixed is not None:
        linear, unmatched = constraints.fix(linear, unmatched, fixed)
    origin = given.origin_of(numbers)
    problem = DenseProblem(linear, quadratic, unmatched, origin, None, loss, tuple(rest))
    taken_out = 0 if fixed is None or checks.traced(problem) else len(constraints.as_pairs(fixed))
    checks.check_size(
        square_size(problem) - taken_out * (1 + problem._partial), stored=loss is None
    )
    return problem


def _negated(numbers: Numbers, loss: Loss | None) -> Numbers:
    """The other losses negate themselves."""
    linear, unmatched = jax.tree.map(constraints.negated, (numbers.linear, numbers.unmatched))
    first, *others = numbers.quadratic
    if loss is None or loss.kind == "product":
        first = checks.namespace(first).negative(first)
    return Numbers(linear, (first, *others), unmatched)
