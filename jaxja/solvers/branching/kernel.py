"""The work at one node: cut out its subproblem, and relax that as far as it is useful."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.numerics import budget
from jaxja.numerics.assignment import usable_pairs
from jaxja.numerics.tracing import AnyArray
from jaxja.problem.dense.square import Square
from jaxja.problem.statistics import Model, Statistics, model_of
from jaxja.relaxation.progress import Progress
from jaxja.relaxation.protocol import Iterate, Relaxation
from jaxja.relaxation.stopping import Options
from jaxja.rounding.frank_wolfe import frank_wolfe
from jaxja.runtime.control import INLINE, Runner, indices, pick, when
from jaxja.runtime.programs import Programs
from jaxja.runtime.workers import in_threads
from jaxja.solvers.bounds import Variant, raise_bound

_SWEEPS_PER_CHECK = 16
_MAX_STAGES = 7


class Subproblem(NamedTuple):
    """A node, as arrays.

    Attributes:
        rows, columns: (m,), the points that stay in the subproblem.
        folded: (n,), the column of each row that is folded into the linear costs, else -1.
        allowed: (m, m).
        duals: the parent's, for these points.
        bound: what is known about the node so far.
        cutoff: the bound that would prune it.
        lag: that of the parent's `Family`.
        dive: the seed of a dive from the node, or 0 for none.
    """

    rows: AnyArray
    columns: AnyArray
    folded: AnyArray
    allowed: AnyArray
    duals: Any
    bound: AnyArray
    cutoff: AnyArray
    lag: AnyArray
    max_sweeps: AnyArray
    dive: Any = np.int32(0)


class Evaluation(NamedTuple):
    """Bounds and costs are those of the whole problem. ``permutation`` is the subproblem's."""

    bound: AnyArray
    pair_bounds: AnyArray
    x: AnyArray
    duals: Any
    permutation: AnyArray
    cost: AnyArray
    sweeps: AnyArray


_Parts = tuple[Square, Statistics, Array, Subproblem]
"""What `cut` gives, and the node that it was for."""


def cut(root: Square, stats: Statistics, task: Subproblem) -> tuple[Any, Statistics, Array]:
    """The subproblem, and a lower bound on the cost among the folded rows themselves."""
    n, points = len(root.linear), indices(len(root.linear))

    def fold(k: Array, sums: Array) -> Array:
        l = pick(task.folded, k)
        terms = root.pairs.at(k, jnp.maximum(l, 0), points[:, None], points[None, :])
        counts = (l >= 0) & (points != k)[:, None] & (points != l)[None, :]
        parts = jnp.stack([terms.value(), jnp.abs(terms.value()), terms.error(root.accuracy)])
        return sums + jnp.where(counts[None], parts, 0)

    start = jnp.stack([jnp.zeros_like(root.linear), jnp.abs(root.linear), root.linear_error])
    added, size, error = lax.fori_loop(jnp.int32(0), jnp.int32(n), fold, start)
    # Twice the size, because half of an integer takes one more bit.
    error = 2 * error + budget.sum_error(2 * size, n, root.accuracy)
    chosen = task.folded[:, None] == points[None, :]
    terms, errors = (jnp.where(chosen, 2 * v, 0) for v in (root.linear + added / 2, error))
    constant, lost = budget.bounded_sum(terms, errors, root.accuracy)
    constant = budget.lowered((constant - lost) / 2)
    block = jnp.ix_(task.rows, task.columns)
    allowed = usable_pairs(task.allowed)[0]
    square = root._replace(
        linear=jnp.where(allowed, (root.linear + added)[block], 0),
        linear_error=jnp.where(allowed, error[block], 0),
        allowed=allowed,
        pairs=root.pairs.take(task.rows, task.columns),
        dummies=jnp.stack([root.dummies[0][task.rows], root.dummies[1][task.columns]]),
    )
    floor = stats.floor[jnp.ix_(task.rows, task.rows)]
    return square, stats._replace(floor=floor, integral=jnp.bool_(False), start=task.rows), constant


def narrowed(root: Any, stats: Statistics, task: Subproblem) -> tuple[Any, Statistics, Array]:
    """`cut` for a form whose nodes keep every point."""
    stats = stats._replace(integral=jnp.bool_(False))
    return root._replace(allowed=task.allowed), stats, jnp.zeros_like(task.bound)


def _set_out(parts: _Parts, variant: Variant) -> tuple[Model, Iterate, Options]:
    """Sweeps go on while they may prune the node. An expensive relaxation's stages are shorter."""
    (square, stats, constant, task), relaxation = parts, variant.relaxation
    model = model_of(square, stats, variant.dtype)._replace(kernels=variant.kernels)
    options = Options(
        tol=np.float32(0),
        max_sweeps=jnp.where(square.allowed.any(), task.max_sweeps, 0),
        every=np.int32(_SWEEPS_PER_CHECK),
        max_stages=np.int32(_MAX_STAGES * (1 + relaxation.expensive)),
        cutoff=task.cutoff - constant,
        abandon_below=task.cutoff - constant,
    )
    return model, relaxation.resume(model, task.duals, task.cutoff - task.bound, task.lag), options


