"""`solve_batch`: many problems, in chunks that fit a memory budget."""

import collections
import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple, overload

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxja.formats.files import PathLike
from jaxja.problem import checks, stacking
from jaxja.problem.model import Problem, check_problem, square_size, terms_of
from jaxja.problem.precision import Precision
from jaxja.programs import Programs
from jaxja.relaxation.johnson_adams.sweeps import SMALL
from jaxja.relaxation.progress import DEFAULT_MAX_SWEEPS
from jaxja.relaxation.protocol import Relaxation
from jaxja.solvers import host, stepping
from jaxja.solvers.chunk import AXIS, solve_chunk
from jaxja.solvers.options import key_data, make_request, options_for
from jaxja.solvers.solution import Solution
from jaxja.solvers.workers import cores, in_threads
from jaxja.status import Status

_CPU_LANES = 32
_ACCELERATOR_LANES = 256
_GROUPS_PER_CHUNK = 16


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


class _Member(NamedTuple):
    problem: Problem
    precision: Precision
    bytes: int


class _Chunk(NamedTuple):
    """Which problems a chunk holds, and the form and size that it gives them."""

    members: list[int]
    size: int
    lanes: int
    padded: tuple[int, int] | None
    linear: bool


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
        devices: the JAX devices to spread over; by default all of this process's.
        progress: show a progress bar on standard error.

    The other arguments are those of `solve`, and apply to every problem.
    """
    from tqdm import tqdm  # Only batches need it, and it is slow to import.

    given, key, programs = _as_list(problems), key_data(seed), Programs(cache)
    request = make_request(relaxation, tol, target_gap, max_sweeps, search_rounds)
    checks.check_option("memory", memory, positive=True)
    places = list(jax.local_devices() if devices is None else devices)
    mesh = None if places == jax.local_devices()[:1] else Mesh(np.array(places), (AXIS,))
    plans = [stepping.plan(problem, request, programs, None, sweep_dtype) for problem in given]
    members = [
        _Member(plan.reduction.problem, plan.precision, _working_bytes(plan, request.relaxation))
        for plan in plans
    ]
    on_cpu, largest = places[0].platform == "cpu", max((m.bytes for m in members), default=1)
    threads = max(1, min(cores() // len(places), int(memory // largest))) if on_cpu else 1
    threads = min(threads, max(len(members), 1))

    def run(chunk: _Chunk) -> dict[int, Solution]:
        slots, precision = _slots(chunk, len(places)), members[chunk.members[0]].precision
        stacked = _assemble([plans[i if i >= 0 else chunk.members[0]] for i in slots], chunk)
        arguments = stacked, slots >= 0, key, options_for(request, square_size(stacked))
        form = {
            "relaxation": request.relaxation,
            "lanes": chunk.lanes,
            "sweep_dtype": precision.sweeps,
        }
        with precision.enabled():
            best, ends = jax.device_get(programs(solve_chunk, *arguments, mesh=mesh, **form))
        endings = zip(slots, best, ends.bound, ends.status, ends.sweeps, strict=True)
        return {
            i: host.answer(
                plans[i], p, bound, status == Status.OPTIMAL, status, sweeps, np.int32(1)
            )
            for i, p, bound, status, sweeps in endings
            if i >= 0
        }

    results: dict[int, Solution] = {}
    chunks = _plan(members, memory / threads / len(places), len(places), threads, on_cpu)
    with tqdm(total=len(members), disable=not progress, unit="problem") as bar:
        for _, solved in in_threads(run, chunks, threads):
            results |= solved
            bar.update(len(solved))
    return _collect([results[index] for index in range(len(members))])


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


def _working_bytes(plan: host.Plan, relaxation: Relaxation) -> int:
    problem = plan.reduction.problem
    n, stored = _bucket(square_size(problem)), sum(t._loss is None for t in terms_of(problem))
    return np.dtype(plan.precision.working).itemsize * (relaxation.numbers(n) + 8 * stored * n**4)


def _bucket(n: int) -> int:
    return -(-n // 4) * 4


def _form(problem: Problem) -> Hashable:
    return problem._loss, problem._partial, tuple(map(_form, problem._parts))


def _plan(
    batch: list[_Member], memory: float, devices: int, threads: int, on_cpu: bool
) -> Iterator[_Chunk]:
    """Group the problems that can share a program, and cut each group into equal chunks."""
    groups, problems = collections.defaultdict(list), [member.problem for member in batch]
    for index, (problem, precision, _) in enumerate(batch):
        sizes = problem.shape if problem._partial else (max(problem.shape),) * 2
        groups[_form(problem), precision, (_bucket(sizes[0]), _bucket(sizes[1]))].append(index)
    for (_, _, shape), members in groups.items():
        first = problems[members[0]]
        alike = len({problems[i].shape for i in members}) == 1
        linear = any(t.linear is not None for i in members for t in terms_of(problems[i]))
        # Powers of two keep the number of compiled programs small.
        room = 1 << max(int(memory // batch[members[0]].bytes), 1).bit_length() - 1
        share = 1 << (-(-len(members) // (devices * threads)) - 1).bit_length()
        small = square_size(first) <= SMALL
        lanes = min((_CPU_LANES if small else 1) if on_cpu else _ACCELERATOR_LANES, room, share)
        size = min(room, share, lanes * (_GROUPS_PER_CHUNK if lanes > 1 else 1)) * devices
        lanes = 1 if on_cpu and lanes < 8 else lanes
        for at in range(0, len(members), size):
            yield _Chunk(members[at : at + size], size, lanes, None if alike else shape, linear)


def _slots(chunk: _Chunk, devices: int) -> np.ndarray:
    """The problem in each place of a chunk, or -1. They are dealt to the devices in turn."""
    filled = np.array(chunk.members + [-1] * (chunk.size - len(chunk.members)))
    return filled.reshape(-1, devices).T.ravel()


def _assemble(plans: list[host.Plan], chunk: _Chunk) -> Problem:
    def shaped(problem: Problem) -> Problem:
        problem = stacking.with_linear(problem) if chunk.linear else problem
        return problem if chunk.padded is None else stacking.pad(problem, chunk.padded)

    return host.cast(
        stacking.stack([shaped(plan.reduction.problem) for plan in plans]), plans[0].precision
    )
