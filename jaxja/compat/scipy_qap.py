"""A stand-in for ``scipy.optimize.quadratic_assignment``."""

import contextlib
import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxja.presolve.conversion import on_edges_if_sparse
from jaxja.presolve.verdict import Solution
from jaxja.problem import checks
from jaxja.problem.dense.constructors import koopmans_beckmann
from jaxja.problem.model import Problem
from jaxja.solvers.pipeline import solve_on_host
from jaxja.solvers.policy import Policy
from jaxja.status import Status

_USED = {"maximize", "partial_match", "rng", "P0", "partial_guess"}
_IGNORED = {"shuffle_input", "maxiter", "tol"}
_SMALL = 64
# A round of tabu search takes n³ steps, so this is a few seconds of it.
_SEARCH_WORK = 2 * 10**8


def quadratic_assignment(
    A: Any,
    B: Any,
    method: str | Mapping[str, Any] = "faq",
    options: Mapping[str, Any] | None = None,
) -> Any:
    """Minimise ``trace(Aᵀ P B Pᵀ)``, with SciPy's arguments and result.

    Args:
        A: a square matrix.
        B: a square matrix of the same size.
        method: ``"faq"`` or ``"2opt"``, which both run `jaxja.solve`, or past 100 free nodes
            the annealing of `jaxja.graphs.match`. The options may stand here.
        options: ``maximize``, ``partial_match`` and ``rng`` work as in SciPy. A matrix ``P0``
            or a ``partial_guess`` is a warm start. ``shuffle_input``, ``maxiter`` and ``tol``
            tune SciPy's own heuristics, and do nothing here.

    Returns:
        An ``OptimizeResult`` with ``col_ind``, ``fun`` and ``nit`` (sweeps), and also
        ``optimal``, ``relaxation``, and ``lower_bound`` and ``upper_bound`` around the optimum.
        One of those is ``fun``: the upper when minimising, and the lower when maximising.

    >>> found = quadratic_assignment([[0, 2], [1, 0]], [[0, 3], [5, 0]])
    >>> found.col_ind.tolist(), found.fun, found.optimal
    ([0, 1], 11.0, True)

    Reference: ``scipy.optimize.quadratic_assignment``.
    """
    from scipy.optimize import OptimizeResult, OptimizeWarning  # Slow to import.
    from scipy.optimize import quadratic_assignment as scipy_qap
    from scipy.sparse import issparse

    if not isinstance(method, str):
        options = options or method
        method = "faq"
    options = dict(options or {})
    if method.lower() not in ("faq", "2opt"):
        raise ValueError(f'method must be "faq" or "2opt", not {method!r}')
    if unknown := sorted(options.keys() - _USED - _IGNORED):
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=2
        )
    A, B = (
        m if issparse(m) else np.atleast_2d(checks.as_array(name, m))
        for name, m in (("A", A), ("B", B))
    )
    try:
        fixed, guess = _checked(A.shape, B.shape, options)
    except ValueError as error:
        raise ValueError(f"{error}{_in_scipys_words(A.shape, B.shape, method, options)}") from None
    # Which seeds are deprecated depends on the version of SciPy, so it gives the warnings.
    scipy_qap(np.zeros((0, 0)), np.zeros((0, 0)), options={"rng": options.get("rng")})
    if A.shape == (0, 0):
        return OptimizeResult(
            col_ind=np.zeros(0, int), fun=0.0, nit=0, lower_bound=0.0, upper_bound=0.0, optimal=True
        )

    maximize, rng = bool(options.get("maximize")), options.get("rng")
    if rng is not np.random and not isinstance(rng, np.random.RandomState):
        rng = np.random.default_rng(0 if rng is None else rng)
    result, name = _solved(A, B, maximize, fixed, int.from_bytes(rng.bytes(4), "little"), guess)
    status, bound = Status(int(result.status)), float(result.lower_bound)
    if status >= Status.INFEASIBLE:
        raise ValueError(status.message)
    p = np.array(result.permutation, np.intp)
    fun = float(0 - result.cost if maximize else result.cost)
    lower, upper = (fun, 0 - bound) if maximize else (bound, fun)
    return OptimizeResult(
        col_ind=p,
        fun=fun,
        nit=int(result.sweeps) * (len(fixed) < len(p)),
        lower_bound=lower,
        upper_bound=upper,
        optimal=status == Status.OPTIMAL,
        relaxation=name,
    )


