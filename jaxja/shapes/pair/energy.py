"""What the certified match minimises: squared differences of points, and of their pairs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from jaxja.numerics.tracing import namespace, traced
from jaxja.problem.dense.constructors import distortion
from jaxja.problem.model import Problem
from jaxja.rounding.frank_wolfe import descend
from jaxja.shapes.pair.alignment import Motion, procrustes
from jaxja.shapes.pair.intrinsic_weights import INTRINSIC, IntrinsicWeights
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.cells import Cells
from jaxja.shapes.surface.shape import distances

_POLISH_STEPS = 8


class Weights(NamedTuple):
    """What a squared difference counts for, where one of distances counts 1."""

    planes: Any
    bends: Any
    twist: Any
    traits: Any


# Stored results depend on these. The first were fitted to the poses of 18 teeth and ten skulls, and
# `experiments/energy.py` fits the second.
SHAPE = Weights(0.63, 57.0, 50.0, np.array([0.38, 0.9, 0.11, 0.094, 1.1, 1.0, 0.7]))
STRETCHED = Weights(0.33, 39.0, 220.0, np.array([0.32, 3.5, 0.11, 0.048, 1.1, 1.2, 0.5]))
# Of the traits, only the finest bend is the same in a fragment as in the whole.
_FRAGMENT = SHAPE._replace(traits=SHAPE.traits * (np.arange(len(SHAPE.traits)) == 1))


class Energy(NamedTuple):
    """``Σ (left[t, i, k] - right[t, p(i), p(k)])² + Σ linear[i, p(i)]``, over points at ``places``.

    Every matrix is symmetric, and the left side is never the larger. ``stretched`` has the places
    as the energy sees them.
    """

    left: np.ndarray
    right: np.ndarray
    linear: np.ndarray | None
    places: tuple[np.ndarray, np.ndarray]
    stretched: tuple[np.ndarray, np.ndarray]

    def problem(self) -> Problem:
        left, right = (terms.transpose(1, 2, 0) for terms in (self.left, self.right))
        return distortion(left, right, linear=self.linear)

    def cost(self, p: np.ndarray) -> float:
        singles = 0 if self.linear is None else self.linear[np.arange(len(p)), p].sum()
        return float(np.square(self.left - self.right[:, p][:, :, p]).sum() + singles)

    def motion(self, p: np.ndarray, reflections: bool = True) -> Motion:
        """What lays the right points of a match on the left ones."""
        return procrustes(self.places[1][p], self.places[0], reflections).motion

    def match_in(self, motion: Motion) -> np.ndarray:
        """A good match that lies in a given pose."""

        def in_pose(p: np.ndarray) -> bool:
            return bool(np.trace(self.motion(p).rotation @ motion.rotation.T) > 1 + np.sqrt(2))

        return self.polished(
            cdist(self.stretched[0], motion(self.stretched[1]), "sqeuclidean"), in_pose
        )

    def polished(self, costs: np.ndarray, allowed: Callable[[np.ndarray], bool]) -> np.ndarray:
        """The assignment for some costs, improved for as long as it stays allowed."""

        def vertex(costs: np.ndarray) -> np.ndarray:
            return np.asarray(linear_sum_assignment(costs)[1])

        def gradient(p: np.ndarray) -> np.ndarray:
            met = self.right[:, :, p]
            pairs = np.square(met).sum((0, 2)) - 2 * (self.left @ met.swapaxes(1, 2)).sum(0)
            return np.asarray(2 * pairs + (0 if self.linear is None else self.linear))

        def cost(p: np.ndarray) -> float:
            return self.cost(p) if allowed(p) else np.inf

        p = vertex(costs)
        return descend(vertex, gradient, cost, gradient(p), (p, self.cost(p)), _POLISH_STEPS)[0]


def _pair_terms(cells: Cells, weights: Weights, oriented: Any) -> Any:
    """For each two cells: their distance, and how alike their tangent planes and their bends are.

    An ``oriented`` energy adds how the planes twist about the line between the two. That alone
    changes sign in a mirror, and is 0 where a traced ``oriented`` is false. There is no matrix
    product, which an accelerator would round.
    """
    xp = namespace(cells, weights, oriented)

    def alike(values: Any) -> Any:
        return sum(column[:, None] * column[None] for column in values.reshape(len(values), -1).T)

    offsets = cells.stretched[None] - cells.stretched[:, None]
    squares = xp.square(offsets).sum(2)
    apart = xp.sqrt(xp.where(squares == 0, 1, squares))
    terms = [xp.where(squares == 0, 0, apart)]
    terms += [weights.planes**0.5 * alike(cells.planes), weights.bends**0.5 * alike(cells.bends)]
    if traced(oriented) or oriented:
        way = offsets / apart[:, :, None]
        tilt: Any = sum(way[:, :, axis, None] * cells.planes[:, None, axis] for axis in range(3))
        twist = (xp.cross(tilt, -tilt.swapaxes(0, 1)) * way).sum(2)
        terms.append(weights.twist**0.5 * twist)
    # Exact symmetry halves the work of a sweep.
    stack = xp.stack([(term + term.T) / 2 for term in terms])
    return xp.where(oriented | (np.arange(len(terms)) < 3)[:, None, None], stack, 0)


def energy_between(left: Cells, right: Cells, reflections: Any, weights: Weights) -> Energy:
    """In NumPy, or in JAX if the cells or the weights are traced."""
    factors = weights.traits * min(len(left.traits), len(right.traits))
    changes = left.traits[:, None] - right.traits[None]
    linear = (changes**2 * factors.astype(changes.dtype)[None, None]).sum(2)
    oriented = namespace(reflections).logical_not(reflections)
    first, second = (_pair_terms(cells, weights, oriented) for cells in (left, right))
    places = (left.centres, right.centres), (left.stretched, right.stretched)
    return Energy(first, second, linear, *places)


def intrinsic_energy(
    a: Subject, b: Subject, count: int, reflections: bool, weights: IntrinsicWeights
) -> Energy:
    cells = a.geodesic_cells(count), b.geodesic_cells(count)
    left, right = (
        np.stack([one.apart, weights.turns * one.turns][: 2 - reflections]) for one in cells
    )
    linear = count * cdist(*(one.traits @ weights.matrix() for one in cells), "sqeuclidean")
    places = cells[0].members @ a.shape.points, cells[1].members @ b.shape.points
    return Energy(left, right, linear, places, places)


def energy_of(a: Subject, b: Subject, settings: Settings, reflections: bool) -> Energy:
    """With ``settings.partial``, a is the fragment, and gets as few points as its area earns."""
    count = settings.points
    few = (
        int(np.clip(round(count * (a.size / b.size) ** 2), 4, count)) if settings.partial else count
    )
    if settings.energy == "distances":
        places = a.shape.points[:few], b.shape.points[:count]
        left, right = distances(a.shape, few)[None], distances(b.shape, count)[None]
        return Energy(left, right, None, places, places)
    if settings.energy == "intrinsic":
        return intrinsic_energy(a, b, count, reflections, INTRINSIC)
    stretch = settings.stretches
    weights = STRETCHED if stretch else _FRAGMENT if settings.partial else SHAPE
    return energy_between(a.cells(few, stretch), b.cells(count, stretch), reflections, weights)
