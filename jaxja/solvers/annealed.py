"""Run the annealing from the host: scale it to the data, keep the time, and round."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental.sparse import BCSR
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from jaxja.rounding import annealing
from jaxja.rounding.frank_wolfe import descend
from jaxja.runtime.clock import Clock
from jaxja.runtime.programs import Programs

Layers = list[tuple[Any, Any]]
"""Pairs of n × n CSR arrays in float64."""

_STEPS = 120
_LAST_BETA = 8.0
_DENSE_FROM = 0.04
_ROUNDINGS = 4
# An exact assignment of n rows takes up to this many seconds times n³.
_SECONDS_A_CUBE, _ALWAYS_EXACT = 1e-9, 600
# With less time than this for each of the n² entries, not even one step and its rounding fit.
_SECONDS_AN_ENTRY = 5e-8
# Small graphs get several runs, from different noise.
_MOST_RUNS, _ENTRIES_FOR_RUNS = 8, 1e6


def _centred(matrix: Any) -> Any:
    """A dense matrix less its usual entry, which changes the score of every matching alike."""
    if matrix.nnz < 0.6 * matrix.shape[0] ** 2:
        return matrix
    dense = matrix.toarray()
    return sparse.csr_array(dense - np.median(dense) * (1 - np.eye(len(dense))))


def _spectral_size(matrix: Any) -> float:
    """About the largest singular value, among vectors that add up to 0."""
    vector = np.random.default_rng(0).standard_normal(matrix.shape[0])
    for side in (matrix, matrix.T) * 5:
        vector = side @ (vector / max(np.linalg.norm(vector), 1e-300))
        vector -= vector.mean()
    return float(np.linalg.norm(vector))


def _terms(layers: Layers) -> tuple[Layers, float]:
    """Those of half the gradient, where a usual edge scores 1; and the β at which x orders."""
    layers = [(_centred(a), _centred(b)) for a, b in layers]
    layers = [(a, b) for a, b in layers if a.count_nonzero() and b.count_nonzero()]
    usual = [[float(np.median(abs(m.data[m.data != 0]))) for m in layer] for layer in layers]
    unit, terms = max((max(a * b, 1e-12) for a, b in usual), default=1.0) ** 0.5, []
    for a, b in layers:
        directed = (a != a.T).nnz or (b != b.T).nnz
        halves = [(a / 2, b), (a.T.tocsr() / 2, b.T.tocsr())] if directed else [(a, b)]
        terms += [(left / unit, right / unit) for left, right in halves]
    strength = sum(_spectral_size(a) * _spectral_size(b) for a, b in terms)
    return terms, min(terms[0][0].shape[0] / max(strength, 1e-30), _LAST_BETA / 8) if terms else 1.0


def _on_device(matrix: Any) -> Any:
    if matrix.nnz > _DENSE_FROM * matrix.shape[0] ** 2:
        return jax.device_put(matrix.toarray().astype(np.float32))
    return BCSR.from_scipy_sparse(matrix.astype(np.float32))


def _assignment(costs: np.ndarray, seconds: float) -> np.ndarray:
    """The best one if there is time. Else the surest rows choose first, until there is."""
    exact = min(max(seconds / _SECONDS_A_CUBE, _ALWAYS_EXACT**3) ** (1 / 3), len(costs))
    if exact == len(costs):
        return linear_sum_assignment(costs)[1]
    rows, rest = np.split(costs.min(1).argsort(), [len(costs) - int(exact)])
    found, taken = np.zeros(len(costs), int), np.zeros_like(costs[0])
    for row in rows:
        found[row] = (costs[row] + taken).argmin()
        taken[found[row]] = np.inf
    left = np.flatnonzero(taken == 0)
    found[rest] = left[linear_sum_assignment(costs[np.ix_(rest, left)])[1]]
    return found


def _rounded(
    terms: Layers, preference: np.ndarray, free: Any, p: np.ndarray, clock: Clock
) -> np.ndarray:
    """Frank-Wolfe from a soft matching, which also settles its ties. ``p`` has the fixed pairs."""

    found, block = p.copy(), np.ix_(*free) if len(free[0]) < len(p) else ...

    def vertex(direction: np.ndarray | None) -> np.ndarray:
        """With no direction it stays, which ends the descent."""
        if direction is not None:
            found[free[0]] = free[1][_assignment(direction[block], clock.remaining)]
        return found.copy()

    def gradient(p: np.ndarray) -> np.ndarray | None:
        if clock.stop():
            return None
        return -sum((a @ b[:, p].T).astype(np.float32) for a, b in terms).toarray()  # type: ignore[union-attr]

    def cost(p: np.ndarray) -> float:
        return -sum(float(a.multiply(b[p][:, p]).sum()) for a, b in terms)

    return descend(vertex, gradient, cost, -preference, (p, math.inf), _ROUNDINGS)[0]


def _annealed(run: Programs, graphs: annealing.Graphs, first: float, key: Any, clock: Clock) -> Any:
    """Steps that the time limit leaves no room for are skipped, and β rises the faster."""
    soft, beta, left, count = run(annealing.uniform, graphs, key), first, _STEPS, 1
    for at in range(_STEPS):
        rate, before = (_LAST_BETA / beta) ** (1 / left), clock.remaining
        soft = run(
            annealing.anneal, graphs, soft, np.float32(beta), np.float32(rate), np.int32(count)
        )
        jax.block_until_ready(soft)
        beta, left = beta * rate**count, left - count
        if at and clock.remaining < math.inf:
            left = min(left, int(0.7 * clock.remaining * count / (before - clock.remaining + 1e-9)))
        if left <= 0 or clock.stop():
            break
        count = min(left, max(1, 2**24 // soft.x.size))
    return np.asarray(soft.gradient + soft.x)


def matchings(
    layers: Layers, free: Any, p: np.ndarray, key: np.ndarray, clock: Clock, run: Programs
) -> Iterator[np.ndarray]:
    """The result of each run. ``p`` has the fixed pairs, and -1 in the ``free`` rows."""
    if max(clock.remaining, 0) + 0.5 < _SECONDS_AN_ENTRY * len(p) ** 2:
        clock.deadline = -math.inf
        return
    n, (terms, first) = len(p), _terms(layers)
    on_device = tuple((_on_device(a), _on_device(b)) for a, b in terms)
    graphs = annealing.Graphs(on_device, np.int32(p), np.isin(np.arange(n), p))  # type: ignore[arg-type]
    for turn in range(int(np.clip(_ENTRIES_FOR_RUNS // n**2, 1, _MOST_RUNS)) * bool(terms)):
        soft = _annealed(run, graphs, first, key + np.uint32(turn), clock)
        yield _rounded(terms, soft, free, p, clock)
        if clock.stop():
            return
