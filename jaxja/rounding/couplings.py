"""Good couplings, by Frank-Wolfe from perturbed copies of a soft one and of the best so far."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.numerics.transport import Vertex, best_plan, no_plan
from jaxja.problem.couplings import Couplings, Standard, dust_of
from jaxja.runtime.control import choose

_MAX_STEPS = 100
_SETTLED = 1e-7
# So many descents start near x, and then one in four. The others start near a recent good plan.
_FROM_X = 16
# A plan is good if it costs at most this much more than the best, where a random one costs 1.
_GOOD = 4e-4


class Plans(NamedTuple):
    """The best plan, its cost less a constant, the last vertex, and the descents so far."""

    best: Array
    cost: Array
    vertex: Vertex
    made: Array


def first_plans(p: Array, q: Array) -> Plans:
    return Plans(jnp.outer(p, q), jnp.asarray(jnp.inf, p.dtype), no_plan(p, q), jnp.int32(0))


def descent(
    form: Standard, direction: Array, vertex: Any, most: Any = _MAX_STEPS
) -> tuple[Array, Array, Any]:
    """A local optimum, its cost and the last vertex. Each step goes as far as it gains."""

    def step(state: tuple[Array, Array, Any, Array]) -> tuple[Array, Array, Any, Array]:
        plan, gradient, vertex, steps = state
        goal, _, vertex = best_plan(gradient + form.linear, vertex)
        way, there = goal - plan, form.gradient(goal)
        slope, curve = (way * (gradient + form.linear)).sum(), (way * (there - gradient)).sum()
        share = jnp.where((steps > 0) & (curve > 0), jnp.clip(-slope / curve, 0, 1), 1)
        gains = (steps == 0) | (share * (slope + share * curve / 2) < -_SETTLED)
        share = jnp.where(gains, share, 0)
        plan, gradient = (
            (1 - share) * old + share * new for old, new in ((plan, goal), (gradient, there))
        )
        return plan, gradient, vertex, jnp.where(gains, steps + 1, most)

    start = jnp.zeros_like(direction), direction, vertex, jnp.int32(0)
    plan, gradient, vertex, _ = lax.while_loop(lambda state: state[3] < most, step, start)
    return plan, (plan * (gradient / 2 + form.linear)).sum(), vertex


def improve(form: Standard, plans: Plans, x: Array, key: Array, count: Array) -> Plans:
    """So many descents. The first starts at x, and the others weigh its points at random."""

    def descend(at: Array, state: tuple[Plans, Array]) -> tuple[Plans, Array]:
        plans, recent = state
        noise = jax.random.normal(jax.random.fold_in(key, plans.made), (sum(x.shape),), x.dtype)
        noise = jnp.exp(noise * jnp.where(at == 0, 0, 1 + at % 3).astype(x.dtype) / 2)
        start = jnp.where((at > _FROM_X) & (at % 4 > 0), recent, x)
        start *= jnp.outer(noise[: len(x)], noise[len(x) :])
        plan, cost, vertex = descent(form, form.gradient(start / start.sum()), plans.vertex)
        best, lowest = choose(cost < plans.cost, (plan, cost), plans[:2])
        recent = jnp.where(cost < lowest + _GOOD, plan, recent)
        return Plans(best, lowest, vertex, plans.made + 1), recent

    return lax.fori_loop(jnp.int32(0), count, descend, (plans, plans.best))[0]


def on_marginals(plan: Array, form: Couplings) -> Array:
    """Clear the dust that rounding leaves, and spread any mass that a transport did not place."""
    p, q, dust = form.p, form.q, dust_of(form.p, form.q)
    least = jnp.minimum(dust / 8, 1e-3 * jnp.minimum(p[:, None], q[None]))
    plan = jnp.where(plan > jnp.where(form.capped, dust, least), plan, 0)
    rows, columns = (jnp.maximum(w - plan.sum(axis), 0) for axis, w in ((1, p), (0, q)))
    short = jnp.minimum(rows.max(), columns.max()) > dust
    return plan + jnp.where(short & ~form.capped, jnp.outer(rows, columns) / rows.sum(), 0)
