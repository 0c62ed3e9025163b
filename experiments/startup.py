"""A whole ``jaxja solve`` process with a warm cache, our own or JAX's, beside JAX's import."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from experiments import harness
from experiments.harness import Row, Run


def _case(path: Path, repeats: int) -> Row:
    solve = [sys.executable, "-m", "jaxja", "solve", str(path)]
    plain = [sys.executable, "-c", "from jaxja.cli.main import main; main()", *solve[3:]]
    call = functools.partial(subprocess.run, check=True, capture_output=True)
    with tempfile.TemporaryDirectory() as folder:
        theirs = {"JAX_COMPILATION_CACHE_DIR": folder}
        theirs["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        commands = {
            "import": functools.partial(call, [sys.executable, "-c", "import jax, optax"]),
            "jaxja": functools.partial(call, solve),
            "jax_cache": functools.partial(call, plain, env=os.environ | theirs),
        }
        seconds = harness.race(commands, repeats)
    return seconds | {"ratio": seconds["jaxja"] / seconds["import"]}


def measure(run: Run) -> None:
    for name in run.config["instances"]:
        run.row({"name": name}, _case, run.data / "qaplib" / f"{name}.dat", run.config["repeats"])


def draw(run: Run, axes: Any) -> None:
    series = {"import jax, optax": run.column("import"), "jaxja solve": run.column("jaxja")}
    series["with JAX's cache"] = run.column("jax_cache")
    harness.bars(axes, run.column("name"), series, "seconds")


if __name__ == "__main__":
    harness.main("startup", measure, draw)
