"""What the commands share: argument types, exit statuses and output."""

import argparse
import json
import math
import os
import sys
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxja.formats.text.files import describe

BAD_INPUT = 2
INTERRUPTED = 130
PICTURES = (".png", ".svg", ".pdf")


def bounded(
    kind: Callable[[str], float], least: float, *, strict: bool = False
) -> Callable[[str], Any]:
    """An argument type for numbers of at least ``least``, or above it if ``strict``."""

    def parse(text: str) -> float:
        try:
            value = kind(text)
        except ValueError:
            value = math.nan
        if not (value > least if strict else value >= least):
            noun = "an integer" if kind is int else "a number"
            raise argparse.ArgumentTypeError(
                f"{text!r} is not {noun} {'above' if strict else 'of at least'} {least}"
            )
        return value

    return parse


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object a line")


def print_json(record: dict[str, Any]) -> None:
    """Strict JSON has no infinity, so that becomes null."""
    finite = {
        k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in record.items()
    }
    print(json.dumps(finite), flush=True)


def print_table(title: str, rows: Mapping[str, object]) -> None:
    print(title, *(f"  {label:<13}{value}" for label, value in rows.items()), sep="\n", flush=True)


def note(message: str) -> None:
    print(f"jaxja: {message}", file=sys.stderr, flush=True)


def complain(error: Exception) -> int:
    note(describe(error))
    return BAD_INPUT


def check_writable(folder: Path) -> None:
    """Make a folder for output now, and not after the work is done."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder}: this is a file, where a folder was expected")
    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):
        raise ValueError(f"{folder}: the folder is not writable")


def listed(lines: list[str], most: int = 40) -> None:
    more = [f"and {len(lines) - most} more"] * (len(lines) > most)
    print(*(f"    {line}" for line in lines[:most] + more), sep="\n")
