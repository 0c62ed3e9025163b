"""Presolve, drive, postsolve: the one way in which the host solves a problem.

To drive is to take the steps of a list in turn, for as long as a gap remains.
"""

import contextlib
import functools
from collections.abc import Callable

from jaxja.presolve.presolved import densified
from jaxja.presolve.verdict import Solution
from jaxja.problem.model import Problem
from jaxja.relaxation import choice
from jaxja.relaxation.dnn.steps import MAX_SIZE, DoublyNonnegative
from jaxja.relaxation.johnson_adams.annealing import JohnsonAdams
from jaxja.runtime.clock import running_clock
from jaxja.runtime.jobs import connected
from jaxja.runtime.workers import blas_threads, cores
from jaxja.solvers import proof
from jaxja.solvers.diving import dive
from jaxja.solvers.policy import Policy, Start
from jaxja.solvers.root import Job, Root, Watcher, advance, begin, presolved_for, switched
from jaxja.solvers.searcher import Searcher
from jaxja.status import RUNNING, Status

_TIGHTER = DoublyNonnegative()
# About what compiling its programs takes.
_SECONDS_TO_START = 3.0
# By then its bound, or that on edges, has nearly levelled off, and branching gains more.
_ROOT_ITERATIONS = 330
# A Johnson-Adams tree is small up to this n, or where n times the gap is this share of the spread.
_SMALL = 12
_NARROW = 0.5


def solve_on_host(
    problem: Problem, policy: Policy, watcher: Watcher | None = None, known: Solution | None = None
) -> tuple[Solution, str]:
    """The solution in NumPy, and the name of the relaxation that gave its bound.

    ``known`` is one from elsewhere, which it will be no worse than.
    """
    relaxation = choice.chosen(policy.relaxation, problem, policy.automatic)
    start = policy.start(problem)
    with (
        running_clock(policy.time_limit, policy.patient or watcher is not None) as clock,
        contextlib.closing(Searcher()) as searcher,
        connected(policy.scheduler) if policy.scheduler else contextlib.nullcontext() as cluster,
    ):
        presolved = presolved_for(problem, policy, relaxation, start.duals)._replace(known=known)
        with presolved.precision.enabled():
            root = begin(
                Job(policy, clock, searcher, watcher, cluster), presolved, relaxation, start
            )
        for step in _PROOF if policy.branch else _SOLVE:
            if root.status == RUNNING or root.is_open:
                with root.presolved.precision.enabled():
                    root = step(root)
        return root.solution, root.source


def _densify(root: Root) -> Root:
    """A form's own relaxation rules out most pairs. Johnson-Adams takes the rest, if that fits."""
    policy, dense = root.job.policy, JohnsonAdams()
    if policy.relaxation != "auto" or root.relaxation.form == dense.form:
        return root
    if not (root := _relax(root)).is_open:
        return root
    # A checkpoint has to meet the same problem again, and so gets all of it.
    found, allowed = root.solution, None if policy.checkpoint else root.candidates()
    reduced = functools.partial(presolved_for, policy=policy, relaxation=dense)
    gap = 0.0 if policy.checkpoint else float(found.cost) - float(found.lower_bound)
    if (presolved := densified(root.presolved, found, gap, allowed, reduced)) is None:
        return root
    with presolved.precision.enabled():
        return begin(root.job, presolved, dense, Start(None, found.permutation))


def _relax(root: Root) -> Root:
    """Run the present relaxation to its end, and dive if the answer is what falls short."""
    if root.dives:
        return root
    expensive, beside = root.relaxation.expensive, root.job.searcher.thread is not None
    if (expensive or root.relaxation.sharpens) and root.job.policy.branch:
        root = root.limited(min(_ROOT_ITERATIONS, int(root.options.max_sweeps)))
    with blas_threads(cores() - beside) if expensive else contextlib.nullcontext():
        root = dive(root) if (root := advance(root)).is_open else root
    return (
        root.but(status=Status.INTERRUPTED) if root.is_open and root.job.clock.interrupted else root
    )


def _can_tighten(root: Root) -> bool:
    """Whether the doubly nonnegative relaxation may narrow the gap, and has the time to."""
    fits = root.n <= MAX_SIZE and root.relaxation.form == _TIGHTER.form
    if not (root.job.policy.automatic and fits) or root.relaxation.expensive:
        return False
    fitted = _TIGHTER.for_mask(root.candidates()[: root.n])
    return root.job.has_time_for(fitted, root.n, _SECONDS_TO_START)


def _tighten(root: Root) -> Root:
    return _relax(switched(root, _TIGHTER)) if _can_tighten(root) else root


def _branch_first(root: Root) -> Root:
    """Try a tree on the first relaxation, before an expensive one is compiled."""
    if root.saved is not None:
        promising = root.saved.relaxation == root.relaxation.name
    else:
        gap = root.cost - float(root.state.schedule.bound)
        promising = root.n <= _SMALL or root.n * gap < _NARROW * float(root.model.stats.spread)
    if not (promising and _can_tighten(root)):
        return root
    if root.n <= _SMALL:
        return proof.branch(root)
    patience = _ROOT_ITERATIONS * _TIGHTER.seconds(root.n)
    return proof.branch(root, patience, functools.partial(_can_tighten, root))


_Steps = tuple[Callable[[Root], Root], ...]
_SOLVE: _Steps = _densify, _relax, _tighten
_PROOF: _Steps = _densify, proof.resume, _relax, _branch_first, _tighten, proof.branch
