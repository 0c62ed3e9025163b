"""The layout of the data folder, which docs/results.md describes."""

import csv
import fnmatch
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import jaxja
from jaxja.formats.meshes.mesh_files import Mesh, read_mesh
from jaxja.shapes import read_landmarks
from jaxja.shapes.examples import scrambled
from jaxja.shapes.pair.alignment import procrustes


def table(path: Path) -> list[dict[str, str]]:
    with open(path) as file:
        return list(csv.DictReader(file))


def qaplib(data: Path, name: str) -> jaxja.Problem:
    return jaxja.read_problem(data / "qaplib" / f"{name}.dat")


def best_known(data: Path, patterns: list[str]) -> dict[str, int]:
    """The instances that match a pattern, smallest first."""
    rows = sorted(table(data / "qaplib" / "index.csv"), key=lambda row: int(row["n"]))
    return {
        row["name"]: int(row["best_known"])
        for row in rows
        if any(fnmatch.fnmatch(row["name"], pattern) for pattern in patterns)
    }


def random_problem(n: int, seed: int) -> jaxja.Problem:
    """Symmetric flows and distances, uniform on 0 to 99."""
    upper = np.triu(np.random.default_rng(seed).integers(0, 100, (2, n, n)), 1)
    return jaxja.koopmans_beckmann(*(upper + upper.swapaxes(1, 2)))


def rotation(rng: np.random.Generator) -> np.ndarray:
    return np.asarray(Rotation.random(None, rng).as_matrix())


def posed(path: Path, seed: int) -> tuple[Mesh, np.ndarray]:
    """A mesh in a random pose, scale, handedness and order, and each vertex's index in the file."""
    return scrambled(read_mesh(path), np.random.default_rng(seed))


def turned(mesh: Mesh, rng: np.random.Generator) -> tuple[Mesh, np.ndarray]:
    """The same as `scrambled`, in the mesh's own hand."""
    order = rng.permutation(len(mesh.vertices))
    moved = mesh.vertices[order] @ rotation(rng) * rng.uniform(0.5, 2) + rng.normal(size=3)
    return Mesh(moved, np.argsort(order)[mesh.faces]), order


def template_of(path: Path) -> np.ndarray:
    """For each place that the FAUST bodies share, its vertex on this one."""
    return np.loadtxt(path.with_suffix(".vts"), int) - 1


def marked_teeth(data: Path, first_seed: int = 0) -> dict[str, tuple[Mesh, np.ndarray]]:
    """The teeth that have landmarks, each in a random pose and with their coordinates."""
    rows, found = table(data / "teeth" / "landmarks.csv"), {}
    for seed, name in enumerate(sorted({row["specimen"] for row in rows}), first_seed):
        mesh, order = posed(data / "teeth" / "meshes" / f"{name}_sas.off", seed)
        marks = np.argsort(order)[[int(row["vertex0"]) for row in rows if row["specimen"] == name]]
        found[name] = mesh, mesh.vertices[marks]
    return found


def marked_scans(data: Path, name: str) -> dict[str, tuple[Mesh, np.ndarray]]:
    """The skulls or the mandibles with their landmarks, turned and renumbered, at true size."""
    found = {}
    for seed, path in enumerate(sorted((data / name).glob("*.ply"))):
        rng, mesh = np.random.default_rng(seed), read_mesh(path)
        turn, order = rotation(rng), rng.permutation(len(mesh.vertices))
        marks = read_landmarks(path.with_suffix(".mrk.json" if name == "skulls" else ".fcsv"))
        moved = Mesh(mesh.vertices[order] @ turn, np.argsort(order)[mesh.faces])
        found[path.stem] = moved, marks.points @ turn
    return found


