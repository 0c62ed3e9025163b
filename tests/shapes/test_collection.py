import contextlib
import csv
import json
import shutil
import sqlite3
import subprocess
import sys
import time

import numpy as np
import pytest

from jaxja import shapes
from jaxja.cli.main import main
from jaxja.formats.meshes.mesh_files import read_mesh, write_ply
from jaxja.shapes.examples import crown, write_collection

SMALL = {"points": 12, "refine": 80}
FLAGS = ["--points", "12", "--refine", "80"]


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("collection")
    meshes, labels = write_collection(folder)
    return (
        meshes,
        folder / "out",
        shapes.match_collection(meshes, folder / "out", labels=labels, **SMALL),
    )


def command(meshes, out, *more):
    return [
        sys.executable,
        "-m",
        "jaxja",
        "collection",
        str(meshes),
        "--out",
        str(out),
        *FLAGS,
        *more,
    ]


def saved_pairs(out):
    if not (out / "saved.sqlite").exists():
        return 0
    with contextlib.closing(sqlite3.connect(out / "saved.sqlite")) as store:
        try:
            return store.execute("SELECT count(*) FROM pairs").fetchone()[0]
        except sqlite3.OperationalError:
            return 0


def wait_until(condition):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_writes_distances_a_common_frame_and_corresponding_points(reference):
    meshes, out, result = reference
    assert result.computed == 36 and result.scores == [shapes.Score("kind", 9, 9, 9)]
    assert shapes.classify(out / "distances.csv", meshes.parent / "labels.csv") == result.scores
    alone = shapes.match(meshes / result.names[0], meshes / result.names[1], **SMALL)
    assert result.distances[0, 1] == pytest.approx(alone.distance, rel=0.02)
    with open(out / "pairs.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 36 and all(float(row["lower_bound"]) <= float(row["cost"]) for row in rows)

    table = np.loadtxt(out / "points.csv", delimiter=",", skiprows=1, usecols=(2, 3, 4, 5)).reshape(
        9, 80, 4
    )
    for name, rows in zip(result.names, table, strict=True):
        np.testing.assert_allclose(
            read_mesh(out / "aligned" / name).vertices[rows[:, 0].astype(int)],
            rows[:, 1:],
            atol=1e-6,
        )
    assert np.linalg.norm(table[:, :, 1:] - table[:, :, 1:].mean(0), axis=2).mean() < 0.1


def test_only_new_pairs_are_computed_and_changes_are_noticed(reference, tmp_path, capsys):
    meshes, out = (shutil.copytree(folder, tmp_path / folder.name) for folder in reference[:2])
    hostile = '=1+1 <img src=x onerror="alert(1)">'
    (meshes / "ridged-1.ply").rename(meshes / f"{hostile}.ply")
    write_ply(meshes / "ridged-2.ply", crown("ridged", np.random.default_rng(9)))
    (meshes / "broken.off").write_text("OFF\n5 5 0\n")
    assert main([*command(meshes, out, "--json")[3:]]) == 2
    printed = capsys.readouterr()
    assert (
        json.loads(printed.out)["computed"] == 8
        and "broken.off: the file is truncated" in printed.err
    )
    assert not (out / "aligned" / "ridged-1.ply").exists()
    assert "\n\"'=1+1" in (out / "distances.csv").read_text()
    page = (out / "report.html").read_text()
    text = page.partition("<script")[0]
    assert "<img src=x" not in page and "&lt;img src=x" in text and "://" not in text
    assert shapes.match_collection(meshes, out, method="quick", **SMALL).computed == 36
    assert shapes.match_collection(meshes, out, **SMALL).computed == 0


def test_goes_on_after_a_kill_and_after_a_full_disk(reference, tmp_path):
    meshes, _, expected = reference
    process = subprocess.Popen(command(meshes, tmp_path))
    wait_until(lambda: saved_pairs(tmp_path) >= 3)
    process.kill()
    process.wait()
    size = (tmp_path / "saved.sqlite").stat().st_size
    limited = (
        f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size}))\n"
        "from jaxja.cli.main import run; run()"
    )
    arguments = [sys.executable, "-c", limited, *command(meshes, tmp_path)[3:]]
    failed = subprocess.run(arguments, capture_output=True, text=True)
    assert (
        failed.returncode == 2 and "run again" in failed.stderr and "Traceback" not in failed.stderr
    )
    kept = saved_pairs(tmp_path)
    resumed = shapes.match_collection(meshes, tmp_path, **SMALL)
    assert 3 <= kept < 36 and resumed.computed == 36 - kept
    np.testing.assert_array_equal(resumed.distances, expected.distances)


@pytest.mark.oldest
def test_a_cluster_that_loses_a_worker_gives_the_local_results(reference, tmp_path):
    meshes, _, expected = reference
    dask, contact, out = (
        [sys.executable, "-m", "dask"],
        tmp_path / "scheduler.json",
        tmp_path / "out",
    )
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with contextlib.ExitStack() as stack:

        def start(arguments):
            process = stack.enter_context(subprocess.Popen(arguments, cwd=tmp_path))
            stack.callback(process.kill)
            return process

        start([*dask, "scheduler", *local, "--port", "0", "--scheduler-file", contact])
        wait_until(lambda: contact.exists() and contact.read_text().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        workers = [
            start([*dask, "worker", address, *local, "--no-nanny", "--nthreads", "1"])
            for _ in range(2)
        ]
        client = start(command(meshes, out, "--scheduler", address))
        wait_until(lambda: saved_pairs(out) >= 4 or client.poll() is not None)
        workers[0].kill()
        assert saved_pairs(out) < 36
        assert client.wait(240) == 0
    result = shapes.match_collection(meshes, out, **SMALL)
    assert result.computed == 0
    np.testing.assert_array_equal(result.distances, expected.distances)


def test_a_store_has_its_format_and_others_are_refused(reference, tmp_path):
    """The layout and the keys of format 2."""
    meshes, out, expected = reference
    key = (
        '{"check_pose": true, "energy": "stretched", "gap": null, "method": "relaxation", '
        '"metric": "euclidean", "partial": false, "points": 12, "refine": 80, '
        '"reflections": true, "scale": true, "seed": 0, "time_limit": null}'
    )
    with contextlib.closing(sqlite3.connect(shutil.copy(out / "saved.sqlite", tmp_path))) as store:
        assert store.execute("PRAGMA user_version").fetchone() == (2,)
        columns = "DISTINCT settings, energy, length(a), length(permutation), length(motion)"
        rows = store.execute(f"SELECT {columns} FROM pairs").fetchall()
        assert rows == [(key, "stretched", 64, 160, 96)]
        store.execute("PRAGMA user_version = 99")
    with pytest.raises(ValueError, match="version 99"):
        shapes.match_collection(meshes, tmp_path, **SMALL)
    (tmp_path / "saved.sqlite").write_text("not a store" * 100)
    with pytest.raises(ValueError, match="saved.sqlite"):
        shapes.match_collection(meshes, tmp_path, **SMALL)
    with pytest.raises(ValueError, match="mix with the meshes"):
        shapes.match_collection(meshes, meshes, **SMALL)
