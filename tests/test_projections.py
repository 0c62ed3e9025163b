import jax
import numpy as np
import pytest

import jaxja
from jaxja import Status
from tests import truth

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("x64")]


def weights(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.uniform(0.1, 2, (n, n)), rng.uniform(0.1, 2, (n,) * 4)


def flat(x, y):
    return np.append(x, y)


@pytest.mark.parametrize("n", [1, 2, 4])
def test_olp_projection_solves_the_kl_problem(n):
    z, w = weights(n)
    matrix, right, _ = truth.polytope(n, gangster=False)
    one_sided = np.r_[:n, 2 * n : len(right) : 4]
    expected = truth.kl_projection(matrix[one_sided], right[one_sided], flat(z, w))
    np.testing.assert_allclose(flat(*jaxja.olp_project(z, w)), expected, atol=1e-10)


@pytest.mark.parametrize(("n", "gangster"), [(1, True), (3, True), (3, False), (4, True)])
def test_jap_projection_solves_the_kl_problem_for_asymmetric_w(n, gangster):
    z, w = weights(n)
    matrix, right, free = truth.polytope(n, gangster)
    result = jaxja.jap_project(z, w, tol=1e-11, gangster=gangster)
    found = flat(result.x, result.y)
    assert result.status == Status.CONVERGED and result.residual <= 1e-11
    np.testing.assert_allclose(
        found[free], truth.kl_projection(matrix, right, flat(z, w)[free]), atol=1e-8
    )
    assert not found[~free].any()


def project(v):
    result = jaxja.jap_project(v[:9].reshape(3, 3), v[9:].reshape(3, 3, 3, 3), tol=1e-12)
    return flat(result.x, result.y)


def test_lemma_1_proximal_steps_add_to_beta():
    cost, v = flat(*weights(3)), 1
    for k in range(1, 5):
        v = project(v * np.exp(-0.5 * cost))
        np.testing.assert_allclose(v, project(np.exp(-0.5 * k * cost)), atol=1e-8)


def test_lemma_2_the_product_of_iterates_doubles_beta():
    cost, product = flat(*weights(3)), 1
    for k in range(4):
        v = project(product * np.exp(-0.25 * cost))
        product = product * v
        np.testing.assert_allclose(v, project(np.exp(-0.25 * 2**k * cost)), atol=1e-8)


def test_statuses_under_jit_and_vmap_in_float32():
    z, w = (np.stack([a] * 4).astype(np.float32) for a in weights(3))
    z[1, 0, 0], w[2, 0, 0, 1, 1], z[3, 0] = np.nan, -1, 0
    result = jax.jit(jax.vmap(jaxja.jap_project))(z, w)
    expected = [Status.CONVERGED, Status.INVALID_INPUT, Status.INVALID_INPUT, Status.INFEASIBLE]
    assert result.status.tolist() == expected
    assert result.y.dtype == np.float32
    x, _ = jax.jit(jax.vmap(jaxja.olp_project))(z, w)
    np.testing.assert_allclose(x[0].sum(1), 1, rtol=1e-6)


def test_a_sweep_limit_is_reported():
    result = jaxja.jap_project(*weights(3), tol=1e-12, max_sweeps=1)
    assert (result.sweeps, result.status) == (1, Status.MAX_SWEEPS)


def _sparse_weights():
    rng, same = np.random.default_rng(0), np.eye(3, dtype=bool)
    z, w = rng.random((3, 3)), rng.random((3, 3, 3, 3))
    return z, np.where(same[:, None, :, None] ^ same[None, :, None, :], 0, w), rng.random(w.shape)


PROJECTIONS = {
    "olp": jaxja.olp_project,
    "jap": lambda z, w, **options: jaxja.jap_project(z, w, 1e-13, **options)[:2],
}


@pytest.mark.parametrize("name", PROJECTIONS)
def test_derivatives_at_the_zeros_of_w_match_differences_from_above(name, x64):
    z, w, way = _sparse_weights()
    if name == "jap":
        z, w, way = (np.pad(array, (0, 1), "wrap") + 0.1 for array in (z, w, way))
        w[0, 1, 2, 3] = w[1, 1, 2, 0] = 0

    def value(t):
        x, y = PROJECTIONS[name](z + t * way[0, 0], w + t * way)
        return (x * z).sum() + (y * way).sum()

    wanted = (4 * value(1e-5) - value(2e-5) - 3 * value(0.0)) / 2e-5
    assert jax.grad(value)(0.0) == pytest.approx(float(wanted), rel=1e-4)


@pytest.mark.parametrize("name", PROJECTIONS)
def test_logarithms_give_the_same_projection_and_do_not_underflow(name, x64):
    z, w, _ = _sparse_weights()
    z[0, 0] = 0
    with np.errstate(divide="ignore"):
        log_z, log_w = np.log(z), np.log(w)
    project = PROJECTIONS[name]
    for plain, logs in zip(
        project(z, w), project(log_z - 5000, log_w - 5000, log=True), strict=True
    ):
        np.testing.assert_allclose(np.exp(logs), plain, atol=1e-8)
    slopes = jax.grad(lambda *logs: jax.numpy.exp(project(*logs, log=True)[0][1, 1]), (0, 1))
    plain = jax.grad(lambda *weights: project(*weights)[0][1, 1], (0, 1))(z, w)
    for found, slope, weights in zip(slopes(log_z, log_w), plain, (z, w), strict=True):
        assert np.isfinite(slope).all()
        np.testing.assert_allclose(found, slope * weights, atol=1e-7)
