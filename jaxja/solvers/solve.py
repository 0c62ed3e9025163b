"""`solve`: a permutation, its cost and a certified bound."""

import functools
from typing import Any

import jax
from jax import lax
from jax.typing import DTypeLike

from jaxja.problem.checks import on_host
from jaxja.problem.model import Problem, check_problem, square_size
from jaxja.problem.precision import to_device
from jaxja.relaxation import annealing
from jaxja.relaxation.gradients import with_envelope
from jaxja.relaxation.progress import DEFAULT_MAX_SWEEPS
from jaxja.solvers import rounds, stepping
from jaxja.solvers.clock import running_clock
from jaxja.solvers.options import make_options, make_start
from jaxja.solvers.solution import Solution
from jaxja.status import RUNNING


def solve(
    problem: Problem,
    *,
    tol: Any = 1e-3,
    seed: Any = 0,
    target_gap: Any = 0.0,
    max_sweeps: Any = DEFAULT_MAX_SWEEPS,
    search_rounds: Any = None,
    warm_start: Any = None,
    sweep_dtype: DTypeLike | None = None,
    time_limit: float | None = None,
    progress: stepping.Watcher | None = None,
) -> Solution:
    """Relax, round by Frank-Wolfe and improve by tabu search, until the bound meets the cost.

    Args:
        problem: the problem to solve.
        tol: as in `solve_lp`. The relaxation goes further while a proof looks possible.
        seed: an integer or a JAX key. The same seed gives the same result.
        target_gap: stop once the gap is this small.
        max_sweeps: the most sweeps of the relaxation.
        search_rounds: the rounds of tabu search; by default they grow with n.
        warm_start: a permutation, a `Solution`, or a result of `solve_lp`.
        sweep_dtype: as in `solve_lp`.
        time_limit: seconds, compiling included. Not under ``jit`` or ``vmap``.
        progress: called after every round with the best `Solution` so far, whose status is -1
            until the end. With this or ``time_limit``, Ctrl-C also returns the best so far.
            Not under ``jit`` or ``vmap``.

    >>> from jaxja import koopmans_beckmann
    >>> result = solve(koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]]))
    >>> result.permutation.tolist(), float(result.cost), bool(result.optimal)
    ([0, 1], 11.0, True)
    """
    check_problem(problem)
    options = make_options(square_size(problem), tol, target_gap, max_sweeps, search_rounds)
    start = make_start(problem, seed, warm_start)
    if not on_host(problem, start, options):
        if time_limit is not None or progress is not None:
            raise ValueError(
                "time_limit and progress do not work under jit or vmap: use max_sweeps"
            )
        return _solve(problem, start, options, sweep_dtype)

    def watch(best: Solution) -> None:
        if progress is not None:
            progress(jax.tree.map(to_device, best))

    found = solve_on_host(problem, start, options, sweep_dtype, time_limit, progress and watch)
    return jax.tree.map(to_device, found)  # type: ignore[no-any-return]


def solve_on_host(
    problem: Problem,
    start: rounds.Start,
    options: rounds.Options,
    sweep_dtype: DTypeLike | None = None,
    time_limit: float | None = None,
    progress: stepping.Watcher | None = None,
    float64_at: float | None = None,
) -> Solution:
    """`solve` for known values, with results in NumPy."""
    with running_clock(time_limit, time_limit is not None or progress is not None) as clock:
        plan = stepping.plan(problem, options, sweep_dtype, float64_at)
        with plan.precision.enabled():
            return stepping.run(plan, start, options, clock, progress)[2]


def solve_precisely(
    problem: Problem,
    *,
    tol: float = 1e-3,
    seed: Any = 0,
    target_gap: float = 0.0,
    warm_start: Any = None,
    time_limit: float | None = None,
    progress: stepping.Watcher | None = None,
) -> Solution:
    """`solve` with results in float64, whatever the device and JAX's settings."""
    options = make_options(square_size(problem), tol, target_gap, DEFAULT_MAX_SWEEPS, None)
    start = make_start(problem, seed, warm_start)
    return solve_on_host(problem, start, options, None, time_limit, progress, tol)


@functools.partial(jax.jit, static_argnames="sweep_dtype")
def _solve(
    problem: Problem, start: rounds.Start, options: rounds.Options, sweep_dtype: DTypeLike | None
) -> Solution:
    model = annealing.prepare(problem, sweep_dtype)
    start, options = lax.stop_gradient((start, options))
    state = lax.while_loop(
        lambda state: state.status == RUNNING,
        lambda state: rounds.step(model, state, options),
        rounds.begin(problem, model, start, options),
    )
    last = state.relaxation
    (bound,) = with_envelope(
        (last.progress.certificate.rounded,),
        problem,
        model.square.allowed,
        last.run.potentials,
        last.beta,
        annealing.matching(model, last.run),
    )
    return rounds.solution(problem, state, bound)
