"""Plant a tree on the root that a solve has reached, and evaluate its nodes in waves."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from jaxja.problem.dense.square import Square
from jaxja.problem.statistics import Model
from jaxja.runtime.clock import Clock
from jaxja.solvers.branching import kernel
from jaxja.solvers.branching.frontier import Frontier, Node
from jaxja.solvers.branching.kernel import Evaluation
from jaxja.solvers.branching.tree import Tree
from jaxja.solvers.forms import FORMS
from jaxja.solvers.pace import affordable_sweeps
from jaxja.solvers.root import Root

# Every size of subproblem is one compilation, and a sweep costs its fourth power.
_SIZES = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384)
_BATCHED_UP_TO = 16
_LANES = 16
# Heavy nodes differ much in their work, so each core gets several to even that out.
_EXPENSIVE_NODES = 6
_NODE_SWEEPS = 300
# Choosing a branch begins with a few passes over all pair costs.
_SECONDS_PER_ENTRY = 1e-8


@dataclasses.dataclass(frozen=True)
class Wave:
    """Some work on a tree. Its seconds are nominal, and so the same on every run."""

    nodes: int
    sweeps: int
    seconds: float

    def __add__(self, other: "Wave") -> "Wave":
        return Wave(
            self.nodes + other.nodes, self.sweeps + other.sweeps, self.seconds + other.seconds
        )


def plant(root: Root) -> Tree | None:
    """A tree whose first node is the root, or None if there is no time for one."""
    kind, n = FORMS[root.relaxation.form].tree, root.n
    if not kind.folds:
        # Nodes run side by side, one to a core.
        root = root.but(run=root.run.but(one_core=True))
        return _planted(kind, root, [max(n, len(root.model.square.linear))])
    if n > 64 and root.job.clock.remaining < _SECONDS_PER_ENTRY * n**4:
        return None

    def unpadded(square: Square) -> Square:
        tables = {
            name: getattr(square, name)[:n, :n] for name in ("linear", "linear_error", "allowed")
        }
        pairs, dummies = square.pairs.leading(n, n), square.dummies[:, :n]
        return square._replace(**tables, pairs=pairs, dummies=dummies, size=None)

    square, stats, narrowed, kept, _ = jax.device_get(root.model)
    stats = stats._replace(floor=stats.floor[:n, :n], start=stats.start[:n])
    run, narrowed = root.run.for_size(n), narrowed and unpadded(narrowed)
    model = jax.device_put(Model(unpadded(square), stats, narrowed, kept, run.kernels))
    sizes = [] if root.relaxation.expensive else [size for size in _SIZES if size < 0.85 * n]
    return _planted(kind, root.but(model=model, run=run), [*sizes, n])


def _planted(kind: type[Tree], root: Root, sizes: list[int]) -> Tree:
    relaxation, now, policy = root.relaxation, root.state.iterate, root.job.policy
    rows, columns = root.model.square.linear.shape
    bound, _, pair_bounds = root.certificate
    tables = jax.device_get((pair_bounds, now.x, root.relaxed.square.allowed))
    pair_bounds, x, allowed = (table[:rows, :columns] for table in tables)
    points, best = np.arange(rows, dtype=np.int32), root.best[:rows]
    duals = relaxation.restricted(jax.device_get(relaxation.duals(now)), points, points, allowed)
    x, duals = jax.tree.map(lambda leaf: np.nan_to_num(leaf, posinf=0, neginf=0), (x, duals))
    frontier = Frontier(policy.memory, sizes)
    gap, beyond = float(policy.target_gap), float(root.options.cutoff)
    tree = kind(root.run, relaxation, root.model, best, gap, frontier, duals, beyond)
    outcome = Evaluation(bound, pair_bounds, x, duals, best, math.inf, 0)
    tree.absorb(points, points, np.full_like(points, -1), outcome, float(root.state.schedule.bound))
    return tree


def grow(tree: Tree, clock: Clock, most: float, threads: int) -> Wave:
    """Evaluate one wave of at most so many nodes."""
    frontier, expensive, size = tree.frontier, tree.relaxation.expensive, tree.frontier.next_size()
    lanes = _LANES if size <= _BATCHED_UP_TO else 1
    lanes = (_EXPENSIVE_NODES if threads > 1 else 1) if expensive else lanes
    wave: list[Node] = []
    while len(wave) < min(lanes * threads, most) and (node := frontier.pop(size)):
        wave += [] if tree.prunes(node.bound) else [node]
    seconds = tree.relaxation.seconds(size)
    sweeps_each = _NODE_SWEEPS if expensive else affordable_sweeps(seconds, clock, _NODE_SWEEPS)
    tasks = [tree.task(node, size, sweeps_each) for node in wave]
    outcomes: list[Any]
    if expensive:
        outcomes = kernel.evaluate_expensive(tree.run, tree.model, tasks, clock.stop, threads)
    else:
        batch = [task for _, task in tasks]
        outcomes = kernel.evaluate(tree.run, tree.relaxation, tree.model, batch, lanes, tree.folds)
    # The most promising node comes last, so that a depth-first search goes on from it.
    for node, (_, task), outcome in reversed(list(zip(wave, tasks, outcomes, strict=True))):
        if outcome is None:
            frontier.push(node)
        else:
            tree.absorb(task.rows, task.columns, task.folded, outcome, node.bound)
    sweeps = [int(outcome.sweeps) for outcome in outcomes if outcome is not None]
    return Wave(len(sweeps), sum(sweeps), sum(sweeps) * seconds)
