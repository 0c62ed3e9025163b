"""The relaxation on edges at a chosen β. Entropy is that of x, y and the slacks."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.problem.model import Problem, square_size
from jaxja.problem.statistics import Model
from jaxja.relaxation.edges import sweeps
from jaxja.relaxation.edges.steps import FIRST_BETA, RISE, Edges
from jaxja.relaxation.edges.sweeps import EdgePotentials, EdgeSide, sides_of
from jaxja.relaxation.protocol import Relaxation
from jaxja.relaxation.smoothing import Settled, Smoothing, schedule
from jaxja.runtime.control import Runner, choose
from jaxja.runtime.sharding import sharded_like
from jaxja.status import Status

_SWEEPS_A_CHECK = 8
# Unrolled sweeps cannot restart their momentum, so it stops growing at this age.
_OLDEST = 16
# They start from potentials that suit the costs, and so at about a quarter of β whatever those are.
_MEAN_SQUARE = 200.0


def _sides(problem: Problem, allowed: Array) -> tuple[EdgeSide, EdgeSide]:
    return sides_of(problem._embedded()._replace(allowed=allowed))


def _times(beta: Array, p: EdgePotentials) -> EdgePotentials:
    return jax.tree.map(lambda leaf: beta * leaf, p)


def _stationarity(
    sides: tuple[EdgeSide, EdgeSide], p: Any, beta: Array
) -> tuple[Array, Array, Any]:
    """x; the sum of x, y and the slacks; and the gradient of that sum less ``Σr + Σs``."""
    log_x, y, left = sweeps.point(sides[0], p, beta)
    right, allowed = sweeps.point(sides[1], p.transposed(), beta)[2], sides[0].allowed
    x = jnp.where(allowed, jnp.exp(jnp.where(allowed, log_x, 0)), 0)
    a, b = sides[0].tails.at(x).T - left, sides[1].tails.at(x.T).T - right
    sums = sweeps.masked(sides, EdgePotentials(left, right, p.r, p.s))
    # Each y stands in two sums of each side.
    mass = x.sum() + sums.a.sum() + sums.b.sum() - 3 * y.sum()
    return x, mass, sweeps.masked(sides, EdgePotentials(a, b, x.sum(1) - 1, x.sum(0) - 1))


def _residual(sides: tuple[EdgeSide, EdgeSide], p: EdgePotentials, beta: Array) -> Array:
    slope, count = _stationarity(sides, _times(beta, p), beta)[2], sides[0].allowed.any(1).sum()
    return sum(abs(leaf).sum() for leaf in slope) / jnp.square(count.astype(beta.dtype))


@dataclasses.dataclass(frozen=True)
class SmoothEdges(Smoothing):
    relaxation: ClassVar[Relaxation] = Edges()

    def settle(
        self, run: Runner, model: Model, beta: Array, tol: Array, limit: Array, warm: Any
    ) -> Settled:
        sides, scale = sides_of(model.square), model.stats.scale
        start = sweeps.even_shares(sides, scale), jnp.minimum(FIRST_BETA / scale, beta)
        if warm is not None:
            warm = sweeps.masked(sides, warm)
            size = sum(abs(leaf).sum() for leaf in warm)
            start = choose((size > 0) & (size < jnp.inf), (warm, beta), start)
        noise = 4 * jnp.finfo(beta.dtype).eps * (1 + beta * scale)

        def sweep(_: Array, state: Any) -> Any:
            (_, now, at, residual, done, status), before, age = state
            at = jnp.minimum(jnp.square(jnp.sqrt(at) + RISE / jnp.sqrt(scale)), beta)
            ahead = sweeps.ahead(now, before, age)
            new, x = sweeps.sweep(sides, ahead, at)
            turn = sides[0].tails.over(((new.a - ahead.a) * (new.a - now.a)).T, len(x))
            age = jnp.where((x * turn).sum() < 0, 0, age + 1)
            return Settled(x, new, at, residual, done + 1, status), now, age

        def advance(state: Any) -> Any:
            count = jnp.minimum(limit - state[0].sweeps, _SWEEPS_A_CHECK)
            now, *rest = lax.fori_loop(jnp.int32(0), count, sweep, state)
            residual = _residual(sides, now.potentials, now.beta)
            status = jnp.select(
                [now.beta < beta, residual <= tol, ~(residual > noise)],
                [Status.MAX_SWEEPS, Status.CONVERGED, Status.STALLED],
                Status.MAX_SWEEPS,
            )
            return now._replace(residual=residual, status=status.astype(jnp.int32)), *rest

        def busy(state: Any) -> Array:
            return (state[0].status == Status.MAX_SWEEPS) & (state[0].sweeps < limit)

        zero, status = jnp.zeros_like(beta), jnp.int32(Status.MAX_SWEEPS)
        first = Settled(0 * sides[0].linear, *start, zero + jnp.inf, jnp.int32(0), status)
        last: Settled = lax.while_loop(busy, advance, (first, start[0], zero))[0]
        return last._replace(potentials=_times(last.beta, last.potentials))

    def unrolled(self, problem: Problem, allowed: Array, beta: Array, count: int) -> Settled:
        sides = _sides(problem, allowed)
        squares = jnp.square(jnp.where(sides[0].possible, beta * sides[0].costs, 0)).sum()
        mean_square = squares / jnp.maximum(sides[0].possible.sum(dtype=beta.dtype), 1)

        def sweep(state: Any, now: tuple[Array, Array]) -> tuple[Any, None]:
            new, x = sweeps.sweep(sides, sweeps.ahead(state[0], state[1], now[1]), now[0])
            return (new, state[0], x), None

        p = sweeps.even_shares(sides, jnp.sqrt(1 + mean_square) / beta)
        ages = jnp.minimum(jnp.arange(count, dtype=beta.dtype), _OLDEST)
        first = sharded_like(mean_square, (p, p, jnp.zeros_like(sides[0].linear)))
        p, _, x = lax.scan(sweep, first, (schedule(beta, _MEAN_SQUARE, count)[1:], ages))[0]
        residual = _residual(*lax.stop_gradient((sides, p, beta)))
        status = jnp.int32(Status.MAX_SWEEPS)
        return Settled(x, _times(beta, p), beta, residual, jnp.int32(count), status)

    def blank(self, problem: Any) -> EdgePotentials:
        n = square_size(problem)
        shapes = *((n, graph.ends.size) for graph in problem._links), (n,), (n,)
        return EdgePotentials(*(jax.ShapeDtypeStruct(shape, float) for shape in shapes))  # type: ignore[arg-type]

    def stationarity(self, inputs: Any, allowed: Array, potentials: Any) -> tuple[Array, Any]:
        return _stationarity(_sides(inputs[0], allowed), potentials, inputs[1])[::2]

    def curvature(self, inputs: Any, allowed: Array, point: Array) -> EdgePotentials:
        sides, x = _sides(inputs[0], allowed), 2 * (point + jnp.finfo(point.dtype).eps)
        a, b, ones = sides[0].tails.at(x).T, sides[1].tails.at(x.T).T, jnp.ones_like(x[0])
        return sweeps.masked(sides, EdgePotentials(a, b, ones, ones))

    def dual(self, inputs: Any, allowed: Array, potentials: Any) -> Array:
        sides, beta = _sides(inputs[0], allowed), inputs[1]
        p, mass = sweeps.masked(sides, potentials), _stationarity(sides, potentials, beta)[1]
        return ((p.r + p.s + sides[0].allowed.any(1)).sum() - mass) / beta
