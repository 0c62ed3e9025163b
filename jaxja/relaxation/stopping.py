"""The settings of a solve, and the rule by which every relaxation stops."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.numerics.tracing import namespace
from jaxja.problem.statistics import Statistics
from jaxja.relaxation.progress import SAFETY, Progress
from jaxja.status import RUNNING, Status

MAX_STAGES = 48
DEFAULT_MAX_SWEEPS = 50_000
SWEEPS_PER_CHECK = 32
"""A certificate costs about three sweeps."""

CLOSING = 1e-3
"""While a proof looks possible, a relaxation goes this much further than its tolerance."""


class Options(NamedTuple):
    """The settings of any solve, as arrays, so that changing one compiles nothing.

    Attributes:
        slack: above 1 for a rough bound soon, and below for a fine one in the end.
        every: the most sweeps between two certificates.
        cutoff: a bound that is enough.
        abandon_below: give up once the optimum of the relaxation looks lower than this.
        key: the data of the search's random key.
        search_rounds: the rounds of search, or the descents of a coupling.
        swaps: the most swaps in a walk of the search, or None to trace no search.
        jumps: the most steps of Frank-Wolfe in a rounding.
        keep_searching: go on past ``search_rounds``, for as long as the relaxation does.
    """

    tol: Any
    max_sweeps: Any
    slack: Any = np.float32(1)
    every: Any = np.int32(SWEEPS_PER_CHECK)
    max_stages: Any = np.int32(MAX_STAGES)
    target_gap: Any = np.float32(0)
    cutoff: Any = np.float32(np.inf)
    abandon_below: Any = np.float32(-np.inf)
    key: Any = None
    search_rounds: Any = None
    swaps: Any = None
    jumps: Any = None
    keep_searching: Any = None

    def is_enough(self, bound: Array) -> Array:
        return (bound >= jnp.asarray(self.cutoff, bound.dtype)) & (self.cutoff < np.inf)


def lp_status(now: Progress, stats: Statistics, options: Options) -> Array:
    """RUNNING, or why the relaxation should stop."""
    bound = now.certificate.bound
    tol, least = (jnp.asarray(v, bound.dtype) for v in (options.tol, options.abandon_below))
    # Around an optimum of 0, relative distance means nothing, and rounding sets the limit.
    resolution = 4 * jnp.finfo(bound.dtype).eps * stats.spread
    error = jnp.maximum(jnp.abs(now.ceiling - bound), SAFETY * (now.energy - bound))
    size = jnp.minimum(jnp.abs(bound), jnp.abs(bound + stats.constant))
    hopeless = (now.stages > 0) & (now.sweeps == now.stage_sweeps) & (now.ceiling < least)
    stalled = now.exhausted | (now.stages >= options.max_stages) | jnp.isnan(now.energy)
    return first_status(
        (stats.status != RUNNING, stats.status),
        (~(tol >= 0), Status.INVALID_INPUT),
        (jnp.isfinite(bound) & (error <= jnp.maximum(tol * size, resolution)), Status.CONVERGED),
        (options.is_enough(now.certificate.rounded), Status.GAP_REACHED),
        (stalled | hopeless, Status.STALLED),
        (now.sweeps >= options.max_sweeps, Status.MAX_SWEEPS),
    )


def first_status(*cases: tuple[Any, Any], otherwise: Any = RUNNING) -> Array:
    """The status of the first case that holds. ``jnp.select`` would take a kernel of its own."""
    status = jnp.asarray(otherwise, jnp.int32)
    for holds, value in reversed(cases):
        status = jnp.where(holds, jnp.asarray(value, jnp.int32), status)
    return status


def slack_for(tol: Any, target_gap: Any = 0.0) -> Array:
    """What a stage leaves undone costs more in each later one, so a small ``tol`` slows them all.

    A large one does not hurry them, or the estimate of the error would fail. A gap to stop at
    does, since the bound itself shows when that is reached.
    """
    xp = namespace(tol, target_gap)
    return xp.clip(xp.maximum(xp.minimum(tol / 1e-3, 1), target_gap / 1e-3), 0.05, 10)
