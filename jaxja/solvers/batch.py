"""`solve_batch`: many problems, in chunks that fit a memory budget."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, overload

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxja.formats.files import PathLike
from jaxja.placement import current_device, kernels, on_input_device
from jaxja.problem import checks
from jaxja.problem.model import Problem, check_problem, square_size
from jaxja.programs import TINY, Programs
from jaxja.relaxation.progress import DEFAULT_MAX_SWEEPS
from jaxja.rounding.search import search_size
from jaxja.solvers import host, packing, stepping
from jaxja.solvers.chunk import AXIS, solve_chunk
from jaxja.solvers.handover import Handover, first_form
from jaxja.solvers.options import Request, key_data, make_request, options_for
from jaxja.solvers.solution import Solution
from jaxja.solvers.workers import cores, in_threads, progress_bar
from jaxja.status import Status

_Job = tuple[host.Plan, Request]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solutions(Sequence[Solution]):
    """The results of a batch, in NumPy. ``results[i].cost`` is ``results.cost[i]``.

    ``permutation`` is a matrix, or a list of vectors if their lengths differ.
    """

    permutation: Any
    cost: np.ndarray
    lower_bound: np.ndarray
    gap: np.ndarray
    optimal: np.ndarray
    status: np.ndarray
    sweeps: np.ndarray
    nodes: np.ndarray

    def __len__(self) -> int:
        return len(self.cost)

    @overload
    def __getitem__(self, index: int) -> Solution: ...
    @overload
    def __getitem__(self, index: slice) -> "Solutions": ...
    def __getitem__(self, index: int | slice) -> "Solution | Solutions":
        fields = (getattr(self, name)[index] for name in Solution._fields)
        return Solutions(*fields) if isinstance(index, slice) else Solution(*fields)


def _collect(solutions: Sequence[Solution]) -> Solutions:
    """Solutions, field by field."""
    permutations = [np.asarray(solution.permutation) for solution in solutions]
    rest = (np.array([getattr(s, name) for s in solutions]) for name in Solution._fields[1:])
    same = len({len(p) for p in permutations}) == 1
    return Solutions(np.stack(permutations) if same else permutations, *rest)


@on_input_device
def solve_batch(
    problems: Sequence[Problem] | Problem,
    *,
    tol: float = 1e-3,
    seed: Any = 0,
    target_gap: float = 0.0,
    max_sweeps: int = DEFAULT_MAX_SWEEPS,
    search_rounds: int | None = None,
    sweep_dtype: DTypeLike | None = None,
    memory: float = 1e9,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    relaxation: str = "auto",
    cache: PathLike | None = None,
) -> Solutions:
    """`solve` for many problems, which may differ in size and kind.

    Args:
        problems: a list of problems, or one problem whose arrays have a leading batch axis.
        memory: bytes of working memory to stay within; one problem a device always runs.
        devices: the JAX devices to spread over. By default that is the device that the problems
            are on, or that of `jax.default_device`, or else all of this process's.
        progress: show a progress bar on standard error.

    The other arguments are those of `solve`, and apply to every problem.

    >>> from jaxja import koopmans_beckmann
    >>> problem = koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])
    >>> solve_batch([problem, problem]).cost.tolist()
    [11.0, 11.0]

    Reference: as for `solve`.
    """
    given, key, programs = _as_list(problems), key_data(seed), Programs(cache)
    asked = make_request(relaxation, tol, target_gap, max_sweeps, search_rounds)
    checks.check_option("memory", memory, positive=True)
    usual = jax.local_devices() if jax.default_device.value is None else [current_device()]
    places = list(usual if devices is None else devices)
    jobs: dict[int, _Job] = {}
    for index, problem in enumerate(given):
        problem, request = first_form(problem, asked)
        jobs[index] = stepping.plan(problem, request, programs, None, sweep_dtype), request
    run = functools.partial(_solve_all, key, programs, places, memory, progress)
    sparse = {i for i, (plan, _) in jobs.items() if plan.reduction.given._layout is not None}
    dense = {i for i in sparse if jobs[i][1].relaxation.name != "sparse"}
    results = run({i: job for i, job in jobs.items() if i not in dense})
    waiting = {i for i in sparse if asked.unnamed and Status(results[i].status)._leaves_gap}
    ways = {i: Handover(jobs[i][0], None, results.get(i)) for i in dense | waiting}
    parts = {i: way.problem() for i, way in ways.items() if i in dense or way.fits}
    jobs = {
        i: (stepping.plan(p, asked, programs, None, sweep_dtype), asked) for i, p in parts.items()
    }
    results |= {i: ways[i].restated(found) for i, found in run(jobs).items()}
    return _collect([results[index] for index in range(len(given))])


def _solve_all(
    key: Any,
    programs: Programs,
    places: list[Any],
    memory: float,
    progress: bool,
    jobs: dict[int, _Job],
) -> dict[int, Solution]:
    mesh = None if places == [current_device()] else Mesh(np.array(places), (AXIS,))
    numbers, plans = list(jobs), [plan for plan, _ in jobs.values()]
    members = [packing.member_of(plan, request.relaxation) for plan, request in jobs.values()]
    on_cpu, largest = places[0].platform == "cpu", max((m.bytes for m in members), default=1)
    threads = max(1, min(cores() // len(places), int(memory // largest))) if on_cpu else 1
    threads = min(threads, max(len(members), 1))
    busy = threads * len(places) >= cores() or not kernels.get().split

    def run(chunk: packing.Chunk) -> dict[int, Solution]:
        slots, (plan, request) = packing.slots(chunk, len(places)), jobs[numbers[chunk.members[0]]]
        stacked = packing.assemble(
            [members[i if i >= 0 else chunk.members[0]] for i in slots], chunk
        )
        arguments = stacked, slots >= 0, key, options_for(request, search_size(stacked))
        form = {
            "relaxation": request.relaxation,
            "lanes": chunk.lanes,
            "sweep_dtype": plan.precision.sweeps,
        }
        with plan.precision.enabled():
            runner = programs.on_one_core(busy or square_size(plan.reduction.problem) <= TINY)
            best, ends = jax.device_get(runner(solve_chunk, *arguments, mesh=mesh, **form))
        endings = zip(slots, best, ends.bound, ends.status, ends.sweeps, strict=True)
        return {
            numbers[i]: host.answer(
                plans[i], p, bound, status == Status.OPTIMAL, status, sweeps, np.int32(1)
            )
            for i, p, bound, status, sweeps in endings
            if i >= 0
        }

    results: dict[int, Solution] = {}
    chunks = packing.chunks(members, memory / threads / len(places), len(places), threads, on_cpu)
    with progress_bar(progress, "solving", "problem", len(members), 0) as bar:
        for _, solved in in_threads(run, chunks, threads):
            results |= solved
            bar.update(len(solved))
    return results


def _as_list(problems: Sequence[Problem] | Problem) -> list[Problem]:
    if not isinstance(problems, Problem):
        problems = list(problems)
    if not checks.on_host(problems):
        raise ValueError("solve_batch does not work under jit: use jax.vmap(jaxja.solve) there")
    if isinstance(problems, list):
        for problem in problems:
            check_problem(problem)
        return problems
    assert isinstance(problems, Problem)
    if np.ndim(problems._origin.rounded) != 1:
        raise ValueError("solve_batch takes a list of problems, or a problem with one batch axis")
    leaves, form = jax.tree.flatten(jax.device_get(problems))
    return [jax.tree.unflatten(form, parts) for parts in zip(*leaves, strict=True)]
