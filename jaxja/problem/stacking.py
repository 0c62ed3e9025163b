"""Pad and stack problems, so that different ones share one compiled program."""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxja.numerics.tracing import AnyArray, namespace
from jaxja.problem.checks import MAX_SIZE
from jaxja.problem.given import Numbers
from jaxja.problem.model import Problem, numbers_of, square_size, terms_of


def _resized(problem: Problem, shape: tuple[int, int], size: AnyArray | None) -> Problem:
    def resize(array: AnyArray, target: tuple[int, ...]) -> AnyArray:
        target += array.shape[len(target) :]
        array = (array if namespace(array) is not np else np.asarray(array))[
            tuple(map(slice, target))
        ]
        widths = [(0, new - old) for old, new in zip(array.shape, target, strict=True)]
        return namespace(array).pad(array, widths) if array.shape != target else array

    def resize_all(numbers: Numbers) -> Numbers:
        linear, quadratic, unmatched = numbers
        n1, n2 = shape
        targets = [tuple(shape[side] for side in sides) for sides in problem._sides]
        return Numbers(
            None if linear is None else resize(linear, shape),
            tuple(map(resize, quadratic, targets)),
            unmatched and (resize(unmatched[0], (n1,)), resize(unmatched[1], (n2,))),
        )

    if problem._parts:
        parts = tuple(_resized(part, shape, size) for part in problem._parts)
        return dataclasses.replace(problem, _parts=parts, _size=size)
    return dataclasses.replace(with_numbers(problem, resize_all), _size=size)


def with_numbers(problem: Problem, change: Callable[[Numbers], Numbers]) -> Problem:
    rest = tuple(map(change, problem._rest))
    return dataclasses.replace(problem, **change(numbers_of(problem))._asdict(), _rest=rest)


def pad(problem: Problem, shape: tuple[int, int], *, square: bool = False) -> Problem:
    """The same problem in larger arrays. The extra left points come back as unmatched.

    ``square`` promises that it has no dummy points, which makes some costs quicker.
    """
    size = np.array(problem.n if square else problem.shape, np.float32)
    return _resized(problem, shape, size if problem._size is None else problem._size)


def bucket(n: int) -> int:
    """The size whose programs serve n. Past 128, compiling is short beside solving."""
    return n if n > 128 else max(n + -n % (4 if n <= 24 else 8), 8)


def bucketed(problem: Problem, wanted: int, mixed: bool = False) -> Problem:
    """A dense problem in the one form that serves a ``wanted`` size, constraints or not."""
    n, (n1, n2), problem = square_size(problem), problem.shape, with_linear(problem)
    size = bucket(wanted)
    size = n if size > MAX_SIZE else size
    if problem._partial and mixed:
        return pad(problem, (n1 + -n1 % 4, n2 + -n2 % 4))
    if problem._partial:
        # Both sides grow about alike, so that nearby shapes meet.
        left = min(max(size // 2, n1), size - n2)
        return pad(problem, (left, size - left))
    # Sides that differ this much repay programs of their own.
    if 24 <= size == bucket(n) and 4 * bucket(min(n1, n2)) <= 3 * size:
        return pad(problem, (bucket(n1), size) if n1 < n2 else (size, bucket(n2)))
    # Dummy points make no difference to the programs of a product or of a stored τ.
    plain = all(t._loss is None or t._loss.kind == "product" for t in terms_of(problem))
    return pad(problem, (size, size), square=n1 == n2 and not (plain or mixed))


def trimmed(problem: Problem) -> Problem:
    """A problem on the host without its padding."""
    if problem._size is None:
        return problem
    n1, n2 = np.broadcast_to(problem._size, 2)
    return _resized(problem, (int(n1), int(n2)), None)


def with_linear(problem: Problem) -> Problem:
    """The same problem with a linear term, if only of zeros."""
    if problem._parts:
        return dataclasses.replace(problem, _parts=tuple(map(with_linear, problem._parts)))
    if problem.linear is not None:
        return problem
    zeros = np.zeros(problem.shape, problem.quadratic[0].dtype)
    return with_numbers(problem, lambda numbers: numbers._replace(linear=zeros))


def stack(problems: Sequence[Problem]) -> Problem:
    """Problems of one form and shape, along a new first axis."""
    depth = max(len(problem._rest) for problem in problems)

    def deepened(problem: Problem) -> Problem:
        more = [jax.tree.map(np.zeros_like, numbers_of(problem))] * (depth - len(problem._rest))
        return dataclasses.replace(problem, _rest=(*problem._rest, *more))

    problems = list(map(deepened, problems)) if depth else problems
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *problems)
