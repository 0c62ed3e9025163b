"""`match`: two files or meshes in, one result in their own terms out."""

import dataclasses
import itertools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxja.formats.meshes.mesh_files import Mesh, space_of, write_ply
from jaxja.formats.text.files import PathLike, write_text
from jaxja.formats.text.tables import write_csv
from jaxja.runtime.workers import blas_threads
from jaxja.shapes.pair.alignment import Motion
from jaxja.shapes.pair.dense import vertex_map
from jaxja.shapes.pair.fit import fit_alone, sureness
from jaxja.shapes.pair.hands import is_symmetric
from jaxja.shapes.pair.subject import Subject
from jaxja.shapes.report import doubts
from jaxja.shapes.report.pair import write_views
from jaxja.shapes.settings import Energy, Method, Metric, Settings, overridden
from jaxja.shapes.surface.shape import Shape, load, without_inner
from jaxja.shapes.surface.visibility import hollow, inner_share


@dataclasses.dataclass(frozen=True, eq=False)
class Match:
    """The result of `match`.

    Lengths are for unit area: of both shapes, or of the whole one if the other is a fragment.
    With ``scale=False`` they are in the files' units.

    Attributes:
        distance: the RMS distance between the two surfaces after rigid refinement.
        procrustes: the RMS distance between the matched points after Procrustes alignment.
        cost: the energy of the certified match of ``points`` points.
        lower_bound: no match of those points costs less. None for the quick method.
        gap: ``(cost - lower_bound) / cost``. None for the quick method.
        reflection: whether the second shape was mirrored. With the geodesic metric, whether the
            match turns the surface over.
        pairs: (refine, 2), a vertex of the first shape and its partner in the second. A fragment
            has fewer.
        transform: (4, 4), takes the second shape onto the first, scale included.
        status: why the solver stopped.
        overruled: the result is not in the pose of the match that ``cost`` and ``lower_bound``
            are about, since another pose fits better or reflections are switched off.
        energy: the name of the energy.
        returned_cost: the energy of a match in the pose that is returned. It is ``cost`` unless
            that was overruled.
        returned_gap: ``(returned_cost - lower_bound) / returned_cost``.
        overlap: the share of the whole shape that the fragment covers; 1 for two whole shapes.
        symmetric: a shape is its own mirror image, so neither was mirrored.
        vertex_map: with ``dense``, a vertex of the second shape for each one of the first, or -1
            where a fragment has none. Otherwise None.
        margin: every match that moves most of the points far costs at least this share more than
            ``returned_cost``. It proves nothing at 0 or below, and is None for the quick method.
        verdict: ``ok``, or ``check:`` and the reasons.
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
    energy: str
    returned_cost: float | None
    returned_gap: float | None
    overlap: float
    symmetric: bool
    vertex_map: np.ndarray | None
    verdict: str
    margin: float | None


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
    energy: Energy | None = None,
    partial: bool | None = None,
    scale: bool | None = None,
    outer: bool | None = None,
    dense: bool = False,
    ascii_ply: bool = False,
    cache: PathLike | None = None,
) -> Match:
    """Match two shapes, whatever their pose, scale, handedness and vertex order.

    The second is mirrored only if that clearly fits better. A shape that is clearly a fragment is
    matched as one, and an inner surface is left out if the other shape has none.

    Args:
        a: a file, a ``(vertices, faces)`` tuple, an array of points, or a trimesh.
        b: the same for the second shape.
        out: a folder for ``correspondence.csv``, ``aligned.ply``, ``match.png`` and a 3D view,
            ``report.html``.
        progress: as in `solve_exact`, for the exact method.
        settings: how to match. The arguments that follow it override its fields of their names.
        dense: also map every vertex. With ``out``, that is written to ``vertex_map.txt``.
        ascii_ply: write the mesh as text, which geomorph needs.
        cache: as in `jaxja.solve`.

    >>> from jaxja.shapes.examples import crown, scrambled
    >>> rng = np.random.default_rng(0)
    >>> tooth = crown("ridged", rng, 500)
    >>> match(tooth, scrambled(tooth, rng)[0], method="quick", points=12, refine=80).distance < 1e-6
    True

    Reference: Kushinsky, Maron, Dym and Lipman (2019).
    """
    chosen = overridden(settings, locals()).resolved()
    with blas_threads(1):
        (mesh_a, first), (mesh_b, second) = load(a, chosen), load(b, chosen)
        if out is not None:
            Path(out).mkdir(parents=True, exist_ok=True)
        meshes = mesh_a, mesh_b
        emptied = hollow([inner_share(mesh) if chosen.finds_hollows else 0 for mesh in meshes])
        first, second = (
            without_inner(mesh, chosen) if empty else shape
            for mesh, shape, empty in zip(meshes, (first, second), emptied, strict=True)
        )
        subjects = Subject(first), Subject(second)
        lone = fit_alone(*subjects, chosen, progress, cache)
        sure = sureness(fit := lone.fit, chosen, cache)
        partners = vertex_map(meshes, subjects, fit, chosen) if dense else None
    names = [
        Path(s).name if isinstance(s, str | Path) else default
        for s, default in ((a, "A"), (b, "B"))
    ]
    reasons = [f"the inner surface of {n} is left out" for n in itertools.compress(names, emptied)]
    if fit.broken and not chosen.partial:
        reasons.append(f"{names[fit.fragment - 1]} is matched as a fragment")
    if lone.either_hand(sure):
        reasons.append(f"{names[1]} fits about as well in the other hand")
    elif sure and not sure.is_sure:
        reasons.append(f"{names[1]} fits about as well in another pose")
    rows_a = np.flatnonzero(fit.permutation >= 0)
    rows_b = fit.permutation[rows_a]
    pairs = np.column_stack([first.indices[rows_a], second.indices[rows_b]])
    result = Match(
        distance=fit.distance,
        procrustes=fit.procrustes,
        cost=fit.cost,
        lower_bound=fit.lower_bound,
        gap=fit.gap,
        reflection=fit.motion.mirrors,
        pairs=pairs,
        transform=fit.motion.between(first, second),
        status=fit.status,
        overruled=fit.overruled,
        energy=str(chosen.energy),
        returned_cost=fit.returned_cost,
        returned_gap=fit.returned_gap,
        overlap=fit.overlap,
        symmetric=any(is_symmetric(one, chosen) for one in subjects),
        vertex_map=partners,
        verdict=doubts.verdict_of(reasons),
        margin=sure and sure.margin,
    )
    if out is not None:
        space = space_of(a) if isinstance(a, str | os.PathLike) else "LPS"
        laid = placed(mesh_b, second, fit.motion)
        aligned = laid._replace(vertices=laid.vertices * first.scale + first.centre)
        write_ply(Path(out, "aligned.ply"), aligned, ascii_ply, space)
        _write_tables(Path(out), result, mesh_a, mesh_b)
        still = placed(mesh_a, first, Motion(np.eye(3), np.zeros(3)))
        write_views(
            Path(out), result, sure, names, (still, laid), 1 if chosen.scale else float(first.scale)
        )
    return result


def _write_tables(out: Path, result: Match, a: Mesh, b: Mesh) -> None:
    rows = ([*pair, *a.vertices[pair[0]], *b.vertices[pair[1]]] for pair in result.pairs)
    write_csv(out / "correspondence.csv", [["a", "b", "ax", "ay", "az", "bx", "by", "bz"], *rows])
    if result.vertex_map is None:
        # One from an earlier match would pass for this one's.
        (out / "vertex_map.txt").unlink(missing_ok=True)
    else:
        write_text(out / "vertex_map.txt", "".join(f"{at}\n" for at in result.vertex_map))


def placed(mesh: Mesh, shape: Shape, motion: Motion) -> Mesh:
    """A whole mesh, normalised like its shape and moved. Mirrored faces still point outward."""
    faces = mesh.faces[:, ::-1] if motion.mirrors else mesh.faces
    vertices = (mesh.vertices - shape.centre) / shape.scale
    # A dropped vertex keeps its number, and hides on another.
    return Mesh(motion(np.where(np.isnan(vertices), shape.points[0], vertices)), faces)
