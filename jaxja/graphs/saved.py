"""Finished edit distances, filed under a digest of their costs.

So no change to a graph or to a cost function can meet an old result.
"""

import contextlib
import hashlib
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxja.formats import database
from jaxja.formats.text.files import PathLike
from jaxja.graphs.edits import EditCosts

Entry = tuple[float, float, bool]
"""A distance, its lower bound, and whether it is proven."""


def _to_version_1(sql: Any) -> None:
    sql(
        "CREATE TABLE distances (task TEXT, time_limit TEXT, distance REAL NOT NULL, "
        "lower_bound REAL NOT NULL, optimal INTEGER NOT NULL, PRIMARY KEY (task, time_limit))"
    )


def digest(task: EditCosts) -> str:
    arrays = (np.asarray(leaf, "<f8") for leaf in jax.tree.leaves(task))
    return hashlib.sha256(b"".join(b"%a" % (a.shape,) + a.tobytes() for a in arrays)).hexdigest()


class Distances:
    """A proven distance serves every limit, and so does a bound that is above the threshold.

    Any other serves only the limits that it was found with.
    """

    def __init__(self, sql: Any, time_limit: float | None, threshold: float) -> None:
        self._sql, self._threshold = sql, threshold
        self._limit = repr(None if time_limit is None else float(time_limit))
        self._limit += f" up to {float(f'{threshold:.14g}')!r}" * (threshold < math.inf)

    def known(self) -> dict[str, Entry]:
        query = "SELECT * FROM distances WHERE optimal OR time_limit = ? OR lower_bound > ?"
        rows = self._sql(f"{query} ORDER BY optimal, lower_bound", (self._limit, self._threshold))
        return {row[0]: row[2:] for row in rows}

    def put(self, entries: Iterable[tuple[str, Entry]]) -> None:
        self._sql("BEGIN")
        for name, entry in entries:
            self._sql("REPLACE INTO distances VALUES (?, ?, ?, ?, ?)", (name, self._limit, *entry))
        self._sql("COMMIT")


@contextlib.contextmanager
def opened(folder: PathLike, time_limit: float | None, threshold: float) -> Iterator[Distances]:
    Path(folder).mkdir(parents=True, exist_ok=True)
    with database.opened(Path(folder, "graphs.sqlite"), [_to_version_1]) as sql:
        yield Distances(sql, time_limit, threshold)
