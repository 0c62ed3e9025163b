"""Numbers in text, as people and spreadsheets write them."""

import re
from decimal import Decimal

import numpy as np

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf(inity)?|nan)", re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?(e[+-]?\d+)?", re.IGNORECASE)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_SHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)")
_COMMENT = re.compile(r"(#|%|//).*")

Row = tuple[int, list[str]]
"""A line's number, and its fields."""


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


def without_sheet_errors(text: str) -> str:
    """A spreadsheet's error, such as #N/A, must not pass for the start of a comment."""
    return _SHEET_ERROR.sub("error", text)


def split_rows(text: str, *, grouping: bool = True) -> list[Row]:
    """The fields of each line that has any, without comments.

    Spaces, tabs, semicolons, bars and commas separate. A comma is a decimal mark if
    something else separates the numbers, and it only ever stands between digits. Where ``grouping``
    is conceivable, 1,234 is refused as ambiguous.
    """
    text = (
        _COMMENT.sub("", without_sheet_errors(text)).replace("\N{MINUS SIGN}", "-").replace('"', "")
    )
    lines = re.sub(r"[;|]", " ", text).split("\n")
    rows = [(number, line.split()) for number, line in enumerate(lines, 1)]
    if "," in text:
        numeric = [
            row
            for row in rows
            if all(is_number(f) for f in re.findall(r"[^,\s]+", " ".join(row[1])))
        ]
        with_comma = [(number, fields) for number, fields in numeric if "," in "".join(fields)]
        fields = [field for _, row in with_comma for field in row]
        decimal = any(len(row) > 1 for _, row in with_comma) and all(
            map(_DECIMAL_COMMA.fullmatch, fields)
        )
        if (
            grouping
            and decimal
            and all(_THOUSANDS.fullmatch(field) for field in fields if "," in field)
        ):
            number, row = with_comma[0]
            example = next(field for field in row if "," in field)
            raise ValueError(
                f"line {number}: the comma in {example} may mark decimals or thousands; "
                "write numbers with a decimal point and without thousands separators"
            )
        rows = [
            (number, " ".join(row).replace(",", "." if decimal else " ").split())
            for number, row in rows
        ]
    return [row for row in rows if row[1]]


def to_floats(rows: list[Row]) -> np.ndarray:
    """All fields in order, or an error that names the first one that is not a number."""
    for number, fields in rows:
        for field in fields:
            if not is_number(field):
                raise ValueError(f"line {number}: {field[:40]!r} is not a number")
    return np.array([float(field) for _, fields in rows for field in fields])


def to_exact(rows: list[Row]) -> np.ndarray:
    """`to_floats`, but with Python's integers for those that float64 would round."""
    values = to_floats(rows)
    large = np.flatnonzero(np.isfinite(values) & (np.abs(values) >= 2**53))
    if len(large) == 0:
        return values
    fields, exact = [field for _, fields in rows for field in fields], values.astype(object)
    for at in large:
        if (number := Decimal(fields[at])) == number.to_integral_value():
            exact[at] = int(number)
    return exact


def without_title(rows: list[Row]) -> list[Row]:
    """Drop the lines of words that stand before the numbers."""
    for index, (_, fields) in enumerate(rows):
        if all(map(is_number, fields)):
            return rows[index:]
        if sum(map(is_number, fields)) > len(fields) / 2 and is_number(fields[0]):
            return rows[index:]
    raise ValueError("the file has no line of numbers")


def plain(value: float) -> int | float:
    """A whole number as an int, so that it prints exactly and without a point."""
    value = float(value)
    return int(value) if value.is_integer() and abs(value) <= 2**53 else value
