"""`solve` and `solve_exact`: a permutation, its cost and a certified bound."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.typing import ArrayLike, DTypeLike

from jaxja.numerics.tracing import on_host, traced
from jaxja.presolve.conversion import in_form
from jaxja.presolve.verdict import Solution, traced_verdict
from jaxja.problem.model import Problem, check_problem
from jaxja.problem.precision import to_device
from jaxja.relaxation import choice
from jaxja.relaxation.gradients import with_envelope
from jaxja.relaxation.johnson_adams.stepping import LPState
from jaxja.relaxation.stopping import DEFAULT_MAX_SWEEPS, Options
from jaxja.runtime.batching import with_batching_rule
from jaxja.runtime.placement import ANY_JIT, on_input_device
from jaxja.runtime.sharding import sharded_like
from jaxja.runtime.writing import PathLike
from jaxja.solvers.bounds import Variant
from jaxja.solvers.lp import LPResult
from jaxja.solvers.pipeline import solve_on_host
from jaxja.solvers.policy import Policy, Start, width_of
from jaxja.solvers.rounds import needs_cheap_bound, solved


@on_input_device
def solve(
    problem: Problem,
    *,
    tol: ArrayLike = 1e-3,
    seed: ArrayLike = 0,
    target_gap: ArrayLike = 0.0,
    max_sweeps: ArrayLike = DEFAULT_MAX_SWEEPS,
    search_rounds: ArrayLike | None = None,
    warm_start: ArrayLike | list[int] | Solution | LPResult | LPState | None = None,
    sweep_dtype: DTypeLike | None = None,
    time_limit: float | None = None,
    progress: Callable[[Solution], None] | None = None,
    relaxation: str = "auto",
    cache: PathLike | None = None,
) -> Solution:
    """Relax, round by Frank-Wolfe and improve by tabu search, until the bound meets the cost.

    Args:
        problem: the problem to solve.
        tol: as in `solve_lp`. The relaxation goes further while a proof looks possible.
        seed: an integer or a JAX key. The same seed gives the same result.
        target_gap: stop once the gap is this small.
        max_sweeps: the most sweeps of the relaxation.
        search_rounds: the rounds of tabu search; by default they depend on n.
        warm_start: a permutation, a `Solution`, or a result of `solve_lp` or `lp_step`.
        sweep_dtype: as in `solve_lp`.
        time_limit: seconds, compiling included. They are spent on a longer search and, with
            ``"auto"``, on the tighter relaxation. Not under ``jit`` or ``vmap``.
        progress: called after every round with the best `Solution` so far, whose status is -1
            until the end. With this or ``time_limit``, Ctrl-C also returns the best so far.
            Not under ``jit`` or ``vmap``.
        relaxation: ``"johnson-adams"``; ``"dnn"``, which is slower and tighter on hard problems;
            ``"sparse"``; ``"edges"``; or the cheap ``"gilmore-lawler"``. ``"auto"`` is the first.
            A problem from `sparse_lawler` or `edge_matching` starts with its own.
        cache: a folder in which to keep compiled programs for later processes.

    >>> from jaxja import koopmans_beckmann
    >>> result = solve(koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]]))
    >>> result.permutation.tolist(), float(result.cost), bool(result.optimal)
    ([0, 1], 11.0, True)

    Reference: Kushinsky, Maron, Dym and Lipman (2019), "Sinkhorn algorithm for lifted assignment
    problems", SIAM Journal on Imaging Sciences 12(2). arXiv 1707.07285.
    """
    check_problem(problem)
    policy = Policy.of(locals())
    if on_host(problem, vars(policy)):
        watcher: Any = progress and (lambda best, *_: progress(to_device(best)))
        return to_device(solve_on_host(problem, policy, watcher)[0])
    if time_limit is not None or progress is not None:
        raise ValueError("time_limit and progress do not work under jit or vmap: use max_sweeps")
    chosen = choice.chosen(relaxation, problem)
    problem = in_form(problem, chosen.form)
    options = policy.options(problem)
    # What the options rule out is not traced.
    if not traced(options.search_rounds) and options.search_rounds == 0:
        options = options._replace(swaps=None)
    cheap = traced(options.target_gap, options.max_sweeps) or bool(needs_cheap_bound(options))
    variant = Variant(chosen, sweep_dtype, ANY_JIT, cheap)
    return _traced(problem, policy.start(problem), options, variant)


@functools.partial(jax.jit, static_argnums=3)
def _traced(problem: Problem, start: Start, options: Options, variant: Variant) -> Solution:
    drive, relaxation = functools.partial(solved, variant=variant), variant.relaxation
    width = width_of(problem, relaxation)
    best, ending, last, allowed = with_batching_rule(drive, width, problem, start, options)
    problem = sharded_like(ending.status, problem)
    (bound,) = with_envelope(relaxation, (ending.bound,), problem, allowed, last)
    return traced_verdict(problem, best, bound, ending.status, ending.sweeps, ending.copy)


@on_input_device
def solve_exact(
    problem: Problem,
    time_limit: float | None = None,
    *,
    node_limit: int | None = None,
    target_gap: float = 0.0,
    tol: float = 1e-3,
    seed: Any = 0,
    search_rounds: int | None = None,
    warm_start: Any = None,
    memory: float = 1e9,
    progress: Callable[[Solution, int], None] | None = None,
    relaxation: str = "auto",
    cache: PathLike | None = None,
    checkpoint: PathLike | None = None,
    scheduler: str | None = None,
) -> Solution:
    """Prove a permutation optimal, or stop early with a bound that holds for the whole problem.

    Ctrl-C stops like a limit does. This runs on the host, not under ``jit``. It certifies in
    float64 where the device has it, and returns NumPy values.

    Args:
        problem: the problem to solve.
        time_limit: seconds, compiling included.
        node_limit: the most relaxations, the root included.
        target_gap: stop once the gap is this small.
        memory: bytes for the open nodes. When they are used up, the search goes depth first.
        progress: called with the best `Solution` so far and the number of open nodes.
        relaxation: ``"auto"`` starts with Johnson-Adams, and moves to the doubly nonnegative
            relaxation if a gap remains and the time allows. A sparse problem starts with the
            sparse relaxation. Any other name keeps to that one.
        checkpoint: a file that saves the open nodes about every ten seconds. If it exists, the
            proof goes on from it. The limits count from each call.
        scheduler: the address of a Dask scheduler, whose workers grow the tree. The root is solved
            here.

    The other arguments are those of `solve`, which handles the root.

    >>> from jaxja import koopmans_beckmann
    >>> problem = koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])
    >>> result = solve_exact(problem, time_limit=60)
    >>> float(result.cost), bool(result.optimal)
    (11.0, True)

    Reference: those of `solve` and `solve_dnn`, for the bounds at the nodes.
    """
    check_problem(problem)
    if not on_host(problem):
        raise ValueError("solve_exact does not work under jit, vmap or grad: use solve there")
    policy = Policy.of(locals(), max_sweeps=DEFAULT_MAX_SWEEPS, branch=True, float64=True)
    watcher: Any = None if progress is None else lambda best, nodes, *_: progress(best, nodes)
    return solve_on_host(problem, policy, watcher)[0]
