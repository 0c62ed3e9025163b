"""Sums of costs, against brute force and HiGHS on the summed τ."""

import jax
import numpy as np
import pytest

import jaxja
from tests import truth

KINDS = ("product", "squared", "lawler")


def summed(seed, weights, n1=5, n2=5, kinds=KINDS, scale=1, **options):
    rng = np.random.default_rng(seed)
    parts = [
        truth.build(kind, lambda shape: scale * rng.integers(-3, 9, shape), n1, n2, **options)
        for kind in kinds
    ]
    theta, tau = (
        sum(w * part[at] for w, part in zip(weights, parts, strict=True)) for at in (1, 2)
    )
    return jaxja.combine(*(part[0] for part in parts), weights=weights), theta, tau


@pytest.mark.parametrize("weights", [[1, 2, 3], [-2, 0, 5], [0.5, -0.25, 1.5]])
def test_every_solver_agrees_with_brute_force(weights):
    cases = [summed(seed, weights) for seed in range(4)]
    for problem, theta, tau in cases:
        best = truth.optimum(theta, tau)
        for options in (
            {},
            {"max_sweeps": 1, "search_rounds": 0},
            {"relaxation": "gilmore-lawler"},
        ):
            truth.assert_sound(jaxja.solve(problem, **options), theta, tau, best)
        proof = jaxja.solve_exact(problem, relaxation="gilmore-lawler", search_rounds=0)
        assert proof.optimal and proof.cost == best == float(
            jaxja.objective(problem, proof.permutation)
        )


def test_the_constraints_of_all_terms_hold_in_a_batch():
    cases = [summed(seed, [1, 2], 4, 5, KINDS[:2], fixed=[(1, seed)]) for seed in range(3)]
    barred = jaxja.koopmans_beckmann(np.eye(4), np.eye(5), forbidden=np.eye(4, 5))
    problems = [jaxja.combine(case[0], barred, weights=[1, 0]) for case in cases]
    results = jaxja.solve_batch(problems)
    assert results.status[1] == jaxja.Status.INFEASIBLE
    for seed in (0, 2):
        _, theta, tau = cases[seed]
        p = truth.all_matchings(4, 5)
        p = p[(p[:, 1] == seed) & (p != np.arange(4)).all(1)]
        truth.assert_sound(results[seed], theta, tau, truth.costs_of(theta, tau, p).min())


def test_the_gradient_in_the_weights_matches_differences_of_highs(x64):
    rng = np.random.default_rng(0)
    parts = [truth.build(kind, lambda shape: rng.uniform(size=shape), 4) for kind in KINDS[:2]]

    def bound(weights):
        problem = jaxja.combine(*(part[0] for part in parts), weights=weights)
        return jaxja.solve_lp(problem, 1e-6).lower_bound

    def value(weights):
        return truth.lp_optimum(
            *(weights[0] * parts[0][at] + weights[1] * parts[1][at] for at in (1, 2))
        )

    weights = np.array([[0.7, 1.9], [1.2, -0.4]])
    for at, slope in zip(weights, jax.jit(jax.vmap(jax.grad(bound)))(weights), strict=True):
        expected = [(value(at + step) - value(at - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
        np.testing.assert_allclose(slope, expected, rtol=5e-3)


def test_no_fourth_power_is_stored():
    one = jaxja.distortion(np.zeros((160, 160)), np.zeros((160, 160)))
    lowered = jax.jit(jaxja.solve_lp).lower(jaxja.combine(one, one, one))
    assert lowered.compile().memory_analysis().temp_size_in_bytes < 4 * 160**4 / 4


def test_mismatched_terms_name_the_cause():
    small, large = (jaxja.distortion(np.eye(n), np.eye(n)) for n in (2, 3))
    for problems, weights, cause in [
        ((), None, "at least one"),
        ((small, large), None, "same shape"),
        ((small, jaxja.distortion(np.eye(2), np.eye(2), unmatched=1)), None, "unmatched"),
        ((small, small), [1], "2 numbers"),
        ((small,), [np.nan], "NaN"),
    ]:
        with pytest.raises(ValueError, match=cause):
            jaxja.combine(*problems, weights=weights)


def test_a_tree_keeps_every_weight_of_a_sum_with_as_many_terms_as_its_padding():
    flows, distances = np.random.default_rng(3).integers(0, 9, (2, 8, 7, 7))
    weights = np.array([1] * 7 + [-2])
    problem = jaxja.combine(*map(jaxja.koopmans_beckmann, flows, distances), weights=weights)
    proof = jaxja.solve_exact(problem, relaxation="gilmore-lawler", search_rounds=0)
    tau = np.einsum("t,tik,tjl->ijkl", weights, flows, distances)
    assert proof.nodes > 1 and proof.optimal
    assert proof.cost == proof.lower_bound == truth.optimum(np.zeros((7, 7)), tau)
