"""Pad and stack problems, so that different ones share one compiled program."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxja.problem.checks import AnyArray, namespace
from jaxja.problem.model import Problem


def pad(problem: Problem, shape: tuple[int, int]) -> Problem:
    """The same problem in larger arrays. The extra left points come back as unmatched."""

    def grow(array: AnyArray, target: tuple[int, ...]) -> AnyArray:
        widths = [(0, new - old) for old, new in zip(array.shape, target, strict=True)]
        return namespace(array).pad(array, widths)

    n1, n2 = shape
    targets = [shape * 2] if problem._loss is None else [(n1, n1), (n2, n2)]
    unmatched = problem.unmatched
    return dataclasses.replace(
        problem,
        linear=None if problem.linear is None else grow(problem.linear, shape),
        quadratic=tuple(map(grow, problem.quadratic, targets)),
        unmatched=unmatched and (grow(unmatched[0], (n1,)), grow(unmatched[1], (n2,))),
        _size=np.array(problem.shape, np.float32) if problem._size is None else problem._size,
    )


def with_linear(problem: Problem) -> Problem:
    """The same problem with a linear term, if only of zeros."""
    if problem.linear is not None:
        return problem
    return dataclasses.replace(problem, linear=np.zeros(problem.shape, problem.quadratic[0].dtype))


def stack(problems: Sequence[Problem]) -> Problem:
    """Problems of one form and shape, along a new first axis."""
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *problems)
