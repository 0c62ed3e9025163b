import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxja
from experiments.datasets import sparse_records
from jaxja import Status, sparse_lawler
from tests import truth

N1, N2 = 5, 4
MATCHINGS = truth.all_matchings(N1, N2, partial=True)
SPARSE = {"relaxation": "sparse"}


def records(seed, scale=1):
    """With repeated records, records of one candidate, and rows that have to be matched."""
    rng = np.random.default_rng(seed)
    candidates = rng.permutation(list(np.ndindex(N1, N2)))[:14]
    costs, pair_costs = scale * rng.integers(-9, 3, 14), scale * rng.integers(-9, 12, 60)
    left = np.where(rng.random(N1) < 0.3, np.inf, scale * rng.integers(0, 4, N1))
    unmatched = left, scale * rng.integers(-1, 4, N2)
    return candidates, costs, rng.integers(0, 14, (60, 2)), pair_costs, unmatched


def case(seed, scale=1):
    candidates, costs, pairs, pair_costs, unmatched = records(seed, scale)
    theta, tau = np.full((N1, N2), np.inf), np.zeros((N1, N2, N1, N2), np.longdouble)
    theta[tuple(candidates.T)] = costs
    np.add.at(tau, (*candidates[pairs[:, 0]].T, *candidates[pairs[:, 1]].T), pair_costs)
    problem = sparse_lawler(N1, N2, candidates, costs, pairs, pair_costs, unmatched=unmatched)
    best = truth.costs_of(theta, tau, MATCHINGS, unmatched).min()
    return problem, (theta, tau, best, unmatched)


def assert_sound(result, facts):
    if facts[2] == np.inf:
        assert result.status == Status.INFEASIBLE
    else:
        truth.assert_sound(result, *facts)


jitted = jax.jit(jaxja.solve)


@given(
    seed=st.integers(0, 2**32),
    scale=st.sampled_from([1, 0.1, 2**24 + 1, 1e-20, 1e15]),
    sweeps=st.sampled_from([1, 40, 500]),
)
def test_every_stop_is_sound_on_the_host_and_under_jit(seed, scale, sweeps):
    problem, facts = case(seed, scale)
    assert_sound(jaxja.solve(problem, max_sweeps=sweeps, **SPARSE), facts)
    assert float(jitted(problem, max_sweeps=sweeps).lower_bound) <= facts[2]


@pytest.mark.parametrize("relaxation", ["sparse", "auto", "johnson-adams"])
def test_proofs_equal_brute_force(relaxation, monkeypatch):
    monkeypatch.setattr("jaxja.solvers.solve.DEFAULT_MAX_SWEEPS", 4)
    nodes = 0
    for seed in range(12):
        problem, facts = case(seed)
        result = jaxja.solve_exact(problem, search_rounds=0, relaxation=relaxation)
        assert result.cost == result.lower_bound == facts[2]
        assert result.cost == jaxja.objective(problem, result.permutation)
        nodes += result.nodes - 1
    assert nodes > 0


def test_a_sparse_tree_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxja.solvers.solve.DEFAULT_MAX_SWEEPS", 1)
    (problem, facts), options = case(3), {"checkpoint": tmp_path / "a", "search_rounds": 0}
    assert jaxja.solve_exact(problem, node_limit=1, **options, **SPARSE).status == Status.NODE_LIMIT
    result = jaxja.solve_exact(problem, **options, **SPARSE)
    assert result.optimal and result.cost == facts[2]


def test_a_batch_goes_on_to_johnson_adams():
    problems, facts = zip(*map(case, range(10)), strict=True)
    alone, onward = (jaxja.solve_batch(problems, relaxation=name) for name in ("sparse", "auto"))
    for at, fact in enumerate(facts):
        assert_sound(alone[at], fact)
        assert_sound(onward[at], fact)
    assert (alone.lower_bound <= onward.lower_bound).all()
    assert alone.optimal.sum() < onward.optimal.sum()


def test_dense_problems_take_the_sparse_relaxation_and_sparse_ones_the_lp():
    rng = np.random.default_rng(0)
    for kind in ("lawler", "product"):
        problem, theta, tau = truth.build(kind, lambda shape: rng.integers(-3, 4, shape), 4, 5)
        result = jaxja.solve_exact(problem, **SPARSE)
        assert result.optimal and result.cost == truth.optimum(theta, tau)
    problem, facts = case(1)
    assert facts[2] - 3 < float(jaxja.solve_lp(problem).lower_bound) <= facts[2]


@pytest.mark.quick
def test_the_gradient_of_a_tight_bound_marks_the_records_that_are_paid():
    candidates, pairs = [(0, 0), (0, 1), (1, 0), (1, 1)], [(0, 3), (1, 2)]

    def bound(costs, pair_costs):
        return jaxja.solve(sparse_lawler(2, 2, candidates, costs, pairs, pair_costs)).lower_bound

    single, pair = jax.grad(bound, (0, 1))(np.float32([-1, -2, -2, -1]), np.float32([-6, 1]))
    assert np.allclose([*single, *pair], [1, 0, 0, 1, 1, 0], atol=0.02)


@pytest.mark.quick
def test_a_dd_file_past_the_stored_size_is_solved(tmp_path):
    candidates, costs, pairs, pair_costs = sparse_records(100, 4, 0)
    lines = [f"p 100 100 {len(costs)} {len(pairs)}"]
    lines += [f"a {k} {i} {j} {costs[k]}" for k, (i, j) in enumerate(candidates)]
    lines += [f"e {k} {l} {cost}" for (k, l), cost in zip(pairs, pair_costs, strict=True)]
    (tmp_path / "a.dd").write_text("\n".join(lines))
    result = jaxja.solve_exact(jaxja.read_problem(tmp_path / "a.dd"))
    chosen = result.permutation[candidates[:, 0]] == candidates[:, 1]
    assert result.optimal and (result.permutation == np.arange(100)).mean() > 0.8
    assert result.cost == pytest.approx(
        costs[chosen].sum() + pair_costs[chosen[pairs].all(1)].sum()
    )


def test_the_vision_benchmarks_are_proven(data):
    for name, best in (("motor1", -94.17718), ("opengm1", -170.637097)):
        result = jaxja.solve_exact(jaxja.read_problem(data / "dd" / f"{name}.dd"))
        assert result.optimal and result.cost == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((2, 2, [(0, 2)], [1], [], []), r"candidates\[0\] is \(0, 2\)"),
        ((2, 2, [(0, 1), (0, 1)], [1, 1], [], []), "twice"),
        ((2, 2, [(0, 1)], [1], [(0, 1)], [1]), r"pairs\[0\]"),
        ((2, 2, [(0, 1)], [np.nan], [], []), "NaN"),
        ((2, 2, [(0, 1)], [1, 2], [], []), "shape"),
        ((10**9, 2, [], [], [], []), "size limit"),
    ],
)
def test_bad_records_are_named(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        sparse_lawler(*arguments)


def test_no_candidates_leave_everything_unmatched():
    result = jaxja.solve(sparse_lawler(N1, N2, [], [], [], [], unmatched=2))
    assert result.optimal and result.cost == 18 and (result.permutation == -1).all()
