"""`solve_batch`: many problems, in chunks that fit a memory budget."""

import collections
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, overload

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike

from jaxja.problem import checks, stacking
from jaxja.problem.model import Problem, check_problem, square_size
from jaxja.relaxation.progress import DEFAULT_MAX_SWEEPS
from jaxja.relaxation.sweeps import SMALL
from jaxja.solvers import host, stepping
from jaxja.solvers.chunk import AXIS, solve_chunk
from jaxja.solvers.options import key_data, make_options
from jaxja.solvers.rounds import Start
from jaxja.solvers.solution import Solution
from jaxja.solvers.workers import cores, in_threads

_CPU_LANES = 32
_ACCELERATOR_LANES = 256
_GROUPS_PER_CHUNK = 8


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

    given = _as_list(problems)
    probing = make_options(1, tol, target_gap, max_sweeps, search_rounds)
    plans = [stepping.plan(problem, probing, sweep_dtype) for problem in given]
    members = [plan.problem for plan in plans]
    checks.check_option("memory", memory, positive=True)
    mesh = Mesh(np.array(jax.local_devices() if devices is None else devices), (AXIS,))
    on_cpu = mesh.devices.flat[0].platform == "cpu"
    largest = max((_working_bytes(problem) for problem in members), default=1)
    threads = max(1, min(cores() // mesh.size, int(memory // largest))) if on_cpu else 1
    threads = min(threads, max(len(members), 1))
    start = Start(key_data(seed))
    options = functools.partial(
        make_options,
        tol=tol,
        target_gap=target_gap,
        max_sweeps=max_sweeps,
        search_rounds=search_rounds,
    )

    def run(chunk: _Chunk) -> Solution:
        stacked, wanted = _assemble(members, chunk, mesh.size)
        precision = plans[chunk.members[0]].precision
        arguments = start, options(square_size(stacked)), chunk.lanes, precision.sweeps, mesh
        with precision.enabled():
            return Solution(*jax.device_get(solve_chunk(stacked, wanted >= 0, *arguments)))

    results: dict[int, Solution] = {}
    chunks = _plan(members, memory / threads / mesh.size, mesh.size, threads, on_cpu)
    with tqdm(total=len(members), disable=not progress, unit="problem") as bar:
        for chunk, solved in in_threads(run, chunks, threads):
            for slot, index in enumerate(_slots(chunk, mesh.size)):
                if index >= 0:
                    one = Solution(*(field[slot] for field in solved))
                    results[index] = host.settle(plans[index], one)
            bar.update(len(chunk.members))
    return _collect([results[index] for index in range(len(members))])


def _as_list(problems: Sequence[Problem] | Problem) -> list[Problem]:
    if not isinstance(problems, Problem):
        problems = list(problems)
    if checks.traced(problems):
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


def _dtype(problem: Problem) -> np.dtype[Any]:
    return np.dtype(problem.quadratic[0].dtype)


def _working_bytes(problem: Problem) -> int:
    n = _bucket(square_size(problem))
    return _dtype(problem).itemsize * (40 * n**3 + (8 * n**4 if problem._loss is None else 0))


def _bucket(n: int) -> int:
    return -(-n // 4) * 4


def _plan(
    problems: list[Problem], memory: float, devices: int, threads: int, on_cpu: bool
) -> Iterator[_Chunk]:
    """Group the problems that can share a program, and cut each group into equal chunks."""
    groups = collections.defaultdict(list)
    for index, problem in enumerate(problems):
        sizes = (max(problem.shape),) * 2 if problem.unmatched is None else problem.shape
        form = problem._loss, _dtype(problem), problem.unmatched is None
        groups[form, (_bucket(sizes[0]), _bucket(sizes[1]))].append(index)
    for (_, shape), members in groups.items():
        first = problems[members[0]]
        alike = len({(problems[i].shape, problems[i]._size is None) for i in members}) == 1
        linear = any(problems[i].linear is not None for i in members)
        # Powers of two keep the number of compiled programs small.
        room = 1 << max(int(memory // _working_bytes(first)), 1).bit_length() - 1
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


def _assemble(problems: list[Problem], chunk: _Chunk, devices: int) -> tuple[Problem, np.ndarray]:
    def shaped(problem: Problem) -> Problem:
        problem = jax.tree.map(
            np.asarray, stacking.with_linear(problem) if chunk.linear else problem
        )
        return problem if chunk.padded is None else stacking.pad(problem, chunk.padded)

    slots, dtype = _slots(chunk, devices), _dtype(problems[chunk.members[0]])
    stacked = stacking.stack([shaped(problems[i if i >= 0 else chunk.members[0]]) for i in slots])
    return jax.tree.map(lambda leaf: leaf.astype(dtype), stacked), slots
