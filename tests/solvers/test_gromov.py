"""`gromov_wasserstein` against exact arithmetic, HiGHS, POT and finite differences."""

import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

from jaxja import Status, gromov_wasserstein
from jaxja.numerics.transport import no_plan, transport
from jaxja.problem import couplings
from jaxja.relaxation.johnson_adams.couplings import certify

exactly = np.vectorize(lambda value: Fraction(float(value)), otypes=[object])


def _solved(matrix, right):
    rows = np.column_stack([matrix, right])
    for at in range(len(rows)):
        if (pivot := next((r for r in range(at, len(rows)) if rows[r, at] != 0), None)) is None:
            return None
        rows[[at, pivot]] = rows[[pivot, at]]
        own = rows[at] / Fraction(rows[at, at])
        rows = rows - np.outer(rows[:, at], own)
        rows[at] = own
    return rows[:, -1]


def optimum(C1, C2, p, q, M=None, alpha=0.5):
    """The least cost among the stationary points of all faces, and how many entries that has."""
    (m, n), (C1, C2, p, q) = (len(p), len(q)), map(exactly, (C1, C2, p, q))
    tau = ((C1[:, None, :, None] - C2[None, :, None, :]) ** 2).reshape(m * n, -1)
    alpha, linear = (1, 0 * tau[0]) if M is None else (Fraction(alpha), exactly(M).ravel())
    hessian, linear = alpha * (tau + tau.T), (1 - alpha) * linear
    ways = np.kron(*(np.vstack([np.eye(k - 1, dtype=int), [-1] * (k - 1)]) for k in (m, n)))
    ways, start, found = ways.astype(object), np.outer(p, q / q.sum()).ravel(), []
    curvature, slope = ways.T @ hessian @ ways, ways.T @ (hessian @ start + linear)
    for count in range(len(slope) + 1):
        for zeros in map(list, itertools.combinations(range(m * n), count)):
            system = np.block(
                [[curvature, ways[zeros].T], [ways[zeros], np.zeros((count, count), int)]]
            )
            step = _solved(system, -np.append(slope, start[zeros]))
            if step is not None and ((x := start + ways @ step[: len(slope)]) >= 0).all():
                found.append((x @ hessian @ x / 2 + linear @ x, (x > 0).sum()))
    return min(found)


def _weights(rng, n):
    """Exact in float32, with a zero now and then."""
    return rng.multinomial(16, rng.dirichlet(np.ones(n))) / 16


def _case(seed, m, n):
    rng = np.random.default_rng(seed)
    C1, C2 = (cdist(x, x) for x in (rng.random((m, 2)), rng.random((n, 2))))
    kind, scale = seed % 4, 10.0 ** rng.integers(-3, 4)
    if kind == 1:  # Convex, so that the optimum is seldom a vertex.
        C2 = 1 - C2
    if kind == 2:
        C1, C2 = rng.normal(size=(m, m)), rng.normal(size=(n, n))
    if kind == 3:
        C1, C2 = C1 + 100, 3 * C2 + 100
    even = m == n and seed % 3 != 1
    p, q = (np.full(k, 0.25) if even else _weights(rng, k) for k in (m, n))
    M = rng.normal(size=(m, n)) * scale**2 * (seed % 5 < 2) / 8
    return C1 * scale, C2 * scale, p, q, M, [0.5, 0.0, 1.0, 0.3, 0.75][seed // 2 % 5]


def _check(found, case, closeness):
    (C1, C2, p, q, M, alpha), (best, _) = case, optimum(*case)
    assert found.status < Status.INFEASIBLE and Fraction(float(found.lower_bound)) <= best
    plan = np.asarray(found.plan, float)
    np.testing.assert_allclose(np.append(plan.sum(1), plan.sum(0)), np.append(p, q), atol=3e-7)
    tau = np.square(C1[:, None, :, None] - C2[None, :, None, :])
    cost = alpha * np.einsum("ijkl,ij,kl", tau, plan, plan) + (1 - alpha) * (M * plan).sum()
    size = closeness * (alpha * tau.mean() + abs(M).mean())
    assert plan.min() >= 0 and found.cost == pytest.approx(cost, abs=size)
    assert found.cost - float(best) <= (2e-5 * abs(cost) + size if found.optimal else 100 * size)


@pytest.mark.parametrize(("m", "n", "relaxation"), [(3, 3, "auto"), (2, 3, "memoli")])
def test_no_bound_is_above_the_exact_optimum(m, n, relaxation):
    kinds, inside, proven = set(), 0, 0
    for case in (_case(seed, m, n) for seed in range(24)):
        found = gromov_wasserstein(*case[:4], M=case[4], alpha=case[5], relaxation=relaxation)
        _check(found, case, 1e-5)
        kinds.add(found.relaxation)
        inside, proven = inside + (optimum(*case)[1] >= m + n), proven + bool(found.optimal)
    assert kinds == ({"permutations", "couplings"} if m == n else {"memoli"})
    assert inside and (proven or relaxation == "memoli")


def test_a_batch_in_float32_is_sound_and_marks_bad_weights():
    cases = [[np.float32(a) for a in _case(seed, 3, 3)] for seed in range(15)]
    cases[-1][2], cases[-2][3] = np.float32([1.5, -0.5, 0]), 2 * cases[-2][3]
    cases[-3][0][0, 1] = np.nan

    def one(C1, C2, p, q, M, alpha):
        return gromov_wasserstein(C1, C2, p, q, M=M, alpha=alpha)

    found = jax.jit(jax.vmap(one))(*map(np.stack, zip(*cases, strict=True)))
    assert (found.status[-3:] == Status.INVALID_INPUT).all() and not found.optimal[-3:].any()
    assert (found.lower_bound[-3:] == -np.inf).all()
    assert set(found.relaxation[:-3]) == {"permutations", "couplings"}
    for at, case in enumerate(cases[:-3]):
        _check(jax.tree.map(lambda a, at=at: a[at], found), [np.float64(a) for a in case], 1e-4)


@jax.jit
def _certified(spaces, origin, a, b):
    return certify(couplings.couplings_of(spaces, origin), a, b)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from([0, 1e-3, 1, 1e9, np.nan]))
