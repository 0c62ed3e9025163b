"""Branch and bound on many small problems of edges at once, whose nodes share batches.

A `Tree` spends longer in Python than such a node takes. Here each step of the bookkeeping is one
operation on arrays, for the nodes of all problems. Costs have to be small integers.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxja.problem.model import Problem
from jaxja.problem.statistics import Model, prepare
from jaxja.relaxation.edges.steps import Edges, K
from jaxja.runtime.programs import Programs
from jaxja.solvers.branching.kernel import Evaluation, Subproblem, narrowed, relax_all

LANES = int(K("LANES", 32))
_SWEEPS = int(K("FS", 32))
_RELAXATION = Edges()


class _Nodes(NamedTuple):
    """Along the first axis. ``owner`` is the number of a node's problem."""

    owner: np.ndarray
    allowed: np.ndarray
    duals: Any
    bound: np.ndarray


def planted(problem: Problem) -> tuple[Model, Any]:
    """What `solve_forest` needs of a problem. Map it over a stack."""
    model = prepare(problem)
    return model, _RELAXATION.duals(_RELAXATION.start(model, None))


def _some(values: Any, which: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[which], values)


def joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def _relaxed(models: Model, tasks: Subproblem) -> Evaluation:
    parts = jax.vmap(narrowed)(models.square, models.stats, tasks)
    return relax_all((*parts, tasks), _RELAXATION, "float32")


def _evaluated(run: Programs, models: Model, nodes: _Nodes, enough: np.ndarray) -> Evaluation:
    count, found = len(nodes.owner), []
    for first in range(0, count, LANES):
        wave = _some(nodes, np.minimum(np.arange(first, first + LANES), count - 1))
        bound, cutoff = np.array([wave.bound - 1, enough[wave.owner] - 0.999], np.float32)
        sweeps = np.full(LANES, _SWEEPS, np.int32)
        tasks = Subproblem(
            None, None, None, wave.allowed, wave.duals, bound, cutoff, 0 * sweeps, sweeps, None
        )  # type: ignore[arg-type]
        found.append(run(_relaxed, _some(models, wave.owner), tasks))
    return _some(joined(jax.device_get(found)), slice(count))  # type: ignore[no-any-return]


def _children(nodes: _Nodes, x: np.ndarray, weights: np.ndarray) -> _Nodes:
    """One fixes a doubtful pair of real points, and one forbids it. With none, a node is a leaf."""
    free = nodes.allowed & (nodes.allowed.sum(2, keepdims=True) > 1) & (weights > 0)
    scores = np.where(free, (x * (1 - x) + 1e-3) * weights, -1).reshape(len(x), x.shape[1] ** 2)
    nodes, (i, j) = _some((nodes, np.divmod(scores.argmax(1), x.shape[1])), free.any((1, 2)))
    row, column = (np.arange(x.shape[1]) == at[:, None] for at in (i, j))
    masks = row[:, :, None] == column[:, None], ~(row[:, :, None] & column[:, None])
    return joined([nodes._replace(allowed=nodes.allowed & mask) for mask in masks])  # type: ignore[no-any-return]


def solve_forest(
    run: Programs, models: Model, duals: Any, cutoffs: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """The best permutation of each square problem, and a bound: -inf if ``most`` nodes gave none.

    The bound is the permutation's cost, or else the first integer above the problem's cutoff.
    """
    square, (count, n) = models.square, models.stats.start.shape
    best, enough, used = models.stats.start.copy(), np.floor(cutoffs) + 1, np.zeros(count, int)
    costs = np.full(count, np.inf)
    left, right = (
        np.where(square.dummies[:, side], 0, 0.1 + (ends[..., None] == np.arange(n)).sum((1, 2)))
        for side, ends in enumerate(square.pairs.ends)
    )
    nodes = _Nodes(np.arange(count), square.allowed, duals, np.full(count, -np.inf))
    while len(owner := nodes.owner):
        found = _evaluated(run, models, nodes, enough)
        np.minimum.at(costs, owner, found.cost)
        records = (found.cost == costs[owner]) & np.isfinite(found.cost)
        best[owner[records]], enough = found.permutation[records], np.minimum(enough, costs)
        allowed = nodes.allowed & (np.ceil(found.pair_bounds) < enough[owner, None, None])
        bound = np.maximum(nodes.bound, np.ceil(found.bound))
        open_ = (bound < enough[owner]) & allowed.any(1).all(1) & allowed.any(2).all(1)
        np.add.at(used, owner, open_)
        open_ &= used[owner] <= most
        nodes, x = _some((_Nodes(owner, allowed, found.duals, bound), found.x), open_)
        nodes = _children(
            nodes, x, np.minimum(left[nodes.owner, :, None], right[nodes.owner, None])
        )
    return best, np.where(used <= most, enough, -np.inf)
