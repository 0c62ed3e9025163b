"""A matrix in a table, which may have a title and names for its rows and columns."""

from typing import NamedTuple

import numpy as np

from jaxja.formats.text import numbers, tables
from jaxja.formats.text.numbers import Row, is_numeral
from jaxja.formats.text.tables import Table, folded

_TOTALS = "holds totals, which are no part of a matrix: remove it"


class Sheet(NamedTuple):
    """The cells of a matrix, and the names of its rows and columns if it has any."""

    rows: list[Row]
    separator: str
    row_names: list[str]
    column_names: list[str]

    @property
    def is_square(self) -> bool:
        return all(len(cells) == len(self.rows) for _, cells in self.rows)


def _order(names: list[str], header: list[str]) -> list[int] | None:
    """The column of each row's name, if both have the same names once each.

    R's ``read.csv`` rewrites a header as identifiers, so that 1 becomes X1 and "a b" a.b.
    """

    def as_r_has_it(name: str) -> str:
        return folded("".join(c if c.isalnum() else "." for c in name)).lstrip("x")

    for spelling in (str, folded, as_r_has_it):
        keys, place = list(map(spelling, names)), {spelling(n): at for at, n in enumerate(header)}
        if len(place) == len(header) == len(keys) and set(keys) == set(place):
            return [place[key] for key in keys]
    return None


def named_grid(table: Table) -> Sheet | None:
    """The matrix of a table whose header and first column hold the same names."""
    count = max((len(cells) for _, cells in table.rows[tables.TOP_ROWS :] or table.rows), default=0)
    for at, (_, head) in enumerate(table.rows[: 2 * tables.TOP_ROWS]):
        body = table.rows[at + 1 :]
        cornered = len(head) == len(body) + 1 and not is_numeral(head[0])
        if len(body) > 1 and (cornered or len(head) == len(body) == count - 1):
            names, header = [cells[0] for _, cells in body], head[cornered:]
            if _order(names, header) is not None:
                return Sheet([(n, cells[1:]) for n, cells in body], table.separator, names, header)
    return None


def without_notes(table: Table) -> Table:
    """Without the last columns, if those hold words and never a number."""
    rows = [cells for _, cells in table.rows]
    ends = [at for cells in rows for at, cell in enumerate(cells, 1) if is_numeral(cell)]
    if not ends:
        return table
    # A header that lacks the heading of the row names starts one column early.
    width, widest = max(ends), max(map(len, rows))
    early = [len(c) == widest - 1 and c[0] and not any(map(is_numeral, c)) for c in rows]
    kept = zip(table.rows, early, strict=True)
    return table._replace(rows=[(line, row[: width - bool(less)]) for (line, row), less in kept])


def grid_of(table: Table) -> Sheet:
    """Only words, and the numbering that pandas and R write, are taken for names."""
    if (grid := named_grid(table)) is not None:
        return grid
    usual = max((sum(map(is_numeral, cells)) for _, cells in table.rows[-2:]), default=0)

    def has_data(cells: list[str]) -> bool:
        count = sum(map(is_numeral, cells))
        return count == len(cells) or (2 * count > usual and is_numeral(cells[-1]) and count > 1)

    first = next((at for at, (_, cells) in enumerate(table.rows) if has_data(cells)), None)
    if first is None:
        first = len(table.rows) - 1
        if first < 0 or not is_numeral(table.rows[first][1][-1]):
            raise ValueError("the file has no line of numbers")
    head, body = table.rows[first - 1][1] if first else [], table.rows[first:]
    width, names = max(len(cells) for _, cells in body), [cells[0] for _, cells in body]
    if not names[0] and tables.counts(body[0][1][1:]) and len(body) > 1 and width > 2:
        head, body, names = body[0][1], body[1:], names[1:]
    if tables.is_total(names[-1]):
        raise ValueError(f"line {body[-1][0]} {_TOTALS}")
    words = next(
        at for at in range(width) if any(is_numeral("".join(c[at : at + 1])) for _, c in body)
    )
    numbered = tables.counts(names) and (head[:1] == [""] or len(head) == len(body) == width - 1)
    skip = words if all(names) and words else int(numbered)
    header = head[skip - width :] if len(head) in (width, width - skip) else []
    rows = [(line, cells[skip:]) for line, cells in body]
    return Sheet(rows, table.separator, names if skip else [], header)


def is_typical(matrix: np.ndarray) -> bool:
    """Whether it is symmetric or has an empty diagonal, which other tables are only by chance."""
    return bool((matrix == matrix.T).all() or not matrix.diagonal().any())


def values_of(grid: Sheet) -> np.ndarray:
    """The numbers, with the columns in the order of the rows if both are named alike."""
    width = len(grid.column_names) or max(len(cells) for _, cells in grid.rows)
    for line, cells in grid.rows:
        if len(cells) > width:
            raise ValueError(f"line {line} has {len(cells)} values, under {width} headings")
        if "" in cells or len(cells) < width:
            raise ValueError(
                f"line {line} has an empty cell, or fewer than {width} values: "
                "write 0 where there is nothing"
            )
    rows = numbers.in_plain_notation(grid.rows, grid.separator)
    matrix = numbers.to_exact(rows).reshape(len(rows), width)
    across, down = (tables.adds_up(side.astype(float)) for side in (matrix.T, matrix))
    if down and (len(matrix) == width + 1 or (across and len(matrix) > 3)):
        raise ValueError(f"line {rows[-1][0]} {_TOTALS}")
    if across and (len(matrix) == width - 1 or any(map(tables.is_total, grid.column_names[-1:]))):
        raise ValueError(f"the last column {_TOTALS}")
    if len(matrix) == width + 1 and not grid.column_names and tables.counts(rows[0][1]):
        # pandas numbers the columns of a plain array.
        if not is_typical(matrix[1:]):
            raise ValueError(
                f"line {rows[0][0]} may number the columns, or be one row too many: "
                "save the matrix without a header, or with its index"
            )
        return matrix[1:]
    order = _order(grid.row_names, grid.column_names) if grid.row_names else None
    return matrix if order is None else matrix[:, order]
