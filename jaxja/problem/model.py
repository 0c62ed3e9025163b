"""The problem as users state it, and what each of its forms has to provide."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.numerics import exact
from jaxja.numerics.budget import Origin
from jaxja.numerics.losses import Loss
from jaxja.numerics.tracing import AnyArray
from jaxja.problem import constraints
from jaxja.problem.given import Numbers
from jaxja.runtime.placement import device_of

P = ParamSpec("P")


@dataclasses.dataclass(frozen=True)
class Problem:
    """A quadratic assignment problem: a pytree whose leaves are all floats.

    Make one with `koopmans_beckmann`, `lawler`, `distortion`, `sparse_lawler`, `edge_matching`,
    `combine` or `read_problem`. One from `combine` keeps its arrays in its terms, so its own
    attributes are empty. In a sparse one, ``linear`` and ``quadratic`` hold one cost a record.

    Attributes:
        linear: (n1, n2) costs θ, with +inf for a forbidden pair, or None.
        quadratic: ``(flow, distance)``, ``(dx, dy)``, ``(tau,)`` or ``(edge_costs,)``. A large
            offset that dx and dy share is left out.
        unmatched: the costs of leaving out each left and each right point, or None.
    """

    linear: AnyArray | None
    quadratic: tuple[AnyArray, ...]
    unmatched: constraints.Unmatched | None
    _origin: Origin
    # The true (n1, n2) of a problem that is padded to share a program; just n if it has no dummies.
    _size: AnyArray | None = None
    _loss: Loss | None = None
    # What the floats above lack of the numbers that were given, if those have more digits.
    _rest: tuple[Numbers, ...] = ()
    # The terms of a sum.
    _parts: tuple["Problem", ...] = ()
    _weights: AnyArray | None = None

    # The rest is what every form of problem provides, so that no solver has to tell them apart.
    _form: ClassVar[str]
    # The relaxation that "auto" starts with.
    _relaxation: ClassVar[str]
    # Whether presolve can take out fixed pairs and cap penalties.
    _tabular: ClassVar[bool]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of left and right points."""
        raise NotImplementedError

    @property
    def n(self) -> int:
        """The number of left points, which is the length of a permutation."""
        return self.shape[0]

    @property
    def _partial(self) -> bool:
        """Whether any point may stay unmatched, at a cost."""
        return terms_of(self)[0].unmatched is not None

    @property
    def _sides(self) -> tuple[tuple[int, ...], ...]:
        """For each array of ``quadratic``, the side that each of its axes of points belongs to."""
        return ((),)

    @property
    def _extent(self) -> "Extent":
        raise NotImplementedError

    def _check_size(self) -> None:
        """Refuse a problem that is too large for the solvers as it stands."""

    def _indices(self) -> tuple[AnyArray, ...]:
        """Whatever says where its costs belong."""
        return ()

    def _padded(self, wanted: int, mixed: bool = False) -> "Problem":
        """In arrays that problems of nearby sizes share, and so share their programs.

        ``wanted`` is its size or a larger one, and ``mixed`` asks for a form that other shapes
        in a batch can take too.
        """
        raise NotImplementedError

    def _embedded(self) -> Any:
        """Its `statistics.Form`, which is what the device works on."""
        raise NotImplementedError

    def _model(self, dtype: Any, lifted: bool) -> Any:
        """See `statistics.prepare`."""
        raise NotImplementedError

    def _exact_cost(self, p: np.ndarray) -> tuple[Any, Any]:
        """That of a matching, on the host and with no padding; and the error of a user's loss."""
        raise NotImplementedError

    def _traced_cost(self, p: Array) -> Array:
        raise NotImplementedError

    def _plus_linear(self, table: Array) -> "Problem":
        """With more costs, (n1, n2), for matching two points. They may be rounded."""
        raise NotImplementedError

    def _gains_from_dense(self, gap: float) -> bool:
        """Whether a dense relaxation is worth its time, where the form's own has left this gap."""
        return True

    def _dense_part(self, allowed: np.ndarray | None = None) -> tuple["Problem", "Free"] | None:
        """Of a form that is not dense: what some of its pairs leave, if a stored τ can hold it."""
        return None


class Extent(NamedTuple):
    """The size of a problem, as that of a dense one with like needs.

    Attributes:
        search: the n that sets how much it is searched.
        kernels: the n that sets how it is compiled.
        numbers: how many numbers hold its pair costs.
    """

    search: int
    kernels: int
    numbers: int


class Free(NamedTuple):
    """The points that stay in a smaller problem, and the column of each other row, else -1."""

    rows: np.ndarray
    columns: np.ndarray
    fixed: np.ndarray


def all_points(problem: Problem) -> Free:
    return Free(np.arange(problem.n), np.arange(problem.shape[1]), np.full(problem.n, -1, np.int32))


def terms_of(problem: Problem) -> list[Problem]:
    """The problems that a sum is made of, or else the problem itself."""
    return [term for part in problem._parts for term in terms_of(part)] or [problem]


def cost_arrays(problem: Problem, *, unmatched: bool = True) -> list[AnyArray]:
    """Every array of costs, the parameters of a loss, and the weights of a sum."""
    own = problem.linear, problem.quadratic, problem.unmatched if unmatched else None, problem._loss
    inner = [array for part in problem._parts for array in cost_arrays(part, unmatched=unmatched)]
    return [*jax.tree.leaves(own), *inner, *jax.tree.leaves(problem._weights)]


def numbers_of(problem: Problem) -> Numbers:
    return Numbers(problem.linear, problem.quadratic, problem.unmatched)


def exact_numbers(problem: Problem) -> Numbers:
    """The costs of a problem on the host, as exact arrays."""
    return jax.tree.map(exact.joined, numbers_of(problem), *problem._rest)


def square_size(problem: Problem) -> int:
    """The size of the square problem that the solvers work on."""
    return sum(problem.shape) if problem._partial else max(problem.shape)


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
