"""The corresponding points of a collection: one reference's points, warped onto every specimen."""

from typing import NamedTuple

import numpy as np

from jaxja.shapes.collection.matched import Matched, central, common_frame
from jaxja.shapes.landmarks.warp import COARSE, warp
from jaxja.shapes.pair.alignment import Motion
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.settings import Settings


class Frame(NamedTuple):
    """A specimen's motion into the common frame, and its points.

    Attributes:
        places: in the coordinates of its prepared shape, with NaN for one that it lacks.
        vertices: the file's number for each, if they are vertices.
    """

    motion: Motion
    places: np.ndarray
    vertices: np.ndarray | None = None


class Superimposition:
    """How the specimens lie against a reference, which is by default the most central whole one.

    A reference that is named is matched directly. Others have a say only against a wrong pose.
    """

    def __init__(self, matched: Matched, settings: Settings, reference: int | None) -> None:
        self._matched, self._settings, self._named = matched, settings, reference is not None
        self.reference = central(matched) if reference is None else reference
        self._source = Subject(matched.shape(self.reference))
        self.unit = 1.0 if settings.scale else float(self._source.shape.scale)
        self._chained = [] if self._named else common_frame(matched, settings)

    def frame(self, index: int) -> Frame:
        matched, settings, source = self._matched, self._settings, self._source
        shape, still = matched.shape(index), Motion(np.eye(3), np.zeros(3), self.unit)
        if index == self.reference or matched.digests[index] == matched.digests[self.reference]:
            return Frame(still, shape.points, shape.indices)
        fit = matched.fit(self.reference, index) if self._named or settings.partial else None
        motion, order = (
            (still.after(fit.motion), fit.permutation)
            if fit and self._named
            else self._chained[index]
        )
        # No warp follows a bend.
        if settings.metric == "geodesic":
            return Frame(motion, shape.points[order], shape.indices[order])
        onto, broken = motion.inverse().after(still), fit and fit.reversed().broken
        broken = "target" if matched.digests[index] in matched.parts else broken
        moved, missing = warp(source, Subject(shape), onto, source.shape.points, broken, COARSE)
        return Frame(motion, np.where(missing[:, None], np.nan, moved))
