"""Meshes and point clouds, with their vertices in the file's own order.

trimesh reads PLY and STL. It renumbers the vertices of OBJ files and accepts truncated OFF
files, so those two are read here.
"""

import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxja.formats import numbers, tables
from jaxja.formats.files import PathLike, atomic, decode

SUFFIXES = (".off", ".ply", ".obj", ".stl", ".xyz", ".csv")

_NO_FACES = np.zeros((0, 3), np.int64)


class Mesh(NamedTuple):
    """(v, 3) vertices and (f, 3) triangles. A point cloud has no triangles."""

    vertices: np.ndarray
    faces: np.ndarray = _NO_FACES


def read_mesh(path: PathLike) -> Mesh:
    """Read a file by its extension, in any letter case."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"the extension must be one of {', '.join(SUFFIXES)}")
    data = Path(path).read_bytes()
    if not data.strip():
        raise ValueError("the file is empty")
    if suffix in (".ply", ".stl"):
        return _ply(data) if suffix == ".ply" else _stl(data)
    return {".off": _off, ".obj": _obj}.get(suffix, _cloud)(decode(data))


def _lines(text: str) -> list[tuple[int, str]]:
    lines = (line.partition("#")[0].strip() for line in text.split("\n"))
    return [(number, line) for number, line in enumerate(lines, 1) if line]


def _coordinates(lines: list[tuple[int, str]]) -> np.ndarray:
    if not lines:
        return np.zeros((0, 3))
    try:
        return np.loadtxt((line for _, line in lines), usecols=(0, 1, 2), ndmin=2)
    except ValueError:
        # The slow way understands decimal commas, and can name the line.
        rows = numbers.split_rows("\n".join(line for _, line in lines), grouping=False)
        rows = [(lines[index - 1][0], fields[:3]) for index, fields in rows]
    for number, fields in rows:
        if len(fields) < 3:
            raise ValueError(f"line {number}: a vertex needs three coordinates")
    return numbers.to_floats(rows).reshape(-1, 3)


def _fan(corners: list[int]) -> list[int]:
    """A polygon as triangles, in one flat list."""
    if len(corners) == 3:
        return corners
    return [c for at in range(2, len(corners)) for c in (corners[0], corners[at - 1], corners[at])]


def _off(text: str) -> Mesh:
    header = re.search(
        r"^[ \t]*[CN]*OFF(?=[\s\d]*(#|$))", text[:10_000], re.IGNORECASE | re.MULTILINE
    )
    if header is None:
        raise ValueError("this is not an OFF file: no line starts with OFF")
    lines = _lines("\n" * text.count("\n", 0, header.end()) + text[header.end() :])
    counts = lines[0][1].split() if lines else []
    if len(counts) < 2 or not (counts[0].isdecimal() and counts[1].isdecimal()):
        raise ValueError("OFF must be followed by the numbers of vertices and faces")
    v, f = int(counts[0]), int(counts[1])
    if len(lines) <= v + f:
        raise ValueError(
            f"the file is truncated: it announces {v} vertices and {f} faces, "
            f"and has {len(lines) - 1} lines for them"
        )
    faces: list[int] = []
    for number, line in lines[1 + v : 1 + v + f]:
        fields = line.split()
        if (
            not fields[0].isdecimal()
            or len(fields) <= int(fields[0])
            or not "".join(fields[: int(fields[0]) + 1]).isdecimal()
        ):
            raise ValueError(f"line {number}: {line[:40]!r} is not a face")
        faces += _fan([int(field) for field in fields[1 : int(fields[0]) + 1]])
    return Mesh(_coordinates(lines[1 : 1 + v]), np.array(faces).reshape(-1, 3))


def _obj(text: str) -> Mesh:
    vertices: list[tuple[int, str]] = []
    faces: list[int] = []
    for number, line in _lines(text.replace("\\\n", " ")):
        word = line[:2].rstrip().lower()
        if word == "v":
            vertices.append((number, line[2:]))
        elif word == "f":
            try:
                corners = [int(field.partition("/")[0]) for field in line[2:].split()]
            except ValueError:
                raise ValueError(f"line {number}: {line[:40]!r} is not a face") from None
            faces += _fan([c - 1 if c >= 0 else len(vertices) + c for c in corners])
    if not vertices:
        raise ValueError("this is not an OBJ file: it has no vertices")
    return Mesh(_coordinates(vertices), np.array(faces).reshape(-1, 3))


def _cloud(text: str) -> Mesh:
    """Three columns: those headed x, y and z if there are such, else the first."""
    lines = _lines(text)
    rows = tables.parse("\n".join(line for _, line in lines))
    # Spaces separate, and any commas are decimal marks, unless a middle row splits cleanly.
    if any(len(row) < 3 or " " in row[1] for row in rows[len(rows) // 2 :][:1]):
        rows = [line.split() for _, line in lines]
    columns, start = [0, 1, 2], 0
    for row in rows:
        names = [cell.lower().lstrip("/") for cell in row]
        if {"x", "y", "z"} <= set(names):
            columns = [names.index(axis) for axis in "xyz"]
        elif len(row) >= 3 and sum(numbers.is_number(c.replace(",", ".")) for c in row) >= 2:
            break
        start += 1
    if start == len(rows):
        raise ValueError("this is not a point cloud: no line has three coordinates")
    cells = [row[column] if column < len(row) else "" for row in rows[start:] for column in columns]
    if not any("." in cell for cell in cells):
        cells = [cell.replace(",", ".") for cell in cells]
    values = []
    for at, cell in enumerate(cells):
        try:
            values.append(float(cell.replace("\N{MINUS SIGN}", "-")))
        except ValueError:
            raise ValueError(f"point {at // 3 + 1}: {cell[:40]!r} is not a coordinate") from None
    return Mesh(np.reshape(values, (-1, 3)))


def _load(data: bytes, kind: str) -> Mesh:
    import trimesh  # Optional, and slow to import.

    try:
        shape = trimesh.load(
            io.BytesIO(data), kind, process=False, fix_texture=False, skip_materials=True
        )
        shape = shape.to_geometry() if isinstance(shape, trimesh.Scene) else shape
        return Mesh(
            np.array(getattr(shape, "vertices", ())), np.array(getattr(shape, "faces", _NO_FACES))
        )
    except Exception as error:  # trimesh has no one class of error for a damaged file.
        raise ValueError(f"the {kind.upper()} file is truncated or damaged ({error})") from None


def _ply(data: bytes) -> Mesh:
    if not re.search(rb"^format\s+binary", data[:1000], re.MULTILINE | re.IGNORECASE):
        lines = (line.strip().lower() for line in decode(data).split("\n"))
        data = "\n".join(filter(None, lines)).encode() + b"\n"
        header, _, body = data.partition(b"end_header\n")
        announced = sum(map(int, re.findall(rb"^element\s+\w+\s+(\d+)", header, re.MULTILINE)))
        if body.count(b"\n") < announced:
            raise ValueError(f"the file is truncated: its header announces {announced} elements")
    if not data.startswith(b"ply"):
        raise ValueError("this is not a PLY file: it does not start with 'ply'")
    return _load(data, "ply")


def _stl(data: bytes) -> Mesh:
    if len(data) != 84 + 50 * int.from_bytes(data[80:84], "little"):
        try:
            text = decode(data).lower()
        except ValueError:
            raise ValueError(
                "the STL file is truncated or damaged: its size does not fit its header"
            ) from None
        if "endsolid" not in text:
            raise ValueError("the STL file is truncated or damaged: it has no 'endsolid'")
        data = text.encode()
    return _load(data, "stl")


def write_ply(path: PathLike, mesh: Mesh) -> None:
    """Write binary PLY atomically, with the vertices in their order."""
    import trimesh

    shape = (
        trimesh.Trimesh(*mesh, process=False)
        if len(mesh.faces)
        else trimesh.PointCloud(mesh.vertices)
    )
    with atomic(path) as file:
        shape.export(file, file_type="ply")
