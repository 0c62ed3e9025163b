"""How far a relaxation has come. All of them share this."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxja.numerics import budget
from jaxja.problem.dense.square import Square
from jaxja.problem.statistics import Statistics

SAFETY = 2.0
"""The estimate of a stage's error can fall short of the truth by this factor."""


class Certificate(NamedTuple):
    """Lower bounds, each safe against rounding.

    Attributes:
        bound: on the optimum of the relaxation.
        rounded: on the cost of any permutation; rounded up if all costs are integers.
        pair_bounds: (n, n), on the cost of any permutation that sends i to j.
    """

    bound: Array
    rounded: Array
    pair_bounds: Array


def no_certificate(square: Square) -> Certificate:
    nothing = jnp.asarray(-jnp.inf, square.linear.dtype)
    return Certificate(nothing, nothing, jnp.full_like(square.linear, -jnp.inf))


def certificate_of(square: Square, stats: Statistics, total: Array, reduced: Array) -> Certificate:
    """Bounds from an assignment's ``total``, which has been rounded once, and its reduced costs."""
    eps, total = jnp.finfo(total.dtype).eps, jnp.where(jnp.isfinite(total), total, -jnp.inf)
    bound = budget.lowered(total)
    pair_bounds = bound + reduced
    pair_bounds = jnp.where(jnp.isfinite(pair_bounds), pair_bounds, bound)
    pair_bounds -= 2 * eps * (jnp.abs(pair_bounds) + jnp.abs(bound))
    bound = jnp.maximum(bound, jnp.where(stats.nonnegative, 0, -jnp.inf))
    # One rounding cannot pass an integer.
    exact = stats.integral & (jnp.abs(total) < budget.exact_limit(total.dtype))
    return Certificate(
        bound=bound,
        rounded=jnp.where(exact, jnp.maximum(jnp.ceil(total), bound) + 0, bound),
        pair_bounds=jnp.where(square.allowed, pair_bounds, jnp.inf),
    )


class Progress(NamedTuple):
    """The best bounds so far, and the latest iterate's figures.

    Attributes:
        stage_bound: the bound when the last stage ended.
        rise: how much that stage raised it.
        ceiling: an estimate, from that stage, that the optimum should not be above.
        stage_sweeps: the sweeps up to the end of that stage.
        exhausted: a larger β would not help at this precision.
    """

    certificate: Certificate
    energy: Array
    stage_bound: Array
    rise: Array
    ceiling: Array
    residual: Array
    exhausted: Array
    stages: Array
    sweeps: Array
    stage_sweeps: Array


def no_progress(square: Square) -> Progress:
    nothing = no_certificate(square)
    unknown, count = -nothing.bound, jnp.int32(0)
    return Progress(
        nothing, unknown, -unknown, unknown, unknown, unknown, jnp.bool_(False), count, count, count
    )


def record(progress: Progress, certificate: Certificate, energy: Array, ended: Array) -> Progress:
    """Take in a new certificate.

    The energy is about the optimum or above it, and the error of the bound halves with each
    stage. Each fact gives an estimate that can fail, so the largest one counts.
    """
    best = jax.tree.map(jnp.maximum, progress.certificate, certificate)
    rise = best.bound - progress.stage_bound
    rise = jnp.where(jnp.isnan(rise), jnp.inf, rise)
    error = jnp.maximum(jnp.abs(energy - best.bound), jnp.maximum(rise, progress.rise / 2))
    trusted = ended & jnp.isfinite(error)
    return progress._replace(
        certificate=best,
        energy=energy,
        stage_bound=jnp.where(ended, best.bound, progress.stage_bound),
        rise=jnp.where(ended, rise, progress.rise),
        ceiling=jnp.where(trusted, best.bound + SAFETY * error, progress.ceiling),
        stages=progress.stages + ended.astype(jnp.int32),
    )
