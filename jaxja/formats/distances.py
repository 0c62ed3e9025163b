"""A square table of distances between named specimens."""

from collections.abc import Sequence

import numpy as np

from jaxja.formats.text import matrices, numbers, tables
from jaxja.formats.text.files import PathLike, naming, read_text

_ABSENT = "NA"


def _not_measured(grid: matrices.Sheet) -> np.ndarray:
    """The cells of pairs that are left out both ways, and so are not just half of a table."""
    absent = np.array([[cell == _ABSENT for cell in cells] for _, cells in grid.rows])
    meant = grid.row_names == grid.column_names and (absent == absent.T).all()
    return np.asarray(absent & (meant and not absent.diagonal().any()))


def read_distances(path: PathLike) -> tuple[list[str], np.ndarray]:
    """A square table with the names as its header and as its first column.

    A pair that was not measured is NA, and gives NaN.
    """
    with naming(path):
        grid = matrices.named_grid(tables.read(read_text(path), comments=False))
        if grid is None or not grid.is_square:
            raise ValueError(
                "distances must be a square table, whose header and first column hold the same "
                "names, once each"
            )
        absent = _not_measured(grid)
        filled = [
            (line, ["0" if cell == _ABSENT else cell for cell in cells])
            for line, cells in grid.rows
        ]
        rows = numbers.in_plain_notation(
            filled if absent.any() else grid.rows, grid.separator, measured=True
        )
        for name, (_, cells) in zip(grid.row_names, rows, strict=True):
            for other, cell in zip(grid.column_names, cells, strict=True):
                if not (numbers.is_number(cell) and np.isfinite(float(cell))):
                    raise ValueError(
                        f"the distance from {name} to {other} is {cell!r}, not a finite number"
                    )
        matrix = matrices.values_of(grid._replace(rows=rows, separator=","))
    return grid.row_names, np.where(absent, np.nan, matrix.astype(float))


def write_distances(
    path: PathLike, names: Sequence[str], matrix: np.ndarray, columns: Sequence[str] | None = None
) -> None:
    cells = ([_ABSENT if value != value else value for value in row] for row in matrix)
    rows = ([name, *row] for name, row in zip(names, cells, strict=True))
    tables.write_csv(path, [["file", *(names if columns is None else columns)], *rows])
