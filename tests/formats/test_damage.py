"""Damaged and oversized files get one line, quickly and in little memory."""

import gzip
import tracemalloc
import zipfile

import numpy as np
import pytest

import jaxja
from experiments import damage

pytestmark = [pytest.mark.quick, pytest.mark.oldest]


@pytest.mark.parametrize("name", damage.SAMPLES)
def test_damaged_files_give_a_result_or_name_the_cause(name):
    found = damage.check(name, 150)
    assert found["first"] == "" and found["read"] and found["refused"]


def refused_within(megabytes, path, cause):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause):
            jaxja.read_problem(path)
        assert tracemalloc.get_traced_memory()[1] < megabytes * 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("names", "cause"), [(("flow", "distance"), "size limit"), (("tau", "theta"), "does not fit")]
)
def test_a_small_archive_of_a_huge_array_is_not_unpacked(tmp_path, names, cause):
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, n in zip(names, (4000, 3), strict=True):
            with archive.open(f"{name}.npy", "w") as file:
                np.save(file, np.zeros((n, n), bool))
    refused_within(2, tmp_path / "a.npz", cause)


def test_the_size_limit_holds_for_the_unpacked_data(tmp_path):
    (tmp_path / "a.dat.gz").write_bytes(gzip.compress(b"0 " * 2**19) * 300)
    refused_within(20, tmp_path / "a.dat.gz", "size limit of 256 MB")