def test_any_potentials_give_a_true_bound(seed, size):
    case, rng = _case(seed, 2, 3), np.random.default_rng(seed)
    a, b = (np.float32(size * rng.normal(size=(k, 2, 3))) for k in (2, 3))
    bound = _certified(*couplings.cast(couplings.checked(*case), np.float32), a, b)
    assert Fraction(float(bound)) <= optimum(*case)[0]


def _spaces(seed, m=5, n=4):
    rng = np.random.default_rng(seed)
    C1, C2 = (
        cdist(x, x) + 0.2 * rng.random((len(x),) * 2) for x in map(rng.random, [(m, 2), (n, 2)])
    )
    return C1, C2, rng.dirichlet(np.ones(m) * 3), rng.dirichlet(np.ones(n) * 3), rng.random((m, n))


def _by_highs(C1, C2, p, q, M, alpha):
    """Over y alone, of which x is a marginal."""
    m, n = M.shape
    y = np.eye((m * n) ** 2).reshape(m, n, m, n, -1)
    x = y.sum((2, 3))
    zeros = [
        y.sum(3) - x[:, :, None] * p[:, None],
        y.sum(2) - x[:, :, None] * q[:, None],
        y - y.transpose(2, 3, 0, 1, 4),
    ]
    rows = np.vstack([x.sum(1), *(part.reshape(-1, y.shape[-1]) for part in zeros)])
    costs = alpha * np.square(C1[:, None, :, None] - C2[None, :, None, :]).ravel()
    costs = costs + (1 - alpha) * np.tensordot(M, x)
    return linprog(costs, A_eq=rows, b_eq=np.pad(p, (0, len(rows) - m))).fun


@pytest.mark.parametrize("alpha", [1.0, 0.9])
@pytest.mark.parametrize("seed", range(3))
def test_the_bound_is_that_of_highs_and_the_cost_that_of_pot(seed, alpha):
    C1, C2, p, q, M = _spaces(seed)
    found, value = (
        gromov_wasserstein(C1, C2, p, q, M=M, alpha=alpha),
        _by_highs(C1, C2, p, q, M, alpha),
    )
    assert value * (1 - 2e-3) <= found.lower_bound <= value * (1 + 1e-7)
    plan = np.asarray(found.plan, float)
    squares = ot.gromov.gwloss(*ot.gromov.init_matrix(C1, C2, p, q), plan)
    assert found.cost == pytest.approx(alpha * squares + (1 - alpha) * (M * plan).sum(), rel=1e-5)
    assert found.cost <= ot.gromov.fused_gromov_wasserstein2(M, C1, C2, p, q, alpha=alpha) * 1.00001


