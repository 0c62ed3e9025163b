"""The saved work of a collection: one SQLite file, so that a crash never leaves half a result.

Shapes are filed under a digest of the mesh file's bytes, and everything under the settings
that it depends on. A changed mesh or setting is thus never mixed with old results.
"""

import contextlib
import dataclasses
import hashlib
import io
import json
import sqlite3
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxja.shapes.pair.alignment import Motion
from jaxja.shapes.pair.fit import Fit
from jaxja.shapes.settings import Settings
from jaxja.shapes.surface.shape import Shape

_FORMAT_VERSION = 1

_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS shapes (
    mesh TEXT, settings TEXT, arrays BLOB NOT NULL, PRIMARY KEY (mesh, settings));
CREATE TABLE IF NOT EXISTS pairs (
    settings TEXT, a TEXT, b TEXT, distance REAL NOT NULL, procrustes REAL NOT NULL,
    cost REAL NOT NULL, lower_bound REAL, status TEXT NOT NULL, overruled INTEGER NOT NULL,
    permutation BLOB NOT NULL, motion BLOB NOT NULL, PRIMARY KEY (settings, a, b));
CREATE TABLE IF NOT EXISTS aligned (name BLOB PRIMARY KEY);
PRAGMA user_version = {_FORMAT_VERSION};
COMMIT;
"""


def digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Store:
    """The shapes and pairs that were saved under one choice of settings."""

    def __init__(self, connection: sqlite3.Connection, settings: Settings) -> None:
        self._sql = connection.execute
        self._for_shapes = json.dumps({"metric": settings.metric, "refine": settings.refine})
        fields = dataclasses.asdict(settings)
        self._for_pairs = json.dumps(fields, sort_keys=True, default=lambda value: value.item())

    def shape(self, mesh: str) -> Shape | None:
        query = "SELECT arrays FROM shapes WHERE mesh = ? AND settings = ?"
        row = self._sql(query, (mesh, self._for_shapes)).fetchone()
        return None if row is None else Shape(**np.load(io.BytesIO(row[0])))

    def save_shape(self, mesh: str, shape: Shape) -> None:
        arrays = io.BytesIO()
        np.savez(arrays, **shape._asdict())
        self._sql(
            "REPLACE INTO shapes VALUES (?, ?, ?)", (mesh, self._for_shapes, arrays.getvalue())
        )

    def fits(self) -> dict[tuple[str, str], Fit]:
        found = {}
        for _, a, b, distance, procrustes, cost, bound, status, overruled, p, motion in self._sql(
            "SELECT * FROM pairs WHERE settings = ?", (self._for_pairs,)
        ):
            rows = np.frombuffer(motion, "<f8").reshape(4, 3)
            found[a, b] = Fit(
                distance,
                procrustes,
                cost,
                bound,
                status,
                bool(overruled),
                np.frombuffer(p, "<i2"),
                Motion(rows[:3], rows[3]),
            )
        return found

    def save_fit(self, pair: tuple[str, str], fit: Fit) -> None:
        arrays = (
            fit.permutation.astype("<i2").tobytes(),
            np.vstack(fit.motion).astype("<f8").tobytes(),
        )
        self._sql(
            f"REPLACE INTO pairs VALUES ({', '.join('?' * 11)})",
            (self._for_pairs, *pair, *fit[:6], *arrays),
        )

    def claim_aligned(self, names: list[bytes]) -> set[bytes]:
        """Record the aligned meshes about to be written, and return those of earlier runs alone."""
        for name in names:
            self._sql("INSERT OR IGNORE INTO aligned VALUES (?)", (name,))
        return {name for (name,) in self._sql("SELECT name FROM aligned")} - set(names)


@contextlib.contextmanager
def opened(path: Path, settings: Settings) -> Iterator[Store]:
    """Open or create a store. Each write is its own transaction."""
    try:
        with contextlib.closing(
            sqlite3.connect(path, timeout=60, isolation_level=None)
        ) as connection:
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version > _FORMAT_VERSION:
                raise ValueError(
                    f"{path}: format version {version} is from a newer jaxja: "
                    "upgrade, or use another folder"
                )
            if version == 0:
                connection.executescript(_SCHEMA)
            yield Store(connection, settings)
    except sqlite3.OperationalError as error:
        raise OSError(
            None, f"{error}; finished pairs are kept, so mend that and run again", str(path)
        ) from None
    except sqlite3.DatabaseError as error:
        raise ValueError(f"{path}: {error}; move it away to start afresh") from None
