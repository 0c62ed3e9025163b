"""Points in a table, for landmarks and point clouds."""

from typing import NamedTuple

import numpy as np

from jaxja.formats import numbers, tables
from jaxja.formats.numbers import Row, is_numeral
from jaxja.formats.tables import Table, folded

_AXES = {"xyz": None, "lps": "LPS", "ras": "RAS"}
_MISSING = ("", "NA", "N/A")


class Points(NamedTuple):
    """(count, 3) coordinates, with the rows that they came from and any folded header."""

    points: np.ndarray
    rows: list[Row]
    header: list[str]
    space: str | None


def coordinates(rows: list[Row], separator: str = " ") -> np.ndarray:
    """Rows of three cells as numbers, with NaN for an empty cell or NA."""
    rows = numbers.in_plain_notation(rows, separator, measured=True)
    rows = [(line, ["nan" if c.upper() in _MISSING else c for c in row]) for line, row in rows]
    return numbers.to_floats(rows).reshape(-1, 3)


def _words(cells: list[str]) -> list[str]:
    """Without the units that headings such as "X (mm)" have."""
    return [folded(cell).partition("(")[0].partition("[")[0].strip() for cell in cells]


def _axes(cells: list[str]) -> str | None:
    return next((axes for axes in _AXES if set(axes) <= set(_words(cells))), None)


def _heading(table: Table, labelled: bool) -> tuple[list[str], list[Row]]:
    """The header that names the axes, if there is one, and the rows of points."""
    rows = table.rows
    if not any(len(row) == len(rows[-1][1]) and _axes(row) for _, row in rows[: tables.TOP_ROWS]):
        rows = tables.without_row_names(table, lambda row: _axes(row) is not None)
    for at, (_, cells) in enumerate(rows):
        if _axes(cells):
            return cells, rows[at + 1 :]
        numerals = sum(is_numeral(cell) or cell.upper() == "NA" for cell in cells[-3 * labelled :])
        numbering = at == 0 and rows is not table.rows
        if len(cells) >= 3 and numerals >= 2 and not numbering:
            break
    else:
        return [], []
    # CloudCompare and NumPy write their header as a comment.
    for comment in table.comments:
        cells = comment.lstrip("#%/ ").split(table.separator.strip() or None)
        if _axes(cells) and len(cells) == len(rows[at][1]):
            return cells, rows[at:]
    # pandas numbers the columns of a plain array, whose own cells would have decimals.
    whole = [all(map(str.isdecimal, cells)) for _, cells in rows[at : at + 10]]
    return [], rows[at + (rows[at][1] == ["0", "1", "2"] and not any(whole[1:])) :]


def read_points(text: str, *, labelled: bool) -> Points:
    """The columns headed x, y and z. Else the last three if ``labelled``, and the first if not."""
    table = tables.read(text)
    header, rows = _heading(table, labelled)
    if not rows:
        raise ValueError("no line has three coordinates")
    axes, width = _axes(header), len(rows[0][1])
    first = width - 3 if labelled else 0
    columns = list(map(_words(header).index, axes)) if axes else [first, first + 1, first + 2]
    for line, cells in rows:
        if not axes and first and len(cells) == width and not _is_label(cells[first - 1]):
            raise ValueError(f"line {line} has over three numbers: head the columns x, y and z")
        short = len(cells) <= max(columns) or (labelled and not axes and len(cells) != width)
        raw = table.lines[line - 1]
        if short and (table.separator == " " or raw.count(table.separator) < max(columns)):
            raise ValueError(
                f"line {line}, which starts with {cells[0][:40]!r}, lacks a coordinate"
            )
        if labelled and not axes and len(cells) > width:
            raise ValueError(f"line {line} has more cells than line {rows[0][0]}")
        cells += [""] * (max(len(header), width) - len(cells))
    chosen = [(line, [cells[column] for column in columns]) for line, cells in rows]
    points = coordinates(chosen, table.separator)
    return Points(points, rows, _words(header), _AXES[axes] if axes else None)


def _is_label(cell: str) -> bool:
    return cell.isdecimal() or not is_numeral(cell)
