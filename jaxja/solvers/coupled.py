"""The three ways to a coupling and its bound, as pure functions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.presolve.concavity import shortfall
from jaxja.presolve.verdict import Solution
from jaxja.problem import budget
from jaxja.problem.couplings import Couplings, Spaces, standard_of
from jaxja.relaxation import memoli
from jaxja.relaxation.johnson_adams.couplings import Coupled, model_of
from jaxja.relaxation.progress import CLOSING, SWEEPS_PER_CHECK, lp_status, slack_for
from jaxja.rounding.couplings import Plans, first_plans, improve, on_marginals
from jaxja.runtime.control import INLINE
from jaxja.solvers.bounds import Stop, raise_bound
from jaxja.status import RUNNING, Status

KINDS = ("permutations", "couplings", "memoli")

# The bound over permutations may give up this share of the cost of a random plan.
_NEGLIGIBLE = 1e-4
_FIRST_DESCENTS = 4


class Limits(NamedTuple):
    """``closing_sweeps`` are for permutations, and ``tolerance`` is the gap of a proof."""

    tol: Any
    target_gap: Any
    max_sweeps: Any
    closing_sweeps: Any
    descents: Any
    key: Any
    tolerance: Any


class Attempt(NamedTuple):
    """``plan`` is for weights that add up to 1, and ``kind`` is a place in `KINDS`."""

    plan: Array
    bound: Array
    status: Array
    kind: Array


def _attempt(plan: Array, bound: Array, status: Any, kind: str) -> Attempt:
    return Attempt(plan, bound, jnp.asarray(status, jnp.int32), jnp.int32(KINDS.index(kind)))


def is_concave(form: Couplings) -> Array:
    """Whether the bound over permutations would lose next to nothing. It needs equal weights."""
    small = form.weight * shortfall(form) <= _NEGLIGIBLE * standard_of(form).unit
    quadratic = form.weight * jnp.ptp(form.entries) ** 2
    return (
        small
        & form.valid
        & (jnp.ptp(form.p) + jnp.ptp(form.q) == 0)
        & (abs(form.linear).max() < 1e6 * quadratic)
    )


def linear_costs(form: Couplings) -> Array:
    """Those of the problem over permutations, whose other costs are plain squares."""
    return form.linear / form.weight * len(form.p)


def over_permutations(form: Couplings, found: Solution) -> Attempt:
    n, dtype = len(form.p), form.p.dtype
    bound = form.weight * (found.lower_bound.astype(dtype) / n**2 - shortfall(form))
    bound = budget.lowered(bound - budget.weighted_error(abs(bound), 4) - 2 * form.doubt)
    plan = jax.nn.one_hot(found.permutation, n, dtype=dtype) / n
    return _attempt(plan, jnp.fmax(bound, form.floor), found.status, "permutations")


def may_be_copies(spaces: Spaces, attempt: Attempt) -> Array:
    """Whether a plan could cost far less. Descents miss the copy of a regular graph."""
    return attempt.bound < spaces.cost(attempt.plan * spaces.p.sum()) / 2


def with_permutation(spaces: Spaces, form: Couplings, attempt: Attempt, p: Array) -> Attempt:
    """The cheaper of a plan and a permutation, if that keeps the weights."""
    plans = jnp.stack(
        [attempt.plan, jax.nn.one_hot(p, len(p), dtype=form.p.dtype) * form.p[:, None]]
    )
    costs = lax.map(spaces.cost, plans * spaces.p.sum())
    better = (spaces.p == spaces.q[p]).all() & (p >= 0).all() & (costs[1] < costs[0])
    return attempt._replace(plan=jnp.where(better, plans[1], plans[0]))


def over_couplings(form: Couplings, limits: Limits, sweep_dtype: Any) -> Attempt:
    """A few sweeps lead to a first cost, which tells the relaxation when it may stop."""
    standard, relaxation = standard_of(form), Coupled()
    model, key = model_of(form, standard, sweep_dtype), jax.random.wrap_key_data(limits.key)
    squares: Any = sum(
        w @ jnp.square(C) @ w for C, w in ((standard.left, form.p), (standard.right, form.q))
    )
    slack = slack_for(limits.tol, limits.target_gap)
    share = jnp.maximum(limits.target_gap, limits.tolerance / 2).astype(squares.dtype)

    def enough(plans: Plans) -> Array:
        cost = standard.offset + standard.unit * (squares + plans.cost)
        noise = 8 * jnp.finfo(cost.dtype).eps * standard.unit
        return jnp.where(plans.made > 0, cost - jnp.maximum(share * abs(cost), noise), jnp.inf)

    def turn(at: Array, state: Any) -> Any:
        now, plans = state
        level, closing = enough(plans), at == 2
        most = jnp.minimum(limits.max_sweeps, jnp.where(at == 0, SWEEPS_PER_CHECK, 2**30))
        tol, worthwhile = (
            limits.tol * jnp.where(closing, CLOSING, 1),
            jnp.where(closing, level, -jnp.inf),
        )
        stop = Stop(
            tol, most, jnp.int32(SWEEPS_PER_CHECK), slack, cutoff=level, worthwhile=worthwhile
        )
        now = raise_bound(INLINE, relaxation, model, now, stop)
        count = jnp.where(
            at == 0, jnp.minimum(_FIRST_DESCENTS, limits.descents), limits.descents - plans.made
        )
        count = jnp.where(form.valid & (now.progress.certificate.bound < level), count, 0)
        x = jnp.nan_to_num(now.x.astype(form.p.dtype)) + 1e-6 * jnp.outer(form.p, form.q)
        return now, improve(standard, plans, x, key, count)

    start = relaxation.start(model, standard), first_plans(form.p, form.q)
    now, plans = lax.fori_loop(jnp.int32(0), jnp.int32(3), turn, start)
    status = lp_status(now.progress, model.stats, limits.tol, limits.max_sweeps)
    status = jnp.where(status == RUNNING, Status.STALLED, status)
    plan = on_marginals(plans.best, form)
    return _attempt(plan, now.progress.certificate.bound, status, "couplings")


def by_memoli(form: Couplings, limits: Limits) -> Attempt:
    (bound, x), key = memoli.certify(form), jax.random.wrap_key_data(limits.key)
    count = jnp.where(form.valid, limits.descents, 0)
    plans = improve(standard_of(form), first_plans(form.p, form.q), x, key, count)
    return _attempt(on_marginals(plans.best, form), bound, Status.CONVERGED, "memoli")
