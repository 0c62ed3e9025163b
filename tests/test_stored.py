"""Folders that a release wrote open whole."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from jaxja import shapes

FROZEN = Path(__file__).parent / "stored" / "0.2.0"
SIZES = {"points": 8, "refine": 40}


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(FROZEN, tmp_path / "old")


def assert_same_tables(out):
    for name in ("distances.csv", "procrustes.csv", "pairs.csv"):
        assert (out / name).read_text() == (FROZEN / "results" / name).read_text()
    points = (
        np.loadtxt(folder / "points.csv", delimiter=",", skiprows=1, usecols=range(1, 6))
        for folder in (out, FROZEN / "results")
    )
    np.testing.assert_allclose(*points, atol=1e-12)


def test_a_folder_of_release_0_2_opens_with_nothing_computed(old, monkeypatch):
    prepared = []
    monkeypatch.setattr(
        "jaxja.shapes.collection.all_pairs.in_processes",
        lambda _, files, count: prepared.extend(files) or [],
    )
    for table in (old / "results").glob("*.csv"):
        table.unlink()
    result = shapes.match_collection(old / "meshes", old / "results", **SIZES)
    assert (result.computed, prepared, len(result.names)) == (0, [], 4)
    assert_same_tables(old / "results")
