"""What the host tries at the root, in order: a relaxation, a dive, and a tighter relaxation."""

import contextlib

import numpy as np

from jaxja.relaxation.dnn.steps import MAX_SIZE, DoublyNonnegative
from jaxja.solvers.diving import dive
from jaxja.solvers.stepping import Course
from jaxja.solvers.workers import blas_threads, cores
from jaxja.status import Status

TIGHTER = DoublyNonnegative()
# About what compiling its programs takes.
_SECONDS_TO_START = 3.0


def relax(course: Course) -> None:
    """Run the present relaxation to its end, and dive if the answer is what falls short."""
    beside = course.searcher is not None
    with blas_threads(cores() - beside) if course.relaxation.heavy else contextlib.nullcontext():
        course.advance()
        if course.is_open and dive(course):
            course.reopen(
                relaxing=np.bool_(False), searches=np.int32(course.options.search_rounds > 0)
            )
            course.advance()
    if course.is_open and course.clock.interrupted:
        course.status = Status.INTERRUPTED


def can_tighten(course: Course) -> bool:
    """Whether a gap remains, and the doubly nonnegative relaxation has time to narrow it."""
    if not (course.request.automatic and course.is_open and course.n <= MAX_SIZE):
        return False
    fitted = TIGHTER.fitted(course.candidates()[: course.n])
    return not course.relaxation.heavy and course.has_time_for(fitted, _SECONDS_TO_START)


def tighten(course: Course, max_sweeps: int | None = None) -> None:
    if can_tighten(course):
        course.switch(TIGHTER, max_sweeps)
        relax(course)
