"""`solve`: a permutation, its cost and a certified bound."""

import functools
from typing import Any

import jax
from jax import lax
from jax.typing import ArrayLike, DTypeLike

from jaxja.control import INLINE
from jaxja.formats.files import PathLike
from jaxja.placement import on_input_device
from jaxja.problem.blocks import Blocks
from jaxja.problem.checks import on_host
from jaxja.problem.model import Problem, check_problem, square_size
from jaxja.problem.precision import to_device
from jaxja.problem.sparse import as_dense
from jaxja.problem.survey import prepare
from jaxja.programs import Programs
from jaxja.relaxation.gradients import with_envelope
from jaxja.relaxation.progress import DEFAULT_MAX_SWEEPS
from jaxja.relaxation.protocol import Relaxation
from jaxja.rounding.search import search_size
from jaxja.solvers import rounds, stepping, strategy
from jaxja.solvers.clock import running_clock
from jaxja.solvers.handover import Forms, first_form
from jaxja.solvers.lp import LPResult
from jaxja.solvers.options import (
    Request,
    Start,
    make_request,
    make_start,
    options_for,
    preference_of,
)
from jaxja.solvers.solution import Solution
from jaxja.status import RUNNING


@on_input_device
def solve(
    problem: Problem,
    *,
    tol: ArrayLike = 1e-3,
    seed: ArrayLike = 0,
    target_gap: ArrayLike = 0.0,
    max_sweeps: ArrayLike = DEFAULT_MAX_SWEEPS,
    search_rounds: ArrayLike | None = None,
    warm_start: ArrayLike | list[int] | Solution | LPResult | None = None,
    sweep_dtype: DTypeLike | None = None,
    time_limit: float | None = None,
    progress: stepping.Watcher | None = None,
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
        warm_start: a permutation, a `Solution`, or a result of `solve_lp`.
        sweep_dtype: as in `solve_lp`.
        time_limit: seconds, compiling included. The search then goes on for as long as the
            relaxation does. Not under ``jit`` or ``vmap``.
        progress: called after every round with the best `Solution` so far, whose status is -1
            until the end. With this or ``time_limit``, Ctrl-C also returns the best so far.
            Not under ``jit`` or ``vmap``.
        relaxation: ``"johnson-adams"``; ``"dnn"``, which is slower and tighter on hard problems;
            ``"sparse"``; or the cheap ``"gilmore-lawler"``. ``"auto"`` is the first. For a problem
            from `sparse_lawler` it is ``"sparse"``, and then the first on what is left.
        cache: a folder in which to keep compiled programs for later processes.

    >>> from jaxja import koopmans_beckmann
    >>> result = solve(koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]]))
    >>> result.permutation.tolist(), float(result.cost), bool(result.optimal)
    ([0, 1], 11.0, True)

    Reference: Kushinsky, Maron, Dym and Lipman (2019), "Sinkhorn algorithm for lifted assignment
    problems", SIAM Journal on Imaging Sciences 12(2). arXiv 1707.07285.
    """
    check_problem(problem)
    request = make_request(relaxation, tol, target_gap, max_sweeps, search_rounds)
    start = make_start(problem, seed, warm_start)
    if not on_host(problem, start, request):
        if time_limit is not None or progress is not None:
            raise ValueError(
                "time_limit and progress do not work under jit or vmap: use max_sweeps"
            )
        problem, request = first_form(problem, request)
        if request.relaxation.name != "sparse":
            problem = as_dense(problem)
        options = options_for(request, search_size(problem))
        return _solve(problem, start, options, request.relaxation, sweep_dtype)  # type: ignore[no-any-return]

    def watch(best: Solution) -> None:
        if progress is not None:
            progress(jax.tree.map(to_device, best))

    watcher = None if progress is None else watch
    found = solve_on_host(
        problem, request, start, Programs(cache), time_limit, watcher, sweep_dtype
    )
    return jax.tree.map(to_device, found[0])  # type: ignore[no-any-return]


def solve_on_host(
    problem: Problem,
    request: Request,
    start: Start,
    programs: Programs,
    time_limit: float | None = None,
    progress: stepping.Watcher | None = None,
    sweep_dtype: DTypeLike | None = None,
    *,
    float64: bool = False,
) -> tuple[Solution, str]:
    """`solve` for known values, with results in NumPy; in ``float64`` whatever JAX's settings.

    Also returns the name of the relaxation that gave the bound.
    """
    with running_clock(time_limit, time_limit is not None or progress is not None) as clock:
        forms = Forms(programs, clock, sweep_dtype, float64)
        return forms.solve(_finish, problem, request, start, progress)


def _finish(course: stepping.Course) -> Solution:
    strategy.relax(course)
    strategy.tighten(course)
    return course.solution


@functools.partial(jax.jit, static_argnums=(3, 4))
def _solve(
    problem: Problem,
    start: Start,
    options: rounds.Options,
    relaxation: Relaxation,
    sweep_dtype: DTypeLike | None,
) -> Solution:
    model = prepare(problem, sweep_dtype, relaxation.lifted)
    start, options = lax.stop_gradient((start, options))
    state: Any = rounds.begin(model, start.key, start.duals, options, relaxation)[0]
    if start.matching is not None:
        if isinstance(model.square, Blocks):
            x = model.square.columns == start.matching[:, None]
        else:
            x = preference_of(problem, start.matching, square_size(problem))
        x = x.astype(state.iterate.x.dtype)
        state = rounds.with_rounding(INLINE, model, state, x, options)
    state = lax.while_loop(
        lambda state: state.schedule.status == RUNNING,
        lambda state: rounds.step(INLINE, relaxation, model, state, options),
        state,
    )
    now, allowed = state.schedule, model.square.allowed
    (bound,) = with_envelope(relaxation, (now.bound,), problem, allowed, state.iterate)
    return rounds.solution(problem, state._replace(schedule=now._replace(bound=bound)))
