"""The PLY format.

trimesh refuses PLY files that scanners write, such as those with polygons of mixed sizes or with
extra elements, and reads one that ends early as a cloud.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxja.formats.meshes.polygons import Polygons
from jaxja.formats.text.files import decode

_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES |= {"float": "f4", "double": "f8", "float16": "f2", "float32": "f4", "float64": "f8"}
_TYPES |= {f"{u}int{8 * b}": f"{u or 'i'}{b}" for u in ("", "u") for b in (1, 2, 4, 8)}
_ORDERS = {"binary_little_endian": "<", "binary_big_endian": ">", "ascii": "="}
_END = re.compile(rb"^[ \t]*end_header[ \t]*(\r\n|\n|\r|\Z)", re.IGNORECASE | re.MULTILINE)


class _Property(NamedTuple):
    """``length`` is the dtype of a list's length, or None for one number."""

    name: str
    dtype: np.dtype[Any]
    length: np.dtype[Any] | None


class _Element(NamedTuple):
    name: str
    size: int
    properties: list[_Property]


def read_ply(data: bytes) -> tuple[np.ndarray, Polygons]:
    """The vertices and faces. Other elements and properties are skipped."""
    binary = re.search(rb"^\s*format\s+binary", data[:100_000], re.IGNORECASE | re.MULTILINE)
    data = data.removeprefix(b"\xef\xbb\xbf") if binary else decode(data).encode()
    if not re.search(rb"^\s*ply\b", data[:1000], re.IGNORECASE | re.MULTILINE):
        raise ValueError("this is not a PLY file: it does not start with 'ply'")
    if (end := _END.search(data)) is None:
        raise ValueError("the file is truncated or damaged: its header has no end")
    # After a header with plain line ends, a line feed may be the first byte of the data.
    elements = _header(data[: end.start()].decode(errors="replace").lower())
    body = data[end.end() :]
    if not binary:
        # As float64 numbers in a row, text has the layout of a binary file.
        body = _numbers(body, elements).tobytes()
    if any(
        e.name == "face" and e.size and all(p.length is None for p in e.properties)
        for e in elements
    ):
        raise ValueError("the PLY header is damaged: its faces have no list of vertices")
    at, found = 0, {}
    wanted = [i for i, e in enumerate(elements) if e.name in ("vertex", "face", "tristrips")]
    for element in elements[: max(wanted, default=-1) + 1]:
        found[element.name], at = _read(element, body, at)
    columns = found.get("vertex", {})
    if not all(isinstance(columns.get(axis), np.ndarray) for axis in "xyz"):
        raise ValueError("the PLY file has no vertices with x, y and z")
    with np.errstate(invalid="ignore"):
        vertices = np.column_stack([columns[axis] for axis in "xyz"]).astype(np.float64)
    return vertices, _faces(found)


def _faces(found: dict[str, dict[str, Any]]) -> Polygons:
    for element in ("face", "tristrips"):
        lists = {k: v for k, v in found.get(element, {}).items() if isinstance(v, Polygons)}
        named = [value for name, value in lists.items() if name.startswith("vertex_ind")]
        if faces := next(iter(named or lists.values()), None):
            if element == "face" and len(faces.sizes):
                return faces
            if element == "tristrips":
                return _from_strips(faces)
    return Polygons(np.zeros(0, int), np.zeros(0, int))


def _from_strips(strips: Polygons) -> Polygons:
    """Each three corners in a row are a triangle, every other one is turned, and -1 restarts."""
    corners = np.append(
        np.insert(strips.corners.astype(float), np.cumsum(strips.sizes), -1), [-1, -1]
    )
    at = np.arange(len(corners) - 2)
    odd = (at - np.maximum.accumulate(np.where(corners[at] < 0, at + 1, 0))) % 2
    triangles = np.column_stack([corners[at + odd], corners[at + 1 - odd], corners[at + 2]])
    triangles = triangles[(triangles >= 0).all(1)]
    return Polygons(np.full(len(triangles), 3), triangles.ravel())


def _header(text: str) -> list[_Element]:
    elements, order = list[_Element](), None
    for line in re.split(r"[\r\n]+", text):
        try:
            match line.split():
                case ["format", kind, *_]:
                    order = _ORDERS[kind]
                case ["element", name, size] if size.isascii() and size.isdecimal():
                    elements.append(_Element(name, int(size), []))
                case ["property", "list", length, kind, name] if _TYPES[length][0] != "f":
                    new = _Property(name, _dtype(kind, order), _dtype(length, order))
                    elements[-1].properties.append(new)
                case ["property", kind, name]:
                    elements[-1].properties.append(_Property(name, _dtype(kind, order), None))
                case ["element" | "property", *_]:
                    raise KeyError(line)
        except (KeyError, IndexError):
            raise ValueError(f"the PLY header is damaged at {line[:60]!r}") from None
    return elements


def _dtype(name: str, order: str | None) -> np.dtype[Any]:
    if order is None:
        raise KeyError(name)
    code = _TYPES[name]
    return np.dtype("f8" if order == "=" else order + code)


