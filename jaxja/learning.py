"""Losses for training a model that outputs a `Problem`, and a loop that runs them.

Each loss takes one problem, so use ``jax.vmap`` for a batch.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sized
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.problem import checks
from jaxja.problem.model import Problem, check_problem
from jaxja.problem.objective import as_matching, traced_cost
from jaxja.problem.precision import own_dtype
from jaxja.runtime.workers import progress_bar
from jaxja.solvers.soft import smoothed_optimum
from jaxja.solvers.solve import solve
from jaxja.status import Status

__all__ = ["Fitted", "fenchel_young_loss", "fit", "hard_matching", "hinge_loss"]

# A step needs a good matching, and no proof.
_EFFORT: dict[str, Any] = {"max_sweeps": 30, "search_rounds": 1, "target_gap": 1e-2}


def _table(problem: Problem, matching: Any) -> Array:
    """(n1, n2), with 1 for each matched pair."""
    return jax.nn.one_hot(matching, problem.shape[1], dtype=own_dtype(problem))


def _as_truth(problem: Problem, truth: Any) -> Array:
    check_problem(problem)
    return jnp.asarray(as_matching(problem.shape, "truth", truth))


@functools.partial(jax.jit, static_argnums=1)
def _best(problem: Problem, options: tuple[tuple[str, Any], ...]) -> tuple[Array, Array]:
    """The matching that `solve` finds; and 1, or NaN if the problem has none."""
    found = solve(lax.stop_gradient(problem), **_EFFORT | dict(options))
    good = jnp.where(found.status < Status.INFEASIBLE, 1, jnp.nan).astype(found.cost.dtype)
    return found.permutation, good


def hinge_loss(problem: Problem, truth: Any, margin: Any = 1.0, **options: Any) -> Array:
    """How far the truth is from costing less than every rival, by ``margin`` for each wrong point.

    It is ``max(cost(truth) - cost(p) + margin · wrong(p))`` over the matchings p, where ``wrong``
    counts the left points that p sends elsewhere. The rival comes from a short `solve`, which may
    miss the worst one.

    Args:
        problem: one problem.
        truth: (n1,), the right point of each left point, or -1 for one that stays unmatched.
        margin: in the units of the costs.
        options: those of `solve`, as plain Python values.

    >>> from jaxja import koopmans_beckmann
    >>> problem = koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])
    >>> float(hinge_loss(problem, [1, 0]))
    4.0

    Reference: Tsochantaridis, Joachims, Hofmann and Altun, JMLR 2005; for graph matching, Caetano,
    McAuley, Cheng, Le and Smola, PAMI 2009.
    """
    truth = _as_truth(problem, truth)
    checks.check_option("margin", margin)
    agreement = _table(problem, truth) - (truth < 0).astype(own_dtype(problem))[:, None]
    rival, good = _best(problem._plus_linear(margin * agreement), tuple(options.items()))
    wrong = (rival != truth).sum(dtype=good.dtype)
    excess = traced_cost(problem, truth) - traced_cost(problem, rival) + margin * wrong
    return good * jnp.where(excess <= 0, 0, excess)


def fenchel_young_loss(
    problem: Problem, truth: Any, beta: Any = 1.0, *, tol: Any = 1e-4, max_sweeps: Any = 500
) -> Array:
    """The cost of the truth, less the minimum that `soft_matching` attains at ``beta``.

    It is smooth, convex in the costs and never negative. Its gradient is the truth minus the soft
    matching, so a step takes no backward solve.

    Args:
        problem: one problem.
        truth: as in `hinge_loss`.
        beta: the inverse temperature, in units of one over cost.
        tol: the residual to reach, which sets how close the gradient is.
        max_sweeps: the most sweeps.

    >>> from jaxja import koopmans_beckmann
    >>> problem = koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])
    >>> round(float(fenchel_young_loss(problem, [1, 0], 10.0)), 2)
    2.0

    Reference: Blondel, Martins and Niculae, "Learning with Fenchel-Young losses", JMLR 2020.
    """
    truth = _as_truth(problem, truth)
    return traced_cost(problem, truth) - smoothed_optimum(problem, beta, tol, max_sweeps)


def hard_matching(problem: Problem, step: Any = 10.0, **options: Any) -> Array:
    """(n1, n2), with 1 for each pair of the matching that a short `solve` finds.

    Its true derivative is 0 nearly everywhere. Reverse mode gives the *blackbox gradient* instead:
    it adds ``step`` times the incoming gradient to the linear costs, solves again, and returns the
    difference between the gradients of the two matchings' costs, over ``step``. ``jvp`` raises.

    Args:
        problem: one problem.
        step: how far to move the costs. It should be about the size of a cost.
        options: those of `solve`, as plain Python values.

    >>> from jaxja import koopmans_beckmann
    >>> hard_matching(koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])).tolist()
    [[1.0, 0.0], [0.0, 1.0]]

    Reference: Vlastelica, Paulus, Musil, Martius and Rolínek, "Differentiation of blackbox
    combinatorial solvers", ICLR 2020.
    """
    check_problem(problem)
    checks.check_option("step", step, positive=True)
    return _blackbox(tuple(options.items()), problem, jnp.asarray(step, own_dtype(problem)))


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _blackbox(options: Any, problem: Problem, step: Array) -> Array:
    return _forward(options, problem, step)[0]


def _forward(options: Any, problem: Problem, step: Array) -> tuple[Array, Any]:
    matching, good = _best(problem, options)
    return good * _table(problem, matching), (problem, step, matching)


def _backward(options: Any, saved: Any, incoming: Array) -> tuple[Problem, None]:
    problem, step, matching = saved
    moved, good = _best(problem._plus_linear(step * incoming), options)

    def change(problem: Problem) -> Array:
        return good * (traced_cost(problem, moved) - traced_cost(problem, matching)) / step

    return jax.grad(change)(problem), None


_blackbox.defvjp(_forward, _backward)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Fitted:
    """The result of `fit`.

    Attributes:
        params: the parameters after the last step.
        losses: the loss of each batch, before its step.
    """

    params: Any
    losses: np.ndarray


def fit(
    loss: Callable[[Any, Any], Array],
    params: Any,
    batches: Iterable[Any],
    optimizer: Any = None,
    *,
    progress: bool = True,
) -> Fitted:
    """Take one step of an optax optimiser on each batch.

    Args:
        loss: ``loss(params, batch)``, a number. It is compiled once for each shape of batch.
        params: the pytree to start from.
        batches: any finite iterable.
        optimizer: by default Adam, with a learning rate of 0.01.
        progress: show a progress bar.

    Raises:
        FloatingPointError: a loss or a gradient is not finite. Its ``fitted`` has the steps before.

    >>> found = fit(lambda w, goal: (w - goal) ** 2, 0.0, [1.0] * 300, progress=False)
    >>> round(float(found.params), 1)
    1.0

    Reference: Kingma and Ba, "Adam: a method for stochastic optimization", ICLR 2015.
    """
    import optax  # Slow to import.

    optimizer = optax.with_extra_args_support(optax.adam(1e-2) if optimizer is None else optimizer)

    @jax.jit
    def step(params: Any, state: Any, batch: Any) -> tuple[Any, Any, Array, Array]:
        value, slope = jax.value_and_grad(loss)(params, batch)
        updates, state = optimizer.update(
            slope, state, params, value=value, grad=slope, value_fn=lambda p: loss(p, batch)
        )
        finite = jnp.stack([jnp.isfinite(a).all() for a in jax.tree.leaves((value, slope))]).all()
        return optax.apply_updates(params, updates), state, value, finite

    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), params)
    state, losses = optimizer.init(params), list[float]()
    total = len(batches) if isinstance(batches, Sized) else None
    with progress_bar(progress, "training", "step", total, 0) as bar:
        for batch in batches:
            moved, state, value, finite = step(params, state, batch)
            if not finite:
                error = FloatingPointError(
                    f"batch {len(losses)} has a loss of {value}"
                    + (", whose gradient is not finite" if np.isfinite(value) else "")
                    + ": look for NaN costs, or for a truth that breaks a constraint"
                )
                error.fitted = Fitted(params, np.array(losses))  # type: ignore[attr-defined]
                raise error
            params = moved
            losses.append(float(value))
            bar.set_postfix(loss=losses[-1], refresh=False)
            bar.update()
    return Fitted(params, np.array(losses))
