"""`solve_batch`: many problems, in chunks that fit a memory budget."""

import collections
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, overload

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jax.typing import DTypeLike

from jaxja.numerics.tracing import on_host
from jaxja.presolve.presolved import Presolved, densified
from jaxja.presolve.verdict import Answer, Solution
from jaxja.problem import stacking
from jaxja.problem.model import Problem, check_problem
from jaxja.relaxation import choice
from jaxja.relaxation.johnson_adams.annealing import JohnsonAdams
from jaxja.relaxation.protocol import Relaxation
from jaxja.relaxation.stopping import DEFAULT_MAX_SWEEPS
from jaxja.runtime.batching import LEAST_LANES, Width, map_members
from jaxja.runtime.control import Runner
from jaxja.runtime.placement import current_device, on_input_device, working_memory
from jaxja.runtime.programs import TINY, Programs
from jaxja.runtime.workers import cores, in_threads, progress_bar
from jaxja.runtime.writing import PathLike
from jaxja.solvers import rounds
from jaxja.solvers.bounds import Variant
from jaxja.solvers.policy import Policy, Start, width_of
from jaxja.solvers.root import presolved_for
from jaxja.status import Status

_AXIS = "problems"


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
    memory: float | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    relaxation: str = "auto",
    cache: PathLike | None = None,
) -> Solutions:
    """`solve` for many problems, which may differ in size and kind.

    Args:
        problems: a list of problems, or one problem whose arrays have a leading batch axis.
        memory: bytes of working memory to stay within; one problem a device always runs. By
            default it is a gigabyte, or a quarter of an accelerator's memory.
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
    memory = working_memory() if memory is None else memory
    return solve_all(_as_list(problems), Policy.of(locals()), devices, progress)


def solve_all(
    given: list[Problem],
    policy: Policy,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    crowded: bool = False,
) -> Solutions:
    """``crowded`` says that other work keeps the other cores busy."""
    usual = jax.local_devices() if jax.default_device.value is None else [current_device()]
    devices, relaxation = list(usual if devices is None else devices), policy.relaxation
    run = functools.partial(_solve_all, policy, devices, progress, crowded)
    first = {
        at: presolved_for(p, policy, choice.chosen(relaxation, p)) for at, p in enumerate(given)
    }
    results, parts = run(first), {}
    reduced = functools.partial(presolved_for, policy=policy, relaxation=JohnsonAdams())
    for at, found in results.items():
        unsettled = relaxation == "auto" and Status(found.status)._leaves_gap
        gap = float(found.cost) - float(found.lower_bound)
        if unsettled and (part := densified(first[at], found, gap, None, reduced)):
            parts[at] = part
    results |= run(parts)
    return _collect([results[at] for at in range(len(given))])


class _Chunk(NamedTuple):
    """Problems that share a program. ``places`` has their numbers, and -1 for a filler."""

    places: np.ndarray
    mixed: bool
    relaxation: Relaxation
    width: Width


def _form(problem: Problem) -> Any:
    leaves, form = jax.tree.flatten(problem)
    return form, *map(np.shape, leaves)


def _padded(one: Presolved, mixed: bool) -> Problem:
    return one.last.problem._padded(one.n, mixed=True) if mixed else one.last.problem


def _chunks(
    policy: Policy, members: dict[int, Presolved], threads: int, devices: int
) -> Iterator[_Chunk]:
    """Group the problems that can share a program, and cut each group into equal chunks."""
    groups, padded_forms = collections.defaultdict(list), dict[Any, Any]()
    for at, one in members.items():
        if (form := _form(one.last.problem)) not in padded_forms:
            padded_forms[form] = _form(_padded(one, True))
        groups[padded_forms[form], one.precision].append((at, form))
    for group in groups.values():
        numbers, forms = zip(*group, strict=True)
        first, mixed = members[numbers[0]], len(set(forms)) > 1
        relaxation = choice.chosen(policy.relaxation, first.last.problem)
        with first.precision.enabled():
            memory = policy.memory / threads / devices
            width = width_of(first.cast(_padded(first, mixed)), relaxation, memory, alone=True)
        # Powers of two keep the number of compiled programs small.
        share = 1 << (-(-len(numbers) // (devices * threads)) - 1).bit_length()
        size = min(1 << width.chunk.bit_length() - 1, share)
        size = size if size >= LEAST_LANES else 1
        places = np.pad(numbers, (0, -len(numbers) % (size * devices)), constant_values=-1)
        # They are dealt to the devices in turn.
        for some in places.reshape(-1, size, devices):
            yield _Chunk(some.T.ravel(), mixed, relaxation, Width(min(width.lanes, size), size))


def _solve_chunk(
    members: Any, shared: Any, mesh: Mesh | None, width: Width, variant: Variant
) -> Any:
    """Each device takes an equal share, and never waits for another."""

    def one(run: Runner, member: Any, options: Any) -> Any:
        problem, tol, cutoff = member
        options = options._replace(tol=tol, cutoff=cutoff)
        return rounds.solved(run, problem, Start(), options, variant)[:2]

    solve: Any = functools.partial(map_members, one, width)
    if mesh is not None:
        specs = PartitionSpec(_AXIS), PartitionSpec()
        solve = jax.shard_map(solve, mesh=mesh, in_specs=specs, out_specs=specs[0], check_vma=False)
    return solve(members, shared)


def _solve_all(
    policy: Policy, devices: list[Any], progress: bool, crowded: bool, members: dict[int, Presolved]
) -> dict[int, Solution]:
    mesh = None if devices == [current_device()] else Mesh(np.array(devices), (_AXIS,))
    programs, threads = Programs(policy.cache), 1
    if members and devices[0].platform == "cpu":
        largest = max(members.values(), key=lambda one: one.n).last.problem
        room = width_of(largest, choice.chosen(policy.relaxation, largest), policy.memory).room
        threads = max(min(cores() // len(devices), len(members), room), 1)
    busy = threads * len(devices) >= cores() or crowded

    def run(chunk: _Chunk) -> dict[int, Solution]:
        places, first = chunk.places, members[chunk.places[0]]
        problems = [_padded(members.get(at, first), chunk.mixed) for at in places]
        stack, options = first.cast(stacking.stack(problems)), policy.options(problems[0])
        # An invalid tolerance ends a member that only fills up before its first round.
        cutoffs = np.array([members.get(at, first).reduced_cutoff(policy.cutoff) for at in places])
        stacked = stack, np.where(places < 0, np.float32(-1), options.tol), cutoffs
        with first.precision.enabled():
            runner = programs.but(size=first.n, one_core=busy or first.n <= TINY)
            cheap = bool(rounds.needs_cheap_bound(options))
            variant = Variant(chunk.relaxation, first.precision.sweeps, runner.kernels, cheap)
            found = runner(
                _solve_chunk, stacked, options, mesh=mesh, width=chunk.width, variant=variant
            )
        best, ends = jax.device_get(found)
        closed, nodes = ends.status == Status.OPTIMAL, np.ones_like(ends.sweeps)
        answers = map(Answer, best, ends.bound, ends.status, closed, ends.sweeps, nodes, ends.copy)
        return {
            at: members[at].postsolve(one)
            for at, one in zip(places, answers, strict=True)
            if at >= 0
        }

    results: dict[int, Solution] = {}
    with progress_bar(progress, "solving", "problem", len(members), 0) as bar:
        for _, solved in in_threads(run, _chunks(policy, members, threads, len(devices)), threads):
            results |= solved
            bar.update(len(solved))
    return results


def _as_list(problems: Sequence[Problem] | Problem) -> list[Problem]:
    if not isinstance(problems, Problem):
        problems = list(problems)
    if not on_host(problems):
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
