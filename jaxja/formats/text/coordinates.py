"""Points in a table, for landmarks and point clouds."""

import re
from typing import NamedTuple

import numpy as np

from jaxja.formats.text import numbers, tables
from jaxja.formats.text.numbers import Row, is_numeral
from jaxja.formats.text.tables import Table, folded

_AXES = {"xyz": None, "lps": "LPS", "ras": "RAS"}
# A heading such as x, pos_x or X1, and ParaView's Points:0.
_AXIS = re.compile(
    r"(?P<before>.*[^a-z]|pos|coord|)(?P<axis>[xyz])(?P<after>[^a-z].*|pos|coord\w*|)"
)
_COMPONENT = re.compile(r"(?P<before>[a-z ]+[:_])(?P<axis>[012])(?P<after>)")
_POSITION = re.compile(r"[\W_]*(|points?|pos(ition)?|coord(inate)?s?|vert(ex|ices)|[mucμ]?m)[\W_]*")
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


def triples(cells: list[str]) -> dict[str, list[int]]:
    """The columns of each vector that a header names, by the rest of their headings."""
    found: dict[str, dict[int, int]] = {}
    for column, word in enumerate(_words(cells)):
        if parts := _AXIS.fullmatch(word) or _COMPONENT.fullmatch(word):
            axis = "xyz012".index(parts["axis"]) % 3
            found.setdefault(parts["before"] + parts["after"], {}).setdefault(axis, column)
    return {name: [at[0], at[1], at[2]] for name, at in found.items() if len(at) == 3}


def _axes(cells: list[str]) -> tuple[list[int], str | None] | None:
    """The columns of the points, and any space that their headings name."""
    words, vectors = _words(cells), triples(cells)
    for axes, space in _AXES.items():
        if set(axes) <= set(words):
            return list(map(words.index, axes)), space
    # Names such as V_0 to V_5 number all columns.
    vectors = {n: at for n, at in vectors.items() if not (n.startswith("n") or f"{n}3" in words)}
    positions = [at for name, at in vectors.items() if _POSITION.fullmatch(name)]
    positions = positions or list(vectors.values())
    return (positions[0], None) if len(positions) == 1 else None


def _heading(table: Table, labelled: bool) -> tuple[list[str], list[Row]]:
    """The header, if there is one, and the rows of points."""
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
    if at and len(rows[at - 1][1]) == len(rows[at][1]) and not labelled:
        return rows[at - 1][1], rows[at:]
    # pandas numbers the columns of a plain array, whose own cells would have decimals.
    whole = [all(map(str.isdecimal, cells)) for _, cells in rows[at : at + 10]]
    return [], rows[at + (rows[at][1] == ["0", "1", "2"] and not any(whole[1:])) :]


def _first_column(header: list[str], rows: list[Row]) -> int:
    """That of x in a cloud whose header names no axes. Names or numbers of rows may come first."""
    width, names = len(rows[0][1]), [cells[0] for _, cells in rows]
    numbered = all(map(str.isdecimal, names)) and len(set(names)) == len(names)
    if numbered and all(cell.lstrip("-").isdecimal() for _, row in rows for cell in row[1:4]):
        numbered = tables.counts(names)
    first = int(width > 3 and (numbered or not any(map(is_numeral, names))))
    made_up = all(re.fullmatch(r"(v|x|var|column)?[ _]?\d+", word) for word in _words(header))
    if (width - first > 3 and not made_up) or len({*"xyz"} & {*_words(header)}) == 2:
        raise ValueError("the columns of the points are not clear: head three of them x, y and z")
    return first


def read_points(text: str, *, labelled: bool) -> Points:
    """The columns that are named as axes. Else the last three if ``labelled``, or the first."""
    table = tables.read(text)
    header, rows = _heading(table, labelled)
    if not rows:
        raise ValueError("no line has three coordinates")
    axes, width = _axes(header), len(rows[0][1])
    first = 0 if axes else width - 3 if labelled else _first_column(header, rows)
    columns, space = axes or ([first, first + 1, first + 2], None)
    for line, cells in rows:
        if labelled and first and len(cells) == width and not _is_label(cells[first - 1]):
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
    return Points(points, rows, _words(header), space)


def _is_label(cell: str) -> bool:
    return cell.isdecimal() or not is_numeral(cell)
