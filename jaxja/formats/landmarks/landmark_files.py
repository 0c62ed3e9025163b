"""Landmarks in any of the formats. Reading goes by content, and writing by extension."""

import dataclasses
import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxja.formats.landmarks import landmark_lists, morphologika, slicer, tps
from jaxja.formats.text import tables
from jaxja.formats.text.coordinates import coordinates, read_points, triples
from jaxja.formats.text.files import PathLike, naming, read_text, unpacked_name, write_text
from jaxja.formats.text.tables import folded

_NAMES = ("landmark", "label", "name", "point", "id")
_SPECIMENS = ("file", "specimen")
_log = logging.getLogger("jaxja")


@dataclasses.dataclass(frozen=True)
class Marks:
    """Landmarks as a file holds them.

    Attributes:
        points: (count, 3), with NaN for a missing one.
        names: theirs, or their numbers from 1.
        space: ``"LPS"`` or ``"RAS"`` if the file is one of Slicer's, else None.
        unit: the file's unit in millimetres. The points are already multiplied by it.
        descriptions: one for each, such as SlicerMorph's ``Fixed`` and ``Semi``; or none at all.
    """

    points: np.ndarray
    names: list[str]
    space: str | None = None
    unit: float = dataclasses.field(default=1.0, repr=False)
    descriptions: Sequence[str] = dataclasses.field(default=(), repr=False)


def marks_of(
    points: Any,
    names: Sequence[str] = (),
    space: str | None = None,
    unit: float = 1.0,
    descriptions: Sequence[str] = (),
) -> Marks:
    """Checked, and with a name for each."""
    points = np.array(points, float)
    if points.size == 0:
        raise ValueError("there are no landmarks")
    if points.ndim != 2 or points.shape[1] != 3:
        raise ValueError(f"landmarks must have shape (count, 3), not {points.shape}")
    for kind, texts in (("names", names), ("descriptions", descriptions)):
        if len(texts) not in (0, len(points)):
            raise ValueError(f"there are {len(texts)} {kind} for {len(points)} landmarks")
    if np.isinf(points).any():
        raise ValueError(f"landmark {np.isinf(points).any(1).argmax() + 1} is infinite")
    points[np.isnan(points).any(1)] = np.nan
    labels = enumerate(names or [""] * len(points), 1)
    described = tuple(map(str, descriptions)) if any(descriptions) else ()
    return Marks(points, [str(name) or str(at) for at, name in labels], space, unit, described)


