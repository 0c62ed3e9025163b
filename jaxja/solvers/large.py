"""Match two graphs that are too large for a lifted relaxation, from sparse matrices."""

import math
from fractions import Fraction
from typing import Any

import jax
import numpy as np
from scipy import sparse

from jaxja.problem import budget, checks, exact, precision
from jaxja.problem.losses import Loss
from jaxja.problem.model import Problem
from jaxja.problem.objective import loss_total, relative_gap
from jaxja.programs import Programs
from jaxja.relaxation import sorted_rows
from jaxja.relaxation.gilmore_lawler import GilmoreLawler
from jaxja.solvers.annealed import Layers, matchings
from jaxja.solvers.clock import Clock
from jaxja.solvers.options import Request, make_start
from jaxja.solvers.solution import Solution
from jaxja.solvers.solve import solve_on_host
from jaxja.status import Status

LIFTED_UP_TO = 100
"""With more free nodes than this, a lifted relaxation takes minutes and seldom proves anything."""
MAX_NODES = 12_000
"""The annealing holds about eight arrays of n² float32 numbers."""
MAX_EDGES = 2**24

_SECONDS_TO_COMPILE = 8.0


def check_size(nodes: int, edges: int) -> None:
    if nodes > MAX_NODES:
        raise ValueError(f"n = {nodes} is past the size limit of {MAX_NODES} nodes")
    if edges > MAX_EDGES:
        raise ValueError(f"{edges} edges are past the size limit of {MAX_EDGES}")


def from_entries(name: str, values: Any, at: Any, n: int) -> Any:
    """A checked CSR array from values, and their rows and columns."""
    check_size(n, len(values))
    values = np.asarray(checks.as_numbers(name, values)) if len(values) else np.zeros(0)
    if values.dtype == object or values.ndim != 1:
        raise ValueError(f"{name} must hold numbers that float64 holds")
    return sparse.csr_array((values.astype(np.float64), tuple(np.array(at, np.int32))), (n, n))


def as_sparse(name: str, matrix: Any) -> Any:
    """`from_entries` for a square matrix."""
    check_size(matrix.shape[0], 0)
    if sparse.issparse(matrix):
        entries = sparse.coo_array(matrix)
        return from_entries(name, entries.data, entries.coords, matrix.shape[0])
    check_size(0, int(np.count_nonzero(matrix)))
    at = np.nonzero(matrix)
    return from_entries(name, matrix[at], at, len(matrix))


def score(layers: Layers, p: np.ndarray) -> exact.Exact:
    """``Σ A[i, k] · B[p(i), p(k)]``, exactly. A row that goes to -1 scores nothing."""
    total: exact.Exact = 0
    for a, b in layers:
        entries = a.tocoo()
        kept = (p[entries.row] >= 0) & (p[entries.col] >= 0)
        if kept.any():
            met = np.ravel(b[p[entries.row[kept]], p[entries.col[kept]]])
            total += loss_total(Loss("product"), entries.data[kept][met != 0], met[met != 0])[0]
    return total


def _scaled(layers: Layers) -> tuple[Layers, Fraction]:
    """With entries of at most 1, and the factor that this takes out of a score."""
    sides = zip(*layers, strict=True)
    powers = [max(math.frexp(abs(m.data).max(initial=0))[1] for m in side) for side in sides]

    def shifted(matrix: Any, power: int) -> Any:
        return sparse.csr_array(
            (np.ldexp(matrix.data, -power), matrix.indices, matrix.indptr), matrix.shape
        )

    found = [(shifted(a, powers[0]), shifted(b, powers[1])) for a, b in layers]
    return found, Fraction(2) ** sum(powers)


def solve_large(
    layers: Layers,
    fixed: np.ndarray,
    key: np.ndarray,
    clock: Clock,
    run: Programs,
    guess: Any = None,
) -> Solution:
    """Minimise minus the `score`, with the Gilmore-Lawler bound. ``fixed`` is (2, seeds)."""
    n, (scaled, factor) = layers[0][0].shape[0], _scaled(layers)
    free, p = np.array([np.setdiff1d(np.arange(n), side) for side in fixed]), np.full(n, -1)
    p[fixed[0]] = fixed[1]
    with jax.enable_x64(True), jax.default_device(precision.float64_device()):
        sides = sorted_rows.features(scaled, free, fixed)
        bound = factor * Fraction(sorted_rows.bound(run, *sides, clock.remaining)) - score(
            layers, p
        )
    whole = all(exact.is_whole(matrix.data) for layer in layers for matrix in layer)
    bound = Fraction(math.ceil(bound)) if whole else bound
    best = p.copy()
    best[free[0]] = free[1]
    best = best if guess is None else guess
    cost, status = -score(layers, best), Status.CONVERGED

    def proven() -> bool:
        return bool(cost - bound <= (0 if whole else max(cost, -cost) * Fraction(1e-9)))

    for found in () if proven() else matchings(scaled, free, p, key, clock, run):
        if (new := -score(layers, found)) < cost:
            best, cost = found, new
        if proven():
            break
    status = Status.OPTIMAL if proven() else clock.stop() or status
    shown, lower = budget.nearest(cost, np.float64), budget.rounded_down(bound, np.float64)
    if not np.isfinite(shown):
        raise ValueError(Status.INVALID_INPUT.message)
    numbers = shown, lower, relative_gap(shown, lower), np.bool_(proven())
    return Solution(best.astype(np.int32), *numbers, np.int32(status), np.int32(0), np.int32(1))


def can_refine(found: Solution, n: int, free: int, clock: Clock) -> bool:
    """Whether a gap remains, and the tabu search has the room and the time to narrow it."""
    fits = free <= checks.MAX_SIZE and n <= checks.MAX_GIVEN_SIZE
    return bool(fits and found.status == Status.CONVERGED and clock.remaining > _SECONDS_TO_COMPILE)


def refined(
    found: Solution, problem: Problem, request: Request, seed: Any, clock: Clock, run: Programs
) -> tuple[Solution, str]:
    """Go on with `solve` from what was found. Also returns the name of the better bound."""
    start, limit = (
        make_start(problem, seed, found),
        None if clock.limit == math.inf else clock.remaining,
    )
    new, name = solve_on_host(problem, request, start, run, limit, float64=True)
    if new.status >= Status.INFEASIBLE or new.cost > found.cost:
        return found, GilmoreLawler.name
    if new.lower_bound >= found.lower_bound or new.optimal:
        return new, name
    gap = relative_gap(new.cost, found.lower_bound)
    return new._replace(lower_bound=found.lower_bound, gap=gap), GilmoreLawler.name
