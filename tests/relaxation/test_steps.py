"""The public steps of the relaxation, against brute force and HiGHS."""

import dataclasses
import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxja
from tests import truth

RNG = np.random.default_rng(0)
FLOW, DISTANCE = RNG.integers(0, 20, (2, 6, 6))
SQUARE = jaxja.koopmans_beckmann(FLOW, DISTANCE, linear=RNG.integers(0, 50, (6, 6)))
PROBLEMS = {
    "square": SQUARE,
    "wide": jaxja.distortion(FLOW[:3, :3], DISTANCE),
    "partial": jaxja.distortion(FLOW[:2, :2], DISTANCE[:3, :3], unmatched=40),
    "forbidden": jaxja.lawler(np.where(np.eye(4), np.inf, 1), RNG.integers(-9, 9, (4,) * 4)),
}


@jax.jit
def swept(problem, state, count):
    return jax.lax.fori_loop(0, count, lambda _, now: jaxja.lp_step(problem, now), state)


def lifted_cost(theta, tau, p):
    i, p = np.arange(len(p)), np.array(p)
    return theta[i, p].sum() + tau[i[:, None], p[:, None], i, p].sum()


@pytest.mark.parametrize("name", PROBLEMS)
def test_lifted_costs_are_those_of_every_matching(name):
    problem = PROBLEMS[name]
    theta, tau = map(np.asarray, jaxja.lifted_costs(problem))
    for p in itertools.islice(itertools.permutations(range(len(theta))), 0, None, 5):
        matching = np.where(np.less(p, problem.shape[1]), p, -1)[: problem.n]
        assert lifted_cost(theta, tau, p) == jaxja.objective(problem, matching)


@pytest.mark.parametrize(
    "name", [pytest.param("square", marks=pytest.mark.quick), *[*PROBLEMS][1:]]
)
def test_steps_reach_the_optimum_of_the_relaxation_and_stay_there(name):
    problem = PROBLEMS[name]
    theta, tau = map(np.float64, jaxja.lifted_costs(problem))
    optimum = truth.lp_optimum(np.minimum(theta, 1e4), tau)
    state = swept(problem, jaxja.lp_init(problem), 3000)
    assert state.sweeps == 3000 and state.x.shape == problem.shape
    assert optimum - 5e-3 * abs(optimum) < jaxja.certify(problem, state) <= optimum + 1e-7


@pytest.mark.parametrize("name", PROBLEMS)
def test_sweeps_at_one_beta_settle_in_the_polytope(name):
    problem = PROBLEMS[name]
    state = jaxja.lp_init(problem)
    for _ in range(150):
        state = jaxja.lp_step(problem, state, 0.05)
    assert state.beta == np.float32(0.05) and state.residual < 1e-3
    x, y = map(np.asarray, jaxja.lifted_solution(problem, state))
    np.testing.assert_allclose(x[: problem.shape[0], : problem.shape[1]], state.x, rtol=1e-5)
    np.testing.assert_allclose([x.sum(0), x.sum(1)], 1, atol=2e-3)
    for marginal in (y.sum(2), y.sum(3)):
        np.testing.assert_allclose(marginal, np.broadcast_to(x[:, :, None], y.shape[:3]), atol=5e-3)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.quick
def test_the_bound_holds_for_any_state_in_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    flow, distance = rng.normal(size=(2, 4, 4)) * 10.0 ** rng.integers(-8, 8) + seed % 2 * 1e3
    problem, exact = jaxja.koopmans_beckmann(flow, distance), np.vectorize(Fraction)
    optimum = min(
        (exact(flow) * exact(distance)[np.ix_(p, p)]).sum()
        for p in itertools.permutations(range(4))
    )
    good = swept(problem, jaxja.lp_init(problem), 60)
    for size, wild in itertools.product([0, 1e-6, 1, 1e9, 1e30], [0, np.nan, np.inf]):

        def spoiled(leaf, size=size, wild=wild):
            noise = np.where(rng.random(leaf.shape) < 0.1, wild, size * rng.normal(size=leaf.shape))
            return leaf * (1 + jnp.float32(noise))

        state = dataclasses.replace(good, potentials=jax.tree.map(spoiled, good.potentials))
        bound = float(jaxja.certify(problem, state))
        assert bound == -np.inf or Fraction(bound) <= optimum


def test_a_batch_steps_as_its_members_do():
    def bound(flow):
        problem = jaxja.koopmans_beckmann(flow, jnp.float32(DISTANCE))
        return jaxja.certify(problem, swept(problem, jaxja.lp_init(problem), 20))

    flows = np.float32(np.random.default_rng(1).integers(0, 20, (9, 6, 6)))
    np.testing.assert_allclose(jax.jit(jax.vmap(bound))(flows), jax.lax.map(bound, flows), 1e-3)


def test_a_state_and_a_result_start_each_other():
    state, cold = swept(SQUARE, jaxja.lp_init(SQUARE), 60), jaxja.solve_lp(SQUARE, max_sweeps=3)
    warm = jaxja.solve_lp(SQUARE, max_sweeps=3, warm_start=state)
    assert warm.lower_bound > 0.995 * jaxja.certify(SQUARE, state) > cold.lower_bound
    assert jaxja.solve(SQUARE, warm_start=state).cost == jaxja.solve(SQUARE).cost
    for start in (state, warm):
        again = jaxja.lp_init(SQUARE, start)
        assert again.beta == pytest.approx(start.beta) and np.isfinite(again.x).all()
        assert jaxja.certify(SQUARE, again) > 0.995 * jaxja.certify(SQUARE, state)


@pytest.mark.newest
def test_bad_input_and_derivatives_are_refused():
    state = jaxja.lp_init(SQUARE)
    with pytest.raises(ValueError, match=r"state\.potentials"):
        jaxja.certify(PROBLEMS["forbidden"], state)
    with pytest.raises(ValueError, match="beta"):
        jaxja.lp_step(SQUARE, state, -1.0)
    with pytest.raises(TypeError, match="lp_init"):
        jaxja.lp_step(SQUARE, None)
    with pytest.raises(ValueError, match="size limit"):
        jaxja.lifted_costs(jaxja.distortion(np.eye(150), np.eye(150)))

    def bound(flow, linear=None):
        return jaxja.certify(jaxja.koopmans_beckmann(flow, DISTANCE, linear=linear), state)

    with pytest.raises(NotImplementedError, match="no derivative"):
        jax.grad(bound)(np.float32(FLOW))
    assert jax.jit(bound)(FLOW * np.nan) == -np.inf
    assert jax.jit(bound)(FLOW, np.where(np.arange(6) > 0, np.ones((6, 6)), np.inf)) == np.inf


def test_a_step_is_exported():
    problem = PROBLEMS["wide"]
    state = jaxja.lp_init(problem)
    exported = jax.export.export(jax.jit(lambda state: jaxja.lp_step(problem, state)))(state)
    found = jax.export.deserialize(exported.serialize()).call(state)
    np.testing.assert_allclose(found.x, jaxja.lp_step(problem, state).x, rtol=1e-4)