def _declared(lines: list[str], elements: list[_Element]) -> Iterator[str]:
    """One line for each row, without the columns that some programs add and do not declare."""

    def width(fields: list[str], element: _Element) -> int:
        at = 0
        for one in element.properties:
            listed = one.length is not None and "".join(fields[at : at + 1]).isdecimal()
            at += 1 + (int(fields[at]) if listed else 0)
        return at

    for element in elements:
        rows, lines = lines[: element.size], lines[element.size :]
        if rows and len(first := rows[0].split()) > width(first, element):
            rows = [" ".join(row[: width(row, element)]) for row in map(str.split, rows)]
        yield from rows


def _numbers(body: bytes, elements: list[_Element]) -> np.ndarray:
    text = re.sub(r"(?im)^\s*(comment|#).*", "", body.decode()).replace("\N{MINUS SIGN}", "-")
    lines = list(filter(str.strip, text.split("\n")))
    if len(lines) == sum(element.size for element in elements):
        text = " ".join(_declared(lines, elements))
    fields = (text if "." in text else text.replace(",", ".")).split()
    try:
        return np.array(fields, np.float64)
    except ValueError as error:
        raise ValueError(f"the PLY file is truncated or damaged ({str(error)[:80]})") from None


def _read(element: _Element, body: bytes, start: int) -> tuple[dict[str, Any], int]:
    """Each property of an element, and where the next one starts."""
    cut_off = ValueError(
        f"the file is truncated (cut off): it announces {element.size} {element.name[:40]!r} "
        "elements, and ends before the last"
    )
    least = sum((p.dtype if p.length is None else p.length).itemsize for p in element.properties)
    if element.size * least > len(body) - start:
        raise cut_off
    if least == 0:
        return {}, start

    def gathered(places: np.ndarray, dtype: np.dtype[Any]) -> np.ndarray:
        count = max(len(body) - dtype.itemsize + 1, 0)
        return np.ndarray(count, dtype, body, 0, 1)[places]

    def walk(rows: int) -> tuple[np.ndarray, int]:
        """Where each property of the first rows starts, and where they end."""
        at, places = start, []
        for _ in range(rows):
            for _, dtype, length in element.properties:
                places.append(at)
                if length is None:
                    at += dtype.itemsize
                    continue
                if at + length.itemsize > len(body):
                    raise cut_off
                count = np.frombuffer(body, length, 1, at).item()
                if not (0 <= count <= len(body) and count % 1 == 0):
                    raise ValueError(f"the PLY file is damaged: a list has {count} entries")
                at += length.itemsize + int(count) * dtype.itemsize
        if at > len(body):
            raise cut_off
        return np.array(places, np.int64).reshape(rows, len(element.properties)), at

    # Nearly always, every row is as long as the first.
    first, end = walk(min(element.size, 1))
    stride, end = end - start, start + element.size * (end - start)
    places = first + stride * np.arange(element.size)[:, None]
    lists = [(at, p.length) for at, p in enumerate(element.properties) if p.length is not None]
    if end > len(body) or any(len(set(gathered(places[:, at], d).tolist())) > 1 for at, d in lists):
        places, end = walk(element.size)
    found: dict[str, Any] = {}
    for (name, dtype, length), at in zip(element.properties, places.T, strict=True):
        if length is None:
            found[name] = gathered(at, dtype)
            continue
        sizes = gathered(at, length).astype(np.int64)
        within = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        entries = np.repeat(at + length.itemsize, sizes) + within * dtype.itemsize
        found[name] = Polygons(sizes, gathered(entries, dtype))
    return found, end


def ply_bytes(vertices: np.ndarray, faces: np.ndarray) -> bytes:
    """A binary file. It holds float32, unless that would blur a shape far from the origin."""
    with np.errstate(over="ignore"):
        blur = np.abs(vertices.astype(np.float32) - vertices).max()
    kind = "float" if blur <= 1e-6 * np.ptp(vertices, axis=0).max() else "double"
    lines = ["ply", "format binary_little_endian 1.0", f"element vertex {len(vertices)}"]
    lines += [f"property {kind} {axis}" for axis in "xyz"]
    if len(faces):
        lines += [f"element face {len(faces)}", "property list uchar int vertex_indices"]
    rows = np.zeros(len(faces), [("size", "u1"), ("corners", "<i4", 3)])
    rows["size"], rows["corners"] = 3, np.reshape(faces, (-1, 3))
    header = "\n".join([*lines, "end_header", ""]).encode()
    return header + vertices.astype("<" + _TYPES[kind]).tobytes() + rows.tobytes()


def ply_text(vertices: np.ndarray, faces: np.ndarray) -> bytes:
    """An ASCII file. geomorph needs the type ``float`` and a count of faces, even if that is 0."""
    lines = ["ply", "format ascii 1.0", f"element vertex {len(vertices)}"]
    lines += [f"property float {axis}" for axis in "xyz"]
    lines += [f"element face {len(faces)}", "property list uchar int vertex_indices", "end_header"]
    lines += [f"{x:.12g} {y:.12g} {z:.12g}" for x, y, z in vertices.tolist()]
    lines += [f"3 {a} {b} {c}" for a, b, c in faces.tolist()]
    return "\n".join([*lines, ""]).encode()
