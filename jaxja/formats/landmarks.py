"""Landmarks in any of the formats. Reading goes by content, and writing by extension."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxja.formats import morphologika, numbers, slicer, tables, tps
from jaxja.formats.files import PathLike, naming, read_text, unpacked_name, write_text
from jaxja.formats.tables import folded

_NAMES = ("landmark", "label", "name", "point", "id")
_SPECIMENS = ("file", "specimen")
_AXES = {"xyz": None, "lps": "LPS", "ras": "RAS"}


@dataclasses.dataclass(frozen=True)
class Marks:
    """Landmarks as a file holds them.

    Attributes:
        points: (count, 3), with NaN for a missing one.
        names: theirs, or their numbers from 1.
        space: ``"LPS"`` or ``"RAS"`` if the file is one of Slicer's, else None.
    """

    points: np.ndarray
    names: list[str]
    space: str | None = None


def marks_of(points: Any, names: Sequence[str] = (), space: str | None = None) -> Marks:
    """Checked, and with a name for each."""
    points = np.array(points, float)
    if points.size == 0:
        raise ValueError("there are no landmarks")
    if points.ndim != 2 or points.shape[1] != 3:
        raise ValueError(f"landmarks must have shape (count, 3), not {points.shape}")
    if len(names) not in (0, len(points)):
        raise ValueError(f"there are {len(names)} names for {len(points)} landmarks")
    if np.isinf(points).any():
        raise ValueError(f"landmark {np.isinf(points).any(1).argmax() + 1} is infinite")
    points[np.isnan(points).any(1)] = np.nan
    labels = enumerate(names or [""] * len(points), 1)
    return Marks(points, [str(name) or str(at) for at, name in labels], space)


def read_landmarks(path: PathLike, *, specimen: str | None = None) -> Marks:
    """The landmarks in a Slicer ``.mrk.json`` or ``.fcsv``, TPS, Morphologika or CSV file.

    Args:
        path: the file.
        specimen: whose to take if it holds several: a name, or that of a mesh file.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "a.mrk.json")
    >>> write_landmarks(path, [[1, 2, 3]], ["tip"])
    >>> read_landmarks(path)
    Marks(points=array([[1., 2., 3.]]), names=['tip'], space='LPS')

    Reference: 3D Slicer's markups schema 1.0.3, and geomorph's ``readland.tps``.
    """
    with naming(path):
        text = read_text(path)
        if text.lstrip().startswith("{"):
            return marks_of(*slicer.parse_markups(text))
        if (
            "markups fiducial" in text[:200].lower()
            or unpacked_name(path).suffix.lower() == ".fcsv"
        ):
            return marks_of(*slicer.parse_fcsv(text))
        if re.search(r"(?im)^\s*LM3?\s*=", text):
            found = [(name, marks_of(points)) for name, points in tps.parse_tps(text)]
        elif "[rawpoints]" in text.lower():
            found = [(name, marks_of(p)) for name, p in morphologika.parse_morphologika(text)]
        else:
            found = _table(text)
        return found[0][1] if len(found) == 1 else _pick(found, specimen)


def _pick(found: list[tuple[str, Marks]], specimen: str | None) -> Marks:
    wanted = {specimen or "", unpacked_name(specimen or "_").stem}
    wanted |= {way(name) for name in wanted for way in (tps.safe_name, morphologika.safe_name)}
    for exact in (str, folded, lambda name: folded(unpacked_name(name or "_").stem)):
        hits = [marks for name, marks in found if exact(name) in map(exact, wanted)]
        if specimen is not None and len(hits) == 1:
            return hits[0]
    raise ValueError(f"it holds {len(found)} specimens, and not exactly one is named {specimen!r}")


def _table(text: str) -> list[tuple[str, Marks]]:
    """Columns headed x, y and z, or else the last three."""
    lines = numbers.without_sheet_errors(text).split("\n")
    lines = [line for line in lines if line.strip() and not line.startswith("#")]
    rows = tables.parse("\n".join(lines))
    if 2 * sum(len(row) < 3 or " " in row[-2] for row in rows) > len(rows):
        rows = [line.split() for line in lines]
    header, space, start = list[str](), None, len(rows)
    columns = [-3, -2, -1]
    for at, row in enumerate(rows):
        words = list(map(folded, row))
        if axes := next((axes for axes in _AXES if set(axes) <= set(words)), None):
            header, columns, space = words, list(map(words.index, axes)), _AXES[axes]
            start = at + 1
            break
        if len(row) >= 3 and sum(numbers.is_number(c.replace(",", ".")) for c in row[-3:]) >= 2:
            start = at
            break
    label, owner = (
        next((header.index(w) for w in ws if w in header), None) for ws in (_NAMES, _SPECIMENS)
    )
    groups: dict[str, list[tuple[str, list[float]]]] = {}
    for row in rows[start:]:
        if len(row) < max(max(columns) + 1, 3) or (not header and len(row) != len(rows[start])):
            raise ValueError(f"the line that starts with {row[0][:40]!r} lacks a coordinate")
        row = row + [""] * (len(header) - len(row))
        name = row[label] if label is not None else row[0] if len(row) > 3 and not header else ""
        point = [tables.coordinate(row[column]) for column in columns]
        groups.setdefault("" if owner is None else row[owner], []).append((name, point))
    for group in groups.values():
        if _ends_in_totals(group):
            group.pop()
    if not groups:
        raise ValueError("there are no landmarks: no line has three coordinates")
    return [
        (owner, marks_of([point for _, point in group], [name for name, _ in group], space))
        for owner, group in groups.items()
    ]


def _ends_in_totals(group: list[tuple[str, list[float]]]) -> bool:
    """Whether the last row is a spreadsheet's sum of the others, by its name and its numbers."""
    name, sums = group[-1]
    if len(group) < 3 or folded(name) not in ("total", "totals", "sum"):
        return False
    points = np.array([point for _, point in group[:-1]])
    return bool((abs(np.nansum(points, 0) - sums) <= 1e-3 * np.nansum(abs(points), 0)).all())


