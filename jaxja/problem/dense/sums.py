"""`combine`: a weighted sum of problems."""

from typing import Any

import numpy as np

from jaxja.numerics.tracing import namespace, traced
from jaxja.problem import checks, given
from jaxja.problem.dense.constructors import DenseProblem, summed
from jaxja.problem.given import Numbers
from jaxja.problem.model import Problem, check_problem, keeping_device


@keeping_device
def combine(*problems: Problem, weights: Any = None) -> Problem:
    """Minimise ``Σ weights[t] · cost of problems[t]``, over matchings that all of them allow.

    The terms stay apart and are added on the fly, so no n⁴ array is stored. The result works under
    ``jit``, ``vmap`` and ``grad``, in the weights too.

    Args:
        problems: on the same points, with the same ``sizes``. Either all of them allow unmatched
            points, or none does.
        weights: one number for each, of any sign; by default 1. A constraint holds even if the
            weight of its problem is 0.

    >>> from jaxja import distortion, koopmans_beckmann, objective
    >>> a, b = [[0, 2], [1, 0]], [[0, 3], [5, 0]]
    >>> both = combine(koopmans_beckmann(a, b), distortion(a, b), weights=[1, 0.5])
    >>> float(objective(both, [1, 0]))
    19.5

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §3.1, whose costs are linear in θ and τ.
    """
    if not problems:
        raise ValueError("combine needs at least one problem")
    for problem in problems:
        check_problem(problem)
        if not isinstance(problem, DenseProblem):
            raise ValueError(
                "a sparse problem cannot be combined: join the records or edges instead"
            )
        if problem.shape != problems[0].shape:
            raise ValueError(
                f"the terms need the same shape, not {problems[0].shape} and {problem.shape}"
            )
        if problem._partial != problems[0]._partial:
            raise ValueError("give unmatched= to all of the problems, or to none")
        if (problem._size is None) != (problems[0]._size is None):
            raise ValueError("give sizes= to all of the problems, or to none")
    weights = np.ones(len(problems), np.float32) if weights is None else weights
    weights = checks.as_numbers("weights", weights)
    if weights.shape != (len(problems),):
        raise ValueError(
            f"weights must hold {len(problems)} numbers, but has shape {weights.shape}"
        )
    if weights.dtype == object:
        raise ValueError("weights must be numbers that float64 holds")
    numbers = Numbers(None, (weights,), None)
    weights = given.split(numbers)[0].quadratic[0]
    if sizes := [problem._size for problem in problems if problem._size is not None]:
        xp = namespace(sizes)
        alike = xp.stack([(size == sizes[0]).all() for size in sizes]).all()
        if traced(alike):
            weights = xp.where(alike, weights, np.nan)
        elif not alike:
            raise ValueError("the terms need the same sizes=")
    return summed(problems, weights, given.origin_of(numbers))
