"""The answer to a problem, and what it takes to call it optimal."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxja.problem.checks import AnyArray
from jaxja.problem.precision import Precision
from jaxja.problem.square import bounded_cost
from jaxja.problem.survey import Model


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


class Appraisal(NamedTuple):
    """A permutation's cost, and what a bound has to reach.

    Attributes:
        error: how far the true cost can be from ``cost``.
        level: no bound needs to be higher than this.
        provable: a bound at ``level`` proves it optimal. If not, rounding hides the rest.
    """

    cost: AnyArray
    error: AnyArray
    level: AnyArray
    provable: AnyArray


def appraise(model: Model, p: Array) -> Appraisal:
    """Integer costs get no tolerance.

    That of the others is relative to the spread of the costs too, so that a large common offset
    cannot make every permutation optimal.
    """
    square, facts = model.square, model.facts
    cost, error = bounded_cost(square, p)
    share = Precision(cost.dtype.name, model.fast.linear.dtype.name).tolerance
    tolerance = share * jnp.minimum(jnp.abs(cost + facts.constant), facts.spread)
    provable = jnp.where(facts.whole, facts.integral & (error == 0), error <= 0.75 * tolerance)
    level = jnp.where(facts.whole, cost, cost + (error - tolerance))
    level = jnp.where(provable, level, cost - jnp.maximum(tolerance, 4 * error))
    # The only permutation is optimal, but an integer cost still has to be shown exactly.
    alone = square.allowed.sum() == len(p)
    provable |= alone & ~facts.whole
    return Appraisal(cost, error, jnp.where(alone, -jnp.inf, level), provable)
