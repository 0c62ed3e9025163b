"""Raise a bound. Every solver reaches its relaxation through `advanced`."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxja.problem.statistics import Model, Statistics
from jaxja.relaxation.progress import Progress
from jaxja.relaxation.protocol import Iterate, Relaxation
from jaxja.relaxation.stopping import Options, lp_status
from jaxja.runtime.control import Runner
from jaxja.runtime.placement import Kernels
from jaxja.status import RUNNING

# Up to this n, or twice it if not lifted, a certificate gains little from the slower optimiser.
_FEW_POINTS = 32


class Variant(NamedTuple):
    """What a solver's program is compiled for.

    Attributes:
        dtype: that of the sweeps.
        cheap_bound: the options leave it open that the Gilmore-Lawler bound is of use.
    """

    relaxation: Relaxation
    dtype: Any
    kernels: Kernels
    cheap_bound: bool = True


def first_iterate(model: Model, warm: Any, relaxation: Relaxation) -> Iterate:
    return relaxation.init(model, warm)


def _step(model: Model, now: Iterate, sweeps: Any, slack: Any, relaxation: Relaxation) -> Any:
    return relaxation.step(model, now, sweeps, slack)


def advanced(
    run: Runner, now: Iterate, model: Model, sweeps: Any, slack: Any, relaxation: Relaxation
) -> Iterate:
    """Take at most so many sweeps, and certify."""
    x, inner, evidence = run(_step, model, now, sweeps, slack, relaxation=relaxation)
    small = not relaxation.expensive and len(x) <= _FEW_POINTS * (1 if relaxation.lifted else 2)
    call = run.brief if small else run
    return Iterate(call(relaxation.certify, model, now.progress, evidence), x, inner)


def _allowance(now: Progress, stats: Statistics, options: Options) -> Array:
    """The most sweeps in the next step, or 0 at the end."""
    left = jnp.minimum(options.every, options.max_sweeps - now.sweeps)
    return jnp.where(lp_status(now, stats, options) == RUNNING, left, 0)


def raise_bound(
    run: Runner,
    relaxation: Relaxation,
    model: Model,
    now: Iterate,
    options: Options,
    interrupted: Callable[[], Any] = bool,
) -> Iterate:
    """Advance until `lp_status` says stop, or until the host is ``interrupted``."""

    def checked(now: Iterate) -> tuple[Iterate, Array]:
        return now, run.setup(_allowance, now.progress, model.stats, options)

    def advance(state: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        (now, sweeps), update = state, functools.partial(advanced, relaxation=relaxation)
        return checked(run.when(sweeps, update, now, model, sweeps, options.slack))

    return run.loop(lambda state: not interrupted() and state[1], advance, checked(now))[0]
