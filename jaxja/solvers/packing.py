"""Pack the problems of a batch into chunks that share a program and fit in memory."""

import collections
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxja.problem import stacking
from jaxja.problem.model import Problem, square_size, terms_of
from jaxja.problem.precision import Precision
from jaxja.relaxation.johnson_adams.sweeps import SMALL
from jaxja.relaxation.protocol import Relaxation
from jaxja.solvers import host

_CPU_LANES = 32
_ACCELERATOR_LANES = 256
_GROUPS_PER_CHUNK = 16


class Member(NamedTuple):
    problem: Problem
    precision: Precision
    bytes: int


class Chunk(NamedTuple):
    """Which problems a chunk holds, and the form and size that it gives them."""

    members: list[int]
    size: int
    lanes: int
    padded: tuple[int, int] | None
    linear: bool


def member_of(plan: host.Plan, relaxation: Relaxation) -> Member:
    problem = plan.reduction.problem
    n, stored = _bucket(square_size(problem)), sum(t._loss is None for t in terms_of(problem))
    if problem._layout is not None:
        problem, stored = stacking.bucketed(problem, n), 0
    numbers = relaxation.numbers(n) + 8 * stored * n**4
    return Member(problem, plan.precision, np.dtype(plan.precision.working).itemsize * numbers)


def _bucket(n: int) -> int:
    return -(-n // 4) * 4


def _form(problem: Problem) -> Hashable:
    if problem._layout is not None:
        return jax.tree.structure(problem._layout), *map(np.shape, jax.tree.leaves(problem._layout))
    return problem._loss, problem._partial, tuple(map(_form, problem._parts))


def chunks(
    batch: list[Member], memory: float, devices: int, threads: int, on_cpu: bool
) -> Iterator[Chunk]:
    """Group the problems that can share a program, and cut each group into equal chunks."""
    groups, problems = collections.defaultdict(list), [member.problem for member in batch]
    for index, (problem, precision, _) in enumerate(batch):
        narrow = stacking.is_narrow(*map(_bucket, sorted(problem.shape)))
        sizes = problem.shape if problem._partial or narrow else (max(problem.shape),) * 2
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
            yield Chunk(members[at : at + size], size, lanes, None if alike else shape, linear)


def slots(chunk: Chunk, devices: int) -> np.ndarray:
    """The problem in each place of a chunk, or -1. They are dealt to the devices in turn."""
    filled = np.array(chunk.members + [-1] * (chunk.size - len(chunk.members)))
    return filled.reshape(-1, devices).T.ravel()


def assemble(members: list[Member], chunk: Chunk) -> Problem:
    def shaped(problem: Problem) -> Problem:
        problem = stacking.with_linear(problem) if chunk.linear else problem
        return problem if chunk.padded is None else stacking.pad(problem, chunk.padded)

    return host.cast(stacking.stack([shaped(one.problem) for one in members]), members[0].precision)
