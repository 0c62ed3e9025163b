"""The relaxation on edges: sweeps with restarted momentum, in stages that each double β."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.problem.dense.square import Square, in_dtype
from jaxja.problem.statistics import Model
from jaxja.relaxation.edges import sweeps
from jaxja.relaxation.edges.certificate import certify
from jaxja.relaxation.edges.sweeps import EdgePotentials, EdgeSide, sides_of
from jaxja.relaxation.progress import Progress, no_progress, record
from jaxja.relaxation.protocol import Iterate, Relaxation, Stepped
from jaxja.runtime.batching import LEAST_LANES

# Where the first stage starts and ends, in units of one over the scale of the costs.
FIRST_BETA, _FIRST_TARGET = 8.0, 64.0
# In those units, each sweep adds this to the root of β. With momentum, the iterates keep up.
RISE = 0.2
_OLDEST = 400
_NOISE_LIMIT = 0.01
# A dive's β and its rewards, in those units. With more momentum than this age gives, x oscillates.
_DIVE_BETA, _PULL, _TILT = 128.0, 0.4, 0.02
_DIVE_SWEEPS, _DIVE_AGE = 200, 10

Duals = tuple[EdgePotentials, Array]
"""Potentials in the units of the costs, and the β that they are for."""


class _Run(NamedTuple):
    """``target`` is the β at which the stage ends, and ``age`` counts the sweeps so far."""

    now: EdgePotentials
    before: EdgePotentials
    beta: Array
    target: Array
    age: Array


def _stage(square: Square, scale: Array, run: _Run, most: Array) -> tuple[_Run, Array, Array]:
    """Sweep toward the end of a stage. Also returns x, and the number of sweeps."""
    sides, rise = sides_of(square), (RISE / jnp.sqrt(scale)).astype(run.beta.dtype)
    target = jnp.where(run.beta >= run.target, 2 * run.target, run.target)
    left = jnp.ceil((jnp.sqrt(target) - jnp.sqrt(run.beta)) / rise)
    count = jnp.maximum(jnp.fmin(left, most).astype(jnp.int32), 1)

    run, x = _rising(sides, run._replace(target=target), rise, count)
    return run, x, count


def _loop(
    sides: tuple[EdgeSide, EdgeSide], run: _Run, rise: Array, count: Array
) -> tuple[_Run, Array]:
    def sweep(at: Array, state: tuple[_Run, Array]) -> tuple[_Run, Array]:
        now, before, beta, target, age = state[0]
        beta = jnp.square(jnp.sqrt(beta) + rise)
        new, x = sweeps.sweep(sides, sweeps.ahead(now, before, jnp.minimum(age, _OLDEST)), beta)
        found = _Run(new, now, beta, target, age + 1), x
        if count.ndim == 0:
            return found
        return jax.tree.map(
            lambda a, b: jnp.where(jnp.broadcast_to(at < count, a.shape), a, b), found, state
        )

    return lax.fori_loop(jnp.int32(0), count.max(), sweep, (run, jnp.zeros_like(sides[0].linear)))


_rising = jax.custom_batching.custom_vmap(_loop)


@_rising.def_vmap
def _rising_batch(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
    """Small problems cannot fill SIMD vectors alone, so their batch becomes the innermost axis."""
    axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
    if size < LEAST_LANES or arguments[0][0].tails.matrix is None:
        found = jax.vmap(_loop, axes)(*arguments)
    else:
        found = _loop(*jax.vmap(lambda *all: all, axes, -1, axis_size=size)(*arguments))
        found = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), found)
    return found, jax.tree.map(lambda _: True, found)


def _expected_cost(square: Square, run: _Run, x: Array) -> Array:
    """``Σ θ x + Σ τ y``, differentiable in the costs with x and y held fixed."""
    rows, p = sides_of(square)[0], jax.tree.map(lambda leaf: leaf * run.beta, run.now)
    y = sweeps.point(lax.stop_gradient(rows), p, run.beta)[1]
    return (rows.linear * x).sum() + (rows.costs * y).sum()


def _certified(model: Model, progress: Progress, evidence: Any) -> Progress:
    """The error of the bound halves with each stage, so one rise already tells what is left."""
    run, count = evidence
    certificate, done = certify(model.square, model.stats, run.now), progress.sweeps + count
    ended, noise = run.beta >= run.target, jnp.finfo(run.beta.dtype).eps * run.beta
    progress = progress._replace(rise=jnp.where(progress.rise == jnp.inf, 0, progress.rise))
    energy = jnp.maximum(certificate.bound, progress.certificate.bound)
    return record(progress, certificate, energy, ended)._replace(
        exhausted=~(noise * model.stats.scale < _NOISE_LIMIT) | (certificate.bound == jnp.inf),
        sweeps=done,
        stage_sweeps=jnp.where(ended, done, progress.stage_sweeps),
    )


def _set_out(model: Model, p: EdgePotentials, beta: Array, target: Array) -> Iterate:
    run = _Run(p, p, beta, target, jnp.zeros_like(beta))
    return Iterate(no_progress(model.square), jnp.zeros_like(model.fast.linear), run)


@dataclasses.dataclass(frozen=True)
class Edges(Relaxation):
    """Johnson-Adams on pairs of edges.

    Attributes:
        entries: about the number of y and of slacks, which only sets the pace of the host.
        stage: the factor by which β grows in a subproblem's first stage.
    """

    entries: int = dataclasses.field(default=0, compare=False, repr=False)
    stage: float = 2.0
    name: ClassVar[str] = "edges"
    form: ClassVar[str] = "edges"
    lifted: ClassVar[bool] = False
    sharpens: ClassVar[bool] = True

    def for_problem(self, problem: Any) -> "Edges":
        return Edges(problem._extent.numbers)

    def init(self, model: Model, warm: Any) -> Iterate:
        scale = model.stats.scale.astype(model.fast.linear.dtype)
        p = sweeps.even_shares(sides_of(model.fast), scale)
        return _set_out(model, p, FIRST_BETA / scale, _FIRST_TARGET / scale)

    def step(self, model: Model, now: Iterate, sweeps: Any, slack: Array) -> Stepped:
        run, x, count = _stage(model.fast, model.stats.scale, now.inner, sweeps)
        return x, run, (run, count)

    certify = staticmethod(_certified)

    def sharpened(self, model: Model, now: Iterate, seed: Array) -> Array:
        """Sweep on, while each pair is rewarded more and more for its recent x.

        That makes the problem concave, so x ends at a vertex. A little noise breaks the ties.
        """
        (rows, columns), scale = sides_of(model.fast), model.stats.scale.astype(now.x.dtype)
        key = jax.random.key(seed, impl="threefry2x32")
        tilted = rows.linear + _TILT * scale * jax.random.uniform(key, now.x.shape, now.x.dtype)

        def sweep(at: Array, state: Any) -> Any:
            (p, before, x), age = state, at.astype(scale.dtype)
            linear = tilted - _PULL * scale * age / _DIVE_SWEEPS * x
            sides = rows._replace(linear=linear), columns._replace(linear=linear.T)
            start = sweeps.ahead(p, before, jnp.minimum(age, _DIVE_AGE))
            new, found = sweeps.sweep(sides, start, _DIVE_BETA / scale)
            return new, p, x + (found - x) / _DIVE_AGE

        p = now.inner.now
        return lax.fori_loop(jnp.int32(0), jnp.int32(_DIVE_SWEEPS), sweep, (p, p, now.x))[2]

    def value(self, square: Square, now: Iterate) -> Array:
        return _expected_cost(in_dtype(square, now.x.dtype), now.inner, now.x)

    def duals(self, now: Iterate) -> Duals:
        return now.inner.now, now.inner.beta

    def resume(self, model: Model, duals: Duals, gap: Any, lag: Any) -> Iterate:
        """β falls to where entropy is about the gap, so that x can move."""
        (p, beta), scale = duals, model.stats.scale
        free = (model.square.allowed.sum(1) > 1).sum().astype(scale.dtype)
        wanted = jnp.fmax(FIRST_BETA / scale, free / gap)
        p, beta = sweeps.masked(sides_of(model.fast), p), jnp.fmin(beta, wanted).astype(p.a.dtype)
        return _set_out(model, p, beta, self.stage * beta)

    def seconds(self, n: int) -> float:
        return 3e-5 + 1e-8 * self.entries

    def numbers(self, n: int) -> int:
        return 12 * self.entries + 20 * n * n
