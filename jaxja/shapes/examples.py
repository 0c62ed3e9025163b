"""Generated shapes like teeth and bones, for the demo and the tests."""

import itertools
from pathlib import Path

import numpy as np
import trimesh
from scipy.spatial import ConvexHull, Delaunay
from scipy.stats import ortho_group

from jaxja.formats.landmarks.landmark_files import write_landmarks
from jaxja.formats.meshes.mesh_files import Mesh, write_ply
from jaxja.formats.text.tables import write_csv
from jaxja.shapes.surface.cleaning import face_areas

# The place (x, y) and height of each cusp.
_KINDS = {
    "three-cusp": [(-0.5, -0.25, 0.8), (-0.2, 0.45, 0.45), (0.55, -0.05, 0.3)],
    "four-cusp": [(-0.5, -0.35, 0.55), (-0.4, 0.4, 0.4), (0.45, -0.35, 0.45), (0.45, 0.35, 0.25)],
    "ridged": [(-0.55, 0.1, 0.35), (-0.2, 0.2, 0.5), (0.15, 0.25, 0.5), (0.5, -0.3, 0.2)],
}


def crown(kind: str, rng: np.random.Generator, vertices: int = 2000) -> Mesh:
    """An open surface with the cusps of a kind, each a little displaced."""
    radius = np.sqrt((np.arange(vertices) + 0.5) / vertices)
    angle = np.arange(vertices) * np.pi * (3 - np.sqrt(5)) + rng.uniform(0, 2 * np.pi)
    flat = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    height = -0.45 * radius**6
    for x, y, tall in np.array(_KINDS[kind]) + rng.normal(0, 0.02, (len(_KINDS[kind]), 3)):
        height += tall * np.exp(-np.square(flat - (x, y)).sum(1) / 0.09)
    outline = flat * np.column_stack([np.full(vertices, 1.25), 0.9 - 0.15 * flat[:, 0]])
    return Mesh(np.column_stack([outline, height]), Delaunay(flat).simplices)


def bone(kind: int, rng: np.random.Generator, vertices: int = 2000) -> Mesh:
    """A closed, slender surface along z. A kind's seed sets its length, twist and knobs."""
    plan, z = np.random.default_rng(kind), 2 * (np.arange(vertices) + 0.5) / vertices - 1
    angle = np.arange(vertices) * np.pi * (3 - np.sqrt(5)) + rng.uniform(0, 2 * np.pi)
    around = np.column_stack([np.cos(angle), np.sin(angle)])
    faces = ConvexHull(np.column_stack([np.sqrt(1 - z**2)[:, None] * around, z])).simplices
    twist, length = plan.uniform([0.2, 5], [0.6, 12]) * rng.normal(1, 0.08, 2)
    radius = 1 + (0.9 + 0.25 * z) * z**6 + 0.15 * np.cos(2 * (angle - twist * z))
    knobs = plan.uniform([0.6, 0, 0.2], [0.95, 2 * np.pi, 0.6], (4, 3))
    for at, (place, side, tall) in enumerate(knobs * rng.normal(1, 0.03, knobs.shape)):
        radius += tall * np.exp(3 * (np.cos(angle - side) - 1) - 60 * (z - (-1) ** at * place) ** 2)
    across = (radius * np.sqrt(1 - z**24))[:, None] * around
    return Mesh(np.column_stack([across, length * np.sin(1.2 * z)]), faces)


def scrambled(mesh: Mesh, rng: np.random.Generator) -> tuple[Mesh, np.ndarray]:
    """A copy in a random pose, scale, handedness and vertex order; and each vertex's old index."""
    order = rng.permutation(len(mesh.vertices))
    turned = mesh.vertices[order] @ ortho_group.rvs(3, random_state=rng)
    moved = turned * rng.uniform(0.5, 2) + rng.normal(size=3)
    return Mesh(moved, np.argsort(order)[mesh.faces]), order


def broken(mesh: Mesh, share: float, rng: np.random.Generator) -> Mesh:
    """A copy without the faces beyond a random plane, which make up a share of its area."""
    return cut(mesh, share, rng.normal(size=3))


def hollowed(mesh: Mesh, wall: float) -> Mesh:
    """A closed surface with a second one inside it, at a share of the root of its area."""
    normals = trimesh.Trimesh(*mesh, process=False).vertex_normals
    outward = np.sign(np.nansum(normals * (mesh.vertices - np.nanmean(mesh.vertices, 0))))
    inner = mesh.vertices - outward * wall * np.sqrt(face_areas(*mesh).sum()) * normals
    faces = np.vstack([mesh.faces, mesh.faces[:, ::-1] + len(inner)])
    return Mesh(np.vstack([mesh.vertices, inner]), faces)


def cut(mesh: Mesh, share: float, direction: np.ndarray) -> Mesh:
    """A copy without that share of its area which lies farthest in some direction."""
    order = np.argsort(mesh.vertices[mesh.faces].mean(1) @ direction)
    areas = face_areas(*mesh)[order].cumsum()
    return Mesh(mesh.vertices, mesh.faces[order[areas <= (1 - share) * areas[-1]]])


def symmetric_crown(rng: np.random.Generator, vertices: int = 2000) -> Mesh:
    """A surface that is its own mirror image in y, although its vertices are not."""
    mesh = crown("ridged", rng, vertices)
    x, y, _ = mesh.vertices.T
    height = -0.3 * (x**2 / 1.5 + y**2) ** 2
    for u, v, tall in [(-0.5, 0.4, 0.5), (0.6, 0, 0.3)] + rng.normal(0, 0.02, (2, 3)):
        height += tall * sum(np.exp(-((x - u) ** 2 + (y - side) ** 2) / 0.1) for side in (v, -v))
    return Mesh(np.column_stack([x, y, height]), mesh.faces)


def landmarks_of(mesh: Mesh) -> dict[str, int]:
    """On a crown as it was made: the vertices above four places, and at the ends of its outline."""
    places = {"cusp 1": (-0.6, -0.35), "cusp 2": (-0.5, 0.4), "cusp 3": (0.55, -0.3)}
    places |= {"cusp 4": (0.55, 0.3), "front": (-1.25, 0), "back": (1.25, 0)}
    places |= {"outer": (0, 0.9), "inner": (0, -0.9)}
    flat = mesh.vertices[:, :2]
    return {name: int(np.square(flat - at).sum(1).argmin()) for name, at in places.items()}


def write_collection(folder: Path, each: int = 3, seed: int = 0) -> tuple[Path, Path]:
    """Write ``each`` scrambled specimens of every kind. Returns their folder and their labels.

    The four-cusped ones also get landmarks, in the folder ``marks``.
    """
    rng, rows = np.random.default_rng(seed), [["file", "kind"]]
    for name in ("meshes", "marks"):
        (folder / name).mkdir(parents=True, exist_ok=True)
    for kind, number in itertools.product(_KINDS, range(1, each + 1)):
        marks = landmarks_of(made := crown(kind, rng))
        mesh, order = scrambled(made, rng)
        rows.append([f"{kind}-{number}.ply", kind])
        write_ply(folder / "meshes" / rows[-1][0], mesh)
        if kind == "four-cusp":
            points = mesh.vertices[np.argsort(order)[list(marks.values())]]
            write_landmarks(folder / "marks" / f"{kind}-{number}.mrk.json", points, list(marks))
    write_csv(folder / "labels.csv", rows)
    return folder / "meshes", folder / "labels.csv"
