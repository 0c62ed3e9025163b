"""Meshes and point clouds, with their vertices in the file's own order.

VTK reads its own formats and volumes, and trimesh STL and GLB. trimesh renumbers the vertices of
OBJ files and accepts truncated OFF files, so those two are read here.
"""

import io
import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from jaxja.formats.meshes import ply, volumes, vtk_files
from jaxja.formats.meshes.polygons import Polygons, triangulated
from jaxja.formats.text import numbers, tables
from jaxja.formats.text.coordinates import read_points
from jaxja.formats.text.files import PathLike, atomic, decode, read_bytes, unpacked_name

SUFFIXES = (".off", ".ply", ".obj", ".stl", ".glb", *vtk_files.SUFFIXES, ".xyz", ".csv")

_MAX_BYTES = 2**30
_NO_FACES = np.zeros((0, 3), np.int64)


class Mesh(NamedTuple):
    """(v, 3) vertices and (f, 3) triangles. A point cloud has no triangles."""

    vertices: np.ndarray
    faces: np.ndarray = _NO_FACES


def is_mesh(path: PathLike) -> bool:
    return unpacked_name(path).suffix.lower() in SUFFIXES


def read_mesh(path: PathLike) -> Mesh:
    """Read a file by its extension, in any letter case. It may be packed with gzip or xz."""
    if not is_mesh(path):
        raise ValueError(f"the extension must be one of {', '.join(SUFFIXES)}")
    suffix, data = unpacked_name(path).suffix.lower(), read_bytes(path, _MAX_BYTES)
    if not data.strip():
        raise ValueError("the file is empty")
    if suffix in vtk_files.SUFFIXES:
        return _mesh(*vtk_files.read_vtk(data, suffix)[:2])
    if suffix == ".ply":
        return _mesh(*ply.read_ply(data))
    if suffix in (".stl", ".glb"):
        return _stl(data) if suffix == ".stl" else _glb(data)
    return {".off": _off, ".obj": _obj}.get(suffix, _cloud)(decode(data))


def space_of(path: PathLike) -> str:
    """``"RAS"`` for NIfTI, or if a header says so as Slicer writes it, and else ``"LPS"``."""
    if (suffix := unpacked_name(path).suffix.lower()) == ".nii":
        return "RAS"
    data = read_bytes(path, _MAX_BYTES)
    if suffix == ".nrrd":
        return "RAS" if volumes.nrrd_is_ras(data) else "LPS"
    if b"<VTKFile" in data[:2000] and b'Name="SPACE"' in data:
        return "RAS" if vtk_files.read_vtk(data, suffix).space == "RAS" else "LPS"
    return "RAS" if b"SPACE=RAS" in data[:4000].replace(b"\0", b"") else "LPS"


def _mesh(vertices: np.ndarray, polygons: Polygons) -> Mesh:
    return Mesh(vertices, triangulated(vertices, polygons))


def _polygons(faces: list[list[int]]) -> Polygons:
    corners = np.array([corner for face in faces for corner in face])
    return Polygons(np.array([len(face) for face in faces]), corners)


def _lines(text: str) -> list[tuple[int, str]]:
    lines = (line.partition("#")[0].strip() for line in text.split("\n"))
    return [(number, line) for number, line in enumerate(lines, 1) if line]


def _coordinates(lines: list[tuple[int, str]]) -> np.ndarray:
    if not lines:
        return np.zeros((0, 3))
    try:
        # A vertex line that is empty would be skipped, and renumber the rest.
        return np.loadtxt((line or "?" for _, line in lines), usecols=(0, 1, 2), ndmin=2)
    except ValueError:
        # The slow way understands decimal commas, and can name the line.
        rows = numbers.split_rows("\n".join(line for _, line in lines), measured=True)
    found = dict(rows)
    rows = [(number, found.get(at, [])[:3]) for at, (number, _) in enumerate(lines, 1)]
    for number, fields in rows:
        if len(fields) < 3:
            raise ValueError(f"line {number}: a vertex needs three coordinates")
    return numbers.to_floats(rows).reshape(-1, 3)


