"""An adjacency matrix in a table, and how it is told from an edge list."""

import re

import networkx as nx
import numpy as np

from jaxja.formats.graphs import edge_lists
from jaxja.formats.text import matrices, tables
from jaxja.formats.text.numbers import is_numeral, plain
from jaxja.formats.text.tables import Table


def parse_adjacency(table: Table, directed: bool | None) -> nx.Graph | None:
    """None if the table is not a matrix."""
    headed = any(edge_lists.names_ends(cells) for _, cells in table.rows[: tables.TOP_ROWS])
    if headed and not (table.rows[0][1][0] == "" and matrices.named_grid(table)):
        return None
    if (grid := matrices.named_grid(table)) is None:
        last = table.rows[-1][1] if table.rows else []
        if len(last) < 3 or abs(len(table.rows) - len(last)) > 2 * tables.TOP_ROWS:
            return None
        if not all(map(is_numeral, last[1:])):
            return None
        grid = matrices.grid_of(table)
        if not _is_adjacency(grid):
            return None
    matrix = matrices.values_of(grid).astype(float)
    if len(matrix) != matrix.shape[1]:
        raise ValueError(f"a graph's matrix must be square, and this is {matrix.shape}")
    names = grid.row_names or grid.column_names or list(map(str, range(len(matrix))))
    if len(set(names)) < len(names):
        raise ValueError("two rows or columns of the matrix have the same name")
    edges = [
        (names[u], names[v], {"weight": plain(matrix[u, v])}) for u, v in np.argwhere(matrix != 0)
    ]
    usual = not np.array_equal(matrix, matrix.T, equal_nan=True)
    return edge_lists.assembled(names, edges, usual if directed is None else directed)


def _is_adjacency(grid: matrices.Sheet) -> bool:
    """For a table of numbers whose rows and columns are not named alike."""
    cells = [row for _, row in grid.rows]
    width, named = len(cells[-1]), bool(grid.column_names)
    if not named and len(cells) == width + 1 and tables.counts(cells[0]):
        cells, named = cells[1:], True
    if any(len(row) != width or not all(map(is_numeral, row)) for row in cells):
        return width > 3 and not named
    zero = [
        [re.fullmatch(r"-?0*[.,]?0*(e[+-]?\d+)?", cell) is not None for cell in r] for r in cells
    ]
    hollow = len(cells) == width and all(row[at] for at, row in enumerate(zero))
    binary = all(re.fullmatch(r"[01]([.,]0*(e\+0+)?)?", cell) for row in cells for cell in row)
    if width < 3 or (width == 3 and not (len(cells) == 3 and (hollow or binary))):
        return False
    if width == 3 and not grid.row_names:
        raise ValueError(
            "this may be a 3 × 3 matrix or three weighted edges: name its rows and columns, or "
            "add the header source,target,weight"
        )
    if grid.row_names and named and not tables.counts(grid.row_names):
        raise ValueError("the rows and the columns of a graph's matrix must have the same names")
    if named and len(cells) != width and not binary:
        return False
    if named and not (hollow or binary or cells == list(map(list, zip(*cells, strict=True)))):
        raise ValueError(
            "this may be a matrix or an edge list: name its rows as its columns, or head two "
            "columns source and target"
        )
    return True
