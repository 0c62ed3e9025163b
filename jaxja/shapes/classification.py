"""Leave-one-out nearest neighbour classification, and the two tables that it reads."""

import collections
import itertools
import logging
import os
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxja.formats import numbers, tables
from jaxja.formats.files import PathLike, naming, read_text
from jaxja.formats.meshes import SUFFIXES

_UNKNOWN = {"", "na", "n/a", "#n/a", "nan", "null", "?", "-"}
_log = logging.getLogger("jaxja")


class Score(NamedTuple):
    """How many of the specimens with a label in one column share it with their nearest."""

    level: str
    correct: int
    total: int


class Labels(NamedTuple):
    """Each column's label for each specimen, or "" if unknown; and the rows that named none."""

    levels: dict[str, list[str]]
    unmatched: list[str]

    def for_only(self, kept: Sequence[bool]) -> "Labels":
        levels = {
            level: list(itertools.compress(column, kept)) for level, column in self.levels.items()
        }
        return Labels(levels, self.unmatched)


def classify(distances: PathLike, labels: PathLike) -> list[Score]:
    """Classify by a square CSV of distances, for every column of a table of labels.

    Rows of labels that match no specimen are reported through the ``jaxja`` logger.
    """
    names, matrix = read_distances(distances)
    return score(matrix, read_labels(labels, names))


def predictions(distances: np.ndarray, column: list[str]) -> dict[int, int]:
    """Each labelled specimen's nearest among the other labelled ones."""
    known = np.flatnonzero([bool(label) for label in column])
    if len(known) < 2:
        return {}
    among = distances[np.ix_(known, known)] + np.diag(np.full(len(known), np.inf))
    return dict(zip(known.tolist(), known[among.argmin(1)].tolist(), strict=True))


def score(distances: np.ndarray, labels: Labels) -> list[Score]:
    nearest = {level: predictions(distances, column) for level, column in labels.levels.items()}
    return [
        Score(
            level,
            sum(column[i] == column[j] for i, j in nearest[level].items()),
            len(nearest[level]),
        )
        for level, column in labels.levels.items()
    ]


def _folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def _spellings(name: str) -> list[str]:
    """From the most exact to the least: as written, in any case, and without the extension."""
    base = unicodedata.normalize("NFC", name).replace("\\", "/").rpartition("/")[2]
    stem, suffix = os.path.splitext(re.sub(r"(?i)\.[gx]z$", "", base))
    stem = stem if suffix.lower() in SUFFIXES else base
    # A spreadsheet turns the name 007 into 7.
    return [
        base,
        stem,
        _folded(base),
        _folded(stem),
        _folded(stem).lstrip("0") if stem.isdecimal() else _folded(stem),
    ]


def read_labels(path: PathLike, names: Sequence[str]) -> Labels:
    """Read a table with a header, a column of file names, and any number of label columns."""
    index = collections.defaultdict(list)
    for specimen, name in enumerate(names):
        for spelling in enumerate(_spellings(name)):
            index[spelling].append(specimen)

    def find(name: str) -> list[int]:
        return next(
            (index[key] for key in enumerate(_spellings(name)) if name and key in index), []
        )

    with naming(path):
        rows = tables.parse(read_text(path))
        width = max(map(len, rows), default=0)
        rows = [row + [""] * (width - len(row)) for row in rows]
        if width < 2:
            raise ValueError("the table needs a column of file names and a column of labels")
        key = max(
            range(width), key=lambda column: len({i for row in rows for i in find(row[column])})
        )
        first = next((at for at, row in enumerate(rows) if find(row[key])), None)
        if first is None:
            raise ValueError(f"no row names a specimen, such as {names[0]!r}")
        if first == 0:
            raise ValueError("the first row must be a header that names the columns")
        # A title has fewer cells than the header.
        top = max(range(first), key=lambda at: sum(map(bool, rows[at][:key] + rows[at][key + 1 :])))
        body = [row for row in rows[top + 1 :] if row != rows[top]]
        levels: dict[str, list[str]] = {}
        for column, level in enumerate(rows[top]):
            if column == key or not level:
                continue
            if level in levels:
                raise ValueError(f"two columns are headed {level!r}")
            levels[level] = _column([(find(row[key]), row[column]) for row in body], names, level)
        if not levels:
            raise ValueError("the header names no column of labels")
    unmatched = [row[key] for row in body if row[key] and not find(row[key])]
    if unmatched:
        _log.warning("%s: no specimen matches %s", os.fspath(path), ", ".join(unmatched))
    return Labels(levels, unmatched)


def _column(cells: list[tuple[list[int], str]], names: Sequence[str], level: str) -> list[str]:
    """Labels that differ only in case, spacing or a last full stop take their first spelling."""
    labels, spelling = [""] * len(names), dict[str, str]()
    for specimens, cell in cells:
        if _folded(cell) in _UNKNOWN:
            continue
        label = spelling.setdefault(_folded(cell).rstrip("."), cell)
        for specimen in specimens:
            if labels[specimen] not in ("", label):
                raise ValueError(
                    f"{names[specimen]} has two labels for {level}: "
                    f"{labels[specimen]!r} and {label!r}"
                )
            labels[specimen] = label
    letters: dict[str, str] = {}
    for folded, label in spelling.items():
        key = re.sub("[^a-z0-9]", "", folded)
        if len(key) > 3 and letters.setdefault(key, label) != label:
            _log.warning("%s: %r and %r count as different labels", level, letters[key], label)
    return labels


def read_distances(path: PathLike) -> tuple[list[str], np.ndarray]:
    """A square table with the names as its header and as its first column."""
    with naming(path):
        rows = [
            row[: max(at for at, cell in enumerate(row) if cell) + 1]
            for row in tables.parse(read_text(path))
        ]
        count = max(map(len, rows), default=0) - 1
        rows = [row for row in rows if len(row) > 1 or count < 2]
        if count < 2 or len(rows) <= count or any(len(row) != count + 1 for row in rows[-count:]):
            raise ValueError(
                "distances must be a square table, with names as its header and first column"
            )
        header, names = rows[-count - 1][-count:], [row[0] for row in rows[-count:]]
        if sorted(header) != sorted(names):
            header, keys = list(map(_folded, header)), list(map(_folded, names))
        else:
            keys = names
        if sorted(header) != sorted(keys) or len(set(keys)) < count:
            raise ValueError("the header and the first column must hold the same names, once each")
        matrix = np.empty((count, count))
        for at, (name, *cells) in enumerate(rows[-count:]):
            cells = [cell.replace(",", ".").replace("\N{MINUS SIGN}", "-") for cell in cells]
            for other, cell in zip(header, cells, strict=True):
                if not (numbers.is_number(cell) and np.isfinite(float(cell))):
                    raise ValueError(
                        f"the distance from {name} to {other} is {cell!r}, not a finite number"
                    )
            matrix[at] = list(map(float, cells))
    return names, matrix[:, [header.index(name) for name in keys]]
