"""Branch and bound from a root, with its limits and its checkpoints."""

import contextlib
import functools
import math
import time
from collections.abc import Callable

import numpy as np

from jaxja.formats.problems.checkpoints import write_checkpoint
from jaxja.presolve.verdict import Answer
from jaxja.runtime.workers import blas_threads, cores
from jaxja.solvers.branching import growth, saving
from jaxja.solvers.branching.growth import Wave
from jaxja.solvers.branching.subtrees import Lender
from jaxja.solvers.branching.tree import Tree
from jaxja.solvers.root import Root
from jaxja.status import RUNNING, Status

_SECONDS_PER_SAVE = 10.0
# A large checkpoint is saved less often, so that saving takes at most this share of the time.
_SHARE_FOR_SAVING = 0.1
_SECONDS_PER_FORECAST = 1.0


def resume(root: Root) -> Root:
    """Take up the checkpoint, if there is one. The limit on nodes counts from there."""
    policy = root.job.policy
    if policy.checkpoint is not None and (
        saved := saving.load(policy.checkpoint, root.presolved.last)
    ):
        root = root.offered(saved.best, saving.lower_bound(saved)).but(
            saved=saved,
            source=saved.relaxation,
            nodes=saved.solved_nodes,
            other_sweeps=root.other_sweeps + saved.sweeps,
        )
    return root.but(last_node=root.nodes - 1 + (policy.node_limit or math.inf))


def branch(root: Root, patience: float = math.inf, can_leave: Callable[[], bool] = bool) -> Root:
    """Grow a tree to its end.

    After ``patience`` nominal seconds of sweeps, give it up if much more looks left and the solve
    ``can_leave`` it for something better. The root then has what it found.
    """
    (policy, clock, searcher, watcher, cluster), reduction = root.job, root.presolved.last
    if (tree := growth.plant(root)) is None:
        return root.but(status=Status.TIME_LIMIT)
    # Nodes that were discarded at a wider gap may hold a better permutation.
    if root.saved is not None and root.saved.target_gap <= tree.target_gap:
        saving.restore(tree, root.saved)
    if cluster is None:
        root.search_beside()
        grow: Callable[[float], Wave] = functools.partial(growth.grow, tree, clock, threads=cores())
    else:
        grow = Lender(tree, root.presolved.precision, cluster, clock).grow
    digest = "" if policy.checkpoint is None else saving.digest(reduction)
    nodes, sweeps, spent, left = root.nodes, 0, 0.0, math.nan
    before, next_save, next_forecast = root.answer.sweeps, -math.inf, -math.inf
    with blas_threads(1) if tree.relaxation.expensive else contextlib.nullcontext():
        while True:
            if (p := searcher.news()) is not None:
                tree.offer(p[: len(tree.best)])
            status, now = _status(tree, root, nodes), time.monotonic()
            if policy.checkpoint is not None and (status != RUNNING or now > next_save):
                state = tree, reduction, digest, nodes, root.other_sweeps + sweeps
                write_checkpoint(policy.checkpoint, saving.checkpoint_of(*state))
                next_save = now + _SECONDS_PER_SAVE + (time.monotonic() - now) / _SHARE_FOR_SAVING
            closed, work = status == Status.OPTIMAL, (before + sweeps, np.int64(nodes))
            answer = Answer(tree.best, tree.lower_bound(), status, closed, *work)
            if watcher is not None:
                if now > next_forecast:
                    left, next_forecast = tree.nodes_left(), now + _SECONDS_PER_FORECAST
                workers = None if cluster is None else cluster.threads
                watcher(root.presolved.postsolve(answer), len(tree.frontier), left, workers)
            if status != RUNNING:
                return root.but(final=answer)
            if spent > patience:
                if tree.nodes_left() > 3 * (nodes - root.nodes) and can_leave():
                    root = root.but(
                        nodes=nodes, other_sweeps=root.other_sweeps + sweeps, saved=None
                    )
                    return root.offered(tree.best, answer.bound)
                patience *= 1.5
            wave = grow(root.last_node - nodes)
            nodes, sweeps, spent = nodes + wave.nodes, sweeps + wave.sweeps, spent + wave.seconds


def _status(tree: Tree, root: Root, nodes: int) -> int:
    if tree.frontier.bound() < tree.enough or root.job.clock.interrupted:
        return root.job.clock.stop() or (Status.NODE_LIMIT if nodes >= root.last_node else RUNNING)
    if tree.lower_bound() >= tree.level:
        return Status.OPTIMAL if tree.provable else Status.STALLED
    return Status.GAP_REACHED if tree.target_gap or tree.beyond < tree.level else Status.STALLED
