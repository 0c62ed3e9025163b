"""Match two shapes: a certified match of a few points, extended to many, then aligned."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxja.problem.model import distortion
from jaxja.shapes import alignment, correspondence, poses
from jaxja.shapes.alignment import Motion
from jaxja.shapes.settings import Settings
from jaxja.shapes.shape import Shape, distances
from jaxja.solvers.batch import solve_batch
from jaxja.solvers.exact import solve_exact
from jaxja.solvers.precision import high_precision
from jaxja.solvers.solution import Solution
from jaxja.status import Status

DEFAULT_GAP = 0.01

# Where the relaxation is tight, it closes the gap within about 200 sweeps. Where it is not,
# more accuracy would change neither the match nor the verdict.
EXACT: dict[str, Any] = {"tol": 1e-2, "search_rounds": 60}
RELAXATION = EXACT | {"max_sweeps": 400}

# Shares of Σd² under which a cost is beyond a float32 bound, and is rounding error itself.
_NEARLY_CONGRUENT = 1e-5
_CONGRUENT = 1e-24


class Fit(NamedTuple):
    """A match of two prepared shapes, in their own numbering and coordinates.

    Farthest point i of the first goes with ``permutation[i]`` of the second, and ``motion``
    lays the second on the first. The quick method has no ``lower_bound``.
    """

    distance: float
    procrustes: float
    cost: float
    lower_bound: float | None
    status: str
    overruled: bool
    permutation: np.ndarray
    motion: Motion

    @property
    def gap(self) -> float | None:
        if self.lower_bound is None:
            return None
        return 0.0 if self.cost == self.lower_bound else (self.cost - self.lower_bound) / self.cost

    def reversed(self) -> "Fit":
        """The same match, with the two shapes exchanged."""
        return self._replace(permutation=np.argsort(self.permutation), motion=self.motion.inverse())


def fit_pairs(
    pairs: Sequence[tuple[Shape, Shape]],
    settings: Settings,
    progress: Callable[..., None] | None = None,
) -> list[Fit]:
    """Match each pair. The result for one does not depend on the others."""
    matrices = [(distances(a, settings.points), distances(b, settings.points)) for a, b in pairs]
    solutions = _solve(matrices, settings, progress)
    return [
        _finish(*pair, solution, settings) for pair, solution in zip(pairs, solutions, strict=True)
    ]


def _solve(
    matrices: list[tuple[np.ndarray, np.ndarray]],
    settings: Settings,
    progress: Callable[..., None] | None,
) -> Sequence[Solution | None]:
    if settings.method == "quick":
        return [None] * len(matrices)
    problems = [distortion(*pair) for pair in matrices]
    if settings.method == "exact":
        exact = {
            "target_gap": settings.gap or 0,
            "seed": settings.seed,
            "progress": progress,
            **EXACT,
        }
        return [solve_exact(problem, settings.time_limit, **exact) for problem in problems]
    options: dict[str, Any] = {
        "seed": settings.seed,
        "target_gap": DEFAULT_GAP if settings.gap is None else settings.gap,
        **RELAXATION,
    }
    with jax.enable_x64(False):
        solutions = list(solve_batch(problems, **options))
    for index, ((dx, dy), rough) in enumerate(zip(matrices, solutions, strict=True)):
        share = correspondence.distortion_of(dx, dy, rough.permutation) / np.square(dx).sum()
        if _CONGRUENT < share < _NEARLY_CONGRUENT and rough.gap > options["target_gap"]:
            with high_precision():
                solutions[index] = solve_batch([problems[index]], **options)[0]
    return solutions


def _finish(a: Shape, b: Shape, solution: Solution | None, settings: Settings) -> Fit:
    dx, dy, few = distances(a), distances(b), settings.points
    small, first = (dx[:few, :few], dy[:few, :few]), np.arange(few)
    bent, reflections = settings.metric == "geodesic", settings.reflections

    def aligned(p: np.ndarray) -> tuple[Motion, float]:
        return alignment.refine(a, b, alignment.procrustes(b.points[p], a.points, reflections)[0])

    certified = None
    if solution is not None:
        certified = correspondence.extend(dx, dy, first, np.asarray(solution.permutation))
        certified = correspondence.smooth(dx, dy, certified) if bent else certified
        # Distances cannot see handedness.
        if not reflections and alignment.procrustes(b.points[certified], a.points)[0].mirrors:
            certified = None
    if certified is not None and not settings.check_pose:
        p, pose = certified, aligned(certified)
    elif bent:
        p = poses.best_bent(a, b, certified, reflections)
        pose = aligned(p)
    else:
        holder = None if certified is None else aligned(certified)
        pose = poses.best_rigid(a, b, holder, reflections)
        if certified is not None and pose is holder:
            p = certified
        else:
            p = correspondence.extend(
                dx, dy, np.arange(len(dx)), correspondence.from_pose(a.points, pose[0](b.points))
            )

    if solution is None:
        rough = correspondence.extend(
            *small, first, correspondence.from_pose(dx[:few], dy[:few, p])
        )
    else:
        rough = np.asarray(solution.permutation)
    cost = correspondence.distortion_of(*small, rough)
    if cost < _CONGRUENT * np.square(small[0]).sum():
        cost = 0.0
    return Fit(
        distance=pose[1],
        procrustes=alignment.procrustes(b.points[p], a.points, reflections)[1],
        cost=cost,
        lower_bound=None if solution is None else min(float(solution.lower_bound), cost),
        status="quick" if solution is None else Status(int(solution.status)).name.lower(),
        overruled=solution is not None and p is not certified,
        permutation=p,
        motion=pose[0],
    )
