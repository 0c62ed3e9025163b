"""A small population of tabu searches that starts from the relaxation and interbreeds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.numerics.tracing import AnyArray
from jaxja.problem.dense.square import Square
from jaxja.problem.statistics import Model, Statistics
from jaxja.rounding import sparse
from jaxja.rounding.tabu import swapped, tabu_search
from jaxja.runtime.control import first_minimum, indices, pick

_WALKERS = 8

# In units of the cost of one whole row.
_PENALTY = 64
# How often a child replaces a better parent, which keeps the population from settling.
_DRIFT = 0.15


class Population(NamedTuple):
    """Permutations, their costs, and the raw state of the random generator."""

    members: Array
    costs: Array
    key: Array

    @property
    def cost(self) -> Array:
        return self.costs.min()

    @property
    def best(self) -> Array:
        return pick(self.members, first_minimum(self.costs))


def default_rounds(n: int) -> int:
    """Small problems need few rounds, and on large ones a round is long."""
    return max(1, min(n**3 // 120, 25_000 // n))


def seconds_a_swap(n: int) -> float:
    """About how long one step of all the walks takes."""
    return 4e-9 * _WALKERS * n**2


def first_population(square: Square, stats: Statistics, key: Array) -> Population:
    """One allowed permutation, and empty places."""
    costs = jnp.where(indices(_WALKERS) == 0, square.cost(stats.start), jnp.inf)
    return Population(jnp.tile(stats.start, (_WALKERS, 1)), costs, key)


def admit(population: Population, p: Array, cost: Array) -> Population:
    """Let a permutation replace the worst member, if it is better and is not there yet."""
    members, costs, key = population
    place = (indices(_WALKERS) == first_minimum(-costs)) & (cost < costs) & (cost != costs).all()
    return Population(jnp.where(place[:, None], p, members), jnp.where(place, cost, costs), key)


def _child(square: Square, parent: Array, mate: Array, mutation: Array, noise: Array) -> Array:
    """Row by row, take the mate's column or a random one, if the swap for it is allowed."""
    allowed, n = square.allowed, square.points
    wanted = jnp.where(noise[0] < 0.5, mate, -1)
    wanted = jnp.where(
        noise[1] < mutation, (noise[2] * n.astype(noise.dtype)).astype(jnp.int32), wanted
    )

    def take(r: Array, p: Array) -> Array:
        column = pick(wanted, r)
        s = first_minimum(p != column)
        fine = (column >= 0) & allowed[r, column] & allowed[s, pick(p, r)]
        return jnp.where(fine, swapped(p, r, s), p)

    return lax.fori_loop(np.int32(0), np.int32(len(parent)), take, parent)


def breed_and_walk(model: Model, population: Population, swaps: AnyArray) -> Population:
    """Breed a child of each member, and walk from it. Many short walks beat few long ones."""
    starts, tenures, linear, chances, key = lax.optimization_barrier(_breed(model, population))
    walk = jax.vmap(tabu_search, (None, 0, 0, None))
    children = walk(model.fast._replace(linear=linear), starts, tenures, swaps)
    return _select(model.square, population._replace(key=key), children, chances)


def walk_on_slots(model: Model, population: Population, swaps: AnyArray) -> Population:
    p, cost, key = sparse.walk(model.square, model.stats.scale, population.best, population.key)
    return admit(population._replace(key=key), p, cost)


def _breed(model: Model, population: Population) -> tuple[Array, ...]:
    square, (members, costs, key) = model.square, population
    width, n = members.shape[1], model.square.points.astype(jnp.float32)
    bits = jax.random.bits(
        jax.random.wrap_key_data(key, impl="threefry2x32"), (_WALKERS, 6, width + 5), jnp.uint32
    )
    noise = (bits >> 8).astype(jnp.float32) * 2.0**-24
    penalty = square.linear.max() + _PENALTY * n.astype(square.linear.dtype) * model.stats.scale
    linear = jnp.where(square.allowed, square.linear, penalty).astype(model.fast.linear.dtype)

    def breed(parent: Array, cost: Array, noise: Array) -> tuple[Array, Array]:
        mate = pick(members, (noise[5, 0] * _WALKERS).astype(jnp.int32))
        # Empty places are filled from random starts, and close relatives need more mutation.
        related = (mate != parent).sum(dtype=jnp.float32) < 0.3 * n
        mutation = 0.05 + 0.3 * noise[5, 1] * jnp.where(related, 3, 1)
        mutation = jnp.where(jnp.isinf(cost), 1, mutation)
        # No one tenure suits every problem, so each walk draws its own range.
        tenures = (2 + n * 0.4 * 6 ** noise[5, 2] * (0.5 + noise[3:5])).astype(jnp.int32)
        return _child(square, parent, mate, mutation, noise[:3, :width]), tenures

    return *jax.vmap(breed)(members, costs, noise), linear, noise[:, 5, 3], bits[:2, 5, 4]


def _select(square: Square, population: Population, children: Array, chances: Array) -> Population:
    members, costs, key = population
    child_costs = jax.vmap(square.cost)(children)
    # A child replaces only its own parent, and only if it is new, which keeps the members apart.
    seen = (child_costs[:, None] == costs[None, :]).any(1)
    twin = (
        jnp.tril(child_costs[:, None] == child_costs[None, :], -1) & (child_costs < costs)[None, :]
    )
    drift = (chances < _DRIFT) & (costs > costs.min()) & jnp.isfinite(child_costs)
    better = ((child_costs < costs) | drift) & ~seen & ~twin.any(1)
    return Population(
        jnp.where(better[:, None], children, members),
        jnp.where(better, child_costs, costs),
        key,
    )