def read_landmarks(path: PathLike, *, specimen: str | None = None) -> Marks:
    """The landmarks of a table, or of Slicer, MeshLab, Amira, TPS, NTS or Morphologika.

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
        if "<PickedPoints" in text[:1000]:
            return marks_of(*landmark_lists.parse_picked_points(text))
        if re.match(r"\s*#\s*(AmiraMesh|Avizo|HyperMesh)", text):
            return marks_of(*landmark_lists.parse_amira(text))
        suffix = unpacked_name(path).suffix.lower()
        if "markups fiducial" in text[:200].lower() or suffix == ".fcsv":
            return marks_of(*slicer.parse_fcsv(text))
        if re.search(r"(?im)^\s*LM3?\s*=", text):
            found = [(name, marks_of(points)) for name, points in tps.parse_tps(text)]
        elif "[rawpoints]" in text.lower():
            found = [(name, marks_of(p)) for name, p in morphologika.parse_morphologika(text)]
        elif suffix in (".nts", ".dta") or re.search(r"(?im)^[ \t]*1 .* DIM *=", text[:10_000]):
            found = [(name, marks_of(p)) for name, p in landmark_lists.parse_nts(text)]
        else:
            found = _wide_table(text) or _table(text)
        return found[0][1] if len(found) == 1 else _pick(found, specimen)


def _pick(found: list[tuple[str, Marks]], specimen: str | None) -> Marks:
    wanted = {specimen or "", unpacked_name(specimen or "_").stem}
    wanted |= {way(name) for name in wanted for way in (tps.safe_name, morphologika.safe_name)}
    wanted |= {name.replace(" ", "_") for name in wanted}
    for exact in (str, folded, lambda name: folded(unpacked_name(name or "_").stem)):
        hits = [marks for name, marks in found if exact(name) in map(exact, wanted)]
        if specimen is not None and len(hits) == 1:
            return hits[0]
    raise ValueError(f"it holds {len(found)} specimens, and not exactly one is named {specimen!r}")


def _wide_table(text: str) -> list[tuple[str, Marks]]:
    """One specimen to a row, under headings such as x1, y1, z1, x2, as MorphoJ reads them."""
    table = tables.read(text)
    for at, (_, head) in enumerate(table.rows[: tables.TOP_ROWS]):
        if len(vectors := triples(head)) < 3 or "" in vectors:
            continue
        rows = table.rows[at + 1 :]
        # R gives its column of row names no heading.
        shift = int(any(len(cells) > len(head) for _, cells in rows))
        columns = [column + shift for axes in vectors.values() for column in axes]
        rows = [(line, cells + [""] * len(head)) for line, cells in rows]
        chosen = [(line, [cells[column] for column in columns]) for line, cells in rows]
        specimens = coordinates(chosen, table.separator).reshape(len(rows), len(vectors), 3)
        owner = next((c + shift for c in range(min(columns) - shift) if head[c]), 0)
        names = [name.strip("._: ") for name in vectors]
        return [
            (cells[owner], marks_of(points, names))
            for (_, cells), points in zip(rows, specimens, strict=True)
        ]
    return []


def _table(text: str) -> list[tuple[str, Marks]]:
    """Slicer's column ``defined``, and Landmark Editor's 9999, mark a missing point."""
    points, rows, header, space = read_points(text, labelled=True)
    label, owner, defined, described = (
        next((header.index(w) for w in words if w in header), None)
        for words in (_NAMES, _SPECIMENS, ("defined",), ("description",))
    )
    if label is None and (header[:1] == [""] or (not header and len(rows[0][1]) > 3)):
        label = 0
    points[(abs(points) == 9999).all(1)] = np.nan
    groups: dict[str, list[int]] = {}
    for at, (_, cells) in enumerate(rows):
        groups.setdefault("" if owner is None else cells[owner], []).append(at)
        if defined is not None and folded(cells[defined]) in ("0", "false"):
            points[at] = np.nan
    for group in groups.values():
        line, cells = rows[group[-1]]
        if tables.adds_up(points[group]) and any(map(tables.is_total, cells)):
            _log.warning("line %d holds totals, and is not read as a landmark", line)
            group.pop()
        elif tables.adds_up(points[group]) and len(group) > 3 and not cells[label or 0].isalpha():
            raise ValueError(f"line {line} is the sum of the others: remove it, or give it a name")
    names = ["" if label is None else cells[label] for _, cells in rows]
    notes = ["" if described is None else cells[described] for _, cells in rows]
    return [
        (
            name,
            marks_of(
                points[group], [names[i] for i in group], space, 1.0, [notes[i] for i in group]
            ),
        )
        for name, group in groups.items()
    ]


def write_landmarks(
    path: PathLike,
    points: Any,
    names: Sequence[str] = (),
    *,
    space: str = "LPS",
    descriptions: Sequence[str] = (),
) -> None:
    """Write one specimen's landmarks, atomically.

    Args:
        path: ends in ``.mrk.json``, ``.fcsv``, ``.tps``, ``.csv``, or ``.txt`` for Morphologika.
        points: (count, 3), with NaN for a missing one.
        names: one for each, which TPS and Morphologika do not hold.
        space: ``"LPS"`` or ``"RAS"``: what Slicer is told that the coordinates are.
        descriptions: one for each, which Slicer's two formats hold.

    >>> import tempfile
    >>> write_landmarks(path := Path(tempfile.mkdtemp(), "a.tps"), [[1, 2, 3]])
    >>> path.read_text().splitlines()
    ['LM3=1', '1 2 3', 'ID=a']

    Reference: 3D Slicer's markups schema 1.0.3, and geomorph's ``readland.tps``.
    """
    marks = marks_of(points, names, descriptions=descriptions)
    suffix, stem = Path(path).suffix.lower(), Path(path).stem
    if space not in ("LPS", "RAS"):
        raise ValueError(f'space must be "LPS" or "RAS", not {space!r}')
    if suffix in (".json", ".fcsv"):
        writer = slicer.markups_text if suffix == ".json" else slicer.fcsv_text
        write_text(path, writer(marks.points, marks.names, space, marks.descriptions))
    elif suffix in (".tps", ".txt"):
        write = tps.write_tps if suffix == ".tps" else morphologika.write_morphologika
        write(path, [stem], marks.points[None])
    elif suffix == ".csv":
        rows = ([name, *point] for name, point in zip(marks.names, marks.points, strict=True))
        tables.write_csv(path, [["landmark", "x", "y", "z"], *rows])
    else:
        raise ValueError(f"{path}: the name must end in .mrk.json, .fcsv, .tps, .csv or .txt")