def write_landmarks(
    path: PathLike, points: Any, names: Sequence[str] = (), *, space: str = "LPS"
) -> None:
    """Write one specimen's landmarks, atomically.

    Args:
        path: ends in ``.mrk.json``, ``.fcsv``, ``.tps``, ``.csv``, or ``.txt`` for Morphologika.
        points: (count, 3), with NaN for a missing one.
        names: one for each, which TPS and Morphologika do not hold.
        space: ``"LPS"`` or ``"RAS"``: what Slicer is told that the coordinates are.

    >>> import tempfile
    >>> write_landmarks(path := Path(tempfile.mkdtemp(), "a.tps"), [[1, 2, 3]])
    >>> path.read_text().splitlines()
    ['LM3=1', '1 2 3', 'ID=a']

    Reference: 3D Slicer's markups schema 1.0.3, and geomorph's ``readland.tps``.
    """
    marks, suffix, stem = marks_of(points, names), Path(path).suffix.lower(), Path(path).stem
    if space not in ("LPS", "RAS"):
        raise ValueError(f'space must be "LPS" or "RAS", not {space!r}')
    if suffix in (".json", ".fcsv"):
        writer = slicer.markups_text if suffix == ".json" else slicer.fcsv_text
        write_text(path, writer(marks.points, marks.names, space))
    elif suffix in (".tps", ".txt"):
        write = tps.write_tps if suffix == ".tps" else morphologika.write_morphologika
        write(path, [stem], marks.points[None])
    elif suffix == ".csv":
        rows = ([name, *point] for name, point in zip(marks.names, marks.points, strict=True))
        tables.write_csv(path, [["landmark", "x", "y", "z"], *rows])
    else:
        raise ValueError(f"{path}: the name must end in .mrk.json, .fcsv, .tps, .csv or .txt")
