"""Branch and bound on many small problems of edges at once, whose nodes share batches.

A `Tree` spends longer in Python than such a node takes. Here each step of the bookkeeping is one
operation on arrays, for the nodes of all problems. Costs have to be small integers.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.problem.model import Problem
from jaxja.problem.statistics import Model, prepare, with_allowed
from jaxja.relaxation.edges.steps import Edges
from jaxja.rounding.tabu import tabu_search
from jaxja.runtime.control import INLINE
from jaxja.runtime.programs import Programs
from jaxja.solvers.bounds import advanced
from jaxja.solvers.branching.kernel import Evaluation

LANES = 32
MAX_COST = 2**16
"""Under this, sums of costs are exact in float32."""

_PENALTY = 2.0 * MAX_COST
_TILT, _SWAPS = np.float32(0.03), np.int32(5)
_SWEEPS = 32
_RELAXATION = Edges(stage=np.inf)


class _Nodes(NamedTuple):
    """Along the first axis. ``owner`` is the number of a node's problem."""

    owner: np.ndarray
    allowed: np.ndarray
    duals: Any
    bound: np.ndarray


def planted(problem: Problem) -> tuple[Model, Any]:
    """What `solve_forest` needs of a problem. Map it over a stack."""
    model = prepare(problem)
    return model, _RELAXATION.duals(_RELAXATION.init(model, None))


def _some(values: Any, which: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[which], values)


def joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _relaxed(model: Model, allowed: Array, duals: Any, gap: Array) -> Evaluation:
    """Every node takes the same sweeps and one certificate, so none waits for another."""
    root = model.square
    model, count = with_allowed(model, allowed), np.int32(_SWEEPS)
    # The sweeps see costs with a little noise, so that x leans to one of several optima.
    noise = np.random.default_rng(0).random(allowed.shape, np.float32) * _TILT
    tilted = model.square._replace(linear=model.square.linear + model.stats.scale * noise)
    model = model._replace(narrowed=tilted)
    now = _RELAXATION.resume(model, duals, gap, 0)
    now = advanced(INLINE, now, model, count, 1.0, _RELAXATION)
    (bound, _, pair_bounds), x = now.progress.certificate, jnp.nan_to_num(now.x)
    p = root.assign(jnp.where(allowed, -x, len(x))).permutation
    barred = root._replace(linear=jnp.where(root.allowed, root.linear, _PENALTY))
    p = tabu_search(barred, p, jnp.full((2, 1), 4), _SWAPS)
    cost = root.cost(p)
    return Evaluation(bound, pair_bounds, x, _RELAXATION.duals(now), p, cost, now.progress.sweeps)


_relaxed_all = jax.vmap(_relaxed)


def _evaluated(run: Programs, models: Model, nodes: _Nodes, enough: np.ndarray) -> Evaluation:
    count, found = len(nodes.owner), []
    for first in range(0, count, LANES):
        wave = _some(nodes, np.minimum(np.arange(first, first + LANES), count - 1))
        gap = (enough[wave.owner] - wave.bound).astype(np.float32)
        found.append(run(_relaxed_all, _some(models, wave.owner), wave.allowed, wave.duals, gap))
    return _some(joined(jax.device_get(found)), slice(count))


def _children(
    nodes: _Nodes, x: np.ndarray, weights: np.ndarray, priced: np.ndarray
) -> list[_Nodes]:
    """One fixes a doubtful pair of real points, and one forbids it.

    A node with no such pair holds one matching. It stays until that has been ``priced``.
    """
    free = nodes.allowed & (nodes.allowed.sum(2, keepdims=True) > 1) & (weights > 0)
    leaves = _some(nodes, ~free.any((1, 2)) & ~priced)
    scores = np.where(free, (x * (1 - x) + 1e-3) * weights, -1).reshape(len(x), x.shape[1] ** 2)
    nodes, (i, j) = _some((nodes, np.divmod(scores.argmax(1), x.shape[1])), free.any((1, 2)))
    row, column = (np.arange(x.shape[1]) == at[:, None] for at in (i, j))
    masks = row[:, :, None] == column[:, None], ~(row[:, :, None] & column[:, None])
    fixing, forbidding = (nodes._replace(allowed=nodes.allowed & mask) for mask in masks)
    return [joined([fixing, leaves]), forbidding]


def solve_forest(
    run: Programs, models: Model, duals: Any, cutoffs: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The best permutation of each square problem, and a bound: -inf if ``most`` nodes gave none.

    The bound is the permutation's cost, or else the first integer above the problem's cutoff.
    """
    square, (count, n) = models.square, models.stats.start.shape
    best, enough, used = np.array(models.stats.start), np.floor(cutoffs) + 1, np.zeros(count, int)
    costs = np.full(count, np.inf)
    left, right = (
        np.where(square.dummies[:, side], 0, 0.1 + (ends[..., None] == np.arange(n)).sum((1, 2)))
        for side, ends in enumerate(square.pairs.ends)
    )
    nodes = _Nodes(np.arange(count), square.allowed, duals, np.full(count, -np.inf))
    waiting = _some(nodes, slice(0))
    while True:
        # A child that forbids waits for the dive into its sibling, whose answer often prunes it.
        waiting = _some(
            waiting, (waiting.bound < enough[waiting.owner]) & (used[waiting.owner] <= most)
        )
        ready = ~np.isin(waiting.owner, nodes.owner) | (
            len(nodes.owner) + len(waiting.owner) <= LANES
        )
        nodes, waiting = joined([nodes, _some(waiting, ready)]), _some(waiting, ~ready)
        if not len(owner := nodes.owner):
            return best, np.where(used <= most, enough, -np.inf)
        found = _evaluated(run, models, nodes, enough)
        np.minimum.at(costs, owner, found.cost)
        records = (found.cost == costs[owner]) & np.isfinite(found.cost)
        best[owner[records]], enough = found.permutation[records], np.minimum(enough, costs)
        allowed = nodes.allowed & (np.ceil(found.pair_bounds) < enough[owner, None, None])
        bound = np.maximum(nodes.bound, np.ceil(found.bound))
        open_ = (bound < enough[owner]) & allowed.any(1).all(1) & allowed.any(2).all(1)
        np.add.at(used, owner, open_)
        open_ &= used[owner] <= most
        priced = (allowed == nodes.allowed).all((1, 2))[open_]
        nodes, x = _some((_Nodes(owner, allowed, found.duals, bound), found.x), open_)
        # Most roots that are still open only need more sweeps.
        if used.max() == 1:
            continue
        weights = np.minimum(left[nodes.owner, :, None], right[nodes.owner, None])
        nodes, others = _children(nodes, x, weights, priced)
        waiting = joined([waiting, others])
