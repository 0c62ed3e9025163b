"""Tables of SMILES: which column holds the molecules, and what each one is called."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxja.formats.graphs.edge_lists import names_ends
from jaxja.formats.text import tables
from jaxja.formats.text.numbers import Row, is_numeral
from jaxja.formats.text.tables import folded

_ATOM = r"\[[^]\s]+\]|Cl|Br|[BCNOPSFIbcnops*]"
_EXTENSION = r" \|[^|]*\|"
_SMILES = re.compile(rf"(?:{_ATOM})(?:{_ATOM}|[\d()=#$:/\\.%<>~-])*+({_EXTENSION})?")
# The headings that come first, if several columns hold molecules or names.
_MOLECULES = r"(canonical|isomeric)?[ _]?smiles", r".*smiles.*"
_NAMES = (
    r"((compound|molecule|mol)[ _]?)?(name|title|c?id)",
    r".*(name|title)|compound|drug",
    r"(.*[ _])?\w?id",
)
_SAMPLE = 200

Identity = Callable[[str], str | None]
"""What RDKit makes of a SMILES, which is the same for one molecule; None if it cannot read it."""


class _Grid(NamedTuple):
    """The first rows under one separator, and how many cells of each column look like SMILES."""

    separator: str
    rows: list[Row]
    counts: list[int]


def _cell(cells: list[str], column: int) -> str:
    return cells[column] if column < len(cells) else ""


def _is_smiles(cell: str) -> bool:
    return _SMILES.fullmatch(cell) is not None


def _rows(text: str, separator: str, strict: bool = False) -> list[Row]:
    if separator == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", re.sub(_EXTENSION, "", text)).replace("\t", " ")
    return tables.rows_of(text, separator, strict)


def _grid(text: str, separator: str) -> _Grid:
    rows = _rows(text, separator)[:_SAMPLE]
    columns = range(max((len(cells) for _, cells in rows), default=0))
    counts = [sum(_is_smiles(_cell(cells, at)) for _, cells in rows) for at in columns]
    return _Grid(separator, rows, counts or [0])


def _header(rows: list[Row], column: int) -> tuple[int, list[str]]:
    """The last line before the molecules, and the headings if there are any."""
    first = next(at for at, (_, cells) in enumerate(rows) if _is_smiles(_cell(cells, column)))
    width = len(rows[first][1])
    top = [(line, cells[len(cells) > width and cells[0] == "#" :]) for line, cells in rows[:first]]
    # R gives its column of row names no heading.
    top = [
        (line, [""] * (len(cells) == width - 1 and _heads(cells, column - 1)) + cells)
        for line, cells in top
    ]
    named = [row for row in top if "smiles" in folded(_cell(row[1], column))]
    full = [row for row in top if len(row[1]) >= width and _cell(row[1], column)]
    # A title has fewer cells than the header.
    return max(
        [row for row in named if row in full] or named or full,
        key=lambda row: (len(row[1]) == width, sum(map(bool, row[1][:width]))),
        default=(0, []),
    )


def _heads(cells: list[str], column: int) -> bool:
    """Whether a row that is one cell short would head the molecules, were it moved along."""
    return column >= 0 and "smiles" not in folded(_cell(cells, column + 1)) and len(cells) > 1


def _column(grid: _Grid, identity: Identity, certain: bool) -> int | None:
    """The column that RDKit reads. A few names of nodes, such as B or CO, are SMILES by chance."""
    found: dict[int, tuple[str, list[str | None]]] = {}
    for column in (at for at, count in enumerate(grid.counts) if count):
        line, header = _header(grid.rows, column)
        heading = folded(_cell(header, column).lstrip("#"))
        cells = [_cell(row, column) for at, row in grid.rows if at > line]
        if not certain and names_ends(header):
            return None
        large = any(_is_smiles(cell) and len(re.findall(_ATOM, cell)) > 2 for cell in cells)
        if "smiles" in heading or (large and 2 * grid.counts[column] > sum(map(bool, cells))):
            read = [identity(cell) if _is_smiles(cell) else None for cell in cells]
            if "smiles" in heading or 2 * sum(map(bool, read)) > grid.counts[column]:
                found[column] = heading, read
    for pattern in (*_MOLECULES, "(?s).*"):
        if columns := [at for at in found if re.fullmatch(pattern, found[at][0])]:
            rows = zip(*(found[at][1] for at in columns), strict=False)
            if pattern != _MOLECULES[0] and any(len(set(row) - {None}) > 1 for row in rows):
                raise ValueError(
                    f"columns {columns[0] + 1} and {columns[1] + 1} hold different molecules: "
                    "head the one to read smiles, or both source and target for an edge list"
                )
            return columns[0]
    return grid.counts.index(max(grid.counts)) if certain else None


def _name_columns(header: list[str], rows: list[Row], column: int) -> list[int]:
    if header:
        headings = [
            (at, folded(cell.lstrip("#"))) for at, cell in enumerate(header) if at != column
        ]
        return [at for name in _NAMES for at, cell in headings if re.fullmatch(name, cell)]
    others = [at for at in range(len(rows[0][1])) if at != column]
    return sorted(others, key=lambda at: is_numeral(rows[0][1][at]))[:1]


def _lines(text: str, after: int) -> Iterator[tuple[int, str, str]]:
    """The plain SMILES format: a molecule, and then a name that may have spaces."""
    for line, content in enumerate(re.sub(_EXTENSION, "", text).split("\n")[after:], after + 1):
        if (words := content.split(maxsplit=1)) and not words[0].startswith("#"):
            yield line, words[0].strip('"'), "".join(words[1:]).split("\t")[0].strip('" ')


def smiles_in(text: str, identity: Identity, certain: bool) -> list[tuple[int, str, str]] | None:
    """The line, SMILES and name of each row. None for another table, unless the file is certain."""
    hint, text = tables.without_hint(text)
    head = "\n".join(text.split("\n", 2 * _SAMPLE)[: 2 * _SAMPLE])[:100_000]
    grid = max((_grid(head, mark) for mark in hint or "\t,;| "), key=lambda g: max(g.counts))
    if not any(grid.counts):
        return list(_lines(text, 0)) if certain else None
    if (column := _column(grid, identity, certain)) is None:
        return None
    after, header = _header(grid.rows, column)
    if grid.separator == " " and column == 0 and len(header) < 3:
        return list(_lines(text, after))
    rows = [
        (line, cells)
        for line, cells in _rows(text, grid.separator, strict=True)
        if line > after and cells != header
        if _is_smiles(_cell(cells, column)) or not cells[0].startswith("#")
    ]
    names = _name_columns(header, rows, column)
    return [
        (line, _cell(cells, column), next(filter(None, (_cell(cells, at) for at in names)), ""))
        for line, cells in rows
    ]
