"""The paper's own schedule, for comparison: a stored y, four plain projections a sweep, a
fixed inner tolerance, and the product of iterates."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxja.problem.dense.pairs import entries
from jaxja.problem.statistics import Model
from jaxja.projections import LogPoint, alternate, gangster_entries, start_at
from jaxja.relaxation.johnson_adams.annealing import JohnsonAdams, Warm
from jaxja.relaxation.johnson_adams.certificate import certify
from jaxja.relaxation.johnson_adams.passes import Potentials, expected_cost, sweep_costs
from jaxja.relaxation.progress import Progress, no_progress, record
from jaxja.relaxation.protocol import Iterate, Stepped
from jaxja.runtime.control import indices


class _Products(NamedTuple):
    """``product`` is u₀: the product of the iterates so far, in logarithms."""

    point: LogPoint
    product: LogPoint
    beta: Array


def _tau(model: Model) -> Array:
    points = indices(len(model.square.linear))
    return entries(model.square.pairs, *jnp.ix_(points, points, points, points)) / 2


def potentials(point: LogPoint) -> Potentials:
    """The symmetric part of the four scalings, in the layout of the tuned path."""
    rows, columns, mirror_rows, mirror_columns = point.scalings
    a = (rows.transpose(2, 0, 1) + mirror_rows) / 2
    b = (columns.transpose(2, 0, 1) + mirror_columns) / 2
    return Potentials(a, b, *point.normalisers)


def tilted(model: Model, point: LogPoint, beta: Array) -> LogPoint:
    """``point · exp(-β c)``."""
    return point._replace(
        log_x=point.log_x - beta * model.square.linear, log_y=point.log_y - beta * _tau(model)
    )


@dataclasses.dataclass(frozen=True)
class PaperSchedule(JohnsonAdams):
    """A step is one external iteration, and its slack is the inner tolerance."""

    def init(self, model: Model, warm: Any) -> Iterate:
        """u₀ is 1 wherever x and y may be positive. β starts at 1 for costs of unit scale."""
        allowed, dtype = model.square.allowed, model.square.linear.dtype
        both = allowed[:, :, None, None] & allowed[None, None] & ~gangster_entries(len(allowed))
        ones = start_at(*(jnp.where(mask, 0, -jnp.inf).astype(dtype) for mask in (allowed, both)))
        inner = _Products(ones, ones, 0.5 / model.stats.scale)
        return Iterate(no_progress(model.square), jnp.exp(ones.log_x), inner)

    def step(self, model: Model, now: Iterate, sweeps: Array, slack: Array) -> Stepped:
        """Project ``u₀ · exp(-c)`` until no constraint is off by more than the slack."""
        u, beta = now.inner.product, 2 * now.inner.beta
        point, residual, sweeps = alternate(tilted(model, u, 1 / model.stats.scale), slack, sweeps)
        inner = _Products(point, jax.tree.map(jnp.add, u, point), beta)
        return jnp.exp(point.log_x), inner, (point, beta, residual, residual <= slack, sweeps)

    @staticmethod
    def certify(model: Model, progress: Progress, evidence: Any) -> Progress:
        point, beta, residual, settled, sweeps = evidence
        x, y = jnp.exp(point.log_x), jnp.exp(point.log_y)
        energy = (x * model.square.linear).sum() + (y * _tau(model)).sum()
        progress = record(progress, certify(model, potentials(point), beta), energy, settled)
        return progress._replace(residual=residual, sweeps=progress.sweeps + sweeps)

    def value(self, square: Any, now: Iterate) -> Array:
        return expected_cost(
            sweep_costs(square, differentiable=True),
            potentials(now.inner.point),
            now.inner.beta,
            now.x,
        )

    def warm_start(self, now: Iterate) -> Warm:
        point, _, beta = now.inner
        return jax.tree.map(lambda leaf: leaf / beta, potentials(point)), beta
