"""The problem as users state it, and its constructors."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.placement import device_of
from jaxja.problem import checks, constraints, exact, given
from jaxja.problem.budget import Origin
from jaxja.problem.checks import AnyArray
from jaxja.problem.given import Numbers
from jaxja.problem.layout import Layout
from jaxja.problem.losses import Loss, as_loss

P = ParamSpec("P")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A quadratic assignment problem: a pytree whose leaves are all floats.

    Make one with `koopmans_beckmann`, `lawler`, `distortion`, `sparse_lawler`, `combine` or
    `read_problem`. One from `combine` keeps its arrays in its terms, so its own attributes are
    empty. In a sparse one, ``linear`` and ``quadratic`` hold one cost for each record.

    Attributes:
        linear: (n1, n2) costs θ, with +inf for a forbidden pair, or None.
        quadratic: ``(flow, distance)``, ``(dx, dy)`` or ``(tau,)``. A large offset that dx
            and dy share is left out.
        unmatched: the costs of leaving out each left and each right point, or None.
    """

    linear: AnyArray | None
    quadratic: tuple[AnyArray, ...]
    unmatched: constraints.Unmatched | None
    _origin: Origin
    # The true (n1, n2) of a problem that is padded to share a program; just n if it has no dummies.
    _size: AnyArray | None = None
    _loss: Loss | None = dataclasses.field(default=None, metadata={"static": True})
    # What the floats above lack of the numbers that were given, if those have more digits.
    _rest: tuple[Numbers, ...] = ()
    # The terms of a sum.
    _parts: tuple["Problem", ...] = ()
    _weights: AnyArray | None = None
    # That of a sparse problem.
    _layout: Layout | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of left and right points."""
        if self._layout is not None:
            return self._layout.shape
        if self._parts:
            return self._parts[0].shape
        if self._loss is None:
            return self.quadratic[0].shape[-2], self.quadratic[0].shape[-1]
        return self.quadratic[0].shape[-1], self.quadratic[1].shape[-1]

    @property
    def n(self) -> int:
        """The number of left points, which is the length of a permutation."""
        return self.shape[0]

    @property
    def _partial(self) -> bool:
        """Whether any point may stay unmatched, at a cost."""
        return terms_of(self)[0].unmatched is not None


def terms_of(problem: Problem) -> list[Problem]:
    """The problems that a sum is made of, or else the problem itself."""
    return [term for part in problem._parts for term in terms_of(part)] or [problem]


def cost_arrays(problem: Problem, *, unmatched: bool = True) -> list[AnyArray]:
    """Every array of costs, and the weights of a sum."""
    own = problem.linear, problem.quadratic, problem.unmatched if unmatched else None
    inner = [array for part in problem._parts for array in cost_arrays(part, unmatched=unmatched)]
    return [*jax.tree.leaves(own), *inner, *jax.tree.leaves(problem._weights)]


def numbers_of(problem: Problem) -> Numbers:
    return Numbers(problem.linear, problem.quadratic, problem.unmatched)


def exact_numbers(problem: Problem) -> Numbers:
    """The costs of a problem on the host, as exact arrays."""
    return jax.tree.map(exact.joined, numbers_of(problem), *problem._rest)  # type: ignore[no-any-return]


def square_size(problem: Problem) -> int:
    """The size of the square problem that the solvers work on."""
    return sum(problem.shape) if problem._partial else max(problem.shape)


def check_fits(problem: Problem) -> None:
    """Refuse a problem that is too large for the solvers as it stands."""
    if problem._layout is None:
        stored = any(term._loss is None for term in terms_of(problem))
        checks.check_size(square_size(problem), stored=stored)


def check_problem(problem: Any) -> None:
    """Refuse what is not one problem."""
    if not isinstance(problem, Problem):
        raise TypeError(f"expected a jaxja.Problem, not {type(problem).__name__}")
    if np.ndim(problem._origin.rounded):
        raise ValueError("this is a stack of problems: use solve_batch or jax.vmap")


def keeping_device(constructor: Callable[P, Problem]) -> Callable[P, Problem]:
    """Exact numbers are held in NumPy, so one small leaf remembers where the input was."""

    @functools.wraps(constructor)
    def placed(*arguments: P.args, **options: P.kwargs) -> Problem:
        problem = constructor(*arguments, **options)
        arrays = [v for v in (*arguments, *options.values()) if isinstance(v, Array | Problem)]
        if (device := device_of(arrays)) is None:
            return problem
        mark = jax.device_put(problem._origin.overflows, device)
        return dataclasses.replace(problem, _origin=problem._origin._replace(overflows=mark))

    return placed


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
    spare = (
        0 if fixed is None or checks.traced(fixed, matrices) else len(constraints.as_pairs(fixed))
    )
    return tuple(checks.as_square(name, matrix, spare) for name, matrix in matrices.items())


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
    problem = Problem(linear, quadratic, unmatched, origin, None, loss, tuple(rest))
    spare = 0 if fixed is None or checks.traced(problem) else len(constraints.as_pairs(fixed))
    checks.check_size(square_size(problem) - spare * (1 + problem._partial), stored=loss is None)
    return problem


def _negated(numbers: Numbers, loss: Loss | None) -> Numbers:
    """The other losses negate themselves."""
    linear, unmatched = jax.tree.map(constraints.negated, (numbers.linear, numbers.unmatched))
    first, *others = numbers.quadratic
    if loss is None or loss.kind == "product":
        first = checks.namespace(first).negative(first)
    return Numbers(linear, (first, *others), unmatched)


def in_one_dtype(problem: Problem) -> Problem:
    """The problem as JAX arrays of the widest dtype among θ and τ."""
    dtype = jnp.result_type(*cost_arrays(problem, unmatched=False))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), problem)


def true_sizes(problem: Problem) -> tuple[Any, Any]:
    """(n1, n2) without the padding of a batch."""
    if problem._size is None:
        return problem.shape
    size = jax.lax.stop_gradient(problem._size).astype(jnp.int32)
    return (size[0], size[1]) if size.ndim else (size, size)
