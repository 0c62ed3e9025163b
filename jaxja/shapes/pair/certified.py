"""The match of a few points that minimises an energy, with its bound."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxja.formats.text.files import PathLike
from jaxja.presolve.verdict import Solution
from jaxja.problem.precision import high_precision
from jaxja.shapes.pair.energy import Energy
from jaxja.shapes.settings import Settings
from jaxja.solvers import batch
from jaxja.solvers.policy import Policy
from jaxja.solvers.solve import solve, solve_exact

DEFAULT_GAP = 0.01

# Where the relaxation is tight, it closes the gap within about 100 sweeps. Where it is not,
# more accuracy would change neither the match nor the verdict.
EXACT: dict[str, Any] = {"tol": 1e-2, "search_rounds": 60}
RELAXATION = EXACT | {"max_sweeps": 400}

# Shares of the energy's size under which a cost is beyond a float32 bound, and is rounding itself.
_NEARLY_CONGRUENT = 1e-5
_CONGRUENT = 1e-24


def cost_of(energy: Energy, p: np.ndarray) -> float:
    """The cost of a match, or 0 for two copies of one shape."""
    cost = energy.cost(p)
    return 0.0 if cost < _CONGRUENT * np.square(energy.left).sum() else cost


def solve_all(
    energies: Sequence[Energy],
    settings: Settings,
    progress: Callable[..., None] | None = None,
    cache: PathLike | None = None,
    lone: bool = False,
) -> Sequence[Solution | None]:
    """The quick method has no solutions. A ``lone`` pair has no others to share its programs."""
    if settings.method == "quick":
        return [None] * len(energies)
    problems = [energy.problem() for energy in energies]
    shared = {"seed": settings.seed, "cache": cache}
    options: dict[str, Any]
    if settings.method == "exact":
        options = EXACT | shared | {"target_gap": settings.gap or 0, "progress": progress}
        return [solve_exact(problem, settings.time_limit, **options) for problem in problems]
    gap = DEFAULT_GAP if settings.gap is None else settings.gap
    options = RELAXATION | shared | {"target_gap": gap}

    def solved(some: list[Any]) -> list[Solution]:
        # Fragments come in many sizes, which share a program only in `solve`. It also compiles
        # sooner, and is a small part of a pair that bends.
        if lone or settings.partial or settings.metric == "geodesic":
            return [jax.device_get(solve(problem, **options)) for problem in some]
        # Other pairs keep the other cores busy, and a pair's result must not depend on that.
        return list(batch.solve_all(some, Policy(**options), crowded=True))

    with jax.enable_x64(False):
        solutions = solved(problems)
    for index, (energy, rough) in enumerate(zip(energies, solutions, strict=True)):
        share = cost_of(energy, rough.permutation) / np.square(energy.left).sum()
        if 0 < share < _NEARLY_CONGRUENT and rough.gap > gap:
            with high_precision():
                solutions[index] = solved([problems[index]])[0]
    return solutions
