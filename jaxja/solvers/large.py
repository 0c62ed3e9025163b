"""Match two graphs that are too large for a lifted relaxation, from sparse matrices."""

import dataclasses
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np
from scipy import sparse

from jaxja.numerics import exact
from jaxja.numerics.losses import Loss
from jaxja.presolve.verdict import Answer, Solution, verdict
from jaxja.problem import checks, precision
from jaxja.problem.model import Problem
from jaxja.problem.objective import loss_total
from jaxja.problem.precision import Precision
from jaxja.relaxation import sorted_rows
from jaxja.relaxation.gilmore_lawler import GilmoreLawler
from jaxja.runtime.clock import Clock, running_clock
from jaxja.runtime.placement import is_ieee
from jaxja.runtime.programs import Programs
from jaxja.solvers.annealed import Layers, matchings
from jaxja.solvers.pipeline import solve_on_host
from jaxja.solvers.policy import Policy, key_data
from jaxja.status import Status

LIFTED_UP_TO = 100
"""With more free nodes than this, a lifted relaxation takes minutes and seldom proves anything."""
MAX_NODES = 12_000
"""The annealing holds about eight arrays of n² float32 numbers."""
MAX_EDGES = 2**24

_SECONDS_TO_COMPILE = 8.0
# With no time limit, the relaxation on edges gets about three seconds.
_FEW_ENTRIES, _FEW_SWEEPS = 10**6, 300
_TOLERANCE = Precision("float64", "float64").tolerance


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
    layers: Layers, fixed: np.ndarray, policy: Policy, problem: Callable[[], Problem], patient: bool
) -> tuple[Solution, str]:
    """Minimise minus the `score`, and name the bound. ``fixed`` is (2, seeds).

    If a gap remains, and there is the room and the time, the pipeline goes on with ``problem()``.
    Unless the caller is ``patient``, it does so only on the edges of sparse graphs.
    """
    n = layers[0][0].shape[0]
    with running_clock(policy.time_limit, policy.patient) as clock:
        found = _annealed(layers, fixed, policy, clock)
    fits = n - fixed.shape[1] <= checks.MAX_SIZE and n <= checks.MAX_GIVEN_SIZE
    if not (fits and found.status == Status.CONVERGED and clock.remaining > _SECONDS_TO_COMPILE):
        return found, GilmoreLawler.name
    rest = dataclasses.replace(
        policy, warm_start=found, time_limit=policy.time_limit and clock.remaining, branch=False
    )
    lifted = problem()
    brief = lifted._extent.numbers <= _FEW_ENTRIES or policy.time_limit is not None
    if lifted._form == "edges" and brief:
        sweeps = _FEW_SWEEPS if policy.time_limit is None else policy.max_sweeps
        rest = dataclasses.replace(rest, relaxation="auto", search_rounds=None, max_sweeps=sweeps)
    elif lifted._form == "edges" or not patient:
        return found, GilmoreLawler.name
    new, name = solve_on_host(lifted, rest, known=found)
    return new, name if new.lower_bound > found.lower_bound else GilmoreLawler.name


def _annealed(layers: Layers, fixed: np.ndarray, policy: Policy, clock: Clock) -> Solution:
    """The best of a few runs of annealed Sinkhorn, with the Gilmore-Lawler bound."""
    run = Programs(policy.cache)
    n, (scaled, factor) = layers[0][0].shape[0], _scaled(layers)
    free, p = np.array([np.setdiff1d(np.arange(n), side) for side in fixed]), np.full(n, -1)
    p[fixed[0]] = fixed[1]
    with precision.finest_precision():
        if not is_ieee():
            raise ValueError("the bound of a large graph needs float64: add cpu to JAX_PLATFORMS")
        sides = sorted_rows.features(scaled, free, fixed)
        bound = factor * Fraction(sorted_rows.bound(run, *sides, clock.remaining)) - score(
            layers, p
        )
    whole = all(exact.is_whole(matrix.data) for layer in layers for matrix in layer)

    def judged(p: np.ndarray) -> Solution:
        answer = Answer(p.astype(np.int32), bound, Status.CONVERGED, True)
        return verdict(answer, -score(layers, p), _TOLERANCE, integral=whole)

    first = p.copy()
    first[free[0]] = free[1]
    best = judged(first if policy.warm_start is None else policy.warm_start)
    for found in (
        () if best.optimal else matchings(scaled, free, p, key_data(policy.seed), clock, run)
    ):
        if (best := min(best, judged(found), key=lambda one: (one.cost, not one.optimal))).optimal:
            break
    if best.status == Status.INVALID_INPUT:
        raise ValueError(Status.INVALID_INPUT.message)
    return best if best.optimal else best._replace(status=np.int32(clock.stop() or best.status))
