"""The lifted relaxation with y kept only on the edges of a sparse problem.

Each edge has a block of y whose two marginals equal the x of its ends, with potentials φ. Each
right point is used at most once, with a multiplier s. Without the blocks of the other pairs of
points it is looser than Johnson-Adams. A sweep is a damped KL projection onto all of these
constraints at once, with Nesterov momentum, and β doubles in each stage.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxja.numerics import budget
from jaxja.problem.sparse.blocks import Blocks
from jaxja.problem.statistics import Statistics
from jaxja.relaxation.progress import Certificate, Progress, certificate_of, no_progress, record
from jaxja.relaxation.protocol import Iterate, Relaxation, Stepped
from jaxja.runtime.control import pick

# In units of one over the scale of the costs.
_FIRST_BETA = 4.0
_STAGE_SWEEPS, _STAGE_GROWTH = 32, 1.12
_DAMPING = 0.5
_MOST_MOMENTUM = 40
# A slot that no slot at the other end suits gets this message, in units of the spread.
_IMPOSSIBLE = 1e3


class Duals(NamedTuple):
    """φ, (2, K, E), and s, (n2,), in the units of the costs; and the β that they are for."""

    phi: Array
    s: Array
    beta: Array


class _Run(NamedTuple):
    now: Duals
    before: Duals
    momentum: Array


def _both_ways(blocks: Blocks, table: Array) -> Array:
    """(b, end, a, e): slot a of an end with slot b of the other; inf if they share a point."""
    first, second = blocks.at_ends(blocks.columns, -2)
    table = jnp.where((first[:, None] == second[None]) & (second[None] >= 0), jnp.inf, table)
    return jnp.stack([table.swapaxes(0, 1), table], 1)


def _least(tables: Array, other: Array) -> Array:
    """The minimum over b of ``tables[b] - other[:, b]``."""

    def visit(b: Array, least: Array) -> Array:
        return jnp.minimum(least, pick(tables, b) - pick(other, b, 1)[:, None])

    return lax.fori_loop(0, len(tables), visit, jnp.full_like(tables[0], jnp.inf), unroll=4)


def _soft_least(tables: Array, other: Array, beta: Array, cap: Array) -> Array:
    least = jnp.minimum(_least(tables, other), cap)

    def visit(b: Array, total: Array) -> Array:
        above = pick(tables, b) - pick(other, b, 1)[:, None] - least
        return total + jnp.exp(jnp.maximum(-beta * above, -40))

    total = lax.fori_loop(0, len(tables), visit, jnp.zeros_like(least), unroll=4)
    return least - jnp.log(jnp.maximum(total, 1)) / beta


def _normalised(costs: Array, live: Array, beta: Array) -> Array:
    """Less their soft minimum over the slots, and 0 where a slot is not live."""
    level = jax.nn.logsumexp(jnp.where(live, -beta * costs, -jnp.inf), 1, keepdims=True)
    return jnp.where(live, costs + level / beta, 0)


def _sweeps(blocks: Blocks, cap: Array, run: _Run, rate: Array, count: Array) -> tuple[_Run, Array]:
    """Sweep ``count`` times, multiplying β by ``rate`` each time. Also returns x."""
    dtype, tables = blocks.linear.dtype, _both_ways(blocks, blocks.pairs)
    live = blocks.at_ends(blocks.allowed, False)
    linear = blocks.linear - blocks.at_columns(blocks.right).astype(dtype)
    degree = 1 + blocks.over_edges(jnp.ones_like(run.now.phi[:, :1]))

    def sweep(_: Array, state: tuple[_Run, Array]) -> tuple[_Run, Array]:
        now, before, momentum = state[0]
        beta, weight = now.beta * rate, momentum / (momentum + 3)
        phi, s = now.phi + weight * (now.phi - before.phi), now.s + weight * (now.s - before.s)
        s, other = jnp.maximum(s, 0), jnp.where(live, phi, -jnp.inf)[::-1]
        marginals = _normalised(_soft_least(tables, other, beta, cap) - phi, live, beta)
        mean = (linear + blocks.at_columns(s) + blocks.over_edges(phi + marginals)) / degree
        mean = _normalised(mean, blocks.allowed, beta)
        x = jnp.where(blocks.allowed, jnp.exp(-beta * mean), 0)
        # A multiplier moves the x of a row by one over that row's degree.
        used, reach = (blocks.over_columns(v) + 1e-30 for v in (x, x / degree))
        s = jnp.maximum(s + _DAMPING * used / reach * jnp.log(used) / beta, 0)
        step = _DAMPING * jnp.where(live, marginals - blocks.at_ends(mean, 0), 0)
        against = (step * (phi + step - now.phi)).sum() < 0
        momentum = jnp.where(against, 0, jnp.minimum(momentum + 1, _MOST_MOMENTUM))
        return _Run(Duals(phi + step, s, beta), now, momentum), x

    return lax.fori_loop(jnp.int32(0), count, sweep, (run, jnp.zeros_like(linear)))


def certify(blocks: Blocks, stats: Statistics, phi: Array) -> tuple[Certificate, Array]:
    """A bound from any potentials at all, and the costs of the slots that it rests on.

    If ``φ[0, a] + φ[1, b]`` is under every cost of a block, the block can give way to those
    potentials. That leaves a linear assignment problem.
    """
    dtype, accuracy, allowed = blocks.linear.dtype, blocks.accuracy, blocks.allowed
    cap, live = _IMPOSSIBLE * stats.spread, blocks.at_ends(allowed, False)
    tables = _both_ways(blocks, blocks.pairs - blocks.pair_error)
    phi = jnp.where(jnp.abs(phi) < 4 * cap, phi, 0).astype(dtype)

    def best_reply(end: int, other: Array) -> Array:
        other = jnp.where(live[1 - end], other, -jnp.inf)
        return jnp.where(
            live[end], jnp.minimum(_least(tables[:, end, None], other[None])[0], cap), 0
        )

    first = (phi[0] + best_reply(0, phi[1])) / 2
    phi = jnp.stack([first, budget.lowered(best_reply(1, first))])
    phi = jnp.where(live, phi, 0)
    right = blocks.right - budget.rounding(abs(blocks.right), accuracy)
    costs = blocks.linear - blocks.at_columns(right) + blocks.over_edges(phi)
    size = abs(blocks.linear) + blocks.at_columns(abs(right)) + blocks.over_edges(abs(phi))
    terms = 4 + blocks.over_edges(jnp.ones_like(phi[:, :1]))
    info = jnp.finfo(dtype)
    costs -= blocks.linear_error + terms * (0.51 * info.eps * size + info.tiny)
    found = blocks.assign(costs)
    total, reduced = budget.slots_bound(
        jnp.where(allowed, costs, jnp.inf), blocks.at_columns, found.column_duals, right
    )
    known = (jnp.isfinite(costs) | ~allowed).all()
    certificate = certificate_of(blocks, stats, jnp.where(known, total, -jnp.inf), reduced)  # type: ignore[arg-type]
    none_left = known & ~found.feasible
    return jax.tree.map(lambda bound: jnp.where(none_left, jnp.inf, bound), certificate), costs


def _stage_length(progress: Progress) -> Array:
    return (_STAGE_SWEEPS * _STAGE_GROWTH ** jnp.maximum(progress.stages - 5, 0)).astype(jnp.int32)


def _stage(model: Any, progress: Progress, run: _Run, most: Array) -> Stepped:
    """Sweep toward the end of a stage."""
    length, dtype = _stage_length(progress), model.fast.linear.dtype
    count = jnp.clip(progress.stage_sweeps + length - progress.sweeps, 1, jnp.maximum(most, 1))
    cap, rate = (v.astype(dtype) for v in (_IMPOSSIBLE * model.stats.spread, 2 ** (1 / length)))
    run, x = _sweeps(model.fast, cap, run, rate, count)
    return x, run, (run.now, x, count)


def _certified(model: Any, progress: Progress, evidence: Any) -> Progress:
    duals, x, count = evidence
    certificate, costs = certify(model.square, model.stats, duals.phi)
    sweeps = progress.sweeps + count
    ended = sweeps >= progress.stage_sweeps + _stage_length(progress)
    overuse = duals.s * (model.square.over_columns(x) - 1)
    energy = jnp.where(x > 0, x * costs, 0).sum() + (model.square.right + overuse).sum()
    noise = jnp.finfo(x.dtype).eps * duals.beta * model.stats.scale
    return record(progress, certificate, energy, ended)._replace(
        exhausted=(ended & ~(noise < 0.01)) | (certificate.bound == jnp.inf),
        sweeps=sweeps,
        stage_sweeps=jnp.where(ended, sweeps, progress.stage_sweeps),
    )


@dataclasses.dataclass(frozen=True)
class Sparse(Relaxation):
    """``entries`` is the number of costs in the blocks, which only sets the pace of the host."""

    entries: int = dataclasses.field(default=0, compare=False, repr=False)
    name: ClassVar[str] = "sparse"
    form: ClassVar[str] = "sparse"
    lifted: ClassVar[bool] = False

    def for_problem(self, problem: Any) -> "Sparse":
        return Sparse(problem._extent.numbers)

    def init(self, model: Any, warm: Any) -> Iterate:
        blocks = model.fast
        phi = jnp.zeros((2, *blocks.pairs.shape[1:]), blocks.linear.dtype)
        beta = (_FIRST_BETA / model.stats.scale).astype(phi.dtype)
        return self.resume(model, Duals(phi, jnp.zeros_like(blocks.right, phi.dtype), beta), 0, 0)

    def step(self, model: Any, now: Iterate, sweeps: Any, slack: Array) -> Stepped:
        return _stage(model, now.progress, now.inner, sweeps)

    certify = staticmethod(_certified)

    def value(self, square: Any, now: Iterate) -> Array:
        (phi, _, beta), fixed = now.inner.now, lax.stop_gradient(square)
        phi = jnp.where(fixed.at_ends(fixed.allowed, False), phi, -jnp.inf)
        reduced = _both_ways(fixed, fixed.pairs)[:, 1] - phi[0][:, None] - phi[1][None]
        y = jnp.nan_to_num(jax.nn.softmax(-beta * reduced, (0, 1)))
        left_out = (square.right * (1 - square.over_columns(now.x))).sum()
        return (square.linear * now.x).sum() + (square.pairs * y).sum() + left_out

    def duals(self, now: Iterate) -> Duals:
        return now.inner.now

    def resume(self, model: Any, duals: Duals, gap: Any, lag: Any) -> Iterate:
        """β falls to where entropy is about the gap, so that x can move."""
        wanted = jnp.fmax(_FIRST_BETA / model.stats.scale, jnp.divide(8, gap))
        duals = duals._replace(beta=jnp.fmin(duals.beta, wanted).astype(duals.phi.dtype))
        run = _Run(duals, duals, jnp.zeros_like(duals.beta))
        return Iterate(no_progress(model.square), jnp.zeros_like(model.fast.linear), run)

    def seconds(self, n: int) -> float:
        return 1e-4 + 3e-9 * self.entries

    def numbers(self, n: int) -> int:
        return 10 * self.entries + 1000
