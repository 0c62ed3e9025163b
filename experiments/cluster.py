"""Proofs on local Dask workers of one core each, and a simulation of more workers.

A recorded tree has one node to a job. The simulation deals its nodes out as a cluster would, and
charges every job the overheads that the recording measured.
"""

import heapq
import itertools
import time
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from distributed import LocalCluster

import jaxja
from experiments import datasets, harness
from experiments.harness import Row, Run, timed
from jaxja.runtime.workers import cores
from jaxja.solvers.branching import subtrees

Recorded = dict[int, tuple[float, list[tuple[float, int]]]]
"""The seconds of each node, and the bounds and tickets of its children."""


def simulated(tree: Recorded, workers: int, wait: float, serial: float) -> float:
    """The seconds of a tree. A job costs its worker ``wait`` more, and the caller ``serial``."""
    below = {ticket for _, children in tree.values() for _, ticket in children}
    waiting, running, now = sorted((0.0, root) for root in tree.keys() - below), list[Any](), 0.0
    while waiting or running:
        while waiting and len(running) < workers:
            limit = subtrees.job_seconds(len(waiting) // workers)
            stack, spent = [heapq.heappop(waiting)], 0.0
            while stack and spent <= limit:
                seconds, children = tree[stack.pop()[1]]
                stack += sorted((child for child in children if child[1] in tree), reverse=True)
                spent += seconds
            heapq.heappush(running, (now + wait + spent, stack))
        ended, left = heapq.heappop(running)
        now = max(now, ended) + serial
        for node in left:
            heapq.heappush(waiting, node)
    return now


def _on_workers(problem: jaxja.Problem, config: Row, limit: float, note: Callable[..., Any]) -> Row:
    """``note`` sees each job, what it left and the tickets of its new nodes."""
    take_in, trees, done = subtrees.Lender.take_in, set(), []

    def watched(lender: Any, job: Any, harvest: Any) -> None:
        before = {node.ticket for node in lender._tree.frontier}
        take_in(lender, job, harvest)
        note(job, harvest, [node for node in lender._tree.frontier if node.ticket not in before])
        trees.add(lender._tree)
        done.append((harvest.work.nodes, harvest.seconds))

    with (
        LocalCluster(n_workers=cores(), threads_per_worker=1, dashboard_address=None) as cluster,
        mock.patch.object(subtrees.Lender, "take_in", watched),
    ):
        row = _proof(problem, config, limit, scheduler=cluster.scheduler_address)
    if row["optimal"] or not done:
        return row
    nodes, seconds = np.sum(done, 0)
    return row | {"hours_left": trees.pop().nodes_left() * seconds / nodes / 3600}


def _proof(problem: jaxja.Problem, config: Row, limit: float, **options: Any) -> Row:
    found, seconds = timed(jaxja.solve_exact, problem, limit, **config, **options)
    return {"optimal": found.optimal, "gap": found.gap, "nodes": found.nodes, "seconds": seconds}


def _recorded(problem: jaxja.Problem, config: Row, limit: float, counts: list[int]) -> Row:
    tree, clocks = Recorded(), []

    def note(job: Any, harvest: Any, children: list[Any]) -> None:
        tree[job.nodes[0].ticket] = harvest.seconds, [(n.bound, n.ticket) for n in children]
        clocks.append((time.perf_counter(), time.process_time()))

    with mock.patch.object(subtrees, "JOB_SECONDS", 0):
        row = _on_workers(problem, config, limit, note)
    if len(clocks) <= cores():
        return row
    # The first jobs compile.
    work, (apart, serial) = [seconds for seconds, _ in tree.values()], np.diff(clocks, axis=0).T
    tree |= {t: (float(np.median(work)), tree[t][1]) for t in itertools.islice(tree, cores())}
    wait = max(cores() * apart.mean() - np.mean(work[1:]), serial.mean())
    total = sum(seconds for seconds, _ in tree.values())
    row |= {"work": total, "wait": wait, "serial": serial.mean()}
    for count in counts:
        seconds = simulated(tree, count, wait, serial.mean())
        row |= {f"seconds on {count}": seconds, f"use of {count}": total / count / seconds}
    return row


def measure(run: Run) -> None:
    config = run.config
    options = {"relaxation": config["relaxation"], "cache": run.out / "programs"}
    for name, where, limit in config["cases"]:
        given = datasets.qaplib(run.data, name), options, limit
        calls: dict[str, Any] = {
            "here": (_proof, *given),
            "workers": (_on_workers, *given, lambda *_: None),
            "recorded": (_recorded, *given, config["simulated"]),
        }
        run.row({"name": name, "where": where, "limit": limit}, *calls[where])


def draw(run: Run, axes: Any) -> None:
    names = ["{name}, {where}".format(**row) for row in run.rows]
    harness.bars(axes, names, {"seconds": run.column("seconds")}, "seconds")


if __name__ == "__main__":
    harness.main("cluster", measure, draw)
