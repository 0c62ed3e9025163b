"""The 3D view: its data, packed small, and the scripts that draw it with Plotly."""

import base64
import json
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from jaxja.shapes.landmarks.mean_shapes import bending, can_bend
from jaxja.shapes.landmarks.space import ShapeSpace
from jaxja.shapes.pair.alignment import Motion
from jaxja.shapes.report import picture
from jaxja.shapes.report.picture import Specimen

COMPONENTS = 6
# A vertex takes about 28 bytes in the page, with its faces and its colour.
_VERTICES = 450_000


class Scene(NamedTuple):
    """Specimens in one frame, at about unit area.

    Attributes:
        labels: the names of their landmarks.
        space: that of the specimens from ``first`` on: of their landmarks, or else of their points.
        reference: the specimen that others are shown beside, and whose mesh the mean shape has.
        cards: what to say of each specimen when it is chosen.
        unit: the length, in the results, of 1 in this frame.
        rival: moves the second specimen into another pose, to be shown beside the two.
        by_distance: the colours are distances at first.
    """

    specimens: Sequence[Specimen]
    labels: Sequence[str] = ()
    space: ShapeSpace | None = None
    first: int = 0
    reference: int = 0
    cards: Sequence[str] = ()
    distances: np.ndarray | None = None
    unit: float = 1.0
    rival: Motion | None = None
    by_distance: bool = False


def vertices_each(count: int) -> int:
    """The most vertices for each of so many specimens."""
    return int(np.clip(_VERTICES // count, 300, 25_000))


def _packed(array: np.ndarray, dtype: str) -> str:
    return base64.b64encode(np.asarray(array).astype(dtype).tobytes()).decode()


def _quantised(points: np.ndarray) -> dict[str, Any]:
    step = max(float(abs(points).max(initial=0)), 1e-12) / 32767
    return {"step": step, "data": _packed(np.round(points / step).T, "<i2")}


def _listed(points: np.ndarray | None) -> list[list[float | None]]:
    columns = np.zeros((3, 0)) if points is None else np.round(points.T, 5)
    return [[None if np.isnan(v) else v for v in column] for column in columns.tolist()]


def _controls(scene: Scene) -> np.ndarray:
    """The reference's own points of the shape space."""
    reference = scene.specimens[scene.reference]
    return reference.points if reference.landmarks is None else reference.landmarks


def has_mean(scene: Scene) -> bool:
    return can_bend(_controls(scene), scene.space)


def _mean_shape(scene: Scene, view: picture.View) -> dict[str, Any] | None:
    """The reference's mesh, bent to the mean and by one standard deviation of each component."""
    space, reference, own = scene.space, scene.specimens[scene.reference], _controls(scene)
    if space is None or not has_mean(scene):
        return None
    bent = bending(reference.mesh.vertices, own, space, COMPONENTS)
    fields, shifts = bent.at_points @ view.axes.T, bent.at_vertices @ view.axes.T
    mean = bent.size * space.mean + bent.shift
    marked = reference.landmarks is not None
    return {
        "vertices": _quantised(view(reference.mesh.vertices) + shifts[0]),
        "moves": [_quantised(shift) for shift in shifts[1:]],
        "landmarks": _listed(view(mean) if marked else None),
        "landmarkMoves": [_listed(field if marked else None) for field in fields[1:]],
    }


def in_view(pose: Motion, view: picture.View) -> list[float]:
    """A motion as the scripts take it: where the origin goes, and then each axis."""
    corners = view(pose(np.vstack([np.zeros(3), view.axes]) + view.centre))
    return list(np.append(corners[0], corners[1:] - corners[0]).round(5).tolist())


def scripts(scene: Scene, view: picture.View) -> str:
    """All that draws the view, to go at the end of the page."""
    specimens = [
        {
            "name": one.name,
            "vertices": _quantised(view(one.mesh.vertices)),
            "faces": _packed(one.mesh.faces.T, "<u2"),
            "colours": _packed(255 * view.colours(one, one.mesh.vertices), "u1"),
            "landmarks": _listed(None if one.landmarks is None else view(one.landmarks)),
        }
        for one in scene.specimens
    ]
    data = {
        "specimens": specimens,
        "labels": list(scene.labels),
        "reference": scene.reference,
        "cards": list(scene.cards),
        "distances": None if scene.distances is None else _packed(scene.distances, "<f4"),
        "reach": view.reach.tolist(),
        "unit": float(scene.unit),
        "rival": scene.rival and in_view(scene.rival, view),
        "byDistance": scene.by_distance,
        "mean": _mean_shape(scene, view),
    }
    # With these escaped, no name can end the script or open a comment.
    text = json.dumps(data, allow_nan=False).replace("<", "\\u003c").replace(">", "\\u003e")
    library = resources.files("plotly").joinpath("package_data", "plotly.min.js").read_text("utf-8")
    files = ("panes.js", "surfaces.js", "figures.js", "viewer.js")
    own = "".join(resources.files(__package__).joinpath(name).read_text("utf-8") for name in files)
    return (
        f'<script type="application/json" id="scene">{text}</script>\n'
        f"<script>{library}</script>\n<script>{own}</script>"
    )
