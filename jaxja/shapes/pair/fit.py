"""Match two shapes: a certified match of a few points, extended to many, then aligned."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxja.formats.files import PathLike
from jaxja.problem.model import distortion
from jaxja.problem.objective import relative_gap
from jaxja.problem.precision import high_precision
from jaxja.shapes.pair import alignment, correspondence, poses
from jaxja.shapes.pair.alignment import Motion, Pose
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.shape import Shape, distances
from jaxja.solvers.batch import solve_batch
from jaxja.solvers.exact import solve_exact
from jaxja.solvers.solution import Solution
from jaxja.status import Status

DEFAULT_GAP = 0.01

# Where the relaxation is tight, it closes the gap within about 100 sweeps. Where it is not,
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
        return (
            None if self.lower_bound is None else float(relative_gap(self.cost, self.lower_bound))
        )

    def reversed(self) -> "Fit":
        """The same match, with the two shapes exchanged."""
        return self._replace(permutation=np.argsort(self.permutation), motion=self.motion.inverse())


def fit_pairs(
    pairs: Sequence[tuple[Shape, Shape]],
    settings: Settings,
    progress: Callable[..., None] | None = None,
    cache: PathLike | None = None,
) -> list[Fit]:
    """Match each pair. The result for one does not depend on the others."""
    return [
        finish(a, b, solution, settings, poses.RigidRivals(a, b, settings.reflections))
        for (a, b), solution in zip(
            pairs, solve_pairs(pairs, settings, progress, cache), strict=True
        )
    ]


def solve_pairs(
    pairs: Sequence[tuple[Shape, Shape]],
    settings: Settings,
    progress: Callable[..., None] | None = None,
    cache: PathLike | None = None,
) -> Sequence[Solution | None]:
    """The certified match of the first points of each pair. The quick method has none."""
    if settings.method == "quick":
        return [None] * len(pairs)
    matrices = [(distances(a, settings.points), distances(b, settings.points)) for a, b in pairs]
    problems = [distortion(*pair) for pair in matrices]
    if settings.method == "exact":
        exact = {
            "target_gap": settings.gap or 0,
            "seed": settings.seed,
            "progress": progress,
            "cache": cache,
            **EXACT,
        }
        return [solve_exact(problem, settings.time_limit, **exact) for problem in problems]
    options: dict[str, Any] = {
        "seed": settings.seed,
        "target_gap": DEFAULT_GAP if settings.gap is None else settings.gap,
        "cache": cache,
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


def aligned(a: Shape, b: Shape, p: np.ndarray, reflections: bool) -> Pose:
    """The refined pose that a match of the farthest points leads to."""
    return alignment.refine(a, b, alignment.procrustes(b.points[p], a.points, reflections).motion)


def _extended(a: Shape, b: Shape, few: np.ndarray, settings: Settings) -> np.ndarray | None:
    """A match of all the farthest points from one of the first few, unless it is forbidden."""
    dx, dy = distances(a), distances(b)
    p = correspondence.extend(dx, dy, np.arange(len(few)), few)
    p = correspondence.smooth(dx, dy, p) if settings.metric == "geodesic" else p
    # Distances cannot see handedness.
    mirrors = alignment.procrustes(b.points[p], a.points).motion.mirrors
    return None if mirrors and not settings.reflections else p


def _judged(
    a: Shape, b: Shape, certified: np.ndarray | None, settings: Settings, rivals: poses.RigidRivals
) -> tuple[np.ndarray, Pose]:
    """The match and pose to report: the very array ``certified``, unless a rival beats it."""
    reflections = settings.reflections
    if certified is not None and not settings.check_pose:
        return certified, aligned(a, b, certified, reflections)
    if settings.metric == "geodesic":
        p = poses.best_bent(a, b, certified, reflections)
        return p, aligned(a, b, p, reflections)
    holder = None if certified is None else aligned(a, b, certified, reflections)
    pose = rivals.best(holder)
    if certified is not None and pose is holder:
        return certified, pose
    nearest = correspondence.from_pose(a.points, pose.motion(b.points))
    return correspondence.extend(distances(a), distances(b), np.arange(len(nearest)), nearest), pose


def finish(
    a: Shape, b: Shape, solution: Solution | None, settings: Settings, rivals: poses.RigidRivals
) -> Fit:
    """Extend the match of the first points, if there is one, and settle the pose."""
    dx, dy, few = distances(a), distances(b), settings.points
    small = dx[:few, :few], dy[:few, :few]
    certified = (
        None if solution is None else _extended(a, b, np.asarray(solution.permutation), settings)
    )
    p, pose = _judged(a, b, certified, settings, rivals)
    if solution is None:
        nearest = correspondence.from_pose(dx[:few], dy[:few, p])
        rough = correspondence.extend(*small, np.arange(few), nearest)
    else:
        rough = np.asarray(solution.permutation)
    cost = correspondence.distortion_of(*small, rough)
    if cost < _CONGRUENT * np.square(small[0]).sum():
        cost = 0.0
    return Fit(
        distance=pose.distance,
        procrustes=alignment.procrustes(b.points[p], a.points, settings.reflections).distance,
        cost=cost,
        lower_bound=None if solution is None else min(float(solution.lower_bound), cost),
        status="quick" if solution is None else Status(int(solution.status)).name.lower(),
        overruled=solution is not None and p is not certified,
        permutation=p,
        motion=pose.motion,
    )