def test_a_large_problem_gets_memolis_bound():
    C1, C2, p, q, _ = _spaces(0, 130, 115)
    found = gromov_wasserstein(C1, C2, p, q, descents=4)
    rows = [ot.wasserstein_1d(np.tile(a, (len(q), 1)).T, C2.T, p, q, p=2) for a in C1]
    third = ot.emd2(p, q, np.array(rows))
    assert found.relaxation == "memoli" and 0.97 * third < found.lower_bound <= third
    assert found.cost <= 1.05 * ot.gromov.gromov_wasserstein2(C1, C2, p, q)
    np.testing.assert_allclose(found.plan.sum(0), q, rtol=1e-5)


def test_a_tree_narrows_a_wide_gap_and_stays_below_every_permutation():
    C1, C2 = (cdist(x, x) for x in np.random.default_rng(3).normal(size=(2, 9, 6)))
    orders = np.array(list(itertools.permutations(range(9))))
    rows = (np.square(C1[i] - C2[orders[:, [i]], orders]).sum(1) for i in range(9))
    best = sum(rows).min() / 81
    root, found = jax.jit(gromov_wasserstein)(C1, C2), gromov_wasserstein(C1, C2)
    assert found.gap <= 0.01 < root.gap
    assert found.lower_bound <= best == pytest.approx(float(found.cost), rel=1e-5)


def test_a_renumbered_copy_costs_nothing_and_a_point_without_weight_changes_nothing():
    C1, _, p, _, M = _spaces(1)
    order, p = np.array([3, 1, 0, 2]), np.append(p[:4], 0)
    C1[4] = 1e6
    found = gromov_wasserstein(C1, C1[order][:, order], p, p[order], M=0 * M)
    assert (float(found.cost), bool(found.optimal)) == (0, True)
    np.testing.assert_allclose(found.plan, np.diag(p)[:, order], atol=1e-7)


@pytest.mark.usefixtures("x64")
def test_the_gradient_of_the_cost_matches_differences_and_others_raise():
    C1, C2, p, q, M = _spaces(2, 3, 2)

    def solved(C1, C2, M, alpha, p=p):
        return gromov_wasserstein(C1, C2, p, q, M=M, alpha=alpha, relaxation="memoli")

    point, rng = (C1, C2, M, np.float64(0.7)), np.random.default_rng(0)
    cost = jax.jit(jax.value_and_grad(lambda point: solved(*point).cost))
    for at, slope in enumerate(cost(point)[1]):
        way = 1e-6 * rng.normal(size=np.shape(slope))
        up, down = (cost((*point[:at], point[at] + w, *point[at + 1 :]))[0] for w in (way, -way))
        assert float((slope * way).sum()) == pytest.approx(float(up - down) / 2, rel=1e-5)
    for function, argument in (
        (lambda M: solved(C1, C2, M, 0.5).plan[0, 0], M),
        (lambda M: solved(C1, C2, M, 0.5).lower_bound, M),
        (lambda p: solved(*point, p).cost, p),
    ):
        with pytest.raises(NotImplementedError, match="derivative"):
            jax.eval_shape(jax.grad(function), argument)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"p": [1.5, -0.5]}, r"p\[1\] is negative"),
        ({"q": [1, 1]}, "same sum"),
        ({"p": [0, 0], "q": [0, 0]}, "above 0"),
        ({"p": [1]}, "p has shape"),
        ({"C2": np.ones((2, 3))}, "C2 must be a square"),
        ({"C1": np.broadcast_to(0.0, (2001, 2001))}, "past the limit"),
        ({"M": [[np.nan, 0], [0, 0]]}, "is NaN"),
        ({"M": np.eye(2), "alpha": 2}, "alpha must"),
        ({"relaxation": "dnn"}, "relaxation must"),
    ],
)
def test_bad_input_is_named(changes, words):
    with pytest.raises(ValueError, match=words):
        gromov_wasserstein(**{"C1": np.eye(2), "C2": np.eye(2)} | changes)


@pytest.mark.parametrize("even", [True, False])
def test_transport_agrees_with_pot(even):
    rng = np.random.default_rng(0)
    solve = jax.jit(lambda c, p, q: transport(c, no_plan(p, q))[0].plan(len(p)))
    cost = jnp.asarray(rng.integers(0, 30, (150, 120)), jnp.float32)
    p, q = (np.full(n, 1 / n) if even else _weights(rng, n) for n in cost.shape)
    best = ot.emd2(p, q, np.asarray(cost, float))
    assert (solve(cost, p, q) * cost).sum() == pytest.approx(best, abs=1e-5)