def with_axes(mesh: Mesh, seed: int, mirrored: bool = False) -> tuple[Mesh, np.ndarray]:
    """A mesh in a random pose and hand. Its landmarks are the tips of the axes that it had."""
    count, tips = len(mesh.vertices), np.vstack([np.eye(3), -np.eye(3)]) * [1 - 2 * mirrored, 1, 1]
    both = Mesh(np.vstack([mesh.vertices, tips]), mesh.faces)
    moved, order = scrambled(both, np.random.default_rng(seed))
    own = order < count
    marks = moved.vertices[np.argsort(order)[count:]]
    return Mesh(moved.vertices[own], (own.cumsum() - 1)[moved.faces]), marks


def marked_bones(data: Path, first_seed: int = 0) -> dict[str, tuple[Mesh, np.ndarray]]:
    """`with_axes` of each bone. The files are named KIND_PERSON_SIDE, and share one frame."""
    paths = enumerate(sorted((data / "bones").glob("*.ply")), first_seed)
    return {p.stem: with_axes(read_mesh(p), seed, p.stem.endswith("L")) for seed, p in paths}


def is_flipped(linear: np.ndarray, marks_a: np.ndarray, marks_b: np.ndarray) -> bool:
    """Whether a map of b onto a has the wrong hand, or is over 45° from that of the landmarks."""
    turn = procrustes(marks_b, marks_a).motion.rotation @ linear.T
    return bool(np.linalg.det(turn) < 0 or np.trace(turn) < (1 + 2**0.5) * np.linalg.norm(turn, 2))


def sparse_records(n: int, candidates: int, seed: int) -> tuple[np.ndarray, ...]:
    """The arrays of `jaxja.sparse_lawler` for points in the plane and their noisy copies.

    Each point may go to its nearest copies, and keeping the offset to a neighbour is rewarded.
    """
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2)) * n**0.5
    copies = points + rng.normal(0, 0.1, points.shape)
    near = KDTree(copies).query(points, candidates)[1]
    rows, columns = np.repeat(np.arange(n), candidates), near.ravel()
    neighbours = KDTree(points).query(points, 5)[1][:, 1:]
    ends = np.unique(np.sort([np.repeat(np.arange(n), 4), neighbours.ravel()], 0), axis=1)
    slots = np.indices((candidates, candidates)).reshape(2, 1, -1)
    pairs = (ends[:, :, None] * candidates + slots).reshape(2, -1).T
    shifts = copies[columns] - points[rows]
    rewards = np.exp(-4 * np.square(shifts[pairs[:, 0]] - shifts[pairs[:, 1]]).sum(1))
    return np.column_stack([rows, columns]), rng.normal(-0.5, 0.3, len(rows)), pairs, -rewards


def yeast(data: Path, percent: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The network, a renumbered copy with more edges, and the true match."""
    files = (data / "graphs" / "yeast" / f"yeast{more}_Y2H1.txt" for more in (0, percent))
    edges = [np.loadtxt(file, int) for file in files]
    truth = np.random.default_rng(percent).permutation(1 + max(part.max() for part in edges))
    a, b = np.zeros((2, len(truth), len(truth)))
    a[tuple(edges[0].T)], b[tuple(truth[edges[1]].T)] = 1, 1
    return np.maximum(a, a.T), np.maximum(b, b.T), truth


def hemispheres(data: Path, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The left side of a connectome, the right side renumbered, and the true match."""
    folder = data / "graphs" / "connectomes"
    nodes = sorted(table(folder / f"{name}_nodes.csv"), key=lambda r: (r["hemisphere"], r["pair"]))
    index, n = {row["node_id"]: at for at, row in enumerate(nodes)}, len(nodes) // 2
    weights = np.zeros((2 * n, 2 * n))
    for source, target, weight in np.loadtxt(folder / f"{name}_edgelist.csv", str, delimiter=","):
        weights[index[source], index[target]] = float(weight)
    order = np.random.default_rng(0).permutation(n)
    return weights[:n, :n], weights[n:, n:][order][:, order], np.argsort(order)
