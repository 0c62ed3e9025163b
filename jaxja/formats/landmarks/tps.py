"""Rohlf's TPS format for landmarks, which geomorph, Morpho and MorphoJ read."""

import re
from collections.abc import Sequence

import numpy as np

from jaxja.formats.text.coordinates import coordinates
from jaxja.formats.text.files import PathLike, write_text

# geomorph drops or misreads any line with one of these words, names included.
_KEYWORDS = re.compile("(?=scale|variables|chain|radii)(.)", re.IGNORECASE)


def safe_name(name: str) -> str:
    return _KEYWORDS.sub(r"\1_", re.sub(r"[^\S ]|=", "_", name))


def parse_tps(text: str) -> list[tuple[str, np.ndarray]]:
    """The name and the landmarks of each specimen, with its scale applied. Curves are left out."""
    found = []
    top, *blocks = re.split(r"(?im)^(?=[ \t]*LM3?\s*=)", text)
    start = top.count("\n") + 1
    for block in blocks:
        numbered = [(at, line.strip()) for at, line in enumerate(block.split("\n"), start)]
        (first, head), *lines = (pair for pair in numbered if pair[1])
        start += block.count("\n")
        keys = {k.strip().upper(): v.strip() for k, _, v in (x.partition("=") for _, x in lines)}
        if not (found_count := re.fullmatch(r"LM3?\s*=\s*([0-9]{1,9})", head, re.IGNORECASE)):
            raise ValueError(f"{head[:40]!r} does not give the number of landmarks")
        count = int(found_count[1])
        rows = [(at, line.split()) for at, line in lines[:count]]
        if len(rows) < count or any(len(row) != 3 for _, row in rows):
            raise ValueError(f"{head} must be followed by {count} lines of three coordinates")
        numbers = coordinates([*rows, (first, [keys.get("SCALE") or "1"] * 3)])
        points, scale = numbers[:-1], numbers[-1, 0]
        if not 0 < scale < np.inf:
            raise ValueError(f"SCALE={keys['SCALE'][:40]} is not a positive number")
        # The tps programs write -1 for each coordinate of a missing landmark. On a grid, where
        # other coordinates are -1 too, that is a place like any other.
        missing = (points == -1).all(1)
        if missing.any() and not (points[~missing] == -1).any():
            points[missing] = np.nan
        found.append((keys.get("ID") or keys.get("IMAGE", ""), points * scale))
    return found


def _decimal(value: float) -> str:
    """With no exponent, which some readers refuse."""
    return np.format_float_positional(value, 10, fractional=False, trim="-").replace("nan", "NA")


def write_tps(path: PathLike, names: Sequence[str], points: np.ndarray) -> None:
    """Write (specimens, points, 3) coordinates. Those that are NaN become NA."""
    lines = []
    for name, specimen in zip(names, points, strict=True):
        rows = (" ".join(map(_decimal, row)) for row in specimen)
        lines += [f"LM3={len(specimen)}", *rows, f"ID={safe_name(name)}"]
    write_text(path, "\n".join(lines) + "\n")
