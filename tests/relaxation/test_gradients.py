import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxja
from jaxja import Status
from tests import truth

pytestmark = pytest.mark.usefixtures("x64")


def moved(arrays, directions, step):
    return [array + step * direction for array, direction in zip(arrays, directions, strict=True)]


@pytest.mark.parametrize("kind", ["product", "squared", "lawler"])
@pytest.mark.quick
def test_the_gradient_of_the_lp_value_matches_differences_of_highs(kind):
    rng = np.random.default_rng(3)
    problem, *_ = truth.build(kind, lambda shape: rng.uniform(size=shape), 5)
    arrays = [problem.linear, *problem.quadratic]
    slopes = jax.grad(lambda p: jaxja.solve_lp(p, 1e-6).lower_bound)(problem)

    def value(theta, *quadratic):
        return truth.lp_optimum(
            theta, quadratic[0] if kind == "lawler" else truth.tau_of(kind, *quadratic)
        )

    for at, slope in enumerate([slopes.linear, *slopes.quadratic]):
        directions = [rng.normal(size=a.shape) * (index == at) for index, a in enumerate(arrays)]
        expected = (
            value(*moved(arrays, directions, 1e-5)) - value(*moved(arrays, directions, -1e-5))
        ) / 2e-5
        assert np.vdot(np.asarray(slope), directions[at]) == pytest.approx(
            expected, rel=5e-3, abs=5e-3
        )


@pytest.mark.quick
def test_soft_matching_is_doubly_stochastic_and_its_gradient_matches_differences():
    rng = np.random.default_rng(0)
    arrays = [*rng.uniform(size=(3, 4, 4)), np.float64(6)]
    weights, forbidden = rng.normal(size=(4, 4)), np.eye(4, k=2, dtype=bool)

    @jax.jit
    @lambda f: jax.value_and_grad(f, has_aux=True)
    def loss(arrays):
        result = jaxja.soft_matching(
            jaxja.koopmans_beckmann(*arrays[:3], forbidden=forbidden), arrays[3], tol=1e-11
        )
        return (weights * result.x).sum(), result

    (_, result), slopes = loss(arrays)
    assert result.status == Status.CONVERGED
    np.testing.assert_allclose([result.x.sum(0), result.x.sum(1)], 1, atol=1e-9)
    assert not result.x[forbidden].any()
    for at, slope in enumerate(slopes):
        directions = [
            rng.normal(size=np.shape(a)) * (index == at) for index, a in enumerate(arrays)
        ]
        up, down = (loss(moved(arrays, directions, step))[0][0] for step in (1e-5, -1e-5))
        assert np.vdot(np.asarray(slope), directions[at]) == pytest.approx(
            float(up - down) / 2e-5, rel=1e-4, abs=1e-6
        )


def test_gradients_through_points_are_finite_in_float32():
    points = np.float32(np.random.default_rng(0).normal(size=(2, 5, 3)))

    def loss(points):
        problem = jaxja.distortion(*map(jaxja.pairwise_distances, points))
        return jaxja.solve_lp(problem).energy + jnp.trace(jaxja.soft_matching(problem, 1.0).x)

    gradient = jax.jit(jax.grad(loss))(points)
    assert np.isfinite(gradient).all() and gradient.any()
    np.testing.assert_allclose(gradient.sum(1), 0, atol=1e-3)


A, B = np.array([[[0, 2], [1, 0]], [[0, 3], [5, 0]]], float)


@pytest.mark.parametrize("solver", [jaxja.solve_lp, jaxja.solve])
def test_second_derivatives_of_the_bound_follow_the_chain_rule(solver):
    def squared(t):
        return solver(jaxja.koopmans_beckmann(t * A, B)).lower_bound ** 2

    assert jax.hessian(squared)(1.0) == pytest.approx(2 * 11**2, rel=1e-2)


def test_the_rounded_bound_has_the_derivatives_of_a_curved_cost():
    def bound(t):
        return jaxja.solve_lp(jaxja.distortion(t * A, B), 1e-6).rounded_bound

    # The optimum is (2t - 5)² + (t - 3)².
    assert jax.grad(bound)(1.5) == pytest.approx(-11, rel=1e-2)
    assert jax.hessian(bound)(1.5) == pytest.approx(10, rel=1e-2)


def test_a_second_derivative_of_the_dnn_bound_raises():
    with pytest.raises(NotImplementedError, match="second derivative"):
        jax.hessian(lambda t: jaxja.solve_dnn(jaxja.koopmans_beckmann(t * A, B)).lower_bound)(1.0)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_of_soft_matching_match_differences(outer):
    dx, dy, weights = np.random.default_rng(1).uniform(size=(3, 4, 4))

    @jax.jit
    @jax.grad
    def slope(point):
        problem = jaxja.distortion(dx + point[0] * weights, dy)
        return (weights * jaxja.soft_matching(problem, point[1], tol=1e-12).x ** 2).sum()

    point = np.array([0.3, 3.0])
    expected = [(slope(point + step) - slope(point - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(outer(slope))(point), expected, rtol=1e-4)
