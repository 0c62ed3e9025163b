"""Tables of text: read as spreadsheets save them, and written so that text stays text."""

import collections
import csv
import io
import re
import statistics
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxja.formats.text import numbers
from jaxja.formats.text.files import PathLike, write_text
from jaxja.formats.text.numbers import Row, is_numeral

TOP_ROWS = 4
"""A header is among this many first rows, after any title."""

_FORMULA = ("=", "+", "-", "@", "\t", "\r")
_HINT = re.compile(r'\s*"?sep=(.)"?(?=\n)', re.IGNORECASE)
_COMMENT = re.compile(r'\s*"?(#|%|//|```)')
_QUOTED = re.compile(r'"[^"]*"')
_TOTAL = re.compile(r"(grand |row |col |column )?(totals?|sums?|summe|gesamt|somme|suma|all):?")


class Table(NamedTuple):
    """``rows`` are not blank, and do not end in empty cells. ``lines`` is the text as it was."""

    rows: list[Row]
    separator: str
    comments: list[str]
    lines: list[str]


def parse(text: str) -> list[list[str]]:
    """The rows of a table of words, in which a space never separates and nothing is a comment."""
    hint, text = without_hint(text)
    return [cells for _, cells in rows_of(text, hint or _separator(text.split("\n", 200)[:200]))]


def read(text: str, *, comments: bool = True) -> Table:
    """A table of numbers, which may have ``comments``, and spaces between its cells."""
    hint, text = without_hint(numbers.without_sheet_errors(text) if comments else text)
    kept = lines = text.split("\n")
    remarks = [line.strip() for line in lines if comments and _COMMENT.match(line)]
    if comments:
        kept = [line if '"' in line else re.sub(r"\s#\s.*", "", line) for line in lines]
        kept = ["" if _COMMENT.match(line) else line for line in kept]
    sample = [line for line in kept if line.strip()][:200]
    separator = hint or (" " if _is_spaced(sample) else _separator(sample))
    if separator == " ":
        kept = [re.sub(r'\s#[^"]*$', "", line).replace("\t", " ").strip() for line in kept]
    rows = rows_of("\n".join(kept), separator)
    margin = min((next(at for at, cell in enumerate(row) if cell) for _, row in rows), default=0)
    for _, cells in rows:
        del cells[:margin]
        while not cells[-1]:
            cells.pop()
    return Table(rows, separator, remarks, lines)


def without_hint(text: str) -> tuple[str | None, str]:
    """Excel's first line ``sep=;`` names the separator."""
    return (hint[1], text[hint.end() :]) if (hint := _HINT.match(text)) else (None, text)


def _is_spaced(lines: list[str]) -> bool:
    """Whether most lines are words between spaces, with commas in numerals alone."""

    def spaced(line: str) -> bool:
        words = re.findall(r"[^ \t]+", line := _QUOTED.sub("quoted", line).strip())
        if "\t" in line:
            return " " in line and all(map(is_numeral, words))
        marked = [word for word in words if re.search("[,;|]", word)]
        clear = len(words) > 2 or not marked or is_numeral(words[0])
        return len(words) > 1 and clear and all(is_numeral(w) and w[0] != "," for w in marked)

    several = [line for line in lines if re.search(r"[\s,;|]", line.strip())]
    return 2 * sum(map(spaced, several)) > len(several)


def _separator(lines: list[str]) -> str:
    """The one that leaves the most numerals whole, then that splits the most rows alike."""

    def merit(separator: str) -> tuple[float, int, int]:
        rows = [cells for _, cells in rows_of("\n".join(lines), separator)]
        whole = [
            sum(is_numeral(cell) - bool(re.search("[\t;|]", cell)) for cell in row)
            for row in rows
            if len(row) > 1
        ]
        widths = collections.Counter(len(row) for row in rows if len(row) > 1)
        usual = max(statistics.median(whole), 0) if 2 * len(whole) > len(rows) else 0
        return usual, len(whole), max(widths.values(), default=0)

    # A comma comes last, because it also stands inside the cells of the other kinds.
    return max("\t;|,", key=merit)


def rows_of(text: str, separator: str, strict: bool = False) -> list[Row]:
    """Those that are not blank. With ``strict``, a stray quote is an error."""
    reader = csv.reader(
        io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict
    )
    try:
        rows = [(reader.line_num, [_unguarded(cell.strip()) for cell in row]) for row in reader]
    except csv.Error as error:
        raise ValueError(f"this is not a table, at line {reader.line_num}: {error}") from None
    return [row for row in rows if any(row[1])]


def folded(text: str) -> str:
    """A cell without the differences of case and spacing that people do not mean."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def counts(cells: Sequence[str]) -> bool:
    """Whether these are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(list(cells) == [str(at + base) for at in range(len(cells))] for base in (0, 1))


def is_total(name: str) -> bool:
    return _TOTAL.fullmatch(folded(name)) is not None


def adds_up(values: np.ndarray) -> bool:
    """Whether the last of three or more rows is the sum of the others, to the digits shown."""
    if len(values) < 3 or not np.isfinite(values[-1]).all() or not values[-1].any():
        return False
    with np.errstate(all="ignore"):
        error = abs(np.nansum(values[:-1], 0) - values[-1])
        return bool((error <= 1e-3 * np.nansum(abs(values[:-1]), 0)).all())


def without_row_names(table: Table, is_header: Callable[[list[str]], bool]) -> list[Row]:
    """Drop the first column that pandas and R write, which has an empty heading or none.

    A header that lacks the heading differs from a title by its quotes, or by ``is_header``.
    """
    for at, (line, head) in enumerate(table.rows[:TOP_ROWS]):
        body = table.rows[at + 1 :]
        if not body or len({cells[0] for _, cells in body}) < len(body) or len(head) < 2:
            continue
        if not all(cells[0] for _, cells in body) or any(
            len(cells) >= len(head) for _, cells in table.rows[:at]
        ):
            continue
        unheaded = max(len(cells) for _, cells in body) == len(head) + 1 and (
            is_header(head)
            or (table.lines[line - 1].count('"') == 2 * len(head) and body[0][1][0].isdecimal())
        )
        if unheaded or (len(head) > 2 and folded(head[0]) in ("", "unnamed: 0")):
            rest = [(number, cells[1:]) for number, cells in body if cells[1:]]
            return [(line, head if unheaded else head[1:]), *rest]
    return table.rows


def _unguarded(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell.lstrip("'").startswith(_FORMULA) else cell


def guarded(value: object) -> object:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    if isinstance(value, str):
        return "'" + value if value.lstrip("' ").startswith(_FORMULA) else value
    return "" if value is None or value != value else value


def write_csv(path: PathLike, rows: Iterable[Sequence[object]]) -> None:
    """Write atomically. None and NaN become empty cells."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [guarded(value) for value in row] for row in rows
    )
    write_text(path, text.getvalue())
