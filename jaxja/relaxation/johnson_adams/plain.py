"""The paper's own schedule, for comparison: a stored y, four plain projections a sweep, a
fixed inner tolerance, and the product of iterates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxja.control import indices
from jaxja.problem.pairs import entries
from jaxja.problem.survey import Model
from jaxja.relaxation.johnson_adams.certificate import certify
from jaxja.relaxation.johnson_adams.passes import Potentials
from jaxja.relaxation.johnson_adams.projection import Iterate, alternate, gangster_entries, start_at
from jaxja.relaxation.progress import Progress, no_progress, record


class Plain(NamedTuple):
    """``product`` is u₀: the product of the iterates so far, in logarithms."""

    point: Iterate
    product: Iterate
    beta: Array
    progress: Progress


def _tau(model: Model) -> Array:
    points = indices(len(model.square.linear))
    return entries(model.square.pairs, *jnp.ix_(points, points, points, points)) / 2


def start(model: Model) -> Plain:
    """u₀ is 1 wherever x and y may be positive. β starts at 1 for costs of unit scale."""
    allowed, dtype = model.square.allowed, model.square.linear.dtype
    both = allowed[:, :, None, None] & allowed[None, None] & ~gangster_entries(len(allowed))
    ones = start_at(*(jnp.where(mask, 0, -jnp.inf).astype(dtype) for mask in (allowed, both)))
    return Plain(ones, ones, 0.5 / model.facts.scale, no_progress(model.square))


def potentials(point: Iterate) -> Potentials:
    """The symmetric part of the four scalings, in the layout of the tuned path."""
    rows, columns, mirror_rows, mirror_columns = point.scalings
    a = (rows.transpose(2, 0, 1) + mirror_rows) / 2
    b = (columns.transpose(2, 0, 1) + mirror_columns) / 2
    return Potentials(a, b, *point.normalisers)


def tilted(model: Model, point: Iterate, beta: Array) -> Iterate:
    """``point · exp(-β c)``."""
    return point._replace(
        log_x=point.log_x - beta * model.square.linear, log_y=point.log_y - beta * _tau(model)
    )


def advance(model: Model, state: Plain, tol: Array, budget: Array) -> Plain:
    """One external iteration: project ``u₀ · exp(-c)`` until no constraint is off by ``tol``."""
    square, facts, tau, u = model.square, model.facts, _tau(model), state.product
    point, residual, sweeps = alternate(tilted(model, u, 1 / facts.scale), tol, budget)
    beta = 2 * state.beta
    energy = (jnp.exp(point.log_x) * square.linear).sum() + (jnp.exp(point.log_y) * tau).sum()
    certificate = certify(square, facts, potentials(point), beta)
    progress = record(state.progress, certificate, energy, residual <= tol)
    progress = progress._replace(residual=residual, sweeps=progress.sweeps + sweeps)
    return Plain(point, jax.tree.map(jnp.add, u, point), beta, progress)
