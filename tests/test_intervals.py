"""The radius of a user's loss in float32 covers its value in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxja.problem.intervals import enclose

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
