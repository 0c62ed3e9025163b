"""The solvers under vmap, on several devices, exported, and as an accelerator runs them."""

import os
import re
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.optimize import linear_sum_assignment

import jaxja
from jaxja.numerics.assignment import assign
from jaxja.numerics.sums import added_at
from jaxja.relaxation.johnson_adams.annealing import JohnsonAdams
from jaxja.runtime import placement
from jaxja.runtime.control import INLINE
from jaxja.solvers import policy as policy_module
from jaxja.solvers import rounds
from jaxja.solvers.bounds import Variant
from jaxja.solvers.policy import Policy, Start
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


KINDS = ("ridged", "four-cusp", "three-cusp")


def test_an_accelerators_assignment_takes_ties_penalties_and_forbidden_pairs(as_on_a_gpu):
    rng = np.random.default_rng(0)
    costs = rng.choice([0, 0, 1, 1e9, np.inf, np.inf], (200, 7, 7)).astype(np.float32)
    costs[0], costs[1] = np.nan, np.outer(range(7), range(7))
    found = jax.device_get(jax.jit(jax.vmap(assign))(costs))
    assert (np.sort(found.permutation) == np.arange(7)).all() and 0 < found.feasible.sum() < 200
    for cost, p, feasible in zip(costs, found.permutation, found.feasible, strict=True):
        cost = np.nan_to_num(cost.astype(float), nan=1e12, posinf=1e12)
        best = cost[linear_sum_assignment(cost)].sum()
        assert feasible == (best < 1e12)
        assert not feasible or cost[range(7), p].sum() == pytest.approx(best, rel=1e-6)


def test_sums_by_index_on_an_accelerator_are_numpys_and_never_collide(as_on_a_gpu):
    rng = np.random.default_rng(0)
    index, terms = rng.integers(-1, 7, (4, 9)), rng.integers(0, 99, (4, 9, 3)).astype(np.float32)
    expected, kept = np.ones((6, 3), np.float32), (index >= 0) & (index < 6)
    np.add.at(expected, index[kept], terms[kept])
    assert (jax.jit(added_at)(jnp.ones((6, 3)), index, terms) == expected).all()


def test_on_an_accelerator_a_pair_of_teeth_takes_at_most_250_trips(monkeypatch, as_on_a_gpu):
    """Each trip of a loop waits for the one before it."""
    shapes = pytest.importorskip("jaxja.shapes", reason="needs the shapes extra")
    crown = pytest.importorskip("jaxja.shapes.examples").crown
    trips, loop, counted = [], lax.while_loop, lax.fori_loop

    def counting(update):
        return lambda *now: jax.debug.callback(lambda: trips.append(1)) or update(*now)

    monkeypatch.setattr(lax, "while_loop", lambda test, body, s: loop(test, counting(body), s))
    monkeypatch.setattr(lax, "fori_loop", lambda a, b, body, s: counted(a, b, counting(body), s))
    rng, policy = np.random.default_rng(0), Policy(target_gap=0.01)
    first, *others = (shapes.features(crown(kind, rng)) for kind in KINDS)
    variant = Variant(JohnsonAdams(), None, placement.ANY_JIT, cheap_bound=False)
    solve = jax.jit(lambda p: rounds.solved(INLINE, p, Start(), policy.options(p), variant)[1])
    for other in others:
        ending = jax.block_until_ready(solve(shapes.problem(first, other)))
        jax.effects_barrier()
        assert ending.status in (jaxja.Status.GAP_REACHED, jaxja.Status.OPTIMAL)
        assert ending.sweeps < len(trips) <= 250 and ending.sweeps <= 16
        trips.clear()


def test_an_accelerators_pass_holds_no_array_of_all_four_indices(as_on_a_gpu):
    problem = jaxja.distortion(*np.ones((2, 37, 37), np.float32))
    text = jax.jit(jaxja.solve).lower(problem).as_text()
    sizes = [np.prod([int(n) for n in s.split("x")]) for s in re.findall(r"<([\dx]+)x[fi]", text)]
    assert 37**3 <= max(sizes) <= 8 * 37**3


def test_a_tpu_gets_no_bound_from_float64_or_from_approximate_functions(monkeypatch, as_on_a_gpu):
    monkeypatch.setattr(placement, "platform", lambda: "tpu")
    dx, dy = np.random.default_rng(0).random((2, 3, 3))
    cheap = jax.jit(lambda problem: jaxja.solve(problem, relaxation="gilmore-lawler"))
    with pytest.warns(UserWarning, match="tanh"):
        assert cheap(jaxja.distortion(dx, dy, jnp.tanh)).lower_bound == -np.inf
    with jax.enable_x64(True), pytest.raises(ValueError, match="only emulated"):
        cheap(jaxja.distortion(dx, dy))
    monkeypatch.setattr(jax, "local_devices", mock.Mock(side_effect=RuntimeError))
    cost = jaxja.objective(jaxja.distortion(dx, dy, jnp.square), [0, 1, 2])
    assert cost == pytest.approx(np.square(dx - dy).sum())


@pytest.mark.parametrize("cores", [4, 6])
def test_with_more_cores_members_share_kernels_and_a_hard_one_holds_up_none(cores, monkeypatch):
    monkeypatch.setattr(policy_module, "cores", lambda: cores)
    clouds = np.random.default_rng(0).random((7, 2, 26, 3), np.float32)
    clouds[1:, 1] = clouds[1:, 0] + 0.02 * clouds[1:, 1]
    spaces = np.linalg.norm(clouds[:, :, :, None] - clouds[:, :, None], axis=-1)

    def match(both):
        return jaxja.solve(jaxja.distortion(*both), target_gap=0.01, max_sweeps=100 + cores)

    jax.clear_caches()
    found = jax.jit(jax.vmap(match))(spaces)
    assert found.sweeps[0] > 3 * found.sweeps[1:].max() and (found.gap[1:] <= 0.01).all()
    assert (found.permutation[1:] == np.arange(26)).all()
