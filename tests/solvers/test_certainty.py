"""`margins` and `rival` against brute force, in exact arithmetic."""

import itertools
import json
from fractions import Fraction

import jax
import numpy as np
import pytest

import jaxja
from jaxja.cli.main import main
from tests import truth


def _dense(kind, shape, **options):
    def make(draw):
        problem, theta, tau = truth.build(kind, draw, *shape, **options)
        return problem, theta, tau, "unmatched" in options

    return make


def _sparse(draw):
    theta, pairs = draw((4, 4)), np.array([(0, 5), (1, 10), (6, 15), (3, 12), (5, 11)])
    tau, costs = np.zeros((16, 16)), draw((5,))
    tau[tuple(pairs.T)] = costs
    problem = jaxja.sparse_lawler(4, 4, list(np.ndindex(4, 4)), theta.ravel(), pairs, costs)
    return problem, theta, tau.reshape((4,) * 4), True


def _edges(draw):
    first, second = np.array([(0, 1), (1, 2), (2, 3), (4, 1)]), np.array([(0, 2), (2, 0), (3, 4)])
    theta, tau, costs = draw((5, 5)), np.zeros((5,) * 4), -abs(draw((4, 3)))
    tau[first[:, :1], second[:, 0], first[:, 1:], second[:, 1]] = costs
    return jaxja.edge_matching(theta, first, second, costs), theta, tau, False


FORMS = {
    "product": _dense("product", (6, 6)),
    "nine": _dense("squared", (9, 9)),
    "tall": _dense("absolute", (5, 3)),
    "unmatched": _dense("lawler", (3, 4), unmatched=0),
    "sparse": _sparse,
    "edges": _edges,
}
DRAWS = [
    lambda rng, shape: rng.integers(-9, 10, shape).astype(float),
    lambda rng, shape: rng.normal(size=shape),
    lambda rng, shape: 1000 + rng.random(shape),
    lambda rng, shape: rng.normal(size=shape) * 10.0 ** rng.integers(-6, 6, shape),
]


def _exact(value):
    return Fraction(*np.longdouble(value).as_integer_ratio())


def _least(problem, matchings, rough):
    """Extended precision shortlists, and fractions decide."""
    shortlist = matchings[np.argsort(rough)[:4]]
    return min((problem._exact_cost(p)[0] for p in shortlist), default=np.inf)


@pytest.mark.parametrize("jitted", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_no_interval_misses_the_margin_and_no_rival_is_under_its_bound(form, jitted):
    margins, rival = (jax.jit(f) if jitted else f for f in (jaxja.margins, jaxja.rival))
    for seed, draw in itertools.product(range(1 if form == "nine" else 3), DRAWS):
        rng = np.random.default_rng(seed)
        problem, theta, tau, partial = FORMS[form](lambda shape: draw(rng, shape))  # noqa: B023
        every = truth.all_matchings(*theta.shape, partial)
        costs = truth.costs_of(theta, tau, every)
        p = every[np.argsort(costs)[3 * (seed == 2)]]
        cost, found = problem._exact_cost(p)[0], jax.device_get(margins(problem, p))
        for i, q in enumerate(found.permutations):
            others = every[:, i] != p[i]
            true = _least(problem, every[others], costs[others]) - cost
            assert q[i] != p[i] and problem._exact_cost(q)[0] - cost <= _exact(found.upper[i])
            assert _exact(found.lower[i]) <= true <= _exact(found.upper[i])
            if draw is DRAWS[0] and form != "nine":
                assert found.upper[i] == pytest.approx(true, abs=0.01)

        near, share = (rng.random(theta.shape) < 0.4, None)[seed == 0], (0.5, 0.3, 0)[seed]
        kept = every == p if near is None else near[range(len(p)), every] & (every >= 0)
        far = kept.sum(1) <= share * len(p)
        other, true = (
            jax.device_get(rival(problem, p, near, share)),
            _least(problem, every[far], costs[far]),
        )
        assert _exact(other.lower_bound) <= true
        assert (other.cost < np.inf) == far.any()
        if far.any():
            (at,) = np.flatnonzero((every == other.permutation).all(1))
            size = truth.costs_of(abs(theta), abs(tau), every[at])[0]
            assert far[at] and abs(other.cost - costs[at]) <= 1e-6 * size


def _clouds(count, n=10):
    points = np.random.default_rng(0).random((count, 2, n, 3), np.float32)
    points[:, 1] = points[:, 0] + 0.05 * points[:, 1]
    return np.linalg.norm(points[:, :, :, None] - points[:, :, None], axis=-1)


def test_under_vmap_the_intervals_of_near_copies_are_narrow_and_their_pose_is_proven():
    def sure(both):
        problem = jaxja.distortion(*both)
        best = jaxja.solve(problem)
        return (
            best,
            jaxja.margins(problem, best.permutation),
            jaxja.rival(problem, best.permutation),
        )

    best, margins, rival = jax.jit(jax.vmap(sure))(_clouds(3))
    assert (margins.lower > 0).all() and np.median(margins.lower / margins.upper) > 0.8
    assert (rival.lower_bound > best.cost).all()


@pytest.mark.quick
def test_a_symmetry_has_a_margin_of_0_and_a_fixed_point_an_endless_one():
    path = np.abs(np.subtract.outer(range(5), range(5)))
    found = jaxja.margins(jaxja.distortion(path, path, fixed=[(2, 2)]), range(5))
    assert found.upper.tolist() == found.lower.tolist() == [0, 0, np.inf, 0, 0]
    assert found.permutations[0].tolist() == [4, 3, 2, 1, 0] and (found.permutations[2] == -1).all()


def test_bad_arguments_are_named_and_under_jit_prove_nothing():
    problem = jaxja.distortion(*_clouds(1, 4)[0], forbidden=np.eye(4))
    for function in (jaxja.margins, jaxja.rival):
        with pytest.raises(ValueError, match="does not allow"):
            function(problem, [0, 1, 2, 3])
    with pytest.raises(ValueError, match="share"):
        jaxja.rival(problem, [1, 0, 3, 2], share=2)
    with pytest.raises(ValueError, match="near"):
        jaxja.rival(problem, [1, 0, 3, 2], np.eye(3))
    for wrong in ([0, 1, 2, 3], [1, 0, 0, 2]):
        found = jax.jit(jaxja.margins)(problem, np.array(wrong))
        assert (found.lower == -np.inf).all() and np.isnan(found.upper).all()


def test_the_command_lists_the_least_sure_points_first(tmp_path, capsys):
    flow, distance = np.random.default_rng(0).integers(0, 20, (2, 6, 6))
    np.savez(path := tmp_path / "problem.npz", flow=flow, distance=distance)
    assert main(["solve", str(path), "--margins", "--json"]) == 0
    listed = json.loads(capsys.readouterr().out)["margins"]
    costs = truth.costs_of(
        0 * flow, truth.tau_of("product", flow, distance), truth.all_matchings(6, 6)
    )
    assert listed[0]["lower"] <= np.diff(np.sort(costs))[0] == listed[0]["upper"]
    assert sorted(one["point"] for one in listed) == list(range(6))
    assert main(["solve", str(path), "--margins"]) == 0
    assert f"point {listed[0]['point']}: " in capsys.readouterr().out
