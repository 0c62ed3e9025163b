"""3D Slicer's landmark files, ``.mrk.json`` and ``.fcsv``, and the two spaces that they are in.

LPS and RAS differ in the signs of x and y. Slicer takes a mesh to be in LPS unless its header says
``SPACE=RAS``.
"""

import csv
import io
import json
import re
from collections.abc import Sequence

import numpy as np

from jaxja.formats.text import tables
from jaxja.formats.text.coordinates import coordinates
from jaxja.formats.text.numbers import Row

SCHEMA = (
    "https://raw.githubusercontent.com/slicer/slicer/master/Modules/Loadable/Markups/Resources/"
    "Schema/markups-schema-v1.0.3.json#"
)
FLIP = np.array([-1.0, -1.0, 1.0])
_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
_SPACES = {"0": "RAS", "RAS": "RAS", "1": "LPS", "LPS": "LPS"}
_UNITS = {
    "mm": 1.0,
    "um": 1e-3,
    "\N{GREEK SMALL LETTER MU}m": 1e-3,
    "nm": 1e-6,
    "cm": 10.0,
    "m": 1e3,
}


def _space(word: str) -> str:
    if word.upper() not in _SPACES:
        raise ValueError(f"the coordinate system is {word[:20]!r}, and not LPS or RAS")
    return _SPACES[word.upper()]


def millimetres(units: str | list[str]) -> float:
    """Slicer writes a word, or a list of a code, its scheme and its meaning."""
    word = tables.folded(units if isinstance(units, str) else units[0])
    if word not in _UNITS:
        raise ValueError(f"the coordinateUnits are {word[:20]!r}, and not {', '.join(_UNITS)}")
    return _UNITS[word]


def parse_markups(text: str) -> tuple[list[list[float]], list[str], str, float, list[str]]:
    """The points of all markups in millimetres, and the other arguments of `marks_of`.

    One that is not placed is NaN. The control points of a box or a plane are no landmarks.
    """
    points, names, spaces, unit, notes = [], [], [], 1.0, []
    try:
        for markup in json.loads(text)["markups"]:
            if markup.get("type") in ("ROI", "Plane"):
                continue
            spaces.append(_space(markup.get("coordinateSystem", "LPS")))
            unit = millimetres(markup.get("coordinateUnits", "mm"))
            factors = unit * (FLIP if spaces[-1] != spaces[0] else np.ones(3))
            for point in markup.get("controlPoints", []):
                state = point.get("positionStatus", "defined").strip().lower()
                if state not in ("defined", "undefined", "preview", "missing"):
                    raise ValueError(f"{state[:40]!r} is not a positionStatus that Slicer writes")
                placed = state in ("defined", "preview") and point.get("position")
                x, y, z = map(float, point["position"]) if placed else [np.nan] * 3
                points.append((factors * [x, y, z]).tolist())
                names.append(str(point.get("label", "")))
                notes.append(str(point.get("description") or ""))
    except (LookupError, TypeError, AttributeError, RecursionError, json.JSONDecodeError) as error:
        raise ValueError(f"these are not Slicer's markups, or they are damaged ({error})") from None
    return points, names, next(iter(spaces), "LPS"), unit, notes


def parse_fcsv(text: str) -> tuple[np.ndarray, list[str], str, float, list[str]]:
    """With no header it is RAS, as in the versions of Slicer that wrote none."""
    space = re.search(r"CoordinateSystem\s*=\s*(\w+)", text, re.IGNORECASE)
    table, rows, names, notes = tables.read(text), list[Row](), list[str](), list[str]()
    for line, cells in table.rows:
        if len(cells) < 4:
            if rows:
                raise ValueError(f"the line that starts with {cells[0][:40]!r} is cut short")
            continue
        rows.append((line, [""] * 3 if cells[14:15] in (["0"], ["3"]) else cells[1:4]))
        names.append(cells[11] if len(cells) > 11 else "" if len(cells) == 11 else cells[0])
        notes.append("".join(cells[12:13]))
    points = coordinates(rows, table.separator)
    return points, names, _space(space[1] if space else "RAS"), 1.0, notes


def markups_text(
    points: np.ndarray, names: Sequence[str], space: str, notes: Sequence[str] = ()
) -> str:
    listed = [
        {"id": str(at), "label": name}
        | ({"description": notes[at - 1]} if notes else {})
        | (
            {"positionStatus": "undefined"}
            if np.isnan(point).any()
            else {"position": point.tolist(), "positionStatus": "defined"}
        )
        for at, (point, name) in enumerate(zip(points, names, strict=True), 1)
    ]
    markup = {"type": "Fiducial", "coordinateSystem": space, "controlPoints": listed}
    return json.dumps({"@schema": SCHEMA, "markups": [markup]}, indent=2) + "\n"


def fcsv_text(
    points: np.ndarray, names: Sequence[str], space: str, notes: Sequence[str] = ()
) -> str:
    """A missing point has no coordinates, is hidden, and has the status 0 of Slicer 5."""
    text = io.StringIO()
    text.write(f"# Markups fiducial file version = 5.2\n# CoordinateSystem = {space}\n")
    text.write(f"# columns = {_COLUMNS}\n")
    for at, (point, name) in enumerate(zip(points, names, strict=True), 1):
        placed, texts = int(not np.isnan(point).any()), (name, notes[at - 1] if notes else "")
        label, note = (tables.guarded(" ".join(text.split())) for text in texts)
        place = point.tolist() if placed else [""] * 3
        row = [at, *place, 0, 0, 0, 1, placed, 1, 0, label, note, "", 2 * placed, 0]
        csv.writer(text, lineterminator="\n").writerow(row)
    return text.getvalue()
