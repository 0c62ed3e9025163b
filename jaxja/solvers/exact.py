"""`solve_exact`: branch and bound on the certified bound."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxja.formats.files import PathLike
from jaxja.problem import checks
from jaxja.problem.model import Problem, check_problem, square_size
from jaxja.programs import Programs
from jaxja.relaxation.progress import DEFAULT_MAX_SWEEPS
from jaxja.relaxation.protocol import Relaxation
from jaxja.solvers import host, stepping
from jaxja.solvers.branching import kernel
from jaxja.solvers.branching.frontier import Frontier, Node
from jaxja.solvers.branching.kernel import Outcome
from jaxja.solvers.branching.tree import Tree
from jaxja.solvers.clock import Clock, running_clock
from jaxja.solvers.options import Request, Start, make_request, make_start
from jaxja.solvers.solution import Solution
from jaxja.solvers.workers import cores
from jaxja.status import RUNNING, Status

Watcher = Callable[[Solution, int], None]

# Every size of subproblem is one compilation, and a sweep costs its fourth power.
_SIZES = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384)
_BATCHED_UP_TO = 16
_LANES = 16
_NODE_SWEEPS = 300
# Choosing a branch begins with a few passes over all pair costs.
_SECONDS_PER_ENTRY = 1e-8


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
    relaxation: str = "auto",
    cache: PathLike | None = None,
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
    request = make_request(relaxation, tol, target_gap, DEFAULT_MAX_SWEEPS, search_rounds)
    start, programs = make_start(problem, seed, warm_start), Programs(cache)
    return prove(problem, request, start, programs, time_limit, progress, node_limit, memory)[0]


def prove(
    problem: Problem,
    request: Request,
    start: Start,
    programs: Programs,
    time_limit: float | None = None,
    progress: Watcher | None = None,
    node_limit: int | None = None,
    memory: float = 1e9,
) -> tuple[Solution, Relaxation]:
    """`solve_exact`, and the relaxation that there was time for."""
    with running_clock(time_limit) as clock:
        plan = stepping.plan(problem, request, programs, start, float64=True)
        watcher = None if progress is None else functools.partial(_watch_root, progress)
        root = stepping.run(plan, request, programs, start, clock, watcher)
        best, n = root.solution, square_size(plan.reduction.problem)
        if int(best.status) not in (Status.CONVERGED, Status.MAX_SWEEPS, Status.STALLED):
            return best, root.relaxation
        if n > 64 and clock.remaining < _SECONDS_PER_ENTRY * n**4:
            return best._replace(status=np.int32(Status.TIME_LIMIT)), root.relaxation
        with plan.precision.enabled():
            frontier = Frontier(memory, [size for size in _SIZES if size < 0.85 * n] + [n])
            tree = _plant(root, n, float(request.target_gap), frontier, programs.for_size(n))
            return _grow(plan, tree, best, clock, node_limit or math.inf, progress), root.relaxation


def _watch_root(progress: Watcher, best: Solution) -> None:
    progress(best, 1)


def _plant(root: stepping.Root, n: int, gap: float, frontier: Frontier, run: Programs) -> Tree:
    """A tree whose root has the outcome that `solve` reached, without its padding."""
    padded = len(root.model.square.linear)

    def trimmed(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf[tuple(slice(n if size == padded else None) for size in leaf.shape)]

    model = root.model._replace(square=root.model.square._replace(size=None))
    model = model._replace(narrowed=model.narrowed and model.narrowed._replace(size=None))
    model, iterate, cheap = jax.tree.map(trimmed, (model, root.state.iterate, root.cheap))
    members, costs, _ = jax.device_get(root.state.population)
    best, points = members[costs.argmin(), :n], np.arange(n, dtype=np.int32)
    bound, _, pair_bounds = jax.tree.map(np.maximum, iterate.progress.certificate, cheap)
    with np.errstate(all="ignore"):
        x, duals = jax.tree.map(
            lambda leaf: np.nan_to_num(leaf, posinf=0, neginf=0),
            (iterate.x, root.relaxation.duals(iterate)),
        )
    tree = Tree(run, root.relaxation, jax.device_put(model), best, gap, frontier)
    outcome = Outcome(bound, pair_bounds, x, duals, best, math.inf, 0)
    tree.absorb(points, points, np.full_like(points, -1), outcome, -math.inf)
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

    while True:
        status = _status(tree, clock, nodes >= node_limit)
        if progress is not None or status != RUNNING:
            work, proven = (np.int64(sweeps), np.int64(nodes)), status == Status.OPTIMAL
            best = host.answer(plan, tree.best, tree.lower_bound(), proven, status, *work)
        if progress is not None:
            progress(best, len(frontier))
        if status != RUNNING:
            return best

        size = frontier.next_size()
        lanes = _LANES if size <= _BATCHED_UP_TO else 1
        wave: list[Node] = []
        while len(wave) < min(lanes * cores(), node_limit - nodes) and (node := frontier.pop(size)):
            wave += [] if tree.prunes(node.bound) else [node]
        budget = stepping.affordable_sweeps(tree.relaxation.seconds(size), clock, _NODE_SWEEPS)
        tasks = [tree.task(node, size, budget) for node in wave]
        outcomes = kernel.evaluate(tree.run, tree.relaxation, tree.model, tasks, lanes)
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