def _solved(
    A: Any, B: Any, maximize: bool, fixed: np.ndarray, seed: int, guess: Any
) -> tuple[Solution, str]:
    from jaxja.solvers import large  # Slow to import.

    n, policy = A.shape[0], Policy(seed=seed, warm_start=guess, float64=True)

    def problem() -> Problem:
        a, b = (checks.as_square(name, m, len(fixed)) for name, m in (("A", A), ("B", B)))
        dense = koopmans_beckmann(a, b, maximize=maximize, fixed=fixed if len(fixed) else None)
        return on_edges_if_sparse(dense)

    free, long = n - len(fixed), any(m.dtype.kind in "iuO" and abs(m).max() > 2**53 for m in (A, B))
    if (free <= large.LIFTED_UP_TO or long) and n <= checks.MAX_GIVEN_SIZE:
        return solve_on_host(problem(), policy)
    a, b = (large.as_sparse(name, m) for name, m in (("A", A), ("B", B)))
    rounds = max(1, _SEARCH_WORK // max(free, 1) ** 3)
    policy = dataclasses.replace(policy, relaxation="gilmore-lawler", search_rounds=rounds)
    return large.solve_large([(a if maximize else -a, b)], fixed.T, policy, problem, True)


def _checked(a: tuple[int, ...], b: tuple[int, ...], options: dict[str, Any]) -> tuple[Any, Any]:
    """The fixed pairs, and any permutation to start from."""
    if len(a) != 2 or a[0] != a[1]:
        raise ValueError(f"A must be a square matrix, but has shape {a}")
    if b != a:
        raise ValueError(f"B has shape {b}, but the problem needs shape {a}")
    for name in ("maxiter", "tol"):
        checks.check_option(name, options.get(name))
    if (options.get("maxiter") or 0) % 1 > 0:
        raise TypeError(f"maxiter must be an integer, not {options['maxiter']}")
    fixed = _pairs(options, "partial_match", a[0])
    return fixed, _guess(options, fixed, a[0])


def _in_scipys_words(a: Any, b: Any, method: str, options: dict[str, Any]) -> str:
    """Programs may look for SciPy's own message, which it gives for zeros of the same shapes."""
    from scipy.optimize import quadratic_assignment as scipy_qap

    with warnings.catch_warnings(), contextlib.suppress(TypeError, IndexError):
        warnings.simplefilter("ignore")
        try:
            if max(*a, *b) <= _SMALL:
                scipy_qap(np.zeros(a), np.zeros(b), method, options)
        except ValueError as error:
            return f" ({error})"
    return ""


def _pairs(options: dict[str, Any], name: str, n: int) -> np.ndarray:
    if options.get(name) is None or np.size(options[name]) == 0:
        return np.zeros((0, 2), int)
    pairs = np.atleast_2d(options[name])
    if pairs.shape[1:] != (2,) or not np.isin(pairs, np.arange(n)).all():
        raise ValueError(f"{name} must have two columns of indices from 0 to {n - 1}")
    if any(len(np.unique(column)) < len(pairs) for column in pairs.T):
        raise ValueError(f"{name} names a node twice")
    return pairs.astype(int)


def _guess(options: dict[str, Any], fixed: np.ndarray, n: int) -> np.ndarray | None:
    """The permutation that agrees best with ``P0`` and ``partial_guess``."""
    from scipy.optimize import linear_sum_assignment

    start, guess = options.get("P0", "barycenter"), _pairs(options, "partial_guess", n)
    if isinstance(start, str) and start in ("barycenter", "randomized") and not len(guess):
        return None
    weights = np.zeros((n, n))
    if not isinstance(start, str):
        free = [np.setdiff1d(np.arange(n), column) for column in fixed.T]
        start = np.atleast_2d(start)
        checks.check_shape("P0", start, (len(free[0]),) * 2)
        if (start < 0).any() or not np.allclose([start.sum(0), start.sum(1)], 1, atol=0.05):
            raise ValueError("the rows and the columns of P0 must each add up to 1")
        weights[np.ix_(*free)] = start
    elif start not in ("barycenter", "randomized"):
        raise ValueError(f'P0 must be "barycenter", "randomized" or a matrix, not {start!r}')
    weights[tuple(guess.T)] = 1
    if not weights.any():
        return None
    weights[tuple(fixed.T)] = n + 1
    return np.asarray(linear_sum_assignment(weights, maximize=True)[1])
