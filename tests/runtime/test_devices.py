import inspect
import io
import json
import os
import subprocess
import sys

import jax
import pytest

from jaxja.cli import devices
from jaxja.cli.main import _cache_folder, main
from jaxja.cli.tight_problems import false_bounds
from jaxja.numerics import budget
from jaxja.relaxation.choice import RELAXATIONS
from jaxja.runtime import placement, programs, workers

WORDS = ["devices", "--size", "6", "--json", "--relaxation", "gilmore-lawler"]


def test_simulated_devices_agree_with_the_first():
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=3"
    command = [sys.executable, "-m", "jaxja", *WORDS]
    ran = subprocess.run(command, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True)
    records = list(map(json.loads, ran.stdout.splitlines()))
    assert ran.returncode == 0 and [r["device"] for r in records] == ["cpu:0", "cpu:1", "cpu:2"]
    assert all(record["agrees"] and record["seconds"] > 0 for record in records)


def test_it_checks_the_relaxation_on_edges_whose_costs_are_negative(capsys):
    assert main([*WORDS[:-1], "edges"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["agrees"] and record["lower_bound"] <= record["cost"] < 0


def test_it_needs_no_cpu(monkeypatch, capsys):
    def only_accelerators(backend=None, found=jax.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return found()

    monkeypatch.setattr(jax, "local_devices", only_accelerators)
    assert main(WORDS) == 0 and json.loads(capsys.readouterr().out)["failed"] == []


@pytest.mark.parametrize("name", ["solve", "solve_batch", "solve_exact"])
def test_a_bound_above_the_cost_is_caught(monkeypatch, capsys, name):
    solve = getattr(devices, name)

    def broken(problem, **options):
        found = solve(problem, **options)
        found = found[-1] if name == "solve_batch" else found
        found = found._replace(lower_bound=found.cost + 1)
        return [found] if name == "solve_batch" else found

    monkeypatch.setattr(devices, name, broken)
    assert main(WORDS) == 1
    record = json.loads(capsys.readouterr().out)
    assert not record["agrees"] and record["failed"] == [
        name.split("_")[-1].replace("exact", "proof")
    ]


@pytest.mark.parametrize("relaxation", ["johnson-adams", "gilmore-lawler"])
def test_it_fails_when_the_margins_of_the_certificate_are_taken_out(relaxation, monkeypatch):
    chosen = RELAXATIONS[relaxation]
    assert false_bounds(chosen) == 0
    jax.clear_caches()
    monkeypatch.setattr(budget, "rounding", lambda size, accuracy: 0 * size)
    monkeypatch.setattr(budget, "loss_error", lambda loss, a, b, accuracy: 0 * (a + b))
    try:
        assert false_bounds(chosen) > 0
    finally:
        jax.clear_caches()


def test_a_false_tight_bound_fails_the_command_and_a_plain_run_ends_with_the_speed(
    monkeypatch, capsys
):
    monkeypatch.setattr(devices, "false_bounds", lambda relaxation: 1)
    monkeypatch.setattr(devices, "RELAXATIONS", {"gilmore-lawler": RELAXATIONS["gilmore-lawler"]})
    monkeypatch.setattr(devices, "_POINTS", 6)
    assert main(WORDS[:-2]) == 1
    first, last = map(json.loads, capsys.readouterr().out.splitlines())
    assert first["failed"] == ["tight bounds"] and last["pairs_per_second"] > 0


def test_on_an_accelerator_commands_keep_their_programs_in_jaxs_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(placement, "platform", lambda: "gpu")
    monkeypatch.setattr(jax.config, "update", (settings := {}).__setitem__)
    assert str(_cache_folder()) == settings["jax_compilation_cache_dir"] == f"{tmp_path}/jaxja"
    assert "jax_enable_compilation_cache" not in settings


PLACED = """
import jax, numpy as np, jaxja
from jaxja.runtime import programs
second = jax.devices()[1]
flow, distance = np.random.default_rng(0).integers(0, 9, (2, 5, 5))

def check(problem):
    programs._recent.clear()
    assert jaxja.solve(problem, relaxation="gilmore-lawler").cost.devices() == {second}
    jaxja.solve_batch([problem] * 2, relaxation="gilmore-lawler")
    compiled = [program.compiled.result().output_shardings for program in programs._recent.values()]
    assert {d for sharding in jax.tree.leaves(compiled) for d in sharding.device_set} == {second}

with jax.default_device(second):
    check(jaxja.koopmans_beckmann(flow, distance))
check(jaxja.koopmans_beckmann(jax.device_put(flow, second), distance))
check(jax.device_put(jaxja.koopmans_beckmann(flow / 3, distance), second))
"""


def test_work_goes_to_the_default_device_or_to_that_of_an_input():
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=2"
    settings = os.environ | {"XLA_FLAGS": flags}
    ran = subprocess.run([sys.executable, "-c", PLACED], env=settings, capture_output=True)
    assert ran.returncode == 0, ran.stderr.decode()


def test_a_containers_quota_limits_the_cores(monkeypatch):
    quota, exists, usual = "/sys/fs/cgroup/cpu.max", os.path.exists, open

    def opened(path, *more, **options):
        return io.StringIO("100000 100000") if path == quota else usual(path, *more, **options)

    monkeypatch.setattr(os.path, "exists", lambda path: path == quota or exists(path))
    monkeypatch.setattr("builtins.open", opened)
    assert inspect.unwrap(workers.cores)() == 1


def test_an_option_that_the_compiler_lacks_leaves_the_others():
    lowered, seen = jax.jit(abs).lower(1.0), []

    class Watched:
        def compile(self, options=None):
            seen.append(options)
            return lowered.compile(options)

    known = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    assert programs._compile(Watched(), (*known.items(), ("xla_no_such_option", 1)))(-2.0) == 2
    assert seen[-1] == known
