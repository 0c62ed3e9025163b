"""Ordinary calls on numbers that are far from 0, nearly equal, or of very different sizes."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.spatial.distance import cdist
from scipy.stats import special_ortho_group

import jaxja
from jaxja import Status, distortion, gromov_wasserstein, pairwise_distances, solve, solve_lp
from jaxja import koopmans_beckmann as kb

WAYS = {"host": lambda f: f, "jit": jax.jit}
both_ways = pytest.mark.parametrize("way", WAYS)


def least(term, n):
    def cost(p):
        return sum(term(i, k, p[i], p[k]) for i in range(n) for k in range(n))

    return min(map(cost, itertools.permutations(range(n))))


def cross_entropy(a, b, log=jnp.log):
    return -(a * log(b + 1e-6) + (1 - a) * log(1 - b + 1e-6))


@pytest.mark.parametrize("way", [*WAYS, "closed over"])
def test_a_cross_entropy_gets_a_true_bound(way):
    a, b = np.random.default_rng(0).integers(0, 2, (2, 5, 5)).astype(float)
    best = least(lambda i, k, j, l: cross_entropy(a[i, k], b[j, l], np.log), 5)

    def solved(a, b):
        return solve(distortion(a, b, cross_entropy))

    found = WAYS[way](solved)(a, b) if way in WAYS else jax.jit(lambda: solved(a, b))()
    assert 0.5 * best < found.lower_bound <= best
    assert found.cost == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    "loss",
    [
        lambda a, b: (b + 1e6 + 0.3) - 1e6,
        lambda a, b: jax.jit(lambda v: 1 - v + 1e-7)(b) * 1e7,
        lambda a, b: lax.cond(True, lambda: 1 - b + 1e-7, lambda: b) * 1e7,
        lambda a, b: lax.fori_loop(0, 2, lambda _, v: 1 - v + 1e-7, b - 1) * 1e7,
        lambda a, b: b * 1e-30 * 1e-30 * 1e30 * 1e30,
        lambda a, b: jnp.log(jnp.exp(b * 1e-6)) * 1e6,
    ],
)
@pytest.mark.newest
def test_a_loss_gives_under_jit_what_its_operations_give_one_by_one(loss):
    a, b = np.ones((2, 1, 1), np.float32)
    with jax.disable_jit():
        expected = loss(jnp.asarray(a), jnp.asarray(b)).item()
    cost = jax.jit(lambda a, b: jaxja.objective(distortion(a, b, loss), np.zeros(1, int)))(a, b)
    assert cost == pytest.approx(expected, rel=1e-5)


def test_the_gradient_of_a_loss_is_as_written_and_keeps_custom_rules():
    def slope(loss):
        def cost(b):
            return jaxja.objective(distortion(np.zeros((1, 1), np.float32), b, loss), [0])

        return jax.jit(jax.grad(cost))(jnp.ones((1, 1))).item()

    assert slope(cross_entropy) == pytest.approx(1e6, rel=1e-5)
    through = jax.custom_jvp(lambda x: jnp.round(x))
    through.defjvp(lambda x, t: (jnp.round(x[0]), 3 * t[0]))
    assert slope(lambda a, b: through(b)) == 3


def test_rounded_bounds_hold_where_ldexp_is_inexact(monkeypatch):
    exact = jnp.ldexp
    monkeypatch.setattr(jnp, "ldexp", lambda x, power: jnp.nextafter(exact(x, power), 0))
    flows, distances = np.random.default_rng(0).integers(0, 300, (2, 40, 3, 3))
    found = jax.jit(jax.vmap(lambda a, b: solve_lp(kb(a, b), 1e-6, max_sweeps=99)))(
        flows, distances
    )
    for a, b, bound in zip(flows, distances, found.rounded_bound, strict=True):
        assert 0 < bound <= least(lambda i, k, j, l: a[i, k] * b[j, l], 3)  # noqa: B023


def test_the_lifted_and_the_cheap_certificate_never_call_pow():
    program = jax.make_jaxpr(lambda a: solve_lp(kb(a, a)))(jnp.ones((3, 3)))
    assert not re.search(r"= pow ", str(program))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_powers_of_two_and_their_inverses_are_exact(dtype, x64):
    from jaxja.numerics.budget import power_of_two_below

    info = np.finfo(dtype)
    powers = np.ldexp(dtype(1), np.arange(info.minexp, info.maxexp - 1))
    for sizes in (powers, np.nextafter(2 * powers, dtype(0))):
        unit, inverse = power_of_two_below(jnp.asarray(sizes))
        assert (unit == powers).all() and (np.asarray(inverse) * powers == 1).all()


@both_ways
@pytest.mark.parametrize("offset", [[5e5, 5e6, 100], [1e12, 0, -1e9]])
def test_distances_far_from_the_origin_are_those_of_the_numbers_given(way, offset):
    x = np.random.default_rng(0).random((9, 3)) + offset
    found = WAYS[way](lambda: pairwise_distances(x))()
    np.testing.assert_allclose(found, cdist(x, x), rtol=1e-7)


@both_ways
@pytest.mark.parametrize(
    "x",
    [
        np.array([[2**31 - 1], [2**31 - 4], [-(2**31)]], np.int32),
        np.array([[0, 0], [3e-30, 4e-30]], np.float32),
        np.array([[0, 0], [3e30, 4e30]], np.float32),
    ],
)
def test_distances_of_large_integers_and_of_extreme_scales(way, x):
    np.testing.assert_allclose(WAYS[way](pairwise_distances)(x), cdist(x, x), rtol=3e-7)


def test_distances_of_timestamps_keep_their_last_digits():
    found = pairwise_distances([[17 * 10**17], [17 * 10**17 + 3]])
    assert found[0, 1] == 3


A, B = np.random.default_rng(1).random((2, 4, 4)).astype(np.float32)


@pytest.mark.parametrize(
    "part",
    [
        lambda p: solve_lp(p).x[0, 1],
        lambda p: solve_lp(p).potentials.r[0],
        lambda p: solve_lp(p).history.lower_bound[-1],
        lambda p: jaxja.solve_dnn(p).x[0, 1],
    ],
)
@pytest.mark.newest
def test_a_result_without_a_derivative_says_so(part):
    with pytest.raises(NotImplementedError, match="soft_matching"):
        jax.jit(jax.grad(lambda a: part(kb(a, B)))).lower(A)


def test_such_results_may_be_carried_along_and_forward_mode_gives_nan():
    def loss(a):
        def again(warm, _):
            return (found := solve_lp(kb(a, B), warm_start=warm)), found.lower_bound

        last, bounds = lax.scan(again, solve_lp(kb(a, B)), length=1)
        return bounds.sum() + lax.stop_gradient(last.x[0, 0]), last.x

    assert np.isfinite(jax.jit(jax.grad(loss, has_aux=True))(A)[0]).all()
    tangent = jax.jvp(lambda a: solve_lp(kb(a, B)), (A,), (A,))[1]
    assert np.isnan(tangent.x).all() and np.isfinite(tangent.lower_bound)


def test_a_warm_start_on_the_same_problem_goes_on_where_it_stopped():
    flow, distance = np.random.default_rng(0).integers(0, 9, (2, 10, 10))
    problem = kb(flow, distance)
    warm = done = solve_lp(problem)
    for _ in range(10):
        warm = solve_lp(problem, max_sweeps=1, warm_start=warm)
        assert warm.lower_bound > (1 - 1e-3) * done.lower_bound
    assert solve_lp(problem, warm_start=done).sweeps < done.sweeps / 5
    found, sweeps = None, 0
    while sweeps < 5 * done.sweeps and (found is None or found.status != Status.CONVERGED):
        found = solve_lp(problem, max_sweeps=10, warm_start=found)
        sweeps += found.sweeps
    assert found.status == Status.CONVERGED
    assert found.lower_bound == pytest.approx(float(done.lower_bound), rel=1e-3)
    other = solve_lp(kb(flow, distance.T), max_sweeps=1, warm_start=done)
    assert other.beta == pytest.approx(float(done.beta) / 4, rel=0.01)


@pytest.mark.parametrize("solver", [solve, solve_lp, lambda p: jaxja.soft_matching(p, 1.0)])
def test_solvers_are_compiled_even_where_jit_is_disabled(solver, monkeypatch):
    def loop(*arguments, original=lax.while_loop):
        assert not jax.config.jax_disable_jit
        return original(*arguments)

    monkeypatch.setattr(lax, "while_loop", loop)
    with jax.disable_jit():
        found = solver(kb(A[:3, :3], B[:3, :3]))
    assert found.status == solver(kb(A[:3, :3], B[:3, :3])).status


def turned_copy(x):
    order = np.random.default_rng(0).permutation(len(x))
    y = x[order] @ special_ortho_group.rvs(x.shape[1], random_state=0)
    return cdist(x, x), cdist(y, y), order.argsort()


@both_ways
@pytest.mark.parametrize("loss", ["squared", "absolute", lambda d: d * d])
def test_a_turned_copy_has_no_gap(way, loss):
    dx, dy, truth = turned_copy(np.random.default_rng(0).normal(size=(8, 3)))
    found = WAYS[way](lambda a, b: solve(distortion(a, b, loss)))(dx, dy)
    assert found.gap == 0 and found.optimal and (found.permutation == truth).all()
    assert found.lower_bound <= found.cost


def test_a_symmetric_copy_has_no_gap_and_claims_no_proof():
    dx, dy, _ = turned_copy(0.7 * np.array(list(np.ndindex(2, 2, 2))))
    found = solve(distortion(dx, dy))
    assert found.gap == 0 and found.status == Status.GAP_REACHED and not found.optimal


@pytest.mark.parametrize("penalty", [0, 1e9])
def test_a_noisy_copy_keeps_its_gap(penalty):
    rng = np.random.default_rng(0)
    dx, dy, _ = turned_copy(rng.normal(size=(8, 3)))
    dx, dy = (np.where(d > 2, d + penalty, d) for d in (dx, dy * rng.normal(1, 1e-3, dy.shape)))
    found = solve(distortion(dx, dy), max_sweeps=1)
    assert (
        found.gap == pytest.approx(float(1 - found.lower_bound / found.cost), abs=1e-6)
        and found.gap
    )


@both_ways
def test_a_turned_space_has_no_gap(way):
    dx, dy, _ = turned_copy(np.random.default_rng(0).normal(size=(8, 3)))
    found = WAYS[way](gromov_wasserstein)(dx, dy)
    assert found.gap == 0 and found.cost < 1e-12 and found.status != Status.STALLED


@pytest.mark.parametrize("seed", [0])
def test_a_regular_graph_is_no_distance_from_its_copies(seed):
    nx = pytest.importorskip("networkx")
    a = nx.to_numpy_array(nx.random_regular_graph(3, 30, seed))
    order = np.random.default_rng(seed).permutation(30)
    weights = np.resize([1, 1, 2], 30) / 40
    for found in (
        gromov_wasserstein(a, a),
        gromov_wasserstein(a, a[order][:, order]),
        gromov_wasserstein(a, a[order][:, order], weights, weights[order]),
        gromov_wasserstein(a, a, relaxation="memoli"),
    ):
        assert found.cost == 0 and found.optimal


@both_ways
@pytest.mark.parametrize("n", [7, 9])
def test_banned_pairs_give_the_same_optimum_whatever_the_penalty(way, n):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(9, 2)), rng.normal(size=(n, 2))
    costs, banned = rng.random((9, n)), rng.random((9, n)) < 0.3
    solver = WAYS[way](lambda m: gromov_wasserstein(cdist(x, x), cdist(y, y), M=m))
    mild, *others = (solver(np.where(banned, penalty, costs)) for penalty in (1e3, 1e16, np.inf))
    for found in others:
        assert found.cost <= mild.cost * (1 + 1e-4) and not np.asarray(found.plan)[banned].any()
        assert 0.99 * mild.lower_bound <= found.lower_bound <= mild.cost
        np.testing.assert_allclose(found.plan.sum(0), 1 / n, rtol=1e-5)


def test_bans_that_leave_no_plan_are_refused():
    with pytest.raises(ValueError, match="M bans"):
        gromov_wasserstein(A, B, M=np.where(np.eye(4)[0] > 0, np.inf, A))


def test_the_lifted_bound_on_couplings_has_a_limit():
    with pytest.raises(ValueError, match="size limit.*memoli"):
        gromov_wasserstein(np.eye(500), np.eye(500), max_sweeps=0, relaxation="couplings")
