"""Numbers in text, as people and spreadsheets write them."""

import re
from decimal import Decimal

import numpy as np

_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf(inity)?|nan)", re.IGNORECASE)
_SPACERS = "'\N{RIGHT SINGLE QUOTATION MARK}\xa0\u202f\u2009"
_NUMERAL = re.compile(
    rf"[+\N{{MINUS SIGN}}-]?(?P<whole>\d*|[1-9]\d{{0,2}}(?P<group>[,.{_SPACERS}])\d{{3}}"
    r"((?P=group)\d{3})*)((?!(?P=group))(?P<mark>[,.])\d*)?(?<=\d)([eE][+\N{MINUS SIGN}-]?\d+)?"
)
_EITHER_WAY = re.compile(r"[+\N{MINUS SIGN}-]?[1-9]\d{0,2}([,.])\d{3}")
_UNSPACED = str.maketrans("\N{MINUS SIGN}", "-", _SPACERS)
_SHEET_ERROR = re.compile(r"#(N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)")
_COMMENT = re.compile(r"(#|%|//).*")

Row = tuple[int, list[str]]
"""A line's number, and its fields."""


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field) is not None


def without_sheet_errors(text: str) -> str:
    """A spreadsheet's error, such as #N/A, must not pass for the start of a comment."""
    return _SHEET_ERROR.sub(r"(\1)", text)


def is_numeral(cell: str) -> bool:
    """Whether a cell is a number in some country's notation."""
    return is_number(cell) or _NUMERAL.fullmatch(cell) is not None


def _decimal_mark(cell: str) -> str | None:
    """The decimal mark that a numeral shows its writer to use, if it shows one."""
    if _EITHER_WAY.fullmatch(cell) or not (found := _NUMERAL.fullmatch(cell)):
        return None
    return found["mark"] or {",": ".", ".": ","}.get(found["group"])


def in_plain_notation(rows: list[Row], separator: str, *, measured: bool = False) -> list[Row]:
    """Rewrite each numeral as Python would, and leave other cells as they are.

    Whether 1,250 or 1.250 has decimals or thousands is for the other numerals to show, and is
    refused if they do not. Coordinates are ``measured``: they have decimals as a rule.
    """
    cells = [cell for _, row in rows for cell in row]
    text = "".join(cells)
    if text.isascii() and "," not in text and "'" not in text and separator in " ,":
        return rows
    marks = set(map(_decimal_mark, cells)) - {None}
    bare = any(cell.lstrip("+-").isdecimal() for cell in cells)

    def is_decimal(line: int, cell: str, mark: str) -> bool:
        if len(marks) == 1:
            return mark in marks
        # Sheets that write 1.250 for 1250 have no commas between cells, and do not pad decimals.
        usual = not bare or separator in " ,|" or (separator == "\t" and cell[-1] != "0")
        if not marks and ((measured and separator != mark) or (mark == "." and usual)):
            return True
        raise ValueError(
            f"line {line}: the {'comma' if mark == ',' else 'point'} in {cell} may mark decimals "
            "or thousands; save the table with commas between cells, a decimal point, and no "
            "thousands separators"
        )

    def rewritten(line: int, cell: str) -> str:
        if found := _EITHER_WAY.fullmatch(cell):
            decimal = is_decimal(line, cell, found[1])
            return cell.replace(found[1], "." if decimal else "").translate(_UNSPACED)
        if found := _NUMERAL.fullmatch(cell):
            return cell.replace(found["group"] or " ", "").replace(",", ".").translate(_UNSPACED)
        return cell

    return [(line, [rewritten(line, cell) for cell in row]) for line, row in rows]


def value(field: str) -> int | float:
    """A number in plain notation. One that is written as an integer stays exact."""
    return int(field) if re.fullmatch(r"[+-]?\d{1,300}", field) else float(field)


def split_rows(text: str, *, measured: bool = False) -> list[Row]:
    """The fields of each line that has any, for formats whose lines mean little.

    Spaces, tabs, semicolons, bars and commas separate. A comma belongs to its number if
    something else separates the numbers, and it only ever stands between digits.
    """
    text = _COMMENT.sub("", without_sheet_errors(text))
    text = re.sub(r'"([^"\n]*)"', lambda cell: _kept_whole(cell[1]), text).replace('"', "")
    lines = re.sub(r"[;|\t]", " ", text).split("\n")
    rows = [(number, re.findall(r"\S+", line)) for number, line in enumerate(lines, 1)]
    numeric = [
        fields
        for _, fields in rows
        if "," in "".join(fields)
        and all(map(is_numeral, re.findall(r"[^,\s\0]+", " ".join(fields))))
    ]
    inside = any(len(fields) > 1 for fields in numeric) and all(
        is_numeral(field) and field[0] != "," for fields in numeric for field in fields
    )
    if not inside:
        rows = [(number, " ".join(row).replace(",", " ").split()) for number, row in rows]
    rows = [(number, [f.replace("\0", ",") for f in row]) for number, row in rows if row]
    return in_plain_notation(rows, " ", measured=measured)


def _kept_whole(cell: str) -> str:
    """A quoted numeral is one field, so its commas hide as a character that no text has."""
    return cell.replace(",", "\0") if is_numeral(cell) else cell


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
