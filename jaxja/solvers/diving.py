"""Diving: fix the likeliest pair, relax again, and round.

Where a problem has a few optima, a tight relaxation's x is their mixture, and rounds to noise.
Fixing one pair picks one of them.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.problem.statistics import Model, with_allowed
from jaxja.relaxation.protocol import Iterate, Relaxation
from jaxja.relaxation.stopping import SWEEPS_PER_CHECK, Options
from jaxja.solvers.bounds import raise_bound
from jaxja.solvers.pace import affordable_sweeps
from jaxja.solvers.root import Root, advance

# A loose relaxation spreads each row over most columns. A mixture of optima has a few.
_MOST_COLUMNS = 10
# On smaller problems the search alone does as well.
_LEAST_SIZE = 20
_SURE = 0.9
_DIVES = 2
_TOL = np.float32(0.02)


def _resume(model: Model, duals: object, gap: Array, relaxation: Relaxation) -> Iterate:
    """The bound should hardly rise, so the sweeps start sharp however poor the answer is."""
    return relaxation.resume(model, duals, jnp.minimum(gap, model.stats.spread / 256), 0 * gap)


def _is_mixture(x: np.ndarray) -> bool:
    """Whether the rows have few likely columns, on the measure of their entropy."""
    entropy = -(x * np.log(np.maximum(x, 1e-30))).sum(1).mean()
    return bool(entropy < math.log(min(_MOST_COLUMNS, len(x) / 3)))


def dive(root: Root) -> Root:
    """Offer the roundings of a dive, and search on from a gain."""
    first, now, n = root.cost, root.state.iterate, root.n
    if root.relaxation.sharpens:
        root = _sharpen(root)
    elif root.relaxation.lifted and n >= _LEAST_SIZE and int(now.progress.sweeps):
        root = _fix_in_turn(root) if _is_mixture(np.asarray(now.x)[:n, :n]) else root
    if root.cost < first:
        searches = np.int32(root.options.search_rounds > 0)
        return advance(root.reopened(relaxing=np.int32(0), searches=searches))
    return root


def _sharpened(model: Model, now: Iterate, seed: Array, relaxation: Relaxation) -> Array:
    return relaxation.sharpened(model, now, seed)


def _sharpen(root: Root) -> Root:
    for seed in np.arange(root.dives, root.dives + _DIVES, dtype=np.int32):
        if root.job.clock.stop() or root.cost <= np.asarray(root.state.schedule.bound):
            break
        x = root.run(_sharpened, root.model, root.state.iterate, seed, relaxation=root.relaxation)
        root = root.rounded(x).but(dives=seed + 1)
    return root


def _fix_in_turn(root: Root) -> Root:
    """Within twice the root's work."""
    run, relaxation, n, clock = root.run, root.relaxation, root.n, root.job.clock
    now = root.state.iterate
    done = int(now.progress.sweeps)
    work = min(2 * max(done, 200), int(root.options.max_sweeps) - done)
    allowed = np.array(root.relaxed.square.allowed)
    points, bound = np.arange(len(allowed)), np.asarray(root.state.schedule.bound)
    for _ in range(n):
        x = np.nan_to_num(np.asarray(now.x)[:n, :n])
        doubtful = np.where((x.max(1) < _SURE)[:, None] & allowed[:n, :n], x, 0)
        if not doubtful.any() or work <= 0 or clock.stop():
            break
        i, j = np.unravel_index(doubtful.argmax(), doubtful.shape)
        allowed[i], allowed[:, j] = points == j, points == i
        model, real = with_allowed(root.model, allowed.copy()), allowed & (points < n)[:, None]
        duals = relaxation.restricted(relaxation.duals(now), points, points, real)
        now = run.setup(_resume, model, duals, root.cost - bound, relaxation=relaxation)
        every = np.int32(affordable_sweeps(relaxation.seconds(n), clock, SWEEPS_PER_CHECK))
        options = Options(_TOL, np.int32(work), root.options.slack, every, cutoff=root.cost)
        now = raise_bound(run, relaxation, model, now, options, clock.stop)
        root = root.rounded(now.x).but(other_sweeps=root.other_sweeps + int(now.progress.sweeps))
        work -= max(int(now.progress.sweeps), 1)
        if root.cost <= max(bound, np.asarray(now.progress.certificate.rounded)):
            break
    return root
