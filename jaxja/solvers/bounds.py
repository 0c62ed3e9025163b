"""The one loop that raises a bound: for `solve_lp`, `solve_dnn`, dives and the nodes of a tree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.problem.statistics import Model, Statistics
from jaxja.relaxation.progress import MAX_STAGES, Progress, lp_status
from jaxja.relaxation.protocol import Iterate, Relaxation
from jaxja.runtime.control import Runner
from jaxja.status import RUNNING


class Stop(NamedTuple):
    """When the loop ends, besides when the relaxation reaches ``tol``.

    Attributes:
        every: the most sweeps between two certificates.
        slack: as in `Relaxation.step`.
        cutoff: a bound that is enough.
        worthwhile: it gives up once the optimum of the relaxation looks lower than this.
    """

    tol: Any
    max_sweeps: Any
    every: Any
    slack: Any
    max_stages: Any = np.int32(MAX_STAGES)
    cutoff: Any = np.float32(np.inf)
    worthwhile: Any = np.float32(-np.inf)


def _allowance(now: Progress, stats: Statistics, stop: Stop) -> Array:
    """The most sweeps in the next step, or 0 at the end."""
    cutoff, worthwhile = (jnp.asarray(value, now.ceiling.dtype) for value in stop[-2:])
    hopeless = (now.stages > 0) & (now.sweeps == now.stage_sweeps) & (now.ceiling < worthwhile)
    useful = (now.certificate.rounded < cutoff) & (now.stages < stop.max_stages) & ~hopeless
    useful &= lp_status(now, stats, jnp.asarray(stop.tol), stop.max_sweeps) == RUNNING
    return jnp.where(useful, jnp.minimum(stop.every, stop.max_sweeps - now.sweeps), 0)


def first_iterate(model: Model, warm: Any, relaxation: Relaxation) -> Iterate:
    return relaxation.start(model, warm)


def raise_bound(
    run: Runner,
    relaxation: Relaxation,
    model: Model,
    now: Iterate,
    stop: Stop,
    interrupted: Callable[[], Any] = bool,
) -> Iterate:
    """Step and certify until ``stop`` says so, or until the host is ``interrupted``."""

    def step(run: Runner, now: Iterate, model: Model, sweeps: Array, slack: Array) -> Iterate:
        return relaxation.step(run, model, now, sweeps, slack)

    def checked(now: Iterate) -> tuple[Iterate, Array]:
        return now, run.check(_allowance, now.progress, model.stats, stop)

    def advance(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        return checked(run.when(state[1], step, state[0], model, state[1], stop.slack))

    return run.loop(lambda state: not interrupted() and state[1], advance, checked(now))[0]
