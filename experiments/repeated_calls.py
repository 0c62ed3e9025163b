"""Compiled speed beside earlier commits. Two waiting processes take turns on the same problems."""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from experiments import datasets, harness
from experiments.harness import Row, Run
from jaxja.shapes.pair.certified import DEFAULT_GAP, RELAXATION

# It runs on any version, so it uses released names alone. Each line of input asks for one call.
_SCRIPT = """
import json, sys, time, jax, numpy as np, jaxja
function, options = getattr(jaxja, sys.argv[1]), json.loads(sys.argv[2])
arrays = np.load(sys.argv[3])
if "linear" in arrays:
    given = [
        jaxja.combine(jaxja.distortion(a[0], b[0], linear=c), *map(jaxja.distortion, a[1:], b[1:]))
        for a, b, c in zip(*arrays.values())
    ]
else:
    given = jaxja.koopmans_beckmann(*arrays.values())
for _ in sys.stdin:
    began = time.perf_counter()
    found = jax.block_until_ready(function(given, **options))
    seconds = time.perf_counter() - began
    close = np.mean(np.asarray(getattr(found, "gap", np.inf)) <= 0.01)
    print(json.dumps([seconds, np.mean(np.asarray(found.sweeps)), close]), flush=True)
"""


def _arrays(data: Path, name: str) -> tuple[Any, ...]:
    """Those of a number of points, of a QAPLIB instance, or of ``PAIRSxPOINTS`` of teeth."""
    if name[0].isdigit() and "x" in name:
        return datasets.tooth_energies(data, *map(int, name.split("x")))
    problem = (
        datasets.random_problem(int(name), 0) if name.isdigit() else datasets.qaplib(data, name)
    )
    return problem.quadratic


def _case(run: Run, function: str, name: str, commit: str, repeats: int) -> Row:
    folders = {"now": harness.ROOT, "before": harness.checkout(commit, run.out)}
    options = RELAXATION | {"target_gap": DEFAULT_GAP} if function == "solve_batch" else {}
    with tempfile.TemporaryDirectory() as scratch, contextlib.ExitStack() as stack:
        arrays = dict(zip(("left", "right", "linear"), _arrays(run.data, name), strict=False))
        np.savez(file := Path(scratch, "arrays.npz"), **arrays)
        command = [sys.executable, "-c", _SCRIPT, function, json.dumps(options), str(file)]
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        workers = [
            stack.enter_context(subprocess.Popen(command, cwd=folder, **pipes))
            for folder in folders.values()
        ]

        def call(worker: Any) -> list[float]:
            print(file=worker.stdin, flush=True)
            return list(json.loads(worker.stdout.readline()))

        for worker in workers:
            call(worker)
        # Later calls of `solve` have more of it optimised, in the background.
        began = time.monotonic()
        while function == "solve" and time.monotonic() < began + run.config["warming_seconds"]:
            call(workers[0])
        found = np.median([list(map(call, workers)) for _ in range(repeats)], 0)
    names = [f"{side}{more}" for side in folders for more in ("", " sweeps", " within 1%")]
    return dict(zip(names, found.ravel(), strict=True)) | {"speedup": found[1, 0] / found[0, 0]}


def measure(run: Run) -> None:
    for case in run.config["cases"]:
        run.row(
            dict(zip(("function", "problem", "commit", "repeats"), case, strict=True)),
            _case,
            run,
            *case,
        )


def draw(run: Run, axes: Any) -> None:
    names = [f"{row['function']}\n{row['problem']}" for row in run.rows]
    harness.bars(
        axes, names, {key: run.column(key) for key in ("before", "now")}, "seconds", log=True
    )


if __name__ == "__main__":
    harness.main("repeated_calls", measure, draw)
