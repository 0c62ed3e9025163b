"""The doubly nonnegative relaxation as a `Relaxation`. Its sweeps are iterations of ADMM."""

import dataclasses
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxja.problem.dense.square import Square, in_dtype
from jaxja.problem.model import Problem, square_size
from jaxja.problem.statistics import Model
from jaxja.relaxation.dnn import admm, conditioning
from jaxja.relaxation.dnn.admm import Point
from jaxja.relaxation.dnn.certificate import potentials_of, residual_problem
from jaxja.relaxation.dnn.face import as_matrix, cost_matrix, face_of, listed
from jaxja.relaxation.johnson_adams.annealing import costs_of, goal_at
from jaxja.relaxation.johnson_adams.certificate import certify
from jaxja.relaxation.johnson_adams.sweeps import run_from, sweep_toward
from jaxja.relaxation.progress import Progress, no_progress, record
from jaxja.relaxation.protocol import Iterate, Relaxation, Stepped

MAX_SIZE = 64
"""Largest n. Time grows as n⁶, and memory as n⁴."""

# Sinkhorn sweeps on the residual problem, over a tenfold rise of β. More gain next to nothing.
_SWEEPS = 24
_FIRST_BETA, _LAST_BETA = 3.0, 30.0


def _stage_end(progress: Progress) -> Array:
    """Stages grow by about √2, over which the error of the bound halves."""
    return progress.stage_sweeps + jnp.maximum(progress.stage_sweeps * 2 // 5 + 4, 6)


def _iterations(model: Model, now: Iterate, sweeps: Array) -> Stepped:
    """Iterate, and set up the sweeps on the residual problem."""
    point, progress = now.inner, now.progress
    count = jnp.clip(_stage_end(progress) - progress.sweeps, 1, jnp.maximum(sweeps, 1))
    face = face_of(model.fast, point.pairs)
    costs = cost_matrix(model.fast, face, point.offsets) / point.scale
    point, split = admm.iterate(face, costs, point, count)
    residual, gram = residual_problem(model, face, split.factor * jnp.sqrt(point.scale))
    duals = potentials_of(residual, face, costs - (gram / point.scale).astype(costs.dtype), point)

    # Reduced costs are about this far off, so a larger β would only hold the sweeps up.
    distance = admm.norm(point.y - split.positive)
    violation = point.scale * point.penalty * distance / face.live.sum()
    eps = jnp.finfo(costs.dtype).eps
    violation = jnp.fmax(violation, 3000 * eps * model.stats.scale.astype(costs.dtype))
    beta = _FIRST_BETA / violation
    goal = goal_at(model.stats.scale, _LAST_BETA / violation, jnp.int32(_SWEEPS // 2.5))
    run = run_from(jax.tree.map(lambda leaf: leaf * beta, duals), beta)
    error = (distance / admm.norm(point.y)).astype(progress.residual.dtype)
    energy = admm.lagrangian(face, costs, point, split).astype(progress.energy.dtype)
    return (
        as_matrix(face, jnp.diagonal(point.y)),
        point,
        (residual, run, goal, count, error, energy),
    )


def _certified(model: Model, progress: Progress, evidence: Any) -> Progress:
    """Once the iterations have converged, the sweeps' entropy can only lower the bound."""
    residual, run, goal, count, error, energy = evidence
    runs = run, sweep_toward(costs_of(residual), run, goal, jnp.int32(_SWEEPS))
    starts = jax.tree.map(lambda *both: jnp.stack(both), *((r.potentials, r.beta) for r in runs))
    both = jax.lax.map(lambda start: certify(residual, *start), starts)
    progress = progress._replace(sweeps=progress.sweeps + count, residual=error)
    ended = progress.sweeps >= _stage_end(progress)
    progress = record(progress, jax.tree.map(lambda leaf: leaf.max(0), both), energy, ended)
    eps = jnp.finfo(runs[0].beta.dtype).eps
    level = (progress.sweeps > 200) & (progress.rise <= 2 * eps * residual.stats.spread)
    # The energy of a feasible iterate is above the optimum, however fast the bound last rose.
    feasible = (progress.residual <= 20 * eps) & jnp.isfinite(energy)
    return progress._replace(
        ceiling=jnp.where(feasible, energy.astype(progress.ceiling.dtype), progress.ceiling),
        exhausted=ended & (level | ~(progress.residual > 20 * eps)),
        stage_sweeps=jnp.where(ended, progress.sweeps, progress.stage_sweeps),
    )


@dataclasses.dataclass(frozen=True)
class DoublyNonnegative(Relaxation):
    """``capacity`` is the number of rows of Y, or None for n²."""

    capacity: int | None = None
    name: ClassVar[str] = "dnn"
    linear: ClassVar[bool] = False
    expensive: ClassVar[bool] = True

    def for_problem(self, problem: Problem) -> "DoublyNonnegative":
        if (n := square_size(problem)) > MAX_SIZE:
            raise ValueError(
                f"n = {n} is past the size limit of {MAX_SIZE} for the dnn relaxation, which "
                f"would need about {4 * DoublyNonnegative().numbers(n) / 1e9:.3g} GB"
            )
        return self

    def for_mask(self, allowed: np.ndarray) -> "DoublyNonnegative":
        """The sizes are those of nodes with m free points, and nearby counts share one."""
        n, count = int(allowed.any(1).sum()), int(allowed.sum())
        sizes = [m * m + n - m for m in range(n + 1) if m > 11 or m in (6, 9, n)]
        return DoublyNonnegative(next(size for size in sizes if size >= count) or 1)

    def init(self, model: Model, warm: Any) -> Iterate:
        n = len(model.square.linear)
        point = admm.first_point(model.fast, listed(model.square, self.capacity or n * n))
        return self.resume(model, point, None, None)

    def step(self, model: Model, now: Iterate, sweeps: Array, slack: Array) -> Stepped:
        return _iterations(model, now, sweeps)

    certify = staticmethod(_certified)

    def value(self, square: Square, now: Iterate) -> Array:
        point, square = now.inner, in_dtype(square, now.x.dtype)
        face = face_of(jax.lax.stop_gradient(square), point.pairs)
        return (cost_matrix(square, face, jnp.zeros_like(point.offsets)) * point.y).sum()

    def duals(self, now: Iterate) -> Point:
        return now.inner

    def restricted(
        self, duals: Point, rows: np.ndarray, columns: np.ndarray, allowed: np.ndarray
    ) -> Point:
        return conditioning.restricted(duals, rows, columns, allowed, self.capacity or allowed.size)

    def resume(self, model: Model, duals: Point, gap: Any, lag: Any) -> Iterate:
        return Iterate(no_progress(model.square), jnp.zeros_like(model.fast.linear), duals)

    def seconds(self, n: int) -> float:
        size = self.capacity or n * n
        return 5e-11 * size**3 + 4e-8 * size**2

    def numbers(self, n: int) -> int:
        return 32 * n**4
