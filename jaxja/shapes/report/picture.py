"""Pictures of aligned shapes, in which corresponding places have the same colour."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from jaxja.formats.meshes.mesh_files import Mesh
from jaxja.formats.text.files import save_figure
from jaxja.shapes.surface.cleaning import face_areas

_MOST_VERTICES = 25_000
_MANY_PANELS, _SMALL_PANEL_VERTICES = 13, 2500
_MOST_TRIES = 60
_GREY = 0.8
_SQUARE = 0.08
_LIGHT = np.array([0.3, 0.4, 0.87])


class Texture(NamedTuple):
    """Places on a specimen, and the place in a pattern that each shows. NaN is grey."""

    places: np.ndarray
    images: np.ndarray


class Specimen(NamedTuple):
    """A mesh and its corresponding points, in the common frame. Missing points are NaN."""

    name: str
    mesh: Mesh
    points: np.ndarray
    landmarks: np.ndarray | None = None
    texture: Texture | None = None


def lightened(mesh: Mesh, most: int = _MOST_VERTICES) -> Mesh:
    """The mesh without unused vertices, and with the rest merged on a grid if they are too many."""
    if not len(mesh.faces):
        return Mesh(mesh.vertices[:: 1 + len(mesh.vertices) // most])
    used, faces = np.unique(mesh.faces, return_inverse=True)
    vertices, cell = mesh.vertices[used], np.arange(len(used))
    # A surface meets about one and a half cells for each face of a cell that it could cover.
    width = np.sqrt(1.3 * face_areas(*mesh).sum() / most)
    for _ in range(_MOST_TRIES):
        if (count := cell.max() + 1) <= most:
            break
        places = np.clip((vertices - np.median(vertices, 0)) / width, -1e5, 1e5).round()
        cell = np.unique(places.astype(np.int64) @ [1, 2**20, 2**40], return_inverse=True)[1]
        width *= max(1.05, np.sqrt((cell.max() + 1) / most))
    merged = np.array([np.bincount(cell, axis, count) for axis in vertices.T]) / np.bincount(cell)
    faces = cell[faces.reshape(-1, 3)]
    faces = faces[(faces != np.roll(faces, 1, 1)).all(1)]
    return Mesh(merged.T, faces[np.unique(np.sort(faces, 1), axis=0, return_index=True)[1]])


class View(NamedTuple):
    """From the side that bulges, with a colour for each corresponding point.

    Attributes:
        reach: how far the specimens go along each of the ``axes``, stray vertices aside.
    """

    centre: np.ndarray
    axes: np.ndarray
    palette: np.ndarray
    reach: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.asarray((points - self.centre) @ self.axes.T)

    def colours(self, specimen: Specimen, places: np.ndarray) -> np.ndarray:
        """A blend of those of the nearest corresponding points. What a fragment lacks is grey."""
        if (texture := specimen.texture) is not None:
            near = KDTree(texture.places).query(places, 3)
            weights = 1 / (near[0][:, :, None] + 1e-9) ** 2
            at = (weights * texture.images[near[1]]).sum(1) / weights.sum(1)
            squares = np.floor(at[:, :2] / _SQUARE).sum(1, keepdims=True) % 2
            colours = np.clip(0.6 + 0.45 * at / self.reach, 0.15, 1) * (1 - 0.45 * squares)
            return np.nan_to_num(colours, nan=_GREY)
        known = ~np.isnan(specimen.points[:, 0])
        if known.sum() < 4:
            return np.full(places.shape, _GREY)
        tree = KDTree(specimen.points[known])
        distance, near = tree.query(places, 4)
        weights = 1 / (distance[:, :, None] + 1e-3) ** 2
        colours = (weights * self.palette[known][near]).sum(1) / weights.sum(1)
        spacing = np.median(tree.query(tree.data, [2])[0])
        return np.where(distance[:, :1] > 2 * spacing, _GREY, colours)


def view_of(specimens: Sequence[Specimen]) -> View:
    reference = min((one.points for one in specimens), key=lambda points: np.isnan(points).sum())
    reference = np.where(np.isnan(reference), np.nanmean(reference, 0), reference)
    centre = reference.mean(0)
    centred = reference - centre
    axes = np.linalg.svd(centred, full_matrices=False)[2]
    if (centred @ axes[2]) @ np.square(centred @ axes[:2].T).sum(1) > 0:
        axes[2] *= -1
    axes[1] = np.cross(axes[2], axes[0])
    along = centred @ axes.T
    palette = 0.15 + 0.85 * (along - along.min(0)) / np.maximum(np.ptp(along, axis=0), 1e-9)
    ends = (np.abs((one.mesh.vertices - centre) @ axes.T) for one in specimens)
    reach = 1.1 * np.max([np.quantile(end, 0.995, axis=0) for end in ends], axis=0)
    return View(centre, axes, palette, reach)


def write_picture(path: Path, specimens: Sequence[Specimen]) -> None:
    """Draw a pair from both sides, or a collection from the side that bulges."""
    front = view_of(specimens)
    back, reach = front._replace(axes=front.axes * [[1], [-1], [-1]]), front.reach
    views = [front, back] if len(specimens) == 2 else [front]
    panels = [(specimen, view) for view in views for specimen in specimens]
    columns = (
        2 if len(specimens) == 2 else min(len(panels), max(3, round(len(panels) ** 0.5 * 1.4)))
    )
    rows, inches = -(-len(panels) // columns), 4 if columns == 2 else 2.2
    figure = Figure(figsize=(inches * columns, inches * rows * 0.85), layout="constrained")
    for index, (specimen, view) in enumerate(panels):
        panel = figure.add_subplot(rows, columns, index + 1, aspect="equal")
        most = _MOST_VERTICES if len(panels) < _MANY_PANELS else _SMALL_PANEL_VERTICES
        draw(panel, specimen._replace(mesh=lightened(specimen.mesh, most)), view)
        panel.set(xlim=(-reach[0], reach[0]), ylim=(-reach[1], reach[1]))
        name = specimen.name.encode(errors="replace").decode()
        panel.set_title(
            name if view is front else f"{name}, other side", fontsize=9, parse_math=False
        )
        panel.set_axis_off()
    save_figure(path, figure)


def draw(panel: Any, specimen: Specimen, view: View) -> None:
    """Paint from back to front."""
    mesh = specimen.mesh
    corners = mesh.vertices[mesh.faces] if len(mesh.faces) else mesh.vertices[:, None]
    corners = corners[np.argsort(view(corners.mean(1))[:, 2])]
    colours, corners = view.colours(specimen, corners.mean(1)), view(corners)
    if not len(mesh.faces):
        panel.scatter(*corners[:, 0, :2].T, c=colours, s=max(2, 4e4 / len(corners)), linewidths=0)
        return
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = np.abs(normals @ _LIGHT) / np.maximum(np.linalg.norm(normals, axis=1), 1e-300)
    colours = np.clip(colours * (0.45 + 0.55 * facing[:, None]), 0, 1)
    # Smoothed edges would leave seams between the faces, and outlines to hide them are slow.
    faces = PolyCollection(corners[:, :, :2], facecolors=colours, linewidths=0, antialiased=False)  # type: ignore[arg-type]
    faces.set_in_layout(False)
    panel.add_collection(faces, autolim=False)
