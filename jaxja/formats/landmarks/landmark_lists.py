"""Landmarks in NTS files, which Landmark Editor calls ``.dta``, and in MeshLab's and Amira's."""

import re

import numpy as np

from jaxja.formats.landmarks.slicer import millimetres
from jaxja.formats.text.coordinates import coordinates
from jaxja.formats.text.files import parse_xml

NTS_HEADER = re.compile(
    r"""\A(\s*["'][^\n]*\n)*\s*1[ \t]+(?P<rows>\d+)(?P<row_names>[LBE]?)[ \t]+(?P<columns>\d+)"""
    r"(?P<column_names>L?)[ \t]+(0|1[ \t]+(?P<missing>\S+))(?P<rest>[ \t]+DIM[^\n]*|[ \t]*$)",
    re.IGNORECASE | re.MULTILINE,
)


def parse_nts(text: str) -> list[tuple[str, np.ndarray]]:
    """Rows are specimens, or else the points of a single one if there are three columns."""
    head = NTS_HEADER.match(text)
    if head is None or re.sub(r"\s", "", head["rest"]).upper() not in ("", "DIM=3"):
        raise ValueError("an NTS file must start with a line such as 1 2L 18 0 DIM=3")
    count, columns = int(head["rows"]), int(head["columns"])
    lines = enumerate(text[head.end() :].split("\n"), text.count("\n", 0, head.end()) + 1)
    fields = [(line, field) for line, content in lines for field in content.split()]
    skipped = count * bool(head["row_names"]) + columns * bool(head["column_names"])
    if columns % 3 or not count * columns or len(fields) != skipped + count * columns:
        raise ValueError(
            f"it announces {count} × {columns} coordinates of 3D points, "
            f"and has {len(fields) - skipped}"
        )
    points = coordinates([(line, [field]) for line, field in fields[skipped:]])
    if head["missing"]:
        points[points == coordinates([(1, [head["missing"]] * 3)])] = np.nan
    if columns == 3:
        return [("", points)]
    names = [name for _, name in fields[:count]] if head["row_names"] else [""] * count
    return list(zip(names, points.reshape(count, -1, 3), strict=True))


def parse_picked_points(text: str) -> tuple[np.ndarray, list[str]]:
    """A point that is not active is missing."""
    points = parse_xml(text).findall("point")
    rows = [
        (at, [point.get(axis, "") if point.get("active") != "0" else "" for axis in "xyz"])
        for at, point in enumerate(points, 1)
    ]
    return coordinates(rows), [point.get("name", "") for point in points]


def parse_amira(text: str) -> tuple[np.ndarray, list[str], None, float]:
    """The points of Amira's or Avizo's LandmarkSet in millimetres, and the file's unit."""
    count = re.search(r"(?m)^\s*(?:define\s+|n)Markers\s+(\d{1,9})", text)
    sets = re.findall(r"Markers\s*\{\s*\w+\[3\]\s+Coordinates\d*\s*\}\s*=?\s*(@\d+)", text)
    if count is None or len(sets) != 1:
        raise ValueError(
            f"this Amira or Avizo file has {len(sets)} sets of landmarks: save it with one"
        )
    block = re.search(rf"(?m)^\s*{sets[0]}\b([^@]*)", text)
    first = text.count("\n", 0, block.start(1)) + 1 if block else 0
    lines = enumerate(block[1].split("\n") if block else [], first)
    fields = [(line, [field]) for line, content in lines for field in content.split()]
    if len(fields) != 3 * int(count[1]):
        raise ValueError(f"it announces {count[1]} landmarks, and has {len(fields) / 3:g}")
    declared = re.search(r'Units\s*\{[^}]*Coordinates\s+"([^"]+)"', text)
    unit = millimetres(declared[1]) if declared else 1.0
    return unit * coordinates(fields), [], None, unit
