"""The saved work of a collection.

Shapes are filed under a digest of the mesh file's bytes, and everything under the settings
that it depends on. A changed mesh or setting is thus never mixed with old results. Words after a
digest mark a specimen that is treated in a way of its own.
"""

import contextlib
import hashlib
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxja.formats import database
from jaxja.shapes.pair.alignment import Motion
from jaxja.shapes.pair.fit import Fit
from jaxja.shapes.settings import Energy, Settings
from jaxja.shapes.surface.shape import Shape


def _to_version_1(sql: Any) -> None:
    sql(
        "CREATE TABLE shapes (mesh TEXT, settings TEXT, arrays BLOB NOT NULL, "
        "PRIMARY KEY (mesh, settings))"
    )
    sql(
        "CREATE TABLE pairs (settings TEXT, a TEXT, b TEXT, distance REAL NOT NULL, "
        "procrustes REAL NOT NULL, cost REAL NOT NULL, lower_bound REAL, status TEXT NOT NULL, "
        "overruled INTEGER NOT NULL, permutation BLOB NOT NULL, motion BLOB NOT NULL, "
        "PRIMARY KEY (settings, a, b))"
    )
    sql("CREATE TABLE aligned (name BLOB PRIMARY KEY)")


def _to_version_2(sql: Any) -> None:
    """Version 1 knew one energy, whole shapes and unit areas."""
    for column in (
        "energy TEXT NOT NULL DEFAULT 'distances'",
        "scale REAL NOT NULL DEFAULT 1",
        "returned_cost REAL",
        "overlap REAL NOT NULL DEFAULT 1",
        "fragment INTEGER NOT NULL DEFAULT 0",
    ):
        sql(f"ALTER TABLE pairs ADD COLUMN {column}")
    for (old,) in sql("SELECT DISTINCT settings FROM pairs").fetchall():
        new = json.loads(old) | {"energy": "distances", "partial": False, "scale": True}
        sql("UPDATE pairs SET settings = ? WHERE settings = ?", (_as_key(new), old))
    sql("CREATE TABLE folder (name TEXT PRIMARY KEY, value TEXT NOT NULL)")
    if sql("SELECT 1 FROM shapes WHERE settings LIKE '%euclidean%'").fetchone():
        sql("INSERT INTO folder VALUES ('energy', 'distances')")


_MIGRATIONS = _to_version_1, _to_version_2


def _as_key(fields: dict[str, Any]) -> str:
    """``outer`` stands only if it is on, so that results from before it keep their keys."""
    fields = {name: value for name, value in fields.items() if name != "outer" or value}
    return json.dumps(fields, sort_keys=True, default=lambda value: value.item())


def key_of(settings: Settings) -> str:
    return _as_key(settings.fields)


def _for_shapes(settings: Settings) -> str:
    """Shapes of the first energy keep their key, since its stored pairs number their points.

    The later rigid energies share their shapes.
    """
    name = "shape" if settings.rigid_cells else settings.energy
    energy = {} if name == "distances" else {"energy": name}
    return _as_key(
        {"metric": settings.metric, "refine": settings.refine, "outer": settings.outer} | energy
    )


def digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Store:
    """Saved shapes and pairs. Settings must be resolved."""

    def __init__(self, sql: Any) -> None:
        self._sql = sql

    def first_energy(self, metric: str) -> Energy | None:
        """The energy that the folder's matches with a metric began with, if they have."""
        if metric == "geodesic":
            query = "SELECT settings FROM shapes WHERE settings LIKE '%geodesic%' ORDER BY rowid"
            row = self._sql(query).fetchone()
            return None if row is None else json.loads(row[0]).get("energy", "distances")
        row = self._sql("SELECT value FROM folder WHERE name = 'energy'").fetchone()
        return None if row is None else row[0]

    def shape(self, mesh: str, settings: Settings) -> Shape | None:
        query = "SELECT arrays FROM shapes WHERE mesh = ? AND settings = ?"
        row = self._sql(query, (mesh, _for_shapes(settings))).fetchone()
        return None if row is None else Shape(**np.load(io.BytesIO(row[0])))

    def save_shape(self, mesh: str, shape: Shape, settings: Settings) -> None:
        if settings.metric == "euclidean":
            self._sql("INSERT OR IGNORE INTO folder VALUES ('energy', ?)", (settings.energy,))
        arrays = io.BytesIO()
        np.savez(arrays, **{k: v for k, v in shape._asdict().items() if v is not None})
        self._sql(
            "REPLACE INTO shapes VALUES (?, ?, ?)", (mesh, _for_shapes(settings), arrays.getvalue())
        )

    def inner_share(self, mesh: str, settings: Settings) -> float | None:
        """That of a saved shape's mesh. It is -1 for a shape that no longer stands for its mesh."""
        query = "SELECT value FROM folder WHERE name = ?"
        row = self._sql(query, (f"{mesh} {_for_shapes(settings)}",)).fetchone()
        return None if row is None else float(row[0])

    def save_inner_share(self, mesh: str, share: float, settings: Settings) -> None:
        self._sql("REPLACE INTO folder VALUES (?, ?)", (f"{mesh} {_for_shapes(settings)}", share))

    def is_sure(self, pair: tuple[str, str], settings: Settings) -> bool | None:
        """What a pair's margin and its rival said of its pose, if that is saved."""
        query = "SELECT value FROM folder WHERE name = ?"
        row = self._sql(query, (f"sure {pair} {key_of(settings)}",)).fetchone()
        return None if row is None else row[0] == "1"

    def save_sure(self, pair: tuple[str, str], sure: bool, settings: Settings) -> None:
        name = f"sure {pair} {key_of(settings)}"
        self._sql("REPLACE INTO folder VALUES (?, ?)", (name, int(sure)))

    def fits(self, settings: Settings) -> dict[tuple[str, str], Fit]:
        found = {}
        rows = self._sql("SELECT * FROM pairs WHERE settings = ?", (key_of(settings),))
        for _, a, b, distance, procrustes, cost, bound, status, overruled, *rest in rows:
            p, motion, _, scale, *added = rest
            rigid = np.frombuffer(motion, "<f8").reshape(4, 3)
            arrays = np.frombuffer(p, "<i2"), Motion(rigid[:3], rigid[3], scale)
            found[a, b] = Fit(
                distance, procrustes, cost, bound, status, bool(overruled), *arrays, *added
            )
        return found

    def save_fit(self, pair: tuple[str, str], fit: Fit, settings: Settings) -> None:
        arrays = (
            fit.permutation.astype("<i2").tobytes(),
            np.vstack(fit.motion[:2]).astype("<f8").tobytes(),
        )
        row = (
            key_of(settings),
            *pair,
            *fit[:6],
            *arrays,
            settings.energy,
            float(fit.motion.scale),
            *fit[8:11],
        )
        self._sql(f"REPLACE INTO pairs VALUES ({', '.join('?' * len(row))})", row)

    def claim_aligned(self, names: list[bytes]) -> set[bytes]:
        """Record the aligned meshes about to be written, and return those of earlier runs alone."""
        for name in names:
            self._sql("INSERT OR IGNORE INTO aligned VALUES (?)", (name,))
        return {name for (name,) in self._sql("SELECT name FROM aligned")} - set(names)


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Store]:
    with database.opened(path, _MIGRATIONS) as sql:
        yield Store(sql)
