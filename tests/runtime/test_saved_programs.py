"""Every kind of saved program runs in a second process, with the settings that a user has."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

# A process that compiles anything has missed the cache.
WARM = """
from jaxja.cli.main import run
from jaxja.runtime import programs
programs._compile, programs._SECONDS = None, 1e9
run()
"""
CALLS = """
import json, sys, numpy as np, jaxja
from jaxja.runtime import programs
if sys.argv[2] == "warm":
    programs._compile = None
problem = jaxja.koopmans_beckmann(*np.random.default_rng(0).integers(0, 9, (2, 6, 6)))
print(json.dumps(np.ravel(jaxja.{}.lower_bound).tolist()))
"""


@pytest.fixture
def run(tmp_path):
    settings = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}

    def run(*words):
        done = subprocess.run(
            [sys.executable, *map(str, words)],
            env=settings | {"XDG_CACHE_HOME": str(tmp_path)},
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return run


@pytest.mark.parametrize(
    ("relaxation", "n"),
    [
        ("johnson-adams", 10),
        pytest.param("dnn", 12, marks=pytest.mark.newest),
        ("gilmore-lawler", 6),
    ],
)
def test_a_proof_runs_twice_and_resumes(run, tmp_path, relaxation, n):
    matrices, problem = np.random.default_rng(5).integers(0, 99, (2 * n, n)), tmp_path / "a.dat"
    np.savetxt(problem, matrices, "%d", header=str(n), comments="")
    words = "solve", problem, "--exact", "--json", "--relaxation", relaxation, "--tol", 0.5
    saved = "--checkpoint", tmp_path / "proof.npz"
    first = run("-m", "jaxja", *words)
    assert first["optimal"] and first["nodes"] > 2
    assert run("-c", WARM, *words)["cost"] == first["cost"]
    assert run("-c", WARM, *words, *saved, "--node-limit", 2)["status"] == "node_limit"
    resumed = run("-m", "jaxja", *words, *saved)
    assert resumed["optimal"] and resumed["cost"] == first["cost"]


@pytest.mark.parametrize(
    "call",
    [
        "solve_dnn(problem, cache=sys.argv[1])",
        "solve_batch([problem], cache=sys.argv[1])",
        "solve_batch([problem], relaxation='dnn', cache=sys.argv[1])",
    ],
)
def test_a_folder_serves_a_second_python_process(run, tmp_path, call):
    first, second = (run("-c", CALLS.format(call), tmp_path, how) for how in ("cold", "warm"))
    assert first == second and first[0] > 0


def test_sparse_problems_of_like_size_share_their_programs(run, tmp_path):
    for count, how in ((3, ("-m", "jaxja")), (2, ("-c", WARM))):
        lines = [f"p 4 4 4 {count}", *(f"a {i} {i} {i} -1" for i in range(4))]
        (tmp_path / "a.dd").write_text("\n".join(lines + [f"e 3 {i} -1" for i in range(count)]))
        found = run(*how, "solve", tmp_path / "a.dd", "--relaxation", "sparse", "--json")
        assert found["cost"] == -4 - count


def test_large_graphs_match_twice(run, tmp_path):
    edges = np.random.default_rng(0).integers(0, 110, (2, 400, 2))
    for name, some in zip("ab", edges, strict=True):
        np.savetxt(tmp_path / name, some, "%d")
    words = "graphs", "match", tmp_path / "a", tmp_path / "b", "--json"
    assert run("-m", "jaxja", *words)["mapping"] == run("-c", WARM, *words)["mapping"]
