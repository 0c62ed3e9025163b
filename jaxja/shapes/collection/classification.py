"""Leave-one-out nearest neighbour classification."""

import collections
import dataclasses
import logging
from pathlib import Path

import numpy as np

from jaxja.formats.distances import read_distances
from jaxja.formats.labels import Labels, read_labels
from jaxja.formats.text.files import PathLike
from jaxja.formats.text.tables import write_csv
from jaxja.shapes.collection.oddities import twins
from jaxja.shapes.collection.sides import is_side

_log = logging.getLogger("jaxja")


@dataclasses.dataclass(frozen=True)
class Score:
    """How many of the specimens with a label in one column share it with their nearest.

    Attributes:
        with_relative: how many of them share it with any other, and so could be right.
    """

    level: str
    correct: int
    total: int
    with_relative: int


def classify(distances: PathLike, labels: PathLike) -> list[Score]:
    """Classify by a square CSV of distances, for every column of labels but ``side``.

    Rows of labels that match no specimen are reported through the ``jaxja`` logger. So is a
    specimen that is there twice, which counts once.

    Args:
        distances: a square table with names as its header and first column.
        labels: a table with a column of those names. Each labelled specimen is given the label of
            the nearest other labelled one.

    >>> import pathlib, tempfile
    >>> table, labels = (pathlib.Path(tempfile.mkdtemp(), name) for name in "ab")
    >>> _ = table.write_text("file,x,y\\nx,0,1\\ny,1,0"), labels.write_text("file,kind\\nx,a\\ny,a")
    >>> classify(table, labels)
    [Score(level='kind', correct=2, total=2, with_relative=2)]

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §6.
    """
    names, matrix = read_distances(distances)
    if copies := [f"{names[at]} is {names[first]}" for at, first in twins(matrix).items()]:
        more = f", and {len(copies) - 3} more" * (len(copies) > 3)
        _log.warning(
            "a specimen that is there twice counts once: %s%s", ", ".join(copies[:3]), more
        )
    return score(matrix, read_labels(labels, names))


def scored(labels: Labels | None) -> dict[str, list[str]]:
    """The columns that are classes."""
    levels = {} if labels is None else labels.levels
    return {level: column for level, column in levels.items() if not is_side(level)}


def nearest(distances: np.ndarray, column: list[str] | None = None) -> dict[int, int]:
    """For each specimen, the nearest other that has a label, if it has a distance to any.

    A specimen that is there twice is not its own neighbour.
    """
    first = np.arange(len(distances))
    for at, earlier in twins(distances).items():
        first[at] = first[earlier]
    usable = (first[:, None] != first) & ~np.isnan(distances)
    among = np.where(usable & np.array(column or True, object).astype(bool), distances, np.inf)
    return {at: int(row.argmin()) for at, row in enumerate(among) if row.min() < np.inf}


def judged(distances: np.ndarray, column: list[str]) -> dict[int, int]:
    """`nearest`, of the specimens that a score counts."""
    copies = {at for at, first in twins(distances).items() if column[first]}
    return {i: j for i, j in nearest(distances, column).items() if column[i] and i not in copies}


def score(distances: np.ndarray, labels: Labels) -> list[Score]:
    found = []
    for level, column in scored(labels).items():
        pairs = judged(distances, column)
        counts = collections.Counter(column[at] for at in pairs)
        correct = sum(column[i] == column[j] for i, j in pairs.items())
        found.append(Score(level, correct, len(pairs), sum(n for n in counts.values() if n > 1)))
    return found


def write_neighbours(
    path: Path, names: list[str], distances: np.ndarray, labels: Labels | None
) -> None:
    near, header = nearest(distances), ["name", "neighbour", "distance"]
    rows: list[list[object]] = [
        [name, names[near[at]], distances[at, near[at]]] if at in near else [name, None, None]
        for at, name in enumerate(names)
    ]
    for level, column in scored(labels).items():
        header, labelled = [*header, level, f"predicted_{level}"], nearest(distances, column)
        for at, row in enumerate(rows):
            row += [column[at], column[labelled[at]] if at in labelled else None]
    write_csv(path, [header, *rows])
