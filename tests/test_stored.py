"""Folders that a release wrote open whole."""

import contextlib
import csv
import json
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from jaxja import graphs, gromov_distances, shapes
from jaxja.formats.meshes.mesh_files import read_mesh
from jaxja.shapes.landmarks.study import run_study

pytestmark = pytest.mark.oldest

FROZEN = Path(__file__).parent / "stored" / "0.2.0"
SIZES = {"points": 8, "refine": 40}


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(FROZEN, tmp_path / "old")


def assert_same_tables(out):
    for name in ("distances.csv", "procrustes.csv", "pairs.csv"):
        now, then = ((at / name).read_text().splitlines() for at in (out, FROZEN / "results"))
        assert all(f"{new},".startswith(f"{old},") for new, old in zip(now, then, strict=True))


def test_a_folder_of_release_0_2_opens_with_nothing_computed(old, monkeypatch):
    prepared = []
    monkeypatch.setattr(
        "jaxja.shapes.collection.preparation.in_processes",
        lambda _, files, count: prepared.extend(files) or [],
    )
    for table in (old / "results").glob("*.csv"):
        table.unlink()
    result = shapes.match_collection(old / "meshes", old / "results", **SIZES)
    assert (result.computed, prepared, len(result.names)) == (0, [], 4)
    assert_same_tables(old / "results")


def test_it_keeps_its_energy_and_warns_of_mirrored_symmetric_specimens(old, caplog):
    arguments = old / "meshes", old / "results"
    assert shapes.match_collection(*arguments, **SIZES).energy == "distances"
    assert "began with the distances energy" in caplog.text
    assert "in 4 stored pairs, release 0.2 mirrored a symmetric" in caplog.text
    assert "mirrored a symmetric" in (old / "results" / "report.html").read_text()
    caplog.clear()
    fresh = shapes.match_collection(*arguments, energy="shape", **SIZES)
    assert (fresh.computed, len(fresh.symmetric)) == (6, 3)
    assert "mirrored" not in caplog.text and "began" not in caplog.text
    with open(old / "results" / "pairs.csv") as file:
        assert {(r["energy"], r["reflection"]) for r in csv.DictReader(file)} == {("shape", "0")}
    assert shapes.match_collection(*arguments, **SIZES).computed == 0
    assert_same_tables(old / "results")


def test_the_distances_energy_gives_the_released_costs(old):
    result = shapes.match(*sorted((old / "meshes").iterdir())[::3], energy="distances", **SIZES)
    with open(FROZEN / "results" / "pairs.csv") as file:
        released = list(csv.DictReader(file))[2]
    for name in ("cost", "distance"):
        assert getattr(result, name) == pytest.approx(float(released[name]), rel=2e-3)


def test_a_kill_before_the_migration_commits_leaves_version_1_whole(old):
    path = old / "results" / "saved.sqlite"

    def dump():
        with contextlib.closing(sqlite3.connect(path)) as store:
            return store.execute("PRAGMA user_version").fetchone(), list(store.iterdump())

    before = dump()
    code = (
        "import os, sys, pathlib\n"
        "from jaxja.shapes.collection import store\n"
        "def dying(sql):\n"
        "    sql('PRAGMA cache_size = 1'); store._to_version_2(sql); os._exit(9)\n"
        "store._MIGRATIONS = store._to_version_1, dying\n"
        "store.opened(pathlib.Path(sys.argv[1])).__enter__()"
    )
    assert subprocess.run([sys.executable, "-c", code, path]).returncode == 9
    assert dump() == before and before[0] == (1,)
    assert shapes.match_collection(old / "meshes", old / "results", **SIZES).computed == 0
    assert dump()[0] == (2,)


def commands_of_0_3(folder):
    """They wrote the databases in ``stored/0.3.0``."""
    (folder / "in").mkdir()
    for name in ("crown.ply", "symmetric-1.ply"):
        shutil.copy(FROZEN / "meshes" / name, folder / "in")
    template, out = folder / "in" / "crown.ply", folder / "out"
    shapes.write_landmarks(folder / "a.csv", read_mesh(template).vertices[:3])
    settings = shapes.Settings(method="quick", **SIZES)
    return [
        shapes.match_collection(folder / "in", out, settings=settings).computed,
        run_study([folder / "in"], [(template, folder / "a.csv")], out, settings).computed,
        graphs.edit_distances([np.eye(2), np.ones((3, 3))], out=out).computed,
    ]


def commands_of_0_4(folder):
    """They wrote ``stored/0.4.0``, with the two later energies."""
    found, options = commands_of_0_3(folder), SIZES | {"method": "quick", "metric": "geodesic"}
    return [*found, shapes.match_collection(folder / "in", folder / "out", **options).computed]


@pytest.mark.parametrize(
    ("release", "commands"), [("0.3.0", commands_of_0_3), ("0.4.0", commands_of_0_4)]
)
def test_the_databases_of_a_release_open_with_nothing_computed(release, commands, tmp_path):
    shutil.copytree(FROZEN.parent / release, tmp_path / "out")
    assert set(commands(tmp_path)) == {0}


def commands_of_0_5(out):
    """It wrote ``stored/0.5.0``."""
    line = np.abs(np.subtract.outer(range(4), range(4)))
    return gromov_distances([line, line**2, 2 * line, np.minimum(line, 2)], k=1, out=out)


def test_stored_gromov_distances_open_with_nothing_computed(tmp_path, monkeypatch):
    frozen = FROZEN.parent / "0.5.0"
    shutil.copy(frozen / "gromov.sqlite", tmp_path)
    for name in ("look", "solve"):
        monkeypatch.setattr(f"jaxja.solvers.couplings.pairs.{name}", lambda *_, **__: 1 / 0)
    commands_of_0_5(tmp_path)
    assert (tmp_path / "neighbours.csv").read_text() == (frozen / "neighbours.csv").read_text()


def test_the_record_of_methods_keeps_its_keys(tmp_path):
    commands_of_0_3(tmp_path)
    then, now = (
        json.loads((at / "methods.json").read_text())
        for at in (FROZEN.parent / "0.4.0", tmp_path / "out")
    )
    assert then["format"] == now["format"] and then.keys() <= now.keys()
