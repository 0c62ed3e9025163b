"""Problems and matrices in NumPy's files and in CSV."""

import contextlib
import math
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import numpy as np

from jaxja.formats import numbers
from jaxja.formats.files import PathLike, read_text
from jaxja.problem.checks import MAX_STORED_SIZE
from jaxja.problem.model import Problem, distortion, koopmans_beckmann, lawler

_CONSTRAINTS = {"forbidden", "fixed", "unmatched"}
_FORMS: tuple[tuple[Callable[..., Problem], set[str], set[str]], ...] = (
    (koopmans_beckmann, {"flow", "distance"}, {"linear"}),
    (lawler, {"theta", "tau"}, set()),
    (distortion, {"dx", "dy"}, {"linear"}),
)


@contextlib.contextmanager
def _as_damage(kind: str) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, SyntaxError, NotImplementedError) as error:
        raise ValueError(f"the file is truncated, damaged or not {kind} ({error})") from None


def _read_array(file: IO[bytes]) -> np.ndarray:
    """Check the shape that the header claims before reading what follows it."""
    npy = np.lib.format
    read_header = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read_header(file)
    if math.prod(shape) > MAX_STORED_SIZE**4:
        raise ValueError(f"an array of shape {shape} is past the size limit")
    if dtype.kind not in "biuf":
        raise ValueError(f"an array holds {dtype}, where real numbers were expected")
    file.seek(0)
    try:
        return npy.read_array(file, allow_pickle=False)
    except ValueError:
        raise ValueError("the file is truncated") from None


def read_npz(path: PathLike) -> Problem:
    """A problem from arrays named like the arguments of a constructor. Others are ignored."""
    with _as_damage("an .npz archive"), zipfile.ZipFile(path) as archive:
        members = {name.lower().removesuffix(".npy"): name for name in archive.namelist()}
        forms = [form for form in _FORMS if form[1] <= members.keys()]
        if len(forms) != 1:
            raise ValueError(
                "the file needs the arrays flow and distance, or theta and tau, or dx and dy; "
                f"it has {', '.join(members) or 'none'}"
            )
        constructor, needed, optional = forms[0]
        arrays = {}
        for key in (needed | optional | _CONSTRAINTS) & members.keys():
            with archive.open(members[key]) as file:
                arrays[key] = _read_array(file)
    return constructor(**{key: array.astype(np.float64) for key, array in arrays.items()})


def read_matrix(path: PathLike) -> np.ndarray:
    """A matrix from an .npy file, or from text that may have a title and row and column names."""
    if Path(path).suffix.lower() == ".npy":
        with _as_damage("an .npy file"), open(path, "rb") as file:
            return _read_array(file).astype(np.float64)
    # Where commas, semicolons or tabs separate the cells, a name such as "room 1" is one field.
    lines = [
        re.sub(r"(?<=[^\W\d]) +(?=\w)", "_", line) if re.search("[,;\t]", line) else line
        for line in read_text(path).split("\n")
    ]
    rows = numbers.split_rows("\n".join(lines))
    while rows and not _has_data(rows[0][1], rows[-1][1]):
        rows = rows[1:]
    if not rows:
        raise ValueError("the file has no line of numbers")
    if all(not numbers.is_number(fields[0]) for _, fields in rows):
        rows = [(line, fields[-_numeric_tail(rows[-1][1]) :]) for line, fields in rows]
    rows = _without_numbering(rows)
    for line, fields in rows:
        if re.search(r"\d\s*([,;])\s*\1[\s,;]*[-+.\d]", lines[line - 1]):
            raise ValueError(f"line {line} has an empty cell: write 0 where there is no cost")
        if len(fields) != len(rows[0][1]):
            raise ValueError(
                f"line {line} has {len(fields)} values, but line {rows[0][0]} has {len(rows[0][1])}"
            )
    return numbers.to_floats(rows).reshape(len(rows), -1)


def _numeric_tail(fields: list[str]) -> int:
    """How many fields at the end of a line are numbers."""
    return next(
        (count for count, field in enumerate(reversed(fields)) if not numbers.is_number(field)),
        len(fields),
    )


def _has_data(fields: list[str], last: list[str]) -> bool:
    """Whether a line is a row of the matrix, perhaps a damaged one, and not a title."""
    count = sum(map(numbers.is_number, fields))
    return count == len(fields) or count > _numeric_tail(last) / 2


def _without_numbering(rows: list[numbers.Row]) -> list[numbers.Row]:
    """Drop the row and column numbers that pandas and R write around a square matrix."""
    head, body = rows[0][1], rows[1:]
    if len(head) != len(body) or head not in (
        [str(i + base) for i in range(len(head))] for base in (0, 1)
    ):
        return rows
    if (
        all(len(fields) == len(head) + 1 for _, fields in body)
        and [fields[0] for _, fields in body] == head
    ):
        return [(line, fields[1:]) for line, fields in body]
    return body
