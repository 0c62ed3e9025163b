"""Every form of the pass, against a stored y in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

import jaxja
from jaxja.problem.dense.square import to_square
from jaxja.relaxation.johnson_adams import passes, rows, sweeps
from jaxja.relaxation.johnson_adams.exponential import fast_exp2, plain_log
from tests import truth

pytestmark = pytest.mark.numerical


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_cheap_exponential_is_close_rising_and_bounded(dtype):
    t = np.linspace(-99, 99, 20_001, dtype=dtype)
    with jax.enable_x64(dtype == "float64"):
        values = np.asarray(jax.jit(fast_exp2)(t))
        ends = jax.jit(fast_exp2)(np.array([-np.inf, np.nan, -np.nan, -1e30, 1e30, np.inf], dtype))
    np.testing.assert_allclose(values, np.exp2(t), rtol=4e-3)
    assert (np.diff(values) > 0).all()
    np.testing.assert_allclose(np.log2(ends), [-100] * 4 + [100] * 2)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_plain_logarithm_is_accurate(dtype):
    values = np.exp(np.linspace(-70, 70, 20_001)).astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        found, eps = jax.jit(plain_log)(values), np.finfo(dtype).eps
    np.testing.assert_allclose(found, np.log(np.longdouble(values)), 4 * eps, 4 * eps)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_rough_pass_is_within_four_percent_of_the_true_marginals(dtype):
    rng, n = np.random.default_rng(0), 9
    p = passes.Potentials(*(rng.normal(size=s).astype(dtype) for s in [(n, n, n)] * 2 + [n] * 2))
    a, b = (m + m.T for m in rng.uniform(size=(2, n, n)))
    expected = expected_marginals(truth.tau_of("squared", a, b), p, 2, a >= 0)[1]
    with jax.enable_x64(dtype == "float64"):
        costs = passes.sweep_costs(to_square(jaxja.distortion(a, b)), rough=jnp.bool_(True))
        beta, costs = jnp.asarray(2, dtype), costs.balanced()
        found = passes.log_marginals(costs, costs.sides(p), beta, costs.linear)[0]
    assert 0.004 < abs(np.asarray(found) - expected)[np.isfinite(expected)].max() < 0.04


def lopsided(a, b):
    return a * a * b


def expected_marginals(tau, p, beta, allowed):
    """Sums over k and over l, each with the other of the two axes first."""
    same = np.eye(len(tau), dtype=bool)
    own = p.a.transpose(1, 2, 0)[:, :, :, None] + p.b.transpose(1, 2, 0)[:, :, None, :]
    half = own - beta * tau / 2
    live = ~same[:, None, :, None] & ~same[None, :, None, :] & allowed[:, :, None, None] & allowed
    log_y = np.where(live, half + half.transpose(2, 3, 0, 1), -np.inf)
    return np.stack([logsumexp(log_y, axis).transpose(2, 0, 1) for axis in (2, 3)])


@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize(
    ("kind", "n"), [("product", 9), ("squared", 10), ("lawler", 9), ("own", 9)]
)
def test_marginals_match_numpy_whichever_matrices_are_symmetric(kind, n, accelerator, request):
    if accelerator:
        request.getfixturevalue("as_on_a_gpu")
    rng = np.random.default_rng(0)
    p = passes.Potentials(*(np.float32(rng.normal(size=s)) for s in [(n, n, n)] * 2 + [n] * 2))
    forbidden = np.eye(n, k=3, dtype=bool)

    @jax.jit
    def marginals(problem):
        costs = passes.sweep_costs(to_square(problem)).balanced()
        over_l, over_k = passes.log_marginals(costs, costs.sides(p), jnp.float32(2), costs.linear)
        return over_k.swapaxes(1, 2), over_l

    for symmetric in ((0, 0), (0, 1), (1, 0), (1, 1)):
        a, b = (m + on * m.T for m, on in zip(rng.uniform(size=(2, n, n)), symmetric, strict=True))
        tau = truth.tau_of("squared" if kind == "squared" else "product", a, b).astype(float)
        tau = tau * truth.tau_of("product", a, 1 + 0 * b) if kind == "own" else tau
        problem = {
            "own": jaxja.distortion(a, b, lopsided, forbidden=forbidden),
            "product": jaxja.koopmans_beckmann(a, b, forbidden=forbidden),
            "squared": jaxja.distortion(a, b, forbidden=forbidden),
            "lawler": jaxja.lawler(np.zeros((n, n)), tau, forbidden=forbidden),
        }[kind]
        expected = expected_marginals(tau, p, 2, ~forbidden)
        live = np.isfinite(expected)
        np.testing.assert_allclose(np.stack(marginals(problem))[live], expected[live], atol=4e-3)


@pytest.mark.parametrize("count", [1, 2, 7])
def test_any_number_of_rows_a_step_reaches_the_same_soft_matching(count, monkeypatch, x64):
    dx, dy = np.random.default_rng(0).uniform(size=(2, 7, 7))
    monkeypatch.setattr(rows, "_rows_a_step", lambda costs: count)
    costs = passes.sweep_costs(to_square(jaxja.distortion(dx, dy)), exact=True)
    zeros = passes.Potentials(*map(jnp.zeros, [(7, 7, 7)] * 2 + [7] * 2))
    goal = sweeps.Goal(*map(jnp.float64, (3, 1e-11, 1, 1)))
    run = sweeps.sweep_toward(costs, sweeps.run_from(zeros, goal.beta), goal, jnp.int32(2000))
    marginals = expected_marginals(
        truth.tau_of("squared", dx, dy), jax.device_get(run.potentials), 3, dx >= 0
    )
    live = np.isfinite(marginals)
    np.testing.assert_allclose(
        marginals[live], np.broadcast_to(run.log_x, live.shape)[live], atol=1e-7
    )
    np.testing.assert_allclose([np.exp(run.log_x).sum(axis) for axis in (0, 1)], 1, atol=1e-8)
