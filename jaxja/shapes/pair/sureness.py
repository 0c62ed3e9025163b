"""Whether another pose is nearly as good, by a proof about the energy and by the surfaces' fit."""

from typing import NamedTuple

import jax
import numpy as np

from jaxja.formats.text.files import PathLike
from jaxja.shapes.pair import bending, poses
from jaxja.shapes.pair.alignment import Motion, refine
from jaxja.shapes.pair.energy import Energy
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Settings
from jaxja.solvers.certainty.rival import rival

# This share of the cells, around a cell's partner, is near it.
_NEAR = 0.14
# Two rigid poses are apart if they move the points this far on average, at unit area.
_APART = 3 * poses.APART
# A pose is sure if the surfaces lead by the first, and their lead and the margin add up to the
# second. Both were set on teeth, otoliths and twelve bodies.
_LEAD, _TOGETHER = 0.1, 0.2


class Basis(NamedTuple):
    """What a fit was made from: two shapes at the sizes at which they meet, and what it returns.

    Attributes:
        cells: the match of the energy's points.
        points: that of the farthest points.
    """

    a: Subject
    b: Subject
    energy: Energy
    reflections: bool
    motion: Motion
    cells: np.ndarray
    points: np.ndarray


class Sureness(NamedTuple):
    """How a pose compares with the best other one.

    Attributes:
        margin: every match that moves most cells far costs at least this share more.
        turn: takes the second shape from its pose to the other, where the first has unit area.
        lead: the logarithm of how much better the surfaces fit than in the other pose.
        distance: the RMS distance of the surfaces in that pose, where the first has unit area.
    """

    margin: float
    lead: float = np.inf
    turn: Motion | None = None
    distance: float | None = None

    def prefers(self, lead: float) -> bool:
        """Whether the pose clearly beats another, whose surfaces it leads by so much."""
        return lead >= _LEAD and lead + self.margin >= _TOGETHER

    @property
    def is_sure(self) -> bool:
        return self.prefers(self.lead)


def _near(basis: Basis) -> np.ndarray:
    """The first term of every energy is the distance between two cells."""
    apart = basis.energy.right[0]
    count = max(round(_NEAR * len(apart)), 1)
    return np.asarray(apart <= np.sort(apart, 1)[:, count - 1 : count])[basis.cells]


def sureness_of(basis: Basis, settings: Settings, cache: PathLike | None) -> Sureness:
    a, b, energy = basis[:3]
    with jax.enable_x64(False):
        found = rival(energy.problem(), basis.cells, _near(basis), cache=cache)
    bound, cost, q = float(found.lower_bound), energy.cost(basis.cells), np.array(found.permutation)
    margin = (bound - cost) / cost if cost > 0 else np.inf if bound > 0 else 0.0
    # A fragment's pose is decided by a search of its own.
    if (q < 0).any() or settings.partial:
        return Sureness(margin)
    other = refine(a, b, motion := energy.motion(q, basis.reflections))
    lead, distance = np.inf, None
    if settings.metric == "geodesic":
        lead = bending.lead(a, b, basis.points, bending.from_cells(a, b, q, settings.energy))
    else:
        # The cells of a symmetric shape are not symmetric, so the surfaces may know a closer rival.
        hand = -1 if basis.motion.mirrors else 1
        rough = poses.distinct(b.shape, [basis.motion, *poses.rough_poses(a, b, (hand,))], 2)
        for pose in (other, *(refine(a, b, start) for start in rough[1:])):
            apart = poses.differ(b.shape, pose.motion, basis.motion, _APART)
            if apart and (own := poses.lead(a, b, basis.motion, pose.motion)) < lead:
                lead, other = own, pose
    # If the surfaces slide back to where they were, the pose of the rival's cells is shown.
    if lead < np.inf:
        motion, distance = other.motion, other.distance / a.size
    rotation, shift, _ = motion.after(basis.motion.inverse())
    return Sureness(margin, lead, Motion(rotation, shift / a.size), distance)
