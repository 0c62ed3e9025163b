"""A whole ``jaxja solve`` process with a warm cache, beside a process that only imports JAX."""

import functools
import subprocess
import sys
from pathlib import Path
from typing import Any

from experiments import harness
from experiments.harness import Row, Run


def _case(path: Path, repeats: int) -> Row:
    commands = {
        "import": [sys.executable, "-c", "import jax, optax"],
        "jaxja": [sys.executable, "-m", "jaxja", "solve", str(path)],
    }
    call = functools.partial(subprocess.run, check=True, capture_output=True)
    seconds = harness.race({k: functools.partial(call, c) for k, c in commands.items()}, repeats)
    return seconds | {"ratio": seconds["jaxja"] / seconds["import"]}


def measure(run: Run) -> None:
    for name in run.config["instances"]:
        run.row({"name": name}, _case, run.data / "qaplib" / f"{name}.dat", run.config["repeats"])


def draw(run: Run, axes: Any) -> None:
    series = {"import jax, optax": run.column("import"), "jaxja solve": run.column("jaxja")}
    harness.bars(axes, run.column("name"), series, "seconds")


if __name__ == "__main__":
    harness.main("startup", measure, draw)
