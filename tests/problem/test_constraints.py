"""Maximising, unequal sizes, unmatched points, fixed and forbidden pairs: against brute force."""

import numpy as np
import pytest

import jaxja
from jaxja import Status
from tests import truth

pytestmark = pytest.mark.quick


def constrained(kind, n1, n2, partial, seed):
    """A random problem with every constraint, and what brute force needs to check it."""
    rng = np.random.default_rng(seed)
    sign = -1 if kind == "product" and seed % 2 else 1
    forbidden = rng.uniform(size=(n1, n2)) < 0.15 * (seed % 5)
    fixed = [
        (int(i), int(j))
        for i, j in zip(rng.permutation(n1), rng.permutation(n2)[: seed % 3], strict=False)
    ]
    for pair in fixed:
        forbidden[pair] = False
    unmatched = (rng.integers(0, 30, n1), rng.integers(0, 30, n2)) if partial else None
    problem, theta, tau = truth.build(
        kind,
        lambda shape: rng.integers(-4, 6, shape),
        n1,
        n2,
        maximize=sign < 0,
        forbidden=forbidden,
        fixed=fixed,
        unmatched=unmatched,
    )
    theta, tau = np.where(forbidden, np.inf, sign * theta), sign * tau
    unmatched = [sign * costs for costs in unmatched] if partial else (0, 0)
    matchings = truth.all_matchings(n1, n2, partial)
    for i, j in fixed:
        matchings = matchings[matchings[:, i] == j]
    return (
        problem,
        (theta, tau, truth.costs_of(theta, tau, matchings, unmatched).min(), unmatched),
        fixed,
    )


@pytest.mark.parametrize(
    ("kind", "n1", "n2", "partial"),
    [
        ("product", 7, 7, False),
        ("absolute", 6, 4, False),
        ("lawler", 4, 3, True),
    ],
)
def test_constrained_problems_agree_with_brute_force(kind, n1, n2, partial):
    for seed in range(30):
        problem, facts, fixed = constrained(kind, n1, n2, partial, seed)
        result = jaxja.solve(problem)
        if facts[2] == np.inf:
            assert result.status == Status.INFEASIBLE
            continue
        truth.assert_sound(result, *facts)
        assert float(result.cost) == facts[2] == float(jaxja.objective(problem, result.permutation))
        assert all(result.permutation[i] == j for i, j in fixed)
        truth.assert_sound(jaxja.solve(problem, max_sweeps=1, search_rounds=0), *facts)


def test_three_rows_that_share_two_columns_are_infeasible():
    linear = np.zeros((7, 7))
    linear[:3, 2:] = np.inf
    result = jaxja.solve(jaxja.koopmans_beckmann(np.eye(7), np.eye(7), linear))
    assert (result.status, result.cost, result.optimal) == (Status.INFEASIBLE, np.inf, False)


def test_a_warm_start_is_never_made_worse():
    for seed in range(5):
        problem, facts, _ = constrained("lawler", 4, 3, True, seed)
        result = jaxja.solve(
            problem, warm_start=jaxja.solve(problem), max_sweeps=1, search_rounds=0
        )
        assert float(result.cost) == facts[2]


def test_a_matching_that_breaks_a_constraint_costs_infinity():
    problem = jaxja.koopmans_beckmann(np.eye(3), np.eye(3), fixed={2: 0})
    assert [float(jaxja.objective(problem, p)) for p in ([1, 2, 0], [0, 1, 2], [1, -1, 0])] == [
        3,
        np.inf,
        np.inf,
    ]
