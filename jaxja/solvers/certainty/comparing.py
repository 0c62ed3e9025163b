"""What `margins` and `rival` share: the given matching, their effort, and where they run."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.numerics.tracing import on_host
from jaxja.problem import precision
from jaxja.problem.dense.square import to_matching
from jaxja.problem.model import Problem, check_problem, square_size, true_sizes
from jaxja.problem.objective import as_matching, objective
from jaxja.problem.statistics import Model, prepare
from jaxja.relaxation import choice
from jaxja.relaxation.gradients import without_any_derivative
from jaxja.relaxation.protocol import Iterate
from jaxja.relaxation.stopping import Options
from jaxja.runtime.batching import Width, map_members, with_batching_rule
from jaxja.runtime.control import Runner, indices
from jaxja.runtime.programs import Programs
from jaxja.solvers import rounds
from jaxja.solvers.bounds import Variant
from jaxja.solvers.policy import Policy, width_of
from jaxja.solvers.rounds import State
from jaxja.status import RUNNING

T = TypeVar("T")

_NO_DERIVATIVE = "margins and rival have no derivative: put them through jax.lax.stop_gradient"
# The default sweeps of each solve visit about so many entries of y.
_SWEPT, _MOST_SWEEPS = 4e7, 400
# Up to this n, the search is quick beside the sweeps.
_SEARCHED = 24


class Given(NamedTuple):
    """The given matching on the square problem. ``entries`` are those of its left points."""

    p: Array
    entries: Array
    points: Array
    cost: Array
    error: Array
    valid: Array


def prepared(problem: Problem, given: tuple[Array, Array], variant: Variant) -> tuple[Model, Given]:
    """``given`` is the matching, and how many of its points are not padding."""
    matching, count = given
    model = prepare(problem, variant.dtype, variant.relaxation.lifted, variant.kernels)
    square, entries = model.square, model.square.indicator(matching)
    entries &= (indices(len(entries)) < count)[:, None]
    p = square.assign((~entries).astype(square.linear.dtype)).permutation
    cost, error = square.bounded_cost(p)
    valid = (to_matching(problem, p) == matching).all() & jnp.isfinite(cost)
    return model, Given(p, entries, count, cost, error, valid & (model.stats.status == RUNNING))


def first_state(model: Model, iterate: Iterate | None, options: Options, variant: Variant) -> State:
    iterate = variant.relaxation.init(model, None) if iterate is None else iterate
    return rounds.first_state(model, iterate, iterate.progress.certificate, options)


def effort_for(problem: Problem, max_sweeps: Any, least: int, **more: Any) -> Options:
    check_problem(problem)
    n = problem._extent.search
    usual = int(np.clip(_SWEPT / n**4, least, _MOST_SWEEPS))
    sweeps, search = usual if max_sweeps is None else max_sweeps, n <= _SEARCHED
    policy = Policy(max_sweeps=sweeps, search_rounds=None if search else 0, **more)
    options = policy.options(problem)
    return options if search else options._replace(swaps=None)


def _in_turn(run: Runner, function: Callable[..., T], members: Any, shared: Any) -> T:
    found = jax.device_get([function(run, member, shared) for member in members])
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def run_on(
    function: Callable[..., T],
    problem: Problem,
    permutation: Any,
    options: Options,
    cache: Any,
    *more: Any,
    nested: bool = False,
) -> T:
    """Call ``function(runner, problem, given, options, *more, variant, each)``.

    A ``nested`` one runs a batch of its own, by ``each(function, members, shared)``. On the host
    the problem is padded as in `solve`, whose programs then serve.
    """
    matching = as_matching(problem.shape, "permutation", permutation)
    count = true_sizes(problem)[0]
    if not on_host(problem, matching, options, more):
        return _traced(function, nested, problem, (matching, count), options, *more)
    if not np.isfinite(objective(problem, matching)):
        raise ValueError("the problem does not allow this permutation, or its cost overflows")
    dtype, padded = precision.own_dtype(problem), problem._padded(square_size(problem))
    with np.errstate(over="ignore", under="ignore"):
        padded = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), padded)
    matching = np.pad(matching, (0, padded.n - problem.n), constant_values=-1)
    run, relaxation = (
        Programs(cache).for_size(padded._extent.kernels),
        choice.chosen("auto", problem),
    )
    variant = Variant(relaxation.for_problem(problem), dtype.name, run.kernels)
    found = function(
        run,
        padded,
        (matching, np.int32(count)),
        options,
        *more,
        variant,
        functools.partial(_in_turn, run),
    )
    return precision.to_device(found)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced(function: Callable[..., T], nested: bool, problem: Problem, *arguments: Any) -> T:
    width = width_of(problem, relaxation := choice.chosen("auto", problem))

    def each(function: Any, members: Any, shared: Any) -> Any:
        return map_members(function, width, jnp.asarray(members), shared)

    def one(run: Runner, *arguments: Any) -> T:
        return function(run, *arguments, Variant(relaxation, None, run.kernels), each)

    found = with_batching_rule(one, Width(1, 1) if nested else width, problem, *arguments)
    return without_any_derivative(_NO_DERIVATIVE, found, problem)
