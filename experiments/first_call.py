"""What a newcomer waits for, beside an earlier commit.

Every case is a new process with no cache. The two versions take turns.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from experiments import harness
from experiments.harness import Row, Run

# It runs on either version, so it uses released names alone.
_SCRIPT = """
import json, sys, time, jax, numpy as np, jaxja
case = json.loads(sys.argv[1])

def problem(n):
    upper = np.triu(np.random.default_rng(0).integers(0, 100, (2, n, n)), 1)
    return jaxja.koopmans_beckmann(*(upper + upper.swapaxes(1, 2)))

def timed(solve, problems):
    began = time.perf_counter()
    for one in problems:
        jax.block_until_ready(solve(one))
    return time.perf_counter() - began

seconds = timed(jaxja.solve, [problem(n) for n in case["sizes"]])
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
print(json.dumps([seconds, peak]))
"""


def _once(folder: Path, case: Row) -> list[float]:
    clean = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-c", _SCRIPT, json.dumps(case)]
    done = subprocess.run(command, cwd=folder, env=clean, capture_output=True, check=True)
    return list(json.loads(done.stdout))


def _compared(folders: dict[str, Path], case: Row, repeats: int) -> Row:
    found = [[_once(folder, case) for folder in folders.values()] for _ in range(repeats)]
    seconds, peaks = np.median(found, 0).T
    return dict(zip(folders, seconds, strict=True)) | {"peak_mb": peaks[0]}


def measure(run: Run) -> None:
    config, now = run.config, {"now": harness.ROOT}
    both = now | {"before": harness.checkout(config["commit"], run.out)}
    for n in config["sizes"]:
        row = run.kept(
            {"case": f"first call, n = {n}"}, _compared, both, {"sizes": [n]}, config["repeats"]
        )
        run.add(row | {"ratio": row["now"] / row["before"]})
    first_call, (low, high) = run.rows[0]["before"], config["range"]
    sizes = {"sizes": list(range(low, high + 1))}
    row = run.kept({"case": f"sizes {low} to {high}"}, _compared, now, sizes, 1)
    run.add(row | {"before": first_call, "ratio": row["now"] / first_call})


def draw(run: Run, axes: Any) -> None:
    series = {key: run.column(key) for key in ("before", "now")}
    harness.bars(
        axes, [case.replace(", ", "\n") for case in run.column("case")], series, "seconds", log=True
    )


if __name__ == "__main__":
    harness.main("first_call", measure, draw)
