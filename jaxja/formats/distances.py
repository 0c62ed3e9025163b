"""A square table of distances between named specimens."""

from collections.abc import Sequence

import numpy as np

from jaxja.formats import matrices, numbers, tables
from jaxja.formats.files import PathLike, naming, read_text


def read_distances(path: PathLike) -> tuple[list[str], np.ndarray]:
    """A square table with the names as its header and as its first column."""
    with naming(path):
        grid = matrices.named_grid(tables.read(read_text(path), comments=False))
        if grid is None or not grid.is_square:
            raise ValueError(
                "distances must be a square table, whose header and first column hold the same "
                "names, once each"
            )
        rows = numbers.in_plain_notation(grid.rows, grid.separator, measured=True)
        for name, (_, cells) in zip(grid.row_names, rows, strict=True):
            for other, cell in zip(grid.column_names, cells, strict=True):
                if not (numbers.is_number(cell) and np.isfinite(float(cell))):
                    raise ValueError(
                        f"the distance from {name} to {other} is {cell!r}, not a finite number"
                    )
        matrix = matrices.values_of(grid._replace(rows=rows, separator=","))
    return grid.row_names, matrix.astype(float)


def write_distances(
    path: PathLike, names: Sequence[str], matrix: np.ndarray, columns: Sequence[str] | None = None
) -> None:
    rows = ([name, *row] for name, row in zip(names, matrix, strict=True))
    tables.write_csv(path, [["file", *(names if columns is None else columns)], *rows])
