"""Branch and bound on Dask: the same proofs, and no subtree lost."""

import itertools
import logging
import threading

import numpy as np
import pytest
from distributed import LocalCluster

import jaxja
from jaxja.runtime import jobs
from jaxja.solvers.branching import subtrees
from tests import truth

FLOW, DISTANCE = np.random.default_rng(3).integers(0, 50, (2, 6, 6))
PROBLEM = jaxja.koopmans_beckmann(FLOW, DISTANCE)
EVERY = truth.all_matchings(6, 6)
OPTIMUM = (FLOW * DISTANCE[EVERY[:, :, None], EVERY[:, None]]).sum((1, 2)).min()
WEAK = {"relaxation": "gilmore-lawler"}


@pytest.fixture
def cluster(monkeypatch):
    monkeypatch.setattr(subtrees, "JOB_SECONDS", 0.01)
    options = {"processes": False, "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as started:
        yield started


@pytest.mark.parametrize("relaxation", ["gilmore-lawler", "dnn"])
def test_a_cluster_proves_the_optimum_and_its_bound_always_holds(cluster, relaxation):
    seen = []
    flow, distance = np.random.default_rng(1).integers(0, 50, (2, 12, 12))
    problem = jaxja.koopmans_beckmann(flow, distance) if relaxation == "dnn" else PROBLEM
    optimum = jaxja.solve_exact(problem).cost if relaxation == "dnn" else OPTIMUM
    found = jaxja.solve_exact(
        problem,
        relaxation=relaxation,
        scheduler=cluster.scheduler_address,
        progress=lambda now, _: seen.append(now),
    )
    assert found.optimal and found.cost == optimum and found.nodes > 1
    assert all(now.lower_bound <= optimum for now in seen)


def test_a_worker_may_die_and_another_join(cluster, monkeypatch):
    calls, held, died, grow = (
        itertools.count(),
        threading.Event(),
        threading.Event(),
        subtrees.growth.grow,
    )

    def hanging(*given, **options):
        if next(calls) == 2:
            held.set()
            died.wait(60)
        return grow(*given, **options)

    def replace_the_workers():
        held.wait(120)
        for worker in list(cluster.workers.values()):
            cluster.sync(worker.close, executor_wait=False)
        cluster.scale(3)
        died.set()

    monkeypatch.setattr(subtrees.growth, "grow", hanging)
    threading.Thread(target=replace_the_workers, daemon=True).start()
    found = jaxja.solve_exact(PROBLEM, scheduler=cluster.scheduler_address, time_limit=150, **WEAK)
    assert died.is_set() and found.optimal and found.cost == OPTIMUM


def test_a_proof_moves_between_one_machine_and_a_cluster(cluster, tmp_path):
    nodes, options = 0, {"checkpoint": tmp_path / "tree.npz", **WEAK}
    for scheduler in (None, cluster.scheduler_address, None):
        found = jaxja.solve_exact(PROBLEM, node_limit=20, scheduler=scheduler, **options)
        assert found.lower_bound <= OPTIMUM and nodes < found.nodes <= nodes + 20
        nodes = found.nodes
    found = jaxja.solve_exact(PROBLEM, scheduler=cluster.scheduler_address, **options)
    assert found.optimal and found.cost == OPTIMUM


def test_a_lent_node_stays_open_in_the_bound_and_in_the_checkpoint(cluster, tmp_path, monkeypatch):
    def never_back(self, next_job, spare):
        while next_job():
            pass
        return itertools.repeat(None)

    options = {"checkpoint": tmp_path / "tree.npz", **WEAK}
    before = jaxja.solve_exact(PROBLEM, node_limit=5, **options)
    with monkeypatch.context() as patched:
        patched.setattr(jobs.Cluster, "finishing", lambda *a, **k: (yield from never_back(*a, **k)))
        found = jaxja.solve_exact(
            PROBLEM, scheduler=cluster.scheduler_address, time_limit=2, **options
        )
    assert not found.optimal and found.lower_bound == before.lower_bound
    after = jaxja.solve_exact(PROBLEM, **options)
    assert after.optimal and after.cost == OPTIMUM and after.nodes > before.nodes + 20


def test_another_version_and_a_silent_address_are_refused(cluster, monkeypatch):
    run, address = jobs._run, cluster.scheduler_address
    monkeypatch.setattr(jobs, "_run", lambda job, version: run(job, "0.0.1"))
    with pytest.raises(ValueError, match=r"a worker has jaxja .* 0\.0\.1"):
        jaxja.solve_exact(PROBLEM, scheduler=address, **WEAK)
    with LocalCluster(n_workers=0, dashboard_address=None, host="127.0.0.1") as closed:
        address = closed.scheduler_address
    with pytest.raises(ValueError, match="no Dask scheduler answers"):
        jaxja.solve_exact(PROBLEM, scheduler=address)
