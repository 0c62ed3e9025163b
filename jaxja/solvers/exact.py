"""`solve_exact`: branch and bound on the certified bound."""

from collections.abc import Callable
from typing import Any

from jaxja.formats.files import PathLike
from jaxja.placement import on_input_device
from jaxja.problem import checks
from jaxja.problem.model import Problem, check_problem
from jaxja.programs import Programs
from jaxja.relaxation.progress import DEFAULT_MAX_SWEEPS
from jaxja.solvers.options import make_request, make_start
from jaxja.solvers.proof import Limits, prove
from jaxja.solvers.solution import Solution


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

    The other arguments are those of `solve`, which handles the root.

    >>> from jaxja import koopmans_beckmann
    >>> problem = koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])
    >>> result = solve_exact(problem, time_limit=60)
    >>> float(result.cost), bool(result.optimal)
    (11.0, True)

    Reference: those of `solve` and `solve_dnn`, for the bounds at the nodes.
    """
    check_problem(problem)
    if not checks.on_host(problem):
        raise ValueError("solve_exact does not work under jit, vmap or grad: use solve there")
    checks.check_option("node_limit", node_limit, positive=True)
    checks.check_option("memory", memory, positive=True)
    request = make_request(
        relaxation, tol, target_gap, DEFAULT_MAX_SWEEPS, search_rounds, automatic=True
    )
    start, limits = (
        make_start(problem, seed, warm_start),
        Limits(time_limit, node_limit, memory, checkpoint),
    )
    watcher = None if progress is None else lambda best, waiting, _: progress(best, waiting)
    return prove(problem, request, start, Programs(cache), limits, watcher)[0]
