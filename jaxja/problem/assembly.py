"""The options that constructors share, and how they go into a problem."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxja.numerics.losses import Loss
from jaxja.numerics.tracing import namespace, traced
from jaxja.problem import constraints, given, padding, stacking
from jaxja.problem.given import Numbers
from jaxja.problem.model import Problem
from jaxja.problem.padding import Sizes


class Arguments(NamedTuple):
    linear: Any
    maximize: bool
    forbidden: Any
    fixed: Any
    unmatched: Any
    sizes: Any

    def taken_out(self, arrays: Any) -> int:
        """Known fixed pairs do not count toward the size limit, since the solvers take them out."""
        unknown = self.fixed is None or traced(self.fixed, self.sizes, arrays)
        return 0 if unknown else len(constraints.as_pairs(self.fixed))


def assembled(blank: Problem, name: str, options: Arguments) -> Problem:
    """From a problem that holds only its pair costs, as given. ``name`` is that of the others."""
    (linear, maximize, forbidden, fixed, unmatched, _), shape = options, blank.shape
    sizes, quadratic = padding.as_sizes(options.sizes, shape), blank.quadratic
    if linear is not None:
        linear = padding.cleared(name, linear, options.sizes, (0, 1))
        linear = constraints.linear_costs(name, linear, shape, maximize)
    elif forbidden is not None or fixed is not None:
        linear = np.zeros(shape, np.float64 if quadratic[0].dtype == np.float64 else np.float32)
    unmatched = padding.cleared_unmatched(unmatched, options.sizes)
    numbers = Numbers(linear, quadratic, constraints.unmatched_costs(unmatched, shape, maximize))
    layers = given.split(numbers)
    first, *rest = (_negated(layer, blank._loss) if maximize else layer for layer in layers)
    linear, quadratic, unmatched = first
    if forbidden is not None:
        linear = constraints.forbid(linear, forbidden)
    if fixed is not None:
        linear, unmatched = constraints.fix(linear, unmatched, fixed, sizes and sizes.counts)
    fields = Numbers(linear, quadratic, unmatched)._asdict()
    problem = dataclasses.replace(
        blank, **fields, _origin=given.origin_of(numbers), _rest=tuple(rest)
    )
    return problem if sizes is None else _within(problem, sizes)


def _within(problem: Problem, sizes: Sizes) -> Problem:
    """With padding as `stacking.pad` leaves it. Bad sizes, which were traced, make it invalid."""

    def zeroed(numbers: Numbers) -> Numbers:
        every = Numbers((0, 1), problem._sides, ((0,), (1,)))
        return jax.tree.map(
            lambda array, at: None if array is None else padding.zeroed(array, sizes.counts, at),
            numbers,
            every,
            is_leaf=lambda array: array is None,
        )

    problem = stacking.with_numbers(problem, zeroed)
    first, *others = problem.quadratic
    if traced(sizes.valid):
        first = jnp.where(sizes.valid, first, np.nan)
    return dataclasses.replace(problem, quadratic=(first, *others), _size=sizes.counts)


def _negated(numbers: Numbers, loss: Loss | None) -> Numbers:
    """The other losses negate themselves."""
    linear, unmatched = jax.tree.map(constraints.negated, (numbers.linear, numbers.unmatched))
    first, *others = numbers.quadratic
    if loss is None or loss.kind == "product":
        first = namespace(first).negative(first)
    return Numbers(linear, (first, *others), unmatched)
