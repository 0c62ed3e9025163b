"""What a newcomer waits for: the first calls of `solve`, in a new process with no cache."""

import json
import os
import subprocess
import sys
from typing import Any

import numpy as np

from experiments import harness
from experiments.harness import Row, Run

_SCRIPT = """
import json, sys, time, jax, numpy as np, jaxja

def problem(n):
    upper = np.triu(np.random.default_rng(0).integers(0, 100, (2, n, n)), 1)
    return jaxja.koopmans_beckmann(*(upper + upper.swapaxes(1, 2)))

def timed(solve, problems):
    began = time.perf_counter()
    for one in problems:
        jax.block_until_ready(solve(one))
    return time.perf_counter() - began

seconds = timed(jaxja.solve, [problem(n) for n in json.loads(sys.argv[1])])
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
print(json.dumps([seconds, peak]))
"""


def _case(sizes: list[int], repeats: int) -> Row:
    clean = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", _SCRIPT, json.dumps(sizes)]
    said = [subprocess.check_output(command, cwd=harness.ROOT, env=clean) for _ in range(repeats)]
    seconds, peak = np.median([json.loads(one) for one in said], 0)
    return {"seconds": seconds, "peak_mb": peak}


def measure(run: Run) -> None:
    for n in run.config["sizes"]:
        run.row({"case": f"n = {n}"}, _case, [n], run.config["repeats"])
    low, high = run.config["range"]
    run.row({"case": f"sizes {low} to {high}"}, _case, list(range(low, high + 1)), 1)


def draw(run: Run, axes: Any) -> None:
    harness.bars(axes, run.column("case"), {"jaxja": run.column("seconds")}, "seconds", log=True)


if __name__ == "__main__":
    harness.main("first_call", measure, draw)
