"""Pictures of aligned shapes, in which corresponding places have the same colour."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from jaxja.formats.files import save_figure
from jaxja.formats.meshes import Mesh

_MAX_FACES = 60_000
_LIGHT = np.array([0.3, 0.4, 0.87])


class Specimen(NamedTuple):
    """A mesh and its corresponding points, in the common frame. Missing points are NaN."""

    name: str
    mesh: Mesh
    points: np.ndarray


def lightened(mesh: Mesh) -> Mesh:
    """The mesh with its vertices merged on a grid, if it is too large to draw quickly."""
    if len(mesh.faces) <= _MAX_FACES:
        return (
            mesh
            if len(mesh.faces)
            else Mesh(mesh.vertices[:: 1 + len(mesh.vertices) // _MAX_FACES])
        )
    # A surface of unit area meets about 20,000 cells of this size.
    cells = np.clip(np.nan_to_num(mesh.vertices) * 120, -1000, 1000).round().astype(np.int64)
    _, first, cell = np.unique(cells @ [1, 2048, 2048**2], return_index=True, return_inverse=True)
    faces = cell[mesh.faces]
    return Mesh(mesh.vertices[first], faces[(faces != np.roll(faces, 1, 1)).all(1)])


def write_picture(path: Path, specimens: Sequence[Specimen]) -> None:
    """Draw a pair from both sides, or a collection from the side that bulges."""
    reference = min((one.points for one in specimens), key=lambda points: np.isnan(points).sum())
    reference = np.where(np.isnan(reference), np.nanmean(reference, 0), reference)
    centred = reference - reference.mean(0)
    axes = np.linalg.svd(centred, full_matrices=False)[2]
    if (centred @ axes[2]) @ np.square(centred @ axes[:2].T).sum(1) > 0:
        axes[2] *= -1
    axes[1] = np.cross(axes[2], axes[0])
    along = centred @ axes.T
    palette = 0.15 + 0.85 * (along - along.min(0)) / np.maximum(np.ptp(along, axis=0), 1e-9)
    views = [axes, axes * [[1], [-1], [-1]]] if len(specimens) == 2 else [axes]
    panels = [(specimen, view) for view in views for specimen in specimens]
    columns = (
        2 if len(specimens) == 2 else min(len(panels), max(3, round(len(panels) ** 0.5 * 1.4)))
    )
    rows, inches = -(-len(panels) // columns), 4 if columns == 2 else 2.2
    figure = Figure(figsize=(inches * columns, inches * rows * 0.85), layout="constrained")
    ends = [np.abs((one.mesh.vertices - reference.mean(0)) @ axes.T) for one in specimens]
    # Stray vertices may lie far outside.
    reach = 1.1 * np.max([np.quantile(end, 0.995, axis=0) for end in ends], axis=0)
    for index, (specimen, view) in enumerate(panels):
        panel = figure.add_subplot(rows, columns, index + 1, aspect="equal")
        mesh = lightened(specimen.mesh)
        _draw(
            panel,
            mesh._replace(vertices=(mesh.vertices - reference.mean(0)) @ view.T),
            (specimen.points - reference.mean(0)) @ view.T,
            palette,
        )
        panel.set(xlim=(-reach[0], reach[0]), ylim=(-reach[1], reach[1]))
        name = specimen.name.encode(errors="replace").decode()
        panel.set_title(
            name if view is axes else f"{name}, other side", fontsize=9, parse_math=False
        )
        panel.set_axis_off()
    save_figure(path, figure)


def _draw(panel: Any, mesh: Mesh, points: np.ndarray, palette: np.ndarray) -> None:
    """Paint from back to front, blending the colours of the nearest corresponding points."""
    corners = mesh.vertices[mesh.faces] if len(mesh.faces) else mesh.vertices[:, None]
    corners = corners[np.isfinite(corners).all((1, 2))]
    corners = corners[np.argsort(corners[:, :, 2].mean(1))]
    points, palette = points[~np.isnan(points[:, 0])], palette[~np.isnan(points[:, 0])]
    distance, near = KDTree(points).query(corners.mean(1), 4)
    weights = 1 / (distance + 1e-3) ** 2
    colours = (weights[:, :, None] * palette[near]).sum(1) / weights.sum(1, keepdims=True)
    # What a fragment lacks is grey on the whole.
    spacing = np.median(KDTree(points).query(points, [2])[0])
    colours[distance[:, 0] > 2 * spacing] = 0.8
    if not len(mesh.faces):
        panel.scatter(*corners[:, 0, :2].T, c=colours, s=max(2, 4e4 / len(corners)), linewidths=0)
        return
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals @ _LIGHT) / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    colours = np.clip(colours * (0.45 + 0.55 * facing[:, None]), 0, 1)
    panel.add_collection(
        PolyCollection(
            list(corners[:, :, :2]), facecolors=colours, edgecolors=colours, linewidths=0.3
        )
    )
