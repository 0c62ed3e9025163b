"""A table of labels, whose rows name specimens as people spell them."""

import collections
import itertools
import logging
import os
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from jaxja.formats.meshes.mesh_files import SUFFIXES
from jaxja.formats.text import tables
from jaxja.formats.text.files import GRAPH_SUFFIXES, TEXT_SUFFIXES, PathLike, naming, read_text
from jaxja.formats.text.tables import folded

_UNKNOWN = {"", "na", "n/a", "#n/a", "nan", "null", "?", "-"}
_log = logging.getLogger("jaxja")


class Labels(NamedTuple):
    """Each column's label for each specimen, or "" if unknown; and the rows that named none."""

    levels: dict[str, list[str]]
    unmatched: list[str]

    def for_only(self, kept: Sequence[bool]) -> "Labels":
        levels = {
            level: list(itertools.compress(column, kept)) for level, column in self.levels.items()
        }
        return Labels(levels, self.unmatched)


def _spellings(name: str) -> list[str]:
    """From the most exact to the least: as written, in any case, and with any separators."""
    base = unicodedata.normalize("NFC", name).replace("\\", "/").rpartition("/")[2]
    stem, suffix = os.path.splitext(re.sub(r"(?i)\.[gx]z$", "", base))
    stem = stem if suffix.lower() in (*SUFFIXES, *GRAPH_SUFFIXES, *TEXT_SUFFIXES) else base
    # A spreadsheet turns the name 007 into 7.
    return [
        base,
        stem,
        folded(base),
        folded(stem),
        folded(stem).lstrip("0") if stem.isdecimal() else folded(stem),
        re.sub(r"[ _-]+", " ", folded(stem)),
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
        text = read_text(path)
        rows = tables.parse(text)
        if not any(find(cell) for row in rows if len(row) > 1 for cell in row):
            spaced = [cells for _, cells in tables.read(text, comments=False).rows]
            rows = spaced if any(find(cell) for row in spaced for cell in row) else rows
        # R's write.table quotes its header, and gives its column of row names no heading.
        if text[0] == '"' and rows and {len(row) - 1 for row in rows[1:]} == {len(rows[0])}:
            rows[0] = [""] * any(map(find, rows[1])) + rows[0]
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
        shown = ", ".join(unmatched[:3]) + f" or {len(unmatched) - 3} more" * (len(unmatched) > 3)
        _log.warning("%s: no specimen matches %s", os.fspath(path), shown)
    return Labels(levels, unmatched)


def _column(cells: list[tuple[list[int], str]], names: Sequence[str], level: str) -> list[str]:
    """Labels that differ only in case, spacing or a last full stop take their first spelling."""
    labels, spelling = [""] * len(names), dict[str, str]()
    for specimens, cell in cells:
        if folded(cell) in _UNKNOWN:
            continue
        label = spelling.setdefault(folded(cell).rstrip("."), cell)
        for specimen in specimens:
            if labels[specimen] not in ("", label):
                raise ValueError(
                    f"{names[specimen]} has two labels for {level}: "
                    f"{labels[specimen]!r} and {label!r}"
                )
            labels[specimen] = label
    letters: dict[str, str] = {}
    for plain, label in spelling.items():
        key = re.sub("[^a-z0-9]", "", plain)
        if len(key) > 3 and letters.setdefault(key, label) != label:
            _log.warning("%s: %r and %r count as different labels", level, letters[key], label)
    return labels
