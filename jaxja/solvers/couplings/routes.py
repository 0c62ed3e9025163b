"""The three ways to a coupling and its bound, as pure functions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.numerics import budget
from jaxja.numerics.transport import no_plan
from jaxja.presolve.concavity import shortfall
from jaxja.presolve.verdict import Solution
from jaxja.problem.couplings import Couplings, Spaces, Standard, standard_of
from jaxja.problem.statistics import Model
from jaxja.relaxation import memoli
from jaxja.relaxation.johnson_adams.couplings import Coupled, model_of
from jaxja.relaxation.protocol import Iterate
from jaxja.relaxation.stopping import CLOSING, Options, lp_status
from jaxja.rounding.couplings import Plans, first_plans, improve, on_marginals
from jaxja.runtime.control import Runner
from jaxja.runtime.placement import Kernels
from jaxja.solvers.bounds import raise_bound
from jaxja.status import RUNNING, Status

KINDS = ("permutations", "couplings", "memoli")

# The bound over permutations may give up this share of the cost of a random plan.
_NEGLIGIBLE = 1e-4
_FIRST_DESCENTS = 4
_RELAXATION = Coupled()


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


def cutoff_over_permutations(form: Couplings, cutoff: Array) -> Array:
    """A bound of that problem which `over_permutations` takes to at least a given one."""
    return (cutoff * (1 + 1e-9) / form.weight + 2 * shortfall(form)) * len(form.p) ** 2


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


class _Turn(NamedTuple):
    """The relaxation and the descents take three turns: a first look, the work, and a proof."""

    at: Array
    now: Iterate
    plans: Plans


def _begin(form: Couplings, dtype: Any, kernels: Kernels) -> tuple[Model, Standard, _Turn]:
    model = model_of(form, standard := standard_of(form), dtype, kernels)
    first = _Turn(jnp.int32(0), _RELAXATION.init(model, standard), first_plans(form.p, form.q))
    return model, standard, first


def _goal(
    form: Couplings, standard: Standard, turn: _Turn, options: Options, tolerance: float
) -> Options:
    """The best plan tells the relaxation when it may stop."""
    squares: Any = sum(
        w @ jnp.square(C) @ w for C, w in ((standard.left, form.p), (standard.right, form.q))
    )
    cost = standard.offset + standard.unit * (squares + turn.plans.cost)
    share = jnp.maximum(options.target_gap, tolerance / 2).astype(cost.dtype)
    noise = 8 * jnp.finfo(cost.dtype).eps * standard.unit
    level = jnp.where(turn.plans.made > 0, cost - jnp.maximum(share * abs(cost), noise), jnp.inf)
    return options._replace(
        tol=options.tol * jnp.where(turn.at == 2, CLOSING, 1),
        max_sweeps=jnp.minimum(options.max_sweeps, jnp.where(turn.at == 0, options.every, 2**30)),
        cutoff=jnp.minimum(level, options.cutoff),
        abandon_below=jnp.where(turn.at == 2, level, -jnp.inf),
    )


def _descended(form: Couplings, standard: Standard, turn: _Turn, goal: Options) -> _Turn:
    (at, now, plans), most = turn, goal.search_rounds
    count = jnp.where(at == 0, jnp.minimum(_FIRST_DESCENTS, most), most - plans.made)
    wanted = (at == 0) | (now.progress.certificate.bound < goal.cutoff)
    x = jnp.nan_to_num(now.x.astype(form.p.dtype)) + 1e-6 * jnp.outer(form.p, form.q)
    count, key = jnp.where(form.valid & wanted, count, 0), jax.random.wrap_key_data(goal.key)
    return _Turn(at + 1, now, improve(standard, plans, x, key, count))


def _ending(model: Model, turn: _Turn, options: Options) -> Attempt:
    status = lp_status(turn.now.progress, model.stats, options)
    status = jnp.where(status == RUNNING, Status.STALLED, status)
    plan = on_marginals(turn.plans.best, model.square)
    return _attempt(plan, turn.now.progress.certificate.bound, status, "couplings")


def over_couplings(
    run: Runner, form: Couplings, options: Options, tolerance: float, sweep_dtype: Any
) -> Attempt:
    model, standard, first = run.setup(_begin, form, dtype=sweep_dtype, kernels=run.kernels)

    def take(turn: _Turn) -> _Turn:
        goal = run.setup(_goal, form, standard, turn, options, tolerance=tolerance)
        now = raise_bound(run, _RELAXATION, model, turn.now, goal)
        return run.brief(_descended, form, standard, turn._replace(now=now), goal)

    return run.setup(_ending, model, run.loop(lambda turn: turn.at < 3, take, first), options)


def by_memoli(form: Couplings, options: Options) -> Attempt:
    (bound, x, _), key = (
        memoli.certify(form, no_plan(form.p, form.q)),
        jax.random.wrap_key_data(options.key),
    )
    count = jnp.where(form.valid, options.search_rounds, 0)
    plans = improve(standard_of(form), first_plans(form.p, form.q), x, key, count)
    return _attempt(on_marginals(plans.best, form), bound, Status.CONVERGED, "memoli")
