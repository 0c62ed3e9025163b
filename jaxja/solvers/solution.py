"""The answer to a problem, and what it takes to call it optimal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxja.problem.checks import AnyArray
from jaxja.problem.square import cost_error
from jaxja.relaxation.annealing import Model

# By the dtypes of the problem and of the sweeps.
_TOLERANCES = {
    ("float32", "float32"): 1e-5,
    ("float32", "float64"): 1e-5,
    ("float64", "float32"): 1e-6,
    ("float64", "float64"): 1e-9,
}


class Solution(NamedTuple):
    """A matching, and a proof of how good it is.

    Attributes:
        permutation: i goes to ``permutation[i]``; -1 means unmatched.
        cost: the objective of ``permutation``.
        lower_bound: never above the optimum; rounded up if all costs are integers.
        gap: ``(cost - lower_bound) / |cost|``, and 0 when the two are equal.
        optimal: proven optimal: exactly for integer costs, else within a relative 1e-5 in
            float32, 1e-9 in float64, and 1e-6 in float64 with float32 sweeps.
        status: a `Status`.
        sweeps: the work that the relaxation took.
        nodes: the number of relaxations, which is 1 without branch and bound.
    """

    permutation: AnyArray
    cost: AnyArray
    lower_bound: AnyArray
    gap: AnyArray
    optimal: AnyArray
    status: AnyArray
    sweeps: AnyArray
    nodes: AnyArray


def relative_gap(cost: Array, bound: Array) -> Array:
    """``(cost - bound) / |cost|``; 0 when they are equal, and ``inf`` if only the cost is 0."""
    plain = (cost != bound) & (cost != 0)
    gap = jnp.where(plain, cost - bound, 0) / jnp.where(plain, jnp.abs(cost), 1)
    return jnp.where((cost == 0) & (bound != 0), jnp.inf, gap)


def tolerated_level(model: Model, cost: Array) -> Array:
    """A cost less the tolerance for costs that are not integers.

    That is relative to the spread of the costs too, so that a large common offset cannot make
    every permutation optimal.
    """
    tolerance = _TOLERANCES[cost.dtype.name, model.costs.linear.dtype.name]
    return cost - tolerance * jnp.minimum(jnp.abs(cost), model.facts.scale * model.facts.floor.size)


def proof_level(model: Model, p: Array, cost: Array) -> Array:
    """The least bound that proves ``p`` optimal. Integer costs get no tolerance."""
    square, eps = model.square, jnp.finfo(cost.dtype).eps
    exact = model.facts.integral & (cost_error(square, p) / (4 * eps) < 2 / eps)
    level = jnp.where(square.whole, jnp.where(exact, cost, jnp.inf), tolerated_level(model, cost))
    return jnp.where(square.allowed.sum() == len(p), -jnp.inf, level)
