"""A warm start goes on where it stopped if its problem is the same, and else steps back."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxja.numerics.tracing import AnyArray, namespace, traced
from jaxja.problem import checks
from jaxja.problem.model import Problem, cost_arrays, square_size
from jaxja.relaxation.johnson_adams.annealing import Warm
from jaxja.relaxation.protocol import Iterate
from jaxja.runtime.control import choose

# Starting a little warmer than the last solve ended lets x move to new costs.
_STEP_BACK = 1 / 4
_SAMPLE = 2**18


class Bookmark(NamedTuple):
    """Where the schedule stood. It steers the sweeps, and no bound rests on it.

    Attributes:
        problem: the `fingerprint` of the costs.
        ahead: the β at which the stage ends, over the present one; 0 if there is nothing to resume.
        estimates: ``stage_bound``, ``rise`` and ``ceiling`` of `Progress`, times β.
    """

    problem: AnyArray
    ahead: AnyArray
    error_ratio: AnyArray
    age: AnyArray
    estimates: AnyArray


def fingerprint(problem: Problem) -> AnyArray:
    """A hash of the costs in float32, which is the same on the host and under a trace."""
    arrays = cost_arrays(lax.stop_gradient(problem) if traced(problem) else problem)
    xp = namespace(arrays)
    with np.errstate(over="ignore", under="ignore"):
        samples = [xp.ravel(a)[:: 1 + a.size // _SAMPLE].astype(np.float32) for a in arrays]
    bits = xp.concatenate(samples).view(np.uint32)
    weights = np.random.default_rng(0).integers(2**32, size=len(bits), dtype=np.uint32)
    return ((bits ^ bits >> 15) * weights).sum(dtype=np.uint32)


def bookmark_of(now: Iterate, problem: AnyArray, converged: Array) -> Bookmark:
    """A solve that has converged goes over its last stage again, and starts no new one."""
    stage, progress, beta = now.inner, now.progress, now.inner.run.beta
    ahead = jnp.where(stage.ended & ~converged, 2, 1) * stage.target / beta
    before = progress.stage_bound - jnp.where(stage.ended & converged, progress.rise, 0)
    estimates = jnp.stack([before, progress.rise, progress.ceiling]) * beta.astype(before.dtype)
    steering = ahead, stage.run.error_ratio, stage.run.age, estimates
    return Bookmark(problem, *(leaf.astype(jnp.float32) for leaf in steering))


def resumed(now: Iterate, bookmark: Bookmark) -> Iterate:
    """The first iterate of a warm start, with the schedule where the bookmark has it."""
    stage, run, dtype = now.inner, now.inner.run, now.progress.rise.dtype
    # A stage that only has to settle starts at rest, and is measured again.
    ratio = jnp.where(bookmark.ahead > 1, bookmark.error_ratio, jnp.inf).astype(run.beta.dtype)
    age = jnp.where(bookmark.ahead > 1, bookmark.age, 0).astype(run.age.dtype)
    target = run.beta * bookmark.ahead.astype(run.beta.dtype)
    run = run._replace(error_ratio=ratio, age=age)
    stage = stage._replace(target=target, run=run)
    stage_bound, rise, ceiling = bookmark.estimates.astype(dtype) / run.beta.astype(dtype)
    progress = now.progress._replace(stage_bound=stage_bound, rise=rise, ceiling=ceiling)
    return choose(bookmark.ahead >= 1, Iterate(progress, now.x, stage), now)


def warm_from(problem: Problem, result: Any) -> tuple[Warm | None, Bookmark]:
    """What a start needs from a result of `solve_lp`, or from None."""
    own = fingerprint(problem)
    if result is None:
        return None, _blank(own)
    if not hasattr(result, "potentials"):
        raise TypeError(
            f"warm_start must be a result of solve_lp or lp_step, not {type(result).__name__}"
        )
    if square_size(problem) <= checks.MAX_SIZE:
        checks.check_shape("warm_start.potentials.r", result.potentials.r, (square_size(problem),))
    left, xp = result.bookmark or _blank(own), namespace(own, result)
    same = (xp.asarray(left.problem) == own) & (xp.asarray(left.ahead) >= 1)
    beta, ahead = xp.asarray(result.beta), xp.where(same, xp.asarray(left.ahead), 0)
    rest = (xp.asarray(leaf, np.float32) for leaf in (ahead, *left[2:]))
    return (result.potentials, xp.where(same, beta, beta * _STEP_BACK)), Bookmark(own, *rest)


def _blank(problem: AnyArray) -> Bookmark:
    zero = np.float32(0)
    return Bookmark(problem, zero, zero, zero, np.zeros(3, np.float32))
