"""`solve_exact`: branch and bound on the certified bound."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxja.problem import checks
from jaxja.problem.model import Problem, check_problem, square_size
from jaxja.relaxation import annealing
from jaxja.relaxation.annealing import Model
from jaxja.relaxation.progress import DEFAULT_MAX_SWEEPS
from jaxja.solvers import host, stepping
from jaxja.solvers.branching import kernel
from jaxja.solvers.branching.frontier import Frontier, Node
from jaxja.solvers.branching.kernel import Outcome
from jaxja.solvers.branching.tree import Tree
from jaxja.solvers.clock import Clock, running_clock
from jaxja.solvers.options import make_options, make_start
from jaxja.solvers.rounds import State
from jaxja.solvers.solution import Solution
from jaxja.solvers.workers import cores
from jaxja.status import RUNNING, Status

Watcher = Callable[[Solution, int], None]

# Every size of subproblem is one compilation, and a sweep costs its fourth power.
_SIZES = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384)
_BATCHED_UP_TO = 16
_LANES = 16
_NODE_SWEEPS = 300


def solve_exact(
    problem: Problem,
    time_limit: float | None = None,
    *,
    node_limit: int | None = None,
    target_gap: float = 0.0,
    tol: float = 1e-3,
    seed: Any = 0,
    search_rounds: int | None = None,
    warm_start: Any = None,
    memory: float = 1e9,
    progress: Watcher | None = None,
) -> Solution:
    """Prove a permutation optimal, or stop early with a bound that holds for the whole problem.

    Ctrl-C stops like a limit does. This runs on the host, not under ``jit``. It certifies in
    float64 where the device has it, and returns NumPy values.

    Args:
        problem: the problem to solve.
        time_limit: seconds, compiling included.
        node_limit: the most relaxations, the root included.
        target_gap: stop once the gap is this small.
        memory: bytes for the open nodes. When they are used up, the search goes depth first.
        progress: called with the best `Solution` so far and the number of open nodes.

    The other arguments are those of `solve`, which handles the root.
    """
    check_problem(problem)
    if not checks.on_host(problem):
        raise ValueError("solve_exact does not work under jit, vmap or grad: use solve there")
    checks.check_option("node_limit", node_limit, positive=True)
    checks.check_option("memory", memory, positive=True)
    n = square_size(problem)
    options, start = (
        make_options(n, tol, target_gap, DEFAULT_MAX_SWEEPS, search_rounds),
        make_start(problem, seed, warm_start),
    )
    with running_clock(time_limit) as clock:
        plan = stepping.plan(problem, options, float64_at=tol)
        with plan.precision.enabled():
            watcher = progress and functools.partial(_watch_root, progress)
            model, state, root = stepping.run(plan, start, options, clock, watcher)
            if int(root.status) not in (Status.CONVERGED, Status.MAX_SWEEPS, Status.STALLED):
                return root
            n = square_size(plan.reduction.problem)
            sizes = [size for size in _SIZES if size < 0.85 * n] + [n]
            tree = _plant(model, state, target_gap, Frontier(memory, sizes))
            return _grow(plan, tree, root, clock, node_limit or math.inf, progress)


def _watch_root(progress: Watcher, best: Solution) -> None:
    progress(best, 1)


def _plant(model: Model, state: State, target_gap: float, frontier: Frontier) -> Tree:
    """A tree whose root has the outcome that `solve` reached."""
    state = jax.device_get(state)
    relaxation, population = state.relaxation, state.population
    best = population.members[population.costs.argmin()]
    tree, points = Tree(model, best, target_gap, frontier), np.arange(len(best), dtype=np.int32)
    bound, _, pair_bounds = relaxation.progress.certificate
    duals = jax.tree.map(
        lambda leaf: np.nan_to_num(leaf, posinf=0, neginf=0), annealing.duals(relaxation.run)
    )
    tree.absorb(
        points,
        points,
        np.full_like(points, -1),
        Outcome(
            bound,
            pair_bounds,
            np.nan_to_num(annealing.matching(model, relaxation.run)),
            duals,
            best,
            math.inf,
            0,
        ),
        -math.inf,
    )
    return tree


def _grow(
    plan: host.Plan,
    tree: Tree,
    best: Solution,
    clock: Clock,
    node_limit: float,
    progress: Watcher | None,
) -> Solution:
    """Evaluate nodes in waves of one batch for each core."""
    frontier, nodes, sweeps = tree.frontier, 1, int(best.sweeps)
    n1, n2 = plan.reduction.problem.shape

    while True:
        status = _status(tree, clock, nodes >= node_limit)
        if progress is not None or status != RUNNING:
            found = Solution(
                np.where(tree.best[:n1] < n2, tree.best[:n1], -1),
                tree.cost,
                tree.lower_bound(),
                None,
                status == Status.OPTIMAL,
                status,
                np.int64(sweeps),
                np.int64(nodes),
            )
            best = host.settle(plan, found)
        if progress is not None:
            progress(best, len(frontier))
        if status != RUNNING:
            return best

        size = frontier.next_size()
        lanes = _LANES if size <= _BATCHED_UP_TO else 1
        wave: list[Node] = []
        while len(wave) < min(lanes * cores(), node_limit - nodes) and (node := frontier.pop(size)):
            wave += [] if tree.prunes(node.bound) else [node]
        budget = stepping.affordable_sweeps(size, clock, _NODE_SWEEPS)
        tasks = [tree.task(node, size, budget) for node in wave]
        outcomes = kernel.evaluate(tree.model, tasks, lanes)
        # The most promising node comes last, so that a depth-first search goes on from it.
        for node, task, outcome in reversed(list(zip(wave, tasks, outcomes, strict=True))):
            tree.absorb(task.rows, task.columns, task.folded, outcome, node.bound)
            nodes, sweeps = nodes + 1, sweeps + int(outcome.sweeps)


def _status(tree: Tree, clock: Clock, out_of_nodes: bool) -> int:
    if tree.frontier.bound() < tree.enough or clock.interrupted:
        return clock.stop() or (Status.NODE_LIMIT if out_of_nodes else RUNNING)
    if tree.lower_bound() >= tree.level:
        return Status.OPTIMAL if tree.provable else Status.STALLED
    return Status.GAP_REACHED if tree.target_gap else Status.STALLED
