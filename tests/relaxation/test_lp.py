import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import jaxja
from jaxja import Status
from jaxja.numerics.assignment import assign
from tests import truth

pytestmark = pytest.mark.numerical


def random_problem(kind, n, seed):
    rng = np.random.default_rng(seed)
    return truth.build(kind, lambda shape: rng.uniform(-0.2, 1, shape), n)


@pytest.mark.parametrize(("kind", "tol"), [("product", 1e-3), ("lawler", 1e-5)])
def test_the_bound_agrees_with_highs(kind, tol):
    with jax.enable_x64(tol < 1e-4):
        for seed in range(6):
            problem, theta, tau = random_problem(kind, 6, seed)
            result, expected = jaxja.solve_lp(problem, tol), truth.lp_optimum(theta, tau)
            assert result.status == Status.CONVERGED
            assert expected * (1 - tol) <= result.lower_bound <= expected * (1 + 1e-9)
            assert abs(result.energy - expected) <= tol * expected
            np.testing.assert_allclose([result.x.sum(0), result.x.sum(1)], 1, atol=0.02)
            assert (np.diff(result.history.lower_bound) >= 0).all()
            assert result.history.lower_bound[-1] == result.lower_bound


def test_the_papers_schedule_reaches_the_same_optimum_in_more_sweeps():
    problem, theta, tau = random_problem("product", 6, 0)
    plain, expected = jaxja.solve_lp(problem, schedule="paper"), truth.lp_optimum(theta, tau)
    assert expected * (1 - 2e-3) <= plain.lower_bound <= expected
    assert plain.sweeps > jaxja.solve_lp(problem).sweeps


def test_a_tolerance_that_was_not_reached_is_reported():
    rng = np.random.default_rng(0)
    problem, *_ = truth.build("product", lambda shape: rng.uniform(size=shape), 6)
    short = jaxja.solve_lp(problem, max_sweeps=3)
    assert (short.status, short.sweeps) == (Status.MAX_SWEEPS, 3)
    assert jaxja.solve_lp(problem, 1e-12).status in (Status.STALLED, Status.MAX_SWEEPS)


def test_integer_costs_round_the_bound_up():
    rng = np.random.default_rng(0)
    problem, *_ = truth.build("product", lambda shape: rng.integers(0, 9, shape), 6)
    result = jaxja.solve_lp(problem, max_sweeps=5)
    assert result.rounded_bound == np.ceil(result.lower_bound) > result.lower_bound


def test_a_warm_start_saves_sweeps_and_a_spoiled_one_is_ignored():
    problem, theta, tau = random_problem("product", 6, 1)
    cold = jaxja.solve_lp(problem)
    warm = jaxja.solve_lp(problem, warm_start=cold)
    assert warm.sweeps < cold.sweeps
    assert cold.lower_bound * (1 - 1e-3) <= warm.lower_bound <= truth.lp_optimum(theta, tau)
    spoiled = jaxja.solve_lp(problem, warm_start=cold._replace(beta=cold.beta * jnp.nan))
    assert spoiled.sweeps == cold.sweeps


def test_vmap_matches_a_loop():
    problems = [random_problem("product", 6, seed)[0] for seed in range(8)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
    stacked.quadratic[0][3, 0, 1] = np.nan
    batched = jax.jit(jax.vmap(jaxja.solve_lp, (0, None)))
    result = batched(stacked, 1e-3)
    assert (result.status[3], result.lower_bound[3]) == (Status.INVALID_INPUT, -np.inf)
    for index in (0, 1, 2, 4, 5, 6, 7):
        alone = jaxja.solve_lp(problems[index])
        assert result.status[index] == alone.status
        np.testing.assert_allclose(result.lower_bound[index], alone.lower_bound, rtol=1e-3)


@given(st.integers(0, 2**32), st.floats(0, 0.8))
def test_assignment_agrees_with_scipy(seed, holes):
    rng = np.random.default_rng(seed)
    cost = np.where(rng.uniform(size=(7, 7)) < holes, np.inf, rng.integers(-9, 9, (7, 7)))
    found = jax.jit(assign)(cost)
    assert sorted(found.permutation.tolist()) == list(range(7))
    try:
        expected = cost[linear_sum_assignment(cost)].sum()
    except ValueError:
        expected = np.inf
    assert cost[np.arange(7), found.permutation].sum() == expected
    assert found.feasible == np.isfinite(expected)


def test_published_lp_optima(data):
    with open(data / "qaplib" / "lp_optima.csv") as file:
        rows = [row for row in csv.DictReader(file) if "12" in row["name"]]
    assert rows
    for row in rows:
        result = jaxja.solve_lp(jaxja.read_problem(data / "qaplib" / f"{row['name']}.dat"))
        assert 1 - 1e-3 <= result.lower_bound / float(row["lp_optimum"]) <= 1 + 1e-6


@pytest.mark.parametrize("shape", [(3, 7), (7, 3)])
def test_unequal_sizes_give_the_bound_and_gradient_of_the_square_problem(shape):
    rng = np.random.default_rng(0)
    theta, tau = rng.uniform(size=shape), rng.uniform(size=shape * 2)
    whole = [np.pad(array, [(0, 7 - size) for size in array.shape]) for array in (theta, tau)]
    best, found = truth.lp_optimum(*whole), jaxja.solve_lp(jaxja.lawler(theta, tau))
    assert best * (1 - 1e-3) <= found.lower_bound <= best
    assert found.energy == pytest.approx(best, rel=2e-3)
    bound = jax.grad(lambda t: jaxja.solve_lp(jaxja.lawler(t * theta, t * tau)).lower_bound)
    assert bound(1.0) == pytest.approx(best, rel=3e-2)
