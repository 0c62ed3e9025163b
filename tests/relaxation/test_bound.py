"""bound ≤ optimum ≤ cost, whatever the numbers."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxja
from experiments import awkward
from jaxja import Status
from jaxja.problem.dense.pairs import worst_case
from jaxja.problem.statistics import prepare
from jaxja.relaxation.johnson_adams.certificate import certify
from jaxja.relaxation.johnson_adams.passes import Potentials
from tests import truth

pytestmark = [pytest.mark.numerical, pytest.mark.newest]


def one_huge(rng, shape, value):
    array = rng.uniform(size=shape)
    array.flat[rng.integers(array.size)] = value
    return array


FAMILIES = {
    "positive": lambda rng, shape: rng.uniform(size=shape),
    "signed": lambda rng, shape: rng.normal(size=shape),
    "negative": lambda rng, shape: -rng.uniform(size=shape),
    "integer": lambda rng, shape: rng.integers(-9, 10, shape),
    "sparse": lambda rng, shape: rng.integers(0, 4, shape) // 3,
    "large integer": lambda rng, shape: rng.integers(0, 20_000, shape),
    "constant": lambda rng, shape: np.full(shape, 0.3),
    "zero": lambda rng, shape: np.zeros(shape),
    "tiny": lambda rng, shape: 1e-12 * rng.normal(size=shape),
    "vast": lambda rng, shape: 1e12 * rng.normal(size=shape),
    "offset": lambda rng, shape: 1e6 + rng.uniform(size=shape),
    "integer offset": lambda rng, shape: 10**6 + rng.integers(0, 5, shape),
    "one huge": lambda rng, shape: one_huge(rng, shape, 1e12),
    "one huge negative": lambda rng, shape: one_huge(rng, shape, -1e12),
}
CASES = [
    (1, "product", "float32"),
    (2, "lawler", "float64"),
    (3, "squared", "float32"),
    (4, "lawler", "float32"),
    (5, "absolute", "float64"),
    (6, "product", "float64"),
    (7, "product", "float32"),
]


@pytest.mark.parametrize(("n", "kind", "dtype"), CASES)
def test_bound_optimum_and_cost_are_in_order(n, kind, dtype):
    """The data is float64 in both modes, so float32 must allow for its own rounding of it."""
    with jax.enable_x64(dtype == "float64"):
        for seed, (family, draw) in enumerate(2 * list(FAMILIES.items())):
            rng = np.random.default_rng([n, seed])
            problem, theta, tau = truth.build(kind, lambda shape, d=draw, r=rng: d(r, shape), n)
            best = truth.optimum(theta, tau)
            if dtype == "float32" and kind != "product" and "offset" in family:
                # Rounding the data changes these costs by far more than it changes a sum.
                assert float(jaxja.solve(problem, max_sweeps=2000).lower_bound) <= best
                continue
            for options in ({"max_sweeps": 2000}, {"max_sweeps": 1, "search_rounds": 0}):
                result = jaxja.solve(problem, **options)
                assert result.status < Status.INFEASIBLE, family
                assert result.cost.dtype == dtype
                truth.assert_sound(
                    result, theta, tau, best, rtol=1e-5 if dtype == "float32" else 1e-9
                )


@given(
    st.integers(0, 2**32), st.sampled_from(sorted(FAMILIES)), st.integers(-40, 37), st.booleans()
)
def test_any_potentials_give_valid_bounds(seed, family, exponent, spoil):
    rng = np.random.default_rng(seed)
    problem, theta, tau = truth.build("lawler", lambda shape: FAMILIES[family](rng, shape), 4)
    leaves = [np.float32(10.0**exponent * rng.normal(size=s)) for s in [(4, 4, 4)] * 2 + [4] * 2]
    if spoil:
        leaves[0][1, 0, 2], leaves[2][0] = np.nan, np.inf
    model = jax.jit(prepare)(problem)
    found = jax.jit(certify)(model, Potentials(*leaves), jnp.float32(1))
    matchings = truth.all_matchings(4, 4)
    costs = truth.costs_of(theta, tau, matchings)
    assert float(found.bound) <= float(found.rounded) <= costs.min()
    assert (np.longdouble(found.pair_bounds)[np.arange(4), matchings] <= costs[:, None]).all()


def test_integers_past_float32_are_not_called_optimal():
    rng = np.random.default_rng(0)
    theta, tau = rng.integers(0, 3, (4, 4)), 2**23 + rng.integers(0, 3, (4,) * 4)
    assert not jaxja.solve(jaxja.lawler(theta, tau)).optimal


def test_one_huge_entry_does_not_weaken_the_bound():
    rng = np.random.default_rng(1)
    theta, tau = rng.uniform(size=(4, 4)), rng.uniform(size=(4,) * 4)
    tau[0, 1, 2, 3] = 1e12
    assert float(jaxja.solve(jaxja.lawler(theta, tau)).lower_bound) > 0.99 * truth.optimum(
        theta, tau
    )


def test_eight_points_compile_with_the_optimiser_on():
    """LLVM has aborted on a kernel of this one size, and only when it vectorises."""
    flow, distance = np.random.default_rng(0).integers(0, 9, (2, 8, 8))
    result = jaxja.solve(jaxja.koopmans_beckmann(flow, distance))
    assert result.cost == float(truth.optimum(0 * flow, truth.tau_of("product", flow, distance)))


@pytest.mark.parametrize("kind", ["product", "squared"])
def test_an_optimised_float32_solve_under_jit_is_sound(kind):
    found = awkward.check(awkward.Form(kind, "five", "jit", False), range(200))
    assert found["false"] == [] and found["bounded"] > 120 and found["proven"] > 30


@pytest.mark.parametrize(("shape", "partial"), [((2, 6), False), ((6, 3), False), ((3, 3), True)])
@given(
    st.integers(0, 2**32), st.sampled_from(["positive", "signed", "integer"]), st.integers(-3, 3)
)
def test_any_potentials_give_valid_bounds_with_one_dummy_point_for_all(
    shape, partial, seed, family, exponent
):
    rng, n = np.random.default_rng(seed), 6
    unmatched = tuple(rng.normal(size=size) for size in shape) if partial else None
    draw = functools.partial(FAMILIES[family], rng)
    problem, theta, tau = truth.build("squared", draw, *shape, unmatched=unmatched)
    leaves = [np.float32(10.0**exponent * rng.normal(size=s)) for s in [(n, n, n)] * 2 + [n] * 2]
    model = jax.jit(prepare)(problem)
    found = jax.jit(certify)(model, Potentials(*leaves), jnp.float32(1))
    costs = truth.costs_of(theta, tau, truth.all_matchings(*shape, partial), unmatched or (0, 0))
    assert model.kept is not None and -np.inf < float(found.rounded) <= costs.min()


@given(st.integers(0, 2**32), st.sampled_from(sorted(FAMILIES)))
def test_the_shared_error_covers_that_of_every_cost(seed, family):
    a, b = FAMILIES[family](np.random.default_rng(seed), (2, 5, 5))
    parts = (
        jaxja.distortion(a, b),
        jaxja.distortion(b, a, "absolute"),
        jaxja.koopmans_beckmann(a, b),
    )
    square = jax.jit(prepare)(jaxja.combine(*parts, weights=[0.3, -2, 1])).square
    each = square.pairs.at(*np.indices((5,) * 4)).error(square.accuracy).max((1, 3))
    assert (worst_case(square.pairs).error(square.accuracy) >= each).all()


def test_a_planted_match_of_forty_points_is_certified_in_few_sweeps():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(40, 3))
    moved = points + 0.1 * rng.normal(size=(40, 3))
    dx, dy = (np.linalg.norm(p[:, None] - p, axis=2) for p in (points, moved))
    (found,) = jaxja.solve_batch([jaxja.distortion(dx, dy)], target_gap=0.01)
    assert found.lower_bound <= np.square(dx - dy).sum() and found.gap <= 0.01 and found.sweeps < 25
