"""A small population of tabu searches that starts from the relaxation and interbreeds."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.control import first_minimum, indices, pick
from jaxja.problem.square import Square, square_cost
from jaxja.problem.survey import Survey
from jaxja.rounding.tabu import swapped, tabu_search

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


def first_population(square: Square, facts: Survey, key: Array) -> Population:
    """One allowed permutation, and empty places."""
    costs = jnp.where(indices(_WALKERS) == 0, square_cost(square, facts.start), jnp.inf)
    return Population(jnp.tile(facts.start, (_WALKERS, 1)), costs, key)


def admit(population: Population, p: Array, cost: Array) -> Population:
    """Let a permutation replace the worst member, if it is better and is not there yet."""
    members, costs, key = population
    place = (indices(_WALKERS) == first_minimum(-costs)) & (cost < costs) & (cost != costs).all()
    return Population(jnp.where(place[:, None], p, members), jnp.where(place, cost, costs), key)


def _child(allowed: Array, parent: Array, mate: Array, mutation: Array, noise: Array) -> Array:
    """Row by row, take the mate's column or a random one, if the swap for it is allowed."""
    n = len(parent)
    wanted = jnp.where(noise[0] < 0.5, mate, -1)
    wanted = jnp.where(noise[1] < mutation, (noise[2] * n).astype(jnp.int32), wanted)

    def take(r: Array, p: Array) -> Array:
        column = pick(wanted, r)
        s = first_minimum(p != column)
        fine = (column >= 0) & allowed[r, column] & allowed[s, pick(p, r)]
        return jnp.where(fine, swapped(p, r, s), p)

    return lax.fori_loop(jnp.int32(0), jnp.int32(n), take, parent)


def search_round(
    square: Square, facts: Survey, population: Population, dtype: jnp.dtype
) -> Population:
    """Breed a child of each member and improve it by a walk in ``dtype``.

    Many short walks do better than few long ones.
    """
    members, costs, key = population
    n = members.shape[1]
    key, subkey = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"))
    noise = jax.random.uniform(subkey, (_WALKERS, 6, n + 3), jnp.float32)
    linear = jnp.where(
        square.allowed, square.linear, square.linear.max() + _PENALTY * n * facts.scale
    )
    linear, pairs = jax.tree.map(lambda leaf: leaf.astype(dtype), (linear, square.pairs))
    soft = square._replace(linear=linear, pairs=pairs)

    def walk(parent: Array, cost: Array, noise: Array) -> tuple[Array, Array]:
        mate = pick(members, (noise[5, 0] * _WALKERS).astype(jnp.int32))
        # Empty places are filled from random starts, and close relatives need more mutation.
        mutation = 0.05 + 0.3 * noise[5, 1] * jnp.where((mate == parent).mean() > 0.7, 3, 1)
        start = _child(
            square.allowed, parent, mate, jnp.where(jnp.isinf(cost), 1, mutation), noise[:3, :n]
        )
        # No one tenure suits every problem, so each walk draws its own range.
        tenures = (2 + n * 0.4 * 6 ** noise[5, 2] * (0.5 + noise[3:5])).astype(jnp.int32)
        p = tabu_search(soft, start, tenures, jnp.int32(2 * n))
        return p, square_cost(square, p)

    children, child_costs = jax.vmap(walk)(members, costs, noise)
    # A child replaces only its own parent, and only if it is new, which keeps the members apart.
    seen = (child_costs[:, None] == costs[None, :]).any(1)
    twin = (
        jnp.tril(child_costs[:, None] == child_costs[None, :], -1) & (child_costs < costs)[None, :]
    )
    drift = (noise[:, 5, 3] < _DRIFT) & (costs > costs.min()) & jnp.isfinite(child_costs)
    better = ((child_costs < costs) | drift) & ~seen & ~twin.any(1)
    return Population(
        jnp.where(better[:, None], children, members),
        jnp.where(better, child_costs, costs),
        jax.random.key_data(key),
    )
