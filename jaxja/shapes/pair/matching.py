"""`match`: two files or meshes in, one result in their own terms out."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxja.formats.files import PathLike
from jaxja.formats.meshes import Mesh, write_ply
from jaxja.formats.tables import write_csv
from jaxja.shapes.pair.alignment import Motion
from jaxja.shapes.pair.fit import fit_pairs
from jaxja.shapes.report.picture import Specimen, write_picture
from jaxja.shapes.settings import Method, Metric, Settings, overridden
from jaxja.shapes.surface.shape import Shape, load


class Match(NamedTuple):
    """The result of `match`. Lengths are for shapes scaled to unit area.

    Attributes:
        distance: the RMS distance between the two surfaces after rigid refinement.
        procrustes: the RMS distance between the matched points after Procrustes alignment.
        cost: the distortion of the match of the first ``points`` points.
        lower_bound: no match of those points costs less. None for the quick method.
        gap: ``(cost - lower_bound) / cost``. None for the quick method.
        reflection: whether the second shape was mirrored.
        pairs: (refine, 2), a vertex of the first shape and its partner in the second.
        transform: (4, 4), takes the second shape onto the first, scale included.
        status: why the solver stopped.
        overruled: the result is not in the pose of the match that ``cost`` and ``lower_bound``
            are about, since another pose fits better or reflections are switched off.
    """

    distance: float
    procrustes: float
    cost: float
    lower_bound: float | None
    gap: float | None
    reflection: bool
    pairs: np.ndarray
    transform: np.ndarray
    status: str
    overruled: bool


def match(
    a: Any,
    b: Any,
    *,
    out: PathLike | None = None,
    progress: Callable[..., None] | None = None,
    settings: Settings | None = None,
    points: int | None = None,
    refine: int | None = None,
    metric: Metric | None = None,
    reflections: bool | None = None,
    method: Method | None = None,
    gap: float | None = None,
    time_limit: float | None = None,
    check_pose: bool | None = None,
    seed: int | None = None,
    cache: PathLike | None = None,
) -> Match:
    """Match two shapes, whatever their pose, scale, handedness and vertex order.

    Args:
        a: a file, a ``(vertices, faces)`` tuple, an array of points, or a trimesh.
        b: the same for the second shape.
        out: a folder for ``correspondence.csv``, ``aligned.ply`` and ``match.png``.
        progress: as in `solve_exact`, for the exact method.
        settings: how to match. The arguments that follow it override its fields of their names.
        cache: a folder in which to keep compiled programs for later processes.
    """
    chosen = overridden(settings, locals())
    (mesh_a, first), (mesh_b, second) = load(a, chosen), load(b, chosen)
    if out is not None:
        Path(out).mkdir(parents=True, exist_ok=True)
    (fit,) = fit_pairs([(first, second)], chosen, progress, cache)
    linear = fit.motion.rotation * (first.scale / second.scale)
    shift = first.centre + first.scale * fit.motion.shift - linear @ second.centre
    pairs = np.column_stack([first.indices, second.indices[fit.permutation]])
    if out is not None:
        rows = ([*pair, *mesh_a.vertices[pair[0]], *mesh_b.vertices[pair[1]]] for pair in pairs)
        write_csv(
            Path(out, "correspondence.csv"), [["a", "b", "ax", "ay", "az", "bx", "by", "bz"], *rows]
        )
        laid = placed(mesh_b, second, fit.motion)
        write_ply(
            Path(out, "aligned.ply"),
            laid._replace(vertices=laid.vertices * first.scale + first.centre),
        )
        still = Motion(np.eye(3), np.zeros(3))
        names = [
            Path(s).name if isinstance(s, str | Path) else default
            for s, default in ((a, "A"), (b, "B"))
        ]
        specimens = [
            Specimen(names[0], placed(mesh_a, first, still), first.points),
            Specimen(names[1], laid, fit.motion(second.points[fit.permutation])),
        ]
        write_picture(Path(out, "match.png"), specimens)
    transform = np.block([[linear, shift[:, None]], [np.zeros(3), 1]])
    return Match(
        fit.distance,
        fit.procrustes,
        fit.cost,
        fit.lower_bound,
        fit.gap,
        fit.motion.mirrors,
        pairs,
        transform,
        fit.status,
        fit.overruled,
    )


def placed(mesh: Mesh, shape: Shape, motion: Motion) -> Mesh:
    """A whole mesh, normalised like its shape and moved. Mirrored faces still point outward."""
    faces = mesh.faces[:, ::-1] if motion.mirrors else mesh.faces
    vertices = (mesh.vertices - shape.centre) / shape.scale
    # A dropped vertex keeps its number, and hides on another.
    return Mesh(motion(np.where(np.isnan(vertices), shape.points[0], vertices)), faces)
