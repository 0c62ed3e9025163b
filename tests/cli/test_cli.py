import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from jaxja.cli import demo
from jaxja.cli.main import main
from tests import truth

KEYS = {
    "name",
    "n",
    "permutation",
    "cost",
    "lower_bound",
    "gap",
    "optimal",
    "status",
    "sweeps",
    "seconds",
}


@pytest.fixture
def problem(tmp_path):
    """A file whose costs are far beyond float32, and its optimum."""
    flow, distance = np.random.default_rng(0).integers(0, 10**5, (2, 6, 6))
    np.savetxt(tmp_path / "big.dat", np.vstack([flow, distance]), "%d", header="6", comments="")
    np.savetxt(tmp_path / "flow.csv", flow, "%d", delimiter=",")
    np.save(tmp_path / "distance.npy", distance)
    return tmp_path / "big.dat", int(
        truth.optimum(np.zeros((6, 6)), truth.tau_of("product", flow, distance))
    )


def run(capsys, *arguments):
    status = main(list(map(str, arguments)))
    return status, *capsys.readouterr()


def test_prints_integer_costs_exactly_and_writes_its_files(problem, tmp_path, capsys):
    path, best = problem
    status, out, err = run(
        capsys, "solve", path, "--exact", "--sln", tmp_path / "a.sln", "--plot", tmp_path / "plots"
    )
    assert (status, err) == (0, "")
    assert (
        f"cost         {best}\n" in out
        and f"lower bound  {best}\n" in out
        and "proven optimal" in out
    )
    n, cost, *permutation = map(int, (tmp_path / "a.sln").read_text().split())
    assert (n, cost, sorted(permutation)) == (6, best, [1, 2, 3, 4, 5, 6])
    assert (tmp_path / "plots" / "big.png").read_bytes().startswith(b"\x89PNG")
    status, out, _ = run(
        capsys, "solve", path, "--start", tmp_path / "a.sln", "--time-limit", 0, "--json"
    )
    assert json.loads(out)["cost"] == best


def test_one_bad_file_does_not_stop_the_others(problem, tmp_path, capsys):
    path, best = problem
    (tmp_path / "bad.dat").write_text("3\n1 2")
    matrices = tmp_path / "flow.csv", tmp_path / "distance.npy"
    status, out, err = run(
        capsys, "solve", tmp_path / "bad.dat", tmp_path / "gone.dat", path, *matrices, "--json"
    )
    records = list(map(json.loads, out.splitlines()))
    assert status == 2 and [record["name"] for record in records] == ["big", "flow"]
    assert all(set(r) >= KEYS and r["lower_bound"] <= r["cost"] == best for r in records)
    first, second = err.splitlines()
    assert "bad.dat" in first and "truncated" in first and "gone.dat" in second


def test_a_time_limit_gives_the_best_so_far(problem, capsys):
    path, best = problem
    record = json.loads(run(capsys, "solve", path, "--time-limit", 0, "--json")[1])
    assert record["status"] == "time_limit" and not record["optimal"]
    assert record["lower_bound"] <= best <= record["cost"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a terminal and signals")
def test_progress_shows_on_a_terminal_and_ctrl_c_gives_the_best_so_far(problem, tmp_path):
    """An empty cache leaves time for the signal."""
    import pty

    path, best = problem
    screen, terminal = pty.openpty()
    # A child inherits an ignored signal, as under a shell's &, but not a handler.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    process = subprocess.Popen(
        [sys.executable, "-m", "jaxja", "solve", path, path, "--json"],
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)},
    )
    signal.signal(signal.SIGINT, previous)
    os.close(terminal)
    assert b"big: " in os.read(screen, 100)
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    (line,) = process.communicate(timeout=200)[0].splitlines()
    record = json.loads(line)
    assert (process.returncode, record["status"]) == (130, "interrupted")
    assert record["lower_bound"] <= best <= record["cost"]


@pytest.mark.oldest
def test_saved_programs_give_the_same_result_and_a_damaged_one_is_rebuilt(
    problem, tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def solve(*options):
        command = [sys.executable, *options, "solve", problem[0], "--json"]
        record = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        return record | {"seconds": None}

    first = solve("-m", "jaxja")
    assert first["cost"] == problem[1]
    saved = (tmp_path / "jaxja").glob("*.program")
    damaged = min(saved, key=lambda path: path.stat().st_size)
    damaged.write_bytes(damaged.read_bytes()[:-100])
    assert solve("-m", "jaxja") == first
    untraceable = (
        "from jaxja.relaxation.johnson_adams import annealing\n"
        "del annealing.certify, annealing.entropy\n"
        "from jaxja.cli.main import run; run()"
    )
    assert solve("-c", untraceable) == first


def test_an_empty_cache_setting_writes_nothing_into_the_working_folder(problem, tmp_path):
    (tmp_path / "work").mkdir()
    settings = {"JAX_COMPILATION_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path)}
    command = [sys.executable, "-m", "jaxja", "solve", problem[0], "--relaxation", "gilmore-lawler"]
    subprocess.run(command, cwd=tmp_path / "work", env=os.environ | settings, check=True)
    assert not list((tmp_path / "work").iterdir()) and list((tmp_path / "jaxja").glob("*.program"))


@pytest.mark.parametrize(
    "arguments",
    [["solve", "a", "--tol", "nan"], ["solve", "a", "--time-limit", "-1"], ["sovle"], []],
)
def test_bad_arguments_get_one_line(arguments, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == 2 and len(capsys.readouterr().err.splitlines()) == 1


def test_the_demo_opens_with_a_proven_batch(monkeypatch, capsys):
    monkeypatch.setattr(demo, "_POINTS", 8)
    monkeypatch.setitem(sys.modules, "jaxja.shapes.examples", None)
    assert main(["demo"]) == 0 and "16 are proven within 1%" in capsys.readouterr().out


def test_the_demo_shows_a_sign_of_life_while_it_waits(monkeypatch, capsys):
    said = []

    def wait(_):
        for _ in range(3000):
            said.append(capsys.readouterr().err)
            if "".join(said).count("still working") > 1:
                return 0
            time.sleep(0.01)
        return 1

    monkeypatch.setattr(demo, "_run", wait)
    monkeypatch.setattr(demo, "_SECONDS_A_SIGN", 0.01)
    assert main(["demo"]) == 0
