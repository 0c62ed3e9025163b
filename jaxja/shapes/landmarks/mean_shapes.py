"""The reference's mesh, bent to the mean shape and along the principal components."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator

from jaxja.formats.meshes.mesh_files import Mesh, write_ply
from jaxja.shapes.landmarks.space import ShapeSpace

_WRITTEN, _DEVIATIONS = 3, 2
_MOST_CONTROLS = 500


class Bending(NamedTuple):
    """In the reference's frame: the way to the mean, and one deviation of some components.

    Attributes:
        at_points, at_vertices: (1 + components, count, 3), those moves.
        size, shift: a place in the shape space is ``size * place + shift`` here.
    """

    at_points: np.ndarray
    at_vertices: np.ndarray
    size: float
    shift: np.ndarray


def can_bend(own: np.ndarray, space: ShapeSpace | None) -> bool:
    return space is not None and int(np.isfinite(own + space.mean).all(1).sum()) > 3


def bending(vertices: np.ndarray, own: np.ndarray, space: ShapeSpace, count: int) -> Bending:
    """``own`` are the reference's points, which lie roughly as the mean does."""
    known = np.isfinite(own + space.mean).all(1)
    controls = np.flatnonzero(known)[:_MOST_CONTROLS]
    centre, middle = own[known].mean(0), space.mean[known].mean(0)
    spread = np.maximum(np.linalg.norm(space.mean[known] - middle), 1e-300)
    size = float(np.linalg.norm(own[known] - centre) / spread)
    moves = size * np.sqrt(space.variances[:count, None, None]) * space.components[:count]
    fields = np.array([size * (space.mean - middle) + centre - own, *moves])
    # In three dimensions the thin-plate spline has the kernel r.
    spline = RBFInterpolator(
        own[controls], fields.swapaxes(0, 1)[controls], kernel="linear", smoothing=1e-3, degree=0
    )
    return Bending(fields, spline(vertices).swapaxes(0, 1), size, centre - size * middle)


def write_meshes(
    out: Path, mesh: Mesh, own: np.ndarray, space: ShapeSpace | None, text: bool = False
) -> None:
    """They lie where the points of ``mean_shape.csv`` do."""
    ends = {"low": -_DEVIATIONS, "high": _DEVIATIONS}
    names = {f"pc{at}_{end}.ply": (at, ends[end]) for at in range(1, _WRITTEN + 1) for end in ends}
    found = None
    if space is not None and can_bend(own, space):
        found = bending(mesh.vertices, own, space, _WRITTEN)
    for name, (at, amount) in ({"mean_shape.ply": (0, 0)} | names).items():
        if found is None or at >= len(found.at_vertices):
            # One from an earlier run would pass for this one's.
            (out / name).unlink(missing_ok=True)
            continue
        vertices = mesh.vertices + found.at_vertices[0] + amount * found.at_vertices[at]
        write_ply(out / name, mesh._replace(vertices=(vertices - found.shift) / found.size), text)
