"""Learn what to compare when matching point sets, through `jaxja.soft_matching`.

Each point has two features that carry over to its partner, and four that are noise. Nothing
says which. Training on pairs with known matches finds out, and unseen pairs then match better.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxja

POINTS, SIGNAL, NOISE = 6, 2, 4


def make_pairs(rng: np.random.Generator, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Point i of the first set is point ``truth[i]`` of the second."""
    first, second = rng.normal(size=(2, count, POINTS, SIGNAL + NOISE))
    truth = rng.random((count, POINTS)).argsort(1)
    partners = np.take_along_axis(first, truth.argsort(1)[:, :, None], axis=1)
    second[:, :, :SIGNAL] = partners[:, :, :SIGNAL] + 0.05 * second[:, :, :SIGNAL]
    return first, second, truth


def match(weights: jax.Array, first: jax.Array, second: jax.Array) -> jax.Array:
    dx, dy = (jaxja.pairwise_distances(points * weights[None]) for points in (first, second))
    return jaxja.soft_matching(jaxja.distortion(dx, dy), beta=2.0, tol=1e-3).x


def loss(
    weights: jax.Array, first: jax.Array, second: jax.Array, truth: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The cross-entropy of the true matches, and the share of points that are matched right."""
    x = jax.vmap(match, (None, 0, 0))(weights, first, second)
    right = jnp.take_along_axis(x, truth[:, :, None], axis=2)
    return -jnp.log(right + 1e-6).mean(), (x.argmax(2) == truth).mean()


def main(steps: int = 60) -> list[float]:
    """Train, and return the accuracy on unseen pairs before, during and after."""
    rng, optimizer = np.random.default_rng(0), optax.adam(0.04)
    weights = jnp.ones(SIGNAL + NOISE)
    state, gradient = optimizer.init(weights), jax.jit(jax.grad(loss, has_aux=True))
    unseen, accuracies = [make_pairs(rng, 16) for _ in range(4)], []
    for step in range(steps + 1):
        if step % 15 == 0:
            accuracies.append(float(np.mean([gradient(weights, *batch)[1] for batch in unseen])))
            print(f"step {step:2}: accuracy on unseen pairs {accuracies[-1]:.0%}")
        updates, state = optimizer.update(gradient(weights, *make_pairs(rng, 16))[0], state)
        weights = optax.apply_updates(weights, updates)
    return accuracies


if __name__ == "__main__":
    main()
