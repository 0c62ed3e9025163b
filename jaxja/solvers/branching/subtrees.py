"""Lend subtrees to a cluster. A node stays open until the result of its job has come back."""

import functools
import math
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxja.problem.precision import Precision
from jaxja.problem.statistics import Model
from jaxja.relaxation.protocol import Relaxation
from jaxja.runtime.clock import Clock
from jaxja.runtime.jobs import Cluster
from jaxja.runtime.programs import Programs
from jaxja.runtime.workers import blas_threads
from jaxja.solvers.branching import growth
from jaxja.solvers.branching.forecast import Forecast
from jaxja.solvers.branching.frontier import Frontier, Node
from jaxja.solvers.branching.growth import Wave
from jaxja.solvers.branching.tree import Tree

# A job stops after so long, or once its open nodes take so many bytes.
JOB_SECONDS, _JOB_BYTES = 5.0, 2**25
# A cheap relaxation works on batches, so its jobs start from several nodes.
_CHEAP_NODES = 16


def job_seconds(share: int) -> float:
    """While few nodes wait for each worker, jobs are short, so that their children come back."""
    return JOB_SECONDS * min(share / 4, 1)


class Subtrees(NamedTuple):
    """A job: some nodes with all that a `Tree` needs, and the limits on its work."""

    kind: type[Tree]
    run: Programs
    precision: Precision
    relaxation: Relaxation
    model: Model
    best: np.ndarray
    target_gap: float
    beyond: float
    sizes: list[int]
    nodes: list[Node]
    seconds: float
    most: int


class Harvest(NamedTuple):
    """What a job leaves: each permutation in it is in ``nodes``, or costs ``discarded`` or more."""

    nodes: list[Node]
    best: np.ndarray
    discarded: float
    work: Wave
    forecast: Forecast
    seconds: float


def explore(job: Subtrees) -> Harvest:
    """On one core and depth first, which leaves few nodes to send back. One wave always runs."""
    began, clock, work = time.monotonic(), Clock(math.inf, math.inf), Wave(0, 0, 0.0)
    shared = job.run.folder is not None and os.path.isdir(job.run.folder)
    run = job.run.but(folder=job.run.folder if shared else None)
    frontier = Frontier(math.inf, job.sizes, depth_first=True)
    with job.precision.enabled(), blas_threads(1):
        model = jax.device_put(job.model)
        tree = job.kind(
            run, job.relaxation, model, job.best, job.target_gap, frontier, None, job.beyond
        )
        for node in job.nodes:
            node.family.open = 0
        for node in job.nodes:
            frontier.push(node, diving=True)
        while len(frontier) and work.nodes < job.most:
            work += growth.grow(tree, clock, job.most - work.nodes, threads=1)
            if time.monotonic() - began > job.seconds or frontier.used > _JOB_BYTES:
                break
    seconds = time.monotonic() - began
    return Harvest(
        list(frontier), np.asarray(tree.best), tree.discarded, work, tree.forecast, seconds
    )


class Lender:
    """Grows a tree on a cluster, as `growth.grow` does on this machine."""

    def __init__(self, tree: Tree, precision: Precision, cluster: Cluster, clock: Clock) -> None:
        self._tree, self._cluster, self._clock, self._left = tree, cluster, clock, 0.0
        run, model = tree.run.but(one_core=True), jax.device_get(tree.model)
        self._job = functools.partial(Subtrees, type(tree), run, precision, tree.relaxation, model)
        self._promised = 0
        # One job more than the workers can take hides the wait for the next.
        self._results: Iterator[Any] = cluster.finishing(self._next_job, spare=0.25)

    def _next_job(self) -> tuple[Subtrees, Callable[[], Harvest]] | None:
        tree, frontier, nodes = self._tree, self._tree.frontier, list[Node]()
        share = frontier.waiting // max(self._cluster.threads, 1)
        count = 1 if tree.relaxation.expensive else min(max(share // 2, 1), _CHEAP_NODES)
        if (left := self._left - self._promised) <= 0:
            return None
        while frontier.waiting and len(nodes) < count:
            node = frontier.pop(frontier.next_size())
            nodes += [] if node is None or tree.prunes(node.bound) else [node]
        if not nodes:
            return None
        seconds = min(job_seconds(share), self._clock.remaining)
        most = max(int(min(left / (self._cluster.threads + 1), 2**40)), 1)
        limits = tree.target_gap, tree.beyond, frontier.sizes, nodes, seconds, most
        job = self._job(np.asarray(tree.best), *limits)
        self._promised += most
        frontier.lent.update((node.ticket, node) for node in nodes)
        return job, functools.partial(explore, job)

    def grow(self, most: float) -> Wave:
        """Take in the next job that ends, or none if that takes long. ``most`` nodes are left."""
        self._left, tree = most, self._tree
        if (ended := next(self._results)) is None:
            return Wave(0, 0, 0.0)
        job, harvest = ended
        self._promised -= job.most
        self.take_in(job, harvest)
        tree.forecast.join(harvest.forecast)
        return harvest.work

    def take_in(self, job: Subtrees, harvest: Harvest) -> None:
        tree, frontier = self._tree, self._tree.frontier
        if (harvest.best != job.best).any():
            tree.offer(harvest.best)
        tree.discarded = min(tree.discarded, harvest.discarded)
        families = {
            family: tree.borrowing(family.allowed) if frontier.full or family.borrowed else family
            for family in {node.family: None for node in harvest.nodes}
        }
        for family in families:
            family.open = 0
        for node in harvest.nodes:
            if not tree.prunes(node.bound):
                own = node._replace(ticket=-next(frontier.tickets), family=families[node.family])
                frontier.push(own, frontier.diving)
        for node in job.nodes:
            del frontier.lent[node.ticket]
