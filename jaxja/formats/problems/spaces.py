"""Many matrices of distances in one file: an ``.npz`` archive, or CAJAL's table."""

import collections
import io
import math
import zipfile
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxja.formats.problems.arrays import NPY, ZIP, as_damage
from jaxja.formats.text import numbers, tables
from jaxja.formats.text.files import PathLike, as_text, naming, read_bytes

_MAX_BYTES = 2**30
_TITLES = ("cell_id", "cell id", "id", "name")
_ABSENT = ("", "na", "n/a", "(n/a)")


def _named(names: list[str], matrices: Any) -> dict[str, Any]:
    if len(names) != len(matrices):
        raise ValueError(f"there are {len(matrices)} matrices, and {len(names)} names")
    if twice := [name for name, count in collections.Counter(names).items() if count > 1]:
        raise ValueError(f"two spaces are named {twice[0]}")
    return dict(zip(names, matrices, strict=True))


def _from_arrays(data: bytes) -> tuple[dict[str, Any], Any]:
    """One stack, with any ``names`` and ``weights``; or else a matrix under each name."""
    with as_damage("in NumPy's format"):
        packed = data.startswith(ZIP)
        size = (
            sum(m.file_size for m in zipfile.ZipFile(io.BytesIO(data)).infolist()) if packed else 0
        )
    if size > _MAX_BYTES:
        raise ValueError(f"the data is past the size limit of {_MAX_BYTES >> 20} MB")
    with as_damage("in NumPy's format"):
        arrays = dict(np.load(io.BytesIO(data))) if packed else {"": np.load(io.BytesIO(data))}
    stacks = [name for name, array in arrays.items() if np.ndim(array) == 3]
    if len(stacks) > 1:
        raise ValueError(
            f"the file has several stacks of matrices, {' and '.join(stacks)}: keep one"
        )
    if not stacks:
        return arrays, None
    stack, others = arrays[stacks[0]], {name.lower(): array for name, array in arrays.items()}
    names = others.get("names", np.arange(len(stack))).astype(str).ravel().tolist()
    return _named(names, stack), others.get("weights")


def _square(line: int, cells: list[str]) -> np.ndarray:
    """A condensed matrix as a square one. Any other count of numbers stays a row."""
    values = numbers.to_floats([(line, ["nan" if c.lower() in _ABSENT else c for c in cells])])
    n = (1 + math.isqrt(1 + 8 * len(values))) // 2
    if n * (n - 1) // 2 != len(values) or n < 2:
        return values[None]
    matrix = np.zeros((n, n))
    matrix[np.triu_indices(n, 1)] = values
    return matrix + matrix.T


def _from_table(text: str) -> dict[str, Any]:
    """Each row is a name, and then the upper triangle of a matrix, row by row."""
    table = tables.read(text)

    def is_heading(cells: list[str]) -> bool:
        numbered = len(cells) > 2 and tables.counts(cells[1:])
        return (
            numbered
            or tables.folded(cells[0]) in _TITLES
            or not any(map(numbers.is_numeral, cells[1:]))
        )

    rows = table.rows
    while rows and is_heading(rows[0][1]) and len(table.rows) - len(rows) < tables.TOP_ROWS:
        rows = rows[1:]
    if rows and tables.is_total(rows[-1][1][0]):
        raise ValueError(f"line {rows[-1][0]} holds totals: remove it")
    plain = numbers.in_plain_notation(
        [(at, cells[1:]) for at, cells in rows], table.separator, measured=True
    )
    return _named([cells[0] for _, cells in rows], [_square(*row) for row in plain])


def read_spaces(path: PathLike, check_count: Callable[[int], None]) -> tuple[dict[str, Any], Any]:
    """The matrices by name, and their weights if the file has any."""
    with naming(path):
        data = read_bytes(path, _MAX_BYTES)
        found = (
            _from_arrays(data)
            if data.startswith((ZIP, NPY))
            else (_from_table(as_text(data)), None)
        )
        check_count(len(found[0]))
        return found