def _relax(
    run: Runner,
    parts: _Parts,
    variant: Variant,
    interrupted: Callable[[], Any] = bool,
) -> Evaluation:
    import chex  # Slow to import.

    (square, _, constant, task), relaxation = parts, variant.relaxation
    model, state, options = run.setup(_set_out, parts, variant=variant)
    state = raise_bound(run, relaxation, model, state, options, interrupted)
    outcome = run.setup(_outcome, square, constant, state.progress, state.x)
    if relaxation.sharpens:
        wanted = (task.dive > 0) & (outcome.bound < task.cutoff)
        x = when(wanted, lambda _: relaxation.sharpened(model, state, task.dive), state.x)
        p, cost = frank_wolfe(square, -jnp.nan_to_num(x), 2)
        outcome = outcome._replace(permutation=p, cost=cost + constant)
    # The tree indexes these on the host, where a relaxation's wrong shape would be hard to trace.
    chex.assert_equal_shape([square.linear, outcome.x, outcome.pair_bounds])
    chex.assert_trees_all_equal_shapes(duals := relaxation.duals(state), task.duals)
    return outcome._replace(duals=duals)


def _outcome(square: Square, constant: Array, progress: Progress, x: Array) -> Evaluation:
    def whole(bound: Array) -> Array:
        return budget.lowered(bound + constant)

    feasible = square.allowed.any()
    certificate, x = progress.certificate, jnp.nan_to_num(x)
    permutation = square.assign(-x).permutation
    return Evaluation(
        bound=jnp.where(feasible, whole(certificate.bound), jnp.inf),
        pair_bounds=jnp.where(square.allowed, whole(certificate.pair_bounds), jnp.inf),
        x=x,
        duals=None,
        permutation=permutation,
        cost=square.cost(permutation) + constant,
        sweeps=progress.sweeps,
    )


# Two programs, so that the larger one serves every problem with nodes of its size.
def _cut_all(root: Any, stats: Statistics, tasks: Subproblem, folds: bool) -> Any:
    return jax.vmap(cut if folds else narrowed, (None, None, 0))(root, stats, tasks)


def _relax_all(parts: _Parts, variant: Variant) -> Evaluation:
    relax = functools.partial(_relax, INLINE, variant=variant)
    return lax.map(relax, parts) if len(parts[2]) == 1 else jax.vmap(relax)(parts)


def evaluate(
    programs: Programs,
    relaxation: Relaxation,
    model: Model,
    tasks: list[Subproblem],
    lanes: int,
    folds: bool,
) -> list[Evaluation]:
    """Evaluate nodes of one size, ``lanes`` to a batch and one batch to a thread."""
    variant = Variant(relaxation, model.fast.linear.dtype.name, programs.kernels)

    def run(first: int) -> Evaluation:
        batch = tasks[first : first + lanes]
        idle = batch[0]._replace(max_sweeps=np.int32(0))
        stack = jax.tree.map(
            lambda *leaves: np.stack(leaves), *batch, *[idle] * (lanes - len(batch))
        )
        cuts = programs(_cut_all, model.square, model.stats, stack, folds=folds)
        parts = *cuts, stack._replace(folded=stack.rows)
        return jax.device_get(programs(_relax_all, parts, variant=variant))

    firsts = range(0, len(tasks), lanes)
    batches = dict(in_threads(run, firsts, len(firsts)))
    return [
        jax.tree.map(operator.itemgetter(at % lanes), batches[at - at % lanes])
        for at in range(len(tasks))
    ]


def evaluate_expensive(
    programs: Programs,
    model: Model,
    tasks: list[tuple[Relaxation, Subproblem]],
    stop: Callable[[], Any],
    threads: int,
) -> list[Evaluation | None]:
    """Evaluate nodes step by step, one to a core. Those that a ``stop`` cuts short give None."""

    def run(at: int) -> Evaluation | None:
        if stop():
            return None
        relaxation, task = tasks[at]
        parts = programs.setup(cut, model.square, model.stats, task._replace(duals=None))
        variant = Variant(relaxation, model.fast.linear.dtype.name, programs.kernels)
        try:
            found = _relax(programs.but(stop=stop), (*parts, task), variant, stop)
        except TimeoutError:
            return None
        outcome = jax.device_get(found)
        return None if stop() and outcome.bound < task.cutoff else outcome

    found = dict(in_threads(run, range(len(tasks)), min(threads, len(tasks))))
    return [found[at] for at in range(len(tasks))]
