"""The radius of a user's loss in float32 covers its value in float64."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import jaxja
from jaxja.numerics.intervals import enclose

pytestmark = [pytest.mark.oldest, pytest.mark.newest]

LOSSES = {
    "saturating": lambda d: 1 - jnp.tanh(jnp.abs(d)),
    "gaussian": lambda d: 1 - jnp.exp(-(d**2) / 0.3),
    "cauchy": lambda d: jnp.log(1 + jnp.square(d)),
    "smooth": lambda d: jnp.sqrt(d * d + 1) - 1,
    "huber": lambda d: jnp.where(abs(d) < 1, d**2 / 2, abs(d) - 0.5),
    "step": lambda d: (d > 1) & (d != 2),
    "floor": lambda d: jnp.floor(d).astype(jnp.int32) * 2,
    "softplus": lambda d: jax.nn.softplus(d) - jax.nn.relu(d),
    "ratio": lambda d: 1 / (d - 1.5) + jnp.cos(d) + abs(d) ** 1.5,
    "clipped": lambda d: jnp.clip(d, -1, 1) ** 3,
    "cond": lambda d: lax.cond(True, lambda: jnp.tanh(d) - 1, lambda: d),
    "switch": lambda d: jax.vmap(lambda x: lax.switch((x > 2) + 0, [jnp.cos, jnp.tanh], x))(d),
    "polyval": lambda d: jnp.polyval(jnp.array([1.0, -3, 3, -1], d.dtype), d),
    "scan": lambda d: lax.fori_loop(0, 3, lambda _, x: jnp.tanh(x) - 1, d),
    "while": lambda d: lax.while_loop(
        lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] * d - 1), (0, d)
    )[1],
    "stacked": lambda d: jnp.stack([d, 1 - d]).min(0) + jnp.stack([d, jnp.sin(d)]).sum(0),
    "table": lambda d: jnp.array([3.0, 1, 4, 1, 5])[jnp.clip(d, 0, 4).astype(jnp.int32)],
    "wrapped": lambda d: d % 1.5 + jnp.tan(d),
    "edge": lambda d: jnp.sqrt(abs(d - 3)),
    "exponentials": lambda d: jnp.exp2(9 * d) + jnp.cosh(5 * d) + special.erfc(d),
}


@pytest.mark.parametrize("name", LOSSES)
def test_the_radius_covers_rounded_inputs_and_cancellation(name):
    rng = np.random.default_rng(0)
    d = rng.integers(-3, 12, 4000) + rng.normal(size=4000) * 10.0 ** rng.integers(-12, 1, 4000)
    with jax.enable_x64(True):
        true = np.asarray(LOSSES[name](jnp.asarray(d)), float)
    single = jnp.asarray(d, jnp.float32)
    radius = np.asarray(enclose(LOSSES[name], (single, 6.1e-8 * abs(single))))
    assert (abs(np.asarray(LOSSES[name](single), float) - true) <= radius).all()
    assert np.quantile(radius / (1 + abs(true)), 0.4) < 1e-4


@pytest.mark.parametrize("loss", [jnp.abs, lambda d: jnp.minimum(d**2, 9), lambda d: 3 * (d != 0)])
def test_integer_arithmetic_is_known_to_be_exact(loss):
    d = jnp.arange(-9.0, 9.0)
    assert not enclose(loss, (d, 0 * d)).any()


TRUE = {name: getattr(mpmath, name) for name in ["exp", "expm1", "log", "log1p", "sqrt", "erf"]}
TRUE |= {
    n + h: getattr(mpmath, n + h)
    for n in ["sin", "cos", "tan", "asin", "acos", "atan"]
    for h in ("", "h")
}
TRUE |= {
    "exp2": lambda x: 2**x,
    "log2": lambda x: mpmath.log(x, 2),
    "rsqrt": lambda x: 1 / mpmath.sqrt(x),
    "cbrt": lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)),
    "erfc": lambda x: mpmath.erfc(max(min(x, 40), -40)),
    "logistic": lambda x: 1 / (1 + mpmath.exp(-x)),
    "pow": lambda x, y: x**y,
    "div": lambda x, y: x / y,
}


def test_every_enclosed_function_is_measured():
    from jaxja.numerics.elementary import FUNCTIONS

    assert set(FUNCTIONS) == set(TRUE)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", TRUE)
def test_each_function_is_as_accurate_as_assumed(name, dtype, x64):
    rng, function = np.random.default_rng(0), getattr(lax, name, None) or getattr(jnp, name)
    signs, spread = rng.choice([-1, 1], 300), 10 ** rng.uniform(-7, 0, 300)
    wide = [signs * 10 ** rng.uniform(-30, 30, 300), signs * 700 * spread, signs * (1 + spread)]
    near = [
        rng.uniform(-9, 9, 300),
        rng.uniform(-1, 1, 300),
        signs * (1 - spread),
        np.arange(300) * np.pi / 2,
    ]
    given = [np.concatenate([*wide, *near, rng.uniform(-88, 88, 300)]).astype(dtype)]
    given += [rng.uniform(-3, 3, given[0].size).astype(dtype)] * (name in ("pow", "div"))

    @jax.jit
    def computed(*given):
        return function(*given), enclose(function, *((x, 0 * x) for x in given))

    for level in (0, 1, 3):
        program = computed.lower(*given).compile({"xla_backend_optimization_level": level})
        values, radii = np.array(program(*given), float)
        kept = np.flatnonzero(np.isfinite(values))
        with mpmath.workdps(50):
            errors = [
                abs(TRUE[name](*(mpmath.mpf(float(x[at])) for x in given)) - values[at])
                for at in kept
            ]
        wrong = kept[np.array(errors) > radii[kept]]
        assert len(kept) > 300 and not given[0][wrong].tolist()
        assert np.median(radii[kept] / (1 + abs(values[kept]))) < 400 * np.finfo(dtype).eps


def test_a_branch_does_not_hide_a_cancellation():
    problem = jaxja.distortion(np.full((3, 3), 8.0), np.zeros((3, 3)), LOSSES["cond"])
    program = jax.jit(jaxja.solve_lp).lower(problem).compile({"xla_backend_optimization_level": 0})
    assert -1e-3 < program(problem).lower_bound <= 9 * (np.tanh(8) - 1)


@pytest.mark.parametrize("function", [special.gammaln, special.digamma])
def test_a_function_of_unknown_accuracy_is_named_and_gets_no_bound(function):
    dx, dy = np.random.default_rng(0).uniform(size=(2, 3, 3))
    problem = jaxja.distortion(dx, dy, lambda d: function(d + 2))
    with pytest.warns(UserWarning, match="gamma, whose rounding"):
        result = jaxja.solve(problem, max_sweeps=50)
    assert result.lower_bound == -np.inf and not result.optimal
    assert result.cost == jaxja.objective(problem, result.permutation)
