"""Leave-one-out nearest neighbour classification."""

from typing import NamedTuple

import numpy as np

from jaxja.formats.distances import read_distances
from jaxja.formats.files import PathLike
from jaxja.formats.labels import Labels, read_labels


class Score(NamedTuple):
    """How many of the specimens with a label in one column share it with their nearest."""

    level: str
    correct: int
    total: int


def classify(distances: PathLike, labels: PathLike) -> list[Score]:
    """Classify by a square CSV of distances, for every column of a table of labels.

    Rows of labels that match no specimen are reported through the ``jaxja`` logger.

    Args:
        distances: a square table with names as its header and first column.
        labels: a table with a column of those names. Each labelled specimen is given the label of
            the nearest other labelled one.

    >>> import pathlib, tempfile
    >>> table, labels = (pathlib.Path(tempfile.mkdtemp(), name) for name in "ab")
    >>> _ = table.write_text("file,x,y\\nx,0,1\\ny,1,0"), labels.write_text("file,kind\\nx,a\\ny,a")
    >>> classify(table, labels)
    [Score(level='kind', correct=2, total=2)]

    Reference: Kushinsky, Maron, Dym and Lipman (2019), §6.
    """
    names, matrix = read_distances(distances)
    return score(matrix, read_labels(labels, names))


def predictions(distances: np.ndarray, column: list[str]) -> dict[int, int]:
    """Each labelled specimen's nearest among the labelled ones that it has a distance to."""
    known = np.flatnonzero([bool(label) for label in column])
    if len(known) < 2:
        return {}
    among = distances[np.ix_(known, known)] + np.diag(np.full(len(known), np.inf))
    among = np.where(np.isnan(among), np.inf, among)
    met = among.min(1) < np.inf
    return dict(zip(known[met].tolist(), known[among.argmin(1)][met].tolist(), strict=True))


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
