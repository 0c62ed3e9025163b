import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxja
from jaxja import Status
from jaxja.cli.main import main
from jaxja.formats.problems import checkpoints
from tests.solvers.test_exact import WEAK, brute_force, matrices  # noqa: F401

STORED = Path(__file__).parents[1] / "stored" / "0.3.0" / "proof.npz"


def problem(seed=1):
    return jaxja.koopmans_beckmann(*matrices("asymmetric", seed))


def test_a_proof_in_short_runs_equals_brute_force(tmp_path, brute_force):  # noqa: F811
    flow, distance = matrices("float32", 1)
    path, best, bounds = tmp_path / "proof", brute_force(flow, distance), []
    for _ in range(100):
        result = jaxja.solve_exact(
            jaxja.koopmans_beckmann(flow, distance), node_limit=3, checkpoint=path, **WEAK
        )
        bounds.append(result.lower_bound)
        if result.status != Status.NODE_LIMIT:
            break
    assert result.optimal and result.cost == pytest.approx(best) and len(bounds) > 2
    assert bounds == sorted(bounds) and bounds[-1] <= best
    assert [file.name for file in tmp_path.iterdir()] == ["proof"]


def test_a_stored_version_1_resumes(tmp_path, brute_force):  # noqa: F811
    path = shutil.copy(STORED, tmp_path)
    before = checkpoints.read_checkpoint(path)
    result = jaxja.solve_exact(problem(), checkpoint=path)
    assert len(before.bounds) and result.nodes >= before.solved_nodes
    assert result.optimal and result.cost == brute_force(*matrices("asymmetric", 1))


def test_another_problem_a_damaged_file_and_a_later_version_are_refused(tmp_path, monkeypatch):
    path = Path(shutil.copy(STORED, tmp_path))
    with pytest.raises(ValueError, match="another problem"):
        jaxja.solve_exact(problem(2), checkpoint=path)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "VERSION", 0)
        with pytest.raises(ValueError, match="version 1: upgrade"):
            jaxja.solve_exact(problem(), checkpoint=path)
    for data in (b"", b"notes", STORED.read_bytes()[:-200]):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="not a jaxja checkpoint"):
            jaxja.solve_exact(problem(), checkpoint=path)
        assert path.read_bytes() == data


def test_the_command_resumes_after_a_kill(tmp_path, capsys, brute_force):  # noqa: F811
    flow, distance = matrices("grid", 0)
    np.savetxt(tmp_path / "a.dat", np.vstack([flow, distance]), "%d", header="9", comments="")
    words = ["solve", str(tmp_path / "a.dat"), "--exact", "--checkpoint", str(tmp_path / "proof")]
    with subprocess.Popen([sys.executable, "-m", "jaxja", *words]) as process:
        while process.poll() is None and not (tmp_path / "proof").exists():
            time.sleep(0.02)
        process.kill()
    assert len(checkpoints.read_checkpoint(tmp_path / "proof").bounds)
    assert main([*words, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["optimal"] and record["cost"] == brute_force(flow, distance)
