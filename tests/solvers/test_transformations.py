"""The solvers under vmap, on several devices, exported, and as an accelerator runs them."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from jax import lax
from scipy.optimize import linear_sum_assignment

import jaxja
from jaxja.numerics.assignment import assign
from jaxja.relaxation.johnson_adams.annealing import JohnsonAdams
from jaxja.runtime import placement
from jaxja.runtime.control import INLINE
from jaxja.solvers import rounds
from jaxja.solvers.bounds import Variant
from jaxja.solvers.policy import Policy
from tests import truth

FLOWS, DISTANCES = np.random.default_rng(0).integers(0, 9, (2, 12, 5, 5)).astype(np.float32)
SOLVERS = {
    "solve": jaxja.solve,
    "solve_lp": jaxja.solve_lp,
    "soft_matching": lambda problem: jaxja.soft_matching(problem, 0.2),
}


def optimum(flow, distance):
    return truth.optimum(np.zeros((5, 5)), truth.tau_of("product", flow, distance))


def on_matrices(name):
    return lambda flow, distance: SOLVERS[name](jaxja.koopmans_beckmann(flow, distance))


def check(name, found, flow, distance):
    assert found.status < jaxja.Status.INFEASIBLE
    if name == "soft_matching":
        np.testing.assert_allclose(found.x, on_matrices(name)(flow, distance).x, atol=1e-3)
        return
    best, found = float(optimum(flow, distance)), jax.device_get(found)
    assert 0.9 * best < found.lower_bound <= best == getattr(found, "cost", best)


def check_all(name, found, flows, distances):
    found = jax.device_get(found)
    for at in np.ndindex(found.status.shape):
        check(
            name, jax.tree.map(lambda leaf, at=at: leaf[at], found), flows[at[0]], distances[at[-1]]
        )


@pytest.mark.parametrize("name", SOLVERS)
def test_all_pairs_by_nested_vmap(name):
    pairs = jax.vmap(jax.vmap(on_matrices(name), (None, 0)), (0, None))
    check_all(name, jax.jit(pairs)(FLOWS[:7], DISTANCES[:10]), FLOWS, DISTANCES)


@pytest.mark.parametrize("name", ["solve", "solve_lp"])
def test_the_memory_of_vmap_does_not_grow_with_the_batch(name):
    n, count = 32, 500
    stack = jax.ShapeDtypeStruct((count, n, n), np.float32)
    bounds = jax.jit(jax.vmap(lambda *matrices: on_matrices(name)(*matrices).lower_bound))
    memory = bounds.lower(stack, stack).compile().memory_analysis()
    assert memory.temp_size_in_bytes < count * n**3 * 4 / 2


def on_four_devices(name):
    solver, rows = on_matrices(name), jax.P("rows")
    with jax.set_mesh(jax.make_mesh((2, 2), ("rows", "columns"))):
        flows, distances = jax.device_put((FLOWS[:4], DISTANCES[:4]), rows)
        mapped = jax.shard_map(jax.vmap(solver), out_specs=rows)
        one_each = jax.jit(mapped)(flows, distances)
        pairs = jax.jit(jax.vmap(jax.vmap(solver, (None, 0)), (0, None)))
        table = pairs(flows, jax.device_put(DISTANCES[:2], jax.P("columns")))
        assert table.status.sharding.spec == jax.P("rows", "columns")
        split = jax.device_put(FLOWS[0, :4, :4], rows)
        assert jax.eval_shape(solver, split, split).status.shape == ()
    for found in (one_each, table):
        check_all(name, found, FLOWS, DISTANCES)


@pytest.mark.parametrize(
    "name", ["solve", pytest.param("solve_lp", marks=pytest.mark.newest), "soft_matching"]
)
def test_shard_map_and_sharded_inputs(name):
    code = (
        f"from tests.solvers.test_transformations import on_four_devices; on_four_devices({name!r})"
    )
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    ran = subprocess.run([sys.executable, "-c", code], env=settings, capture_output=True)
    assert ran.returncode == 0, ran.stderr.decode()


@pytest.mark.parametrize("name", SOLVERS)
def test_problems_and_results_pass_through_export(name):
    problem = jaxja.koopmans_beckmann(FLOWS[0], DISTANCES[0])
    data = jax.export.export(jax.jit(SOLVERS[name]))(problem).serialize()
    check(name, jax.export.deserialize(data).call(problem), FLOWS[0], DISTANCES[0])


def test_every_form_of_problem_can_be_exported():
    dense = jaxja.combine(
        *(jaxja.distortion(FLOWS[0], DISTANCES[0], k) for k in ("squared", "absolute"))
    )
    sparse = jaxja.sparse_lawler(2, 3, [(0, 1), (1, 2)], [-1, -2], [(0, 1)], [0.5])
    results = jaxja.DNNResult(*np.ones(5, np.float32)), jaxja.Projection(*np.ones(5, np.float32))
    values = dense, sparse, results
    exported = jax.export.export(jax.jit(lambda values: values))(values)
    assert jax.export.deserialize(exported.serialize()).out_tree == jax.tree.structure(values)


@pytest.mark.parametrize("n", [1, 2, 9, 30])
def test_an_accelerators_assignment_is_scipys(n, as_on_a_gpu):
    costs = np.random.default_rng(n).integers(0, 50, (6, n, n)).astype(np.float32)
    found = jax.jit(jax.vmap(lambda cost: assign(cost).permutation))(costs)
    for cost, p in zip(costs, np.asarray(found), strict=True):
        assert sorted(p) == list(range(n))
        assert cost[range(n), p].sum() == cost[linear_sum_assignment(cost)].sum()


def test_an_accelerators_host_seldom_waits(monkeypatch):
    """It waits for each test of a loop whose length is not known when the program is lowered."""
    waits, loop, counted = [], lax.while_loop, lax.fori_loop

    def wait():
        jax.debug.callback(lambda: waits.append(1))

    def while_loop(condition, update, state):
        return wait() or loop(condition, lambda state: wait() or update(state), state)

    def fori_loop(first, last, update, state, **options):
        if not isinstance(last, jax.core.Tracer):
            return counted(first, last, update, state, **options)
        return wait() or counted(first, last, lambda *now: wait() or update(*now), state)

    monkeypatch.setattr(lax, "while_loop", while_loop)
    monkeypatch.setattr(lax, "fori_loop", fori_loop)
    problem = jaxja.koopmans_beckmann(*np.random.default_rng(0).integers(0, 9, (2, 12, 12)))
    arguments, counts = (problem, Policy().start(problem), Policy().options(problem)), []
    variant = Variant(JohnsonAdams(), None, placement.ANY_JIT)
    for name in ("cpu", "gpu"):
        monkeypatch.setattr(placement, "platform", lambda name=name: name)
        jax.clear_caches()
        solve = jax.jit(lambda *given: rounds.solved(INLINE, *given, variant)[:2])
        best, ending = jax.block_until_ready(solve(*arguments))
        jax.effects_barrier()
        counts.append((len(waits), float(jaxja.objective(problem, best)), int(ending.sweeps)))
        waits.clear()
    jax.clear_caches()
    assert counts[1][1] == counts[0][1] and counts[1][0] < min(counts[0][0] / 3, 4 * counts[1][2])