def _off(text: str) -> Mesh:
    keyword = re.search(
        r"^[ \t]*(ST)?[CN]{0,2}OFF(?=[ \t\d]*(#|$))", text[:10_000], re.IGNORECASE | re.MULTILINE
    )
    start = 0 if keyword is None else keyword.end()
    lines = _lines("\n" * text.count("\n", 0, start) + text[start:])
    if keyword is None:
        # The keyword is optional.
        lines = list(itertools.dropwhile(lambda line: not line[1][0].isdecimal(), lines))
    counts = lines[0][1].split() if lines else []
    if len(counts) < 2 or not (counts[0].isdecimal() and counts[1].isdecimal()):
        raise ValueError(
            "this is not an OFF file: it does not give the numbers of vertices and faces"
        )
    v, f = int(counts[0]), int(counts[1])
    if len(lines) <= v + f:
        raise ValueError(
            f"the file is truncated: it announces {v} vertices and {f} faces, "
            f"and has {len(lines) - 1} lines for them"
        )
    vertices, listed = _coordinates(lines[1 : 1 + v]), lines[1 + v : 1 + v + f]
    if re.fullmatch(r"(3( [0-9]{1,9}){3}\n)++", text := "".join(f"{line}\n" for _, line in listed)):
        return _mesh(
            vertices,
            Polygons(
                np.full(f, 3), np.fromstring(text, np.int64, sep=" ").reshape(f, 4)[:, 1:].ravel()
            ),
        )
    faces: list[list[int]] = []
    for number, line in listed:
        fields = line.split()
        if (
            not fields[0].isdecimal()
            or len(fields) <= int(fields[0])
            or not "".join(fields[: int(fields[0]) + 1]).isdecimal()
        ):
            raise ValueError(f"line {number}: {line[:40]!r} is not a face")
        faces.append([int(field) for field in fields[1 : int(fields[0]) + 1]])
    return _mesh(vertices, _polygons(faces))


def _obj(text: str) -> Mesh:
    vertices: list[tuple[int, str]] = []
    faces: list[list[int]] = []
    for number, line in _lines(re.sub("#.*", "", text).replace("\\\n", " ")):
        word = line[:2].rstrip().lower()
        if word == "v":
            vertices.append((number, line[2:].strip()))
        elif word == "f":
            try:
                corners = [int(field.partition("/")[0]) for field in line[2:].split()]
            except ValueError:
                raise ValueError(f"line {number}: {line[:40]!r} is not a face") from None
            faces.append([c - 1 if c >= 0 else len(vertices) + c for c in corners])
    if not vertices:
        raise ValueError("this is not an OBJ file: it has no vertices")
    return _mesh(_coordinates(vertices), _polygons(faces))


def _cloud(text: str) -> Mesh:
    """Three columns: those that are named as axes, else the first after any that numbers rows."""
    points, rows, *_ = read_points(text, labelled=False)
    if any(map(tables.is_total, rows[-1][1])) and tables.adds_up(points):
        points = points[:-1]
    if np.isnan(points).any():
        line, cells = rows[at := np.isnan(points).any(1).argmax()]
        if "nan" not in map(str.lower, cells):
            raise ValueError(f"point {at + 1}, on line {line}, lacks a coordinate")
    return Mesh(points)


def _stl(data: bytes) -> Mesh:
    count, rest = divmod(len(data) - 84, 50)
    if data[80:84] == bytes(4) and rest == 0:
        # A program that writes a stream cannot go back to fill in the count.
        data = data[:80] + count.to_bytes(4, "little") + data[84:]
    size = 84 + 50 * int.from_bytes(data[80:84], "little")
    if size <= len(data) <= size + 2:
        data = data[:size]
    else:
        try:
            text = decode(data).lower()
        except ValueError:
            raise ValueError(
                "the STL file is truncated or damaged: its size does not fit its header"
            ) from None
        if "endsolid" not in text:
            raise ValueError("the STL file is truncated or damaged: it has no 'endsolid'")
        # trimesh looks for its keywords in the names of the solids too.
        facets = re.sub(r"(?m)^[ \t]*(end)?solid.*", "", text)
        data = f"solid\n{facets[max(facets.find('facet'), 0) :]}\nendsolid".encode()
    return _by_trimesh(data, "stl")


def _glb(data: bytes) -> Mesh:
    """All meshes of the scene, each where the scene puts it."""
    if re.search(rb'"extensionsRequired"\s*:[^]]*(draco|meshopt|quantization)', data):
        raise ValueError("the GLB file is compressed: export it without compression, or as PLY")
    return _by_trimesh(data, "glb", skip_materials=True)


def _by_trimesh(data: bytes, kind: str, **options: Any) -> Mesh:
    import trimesh  # Optional, and slow to import.

    try:
        with np.errstate(all="ignore"):
            shape: Any = trimesh.load(
                io.BytesIO(data), kind, force="mesh", process=False, **options
            )
        return Mesh(np.array(shape.vertices), np.array(shape.faces))
    except Exception as error:  # trimesh has no one class of error for a damaged file.
        cause = str(error)[:80]
        raise ValueError(f"the {kind.upper()} file is truncated or damaged ({cause})") from None


def write_ply(path: PathLike, mesh: Mesh, text: bool = False, space: str = "LPS") -> None:
    """Write PLY atomically, binary or as ``text``, with the vertices in their order."""
    data = (ply.ply_text if text else ply.ply_bytes)(*map(np.asarray, mesh))
    if space == "RAS":
        data = data.replace(b"\nelement", b"\ncomment SPACE=RAS\nelement", 1)
    with atomic(path) as file:
        file.write(data)
