"""The first call, a later call and the peak memory of every feature, beside its fastest peer.

Each call of `workloads.py` runs in a new process with an empty cache. If the setting ``baseline``
names the folder of another release, that one takes its turn on every case too.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from experiments import harness
from experiments.harness import Row, Run


def _case(source: Path, *call: Any) -> Row:
    command = [sys.executable, str(Path(__file__).with_name("workloads.py")), *map(str, call)]
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"PYTHONPATH": str(source), "XDG_CACHE_HOME": folder}
        settings.pop("JAX_COMPILATION_CACHE_DIR", None)
        said = subprocess.check_output(command, cwd=folder, env=settings, text=True)
    return dict(json.loads(said.splitlines()[-1]))


def measure(run: Run) -> None:
    for feature, size, *interfaces in run.config["cases"]:
        for interface in interfaces:
            case = {"feature": feature, "size": size, "interface": interface}
            row = run.kept(case, _case, harness.ROOT, *case.values())
            if baseline := run.config["baseline"]:
                source = Path(baseline).resolve()
                other = run.kept(case | {"baseline": True}, _case, source, *case.values())
                row |= {f"{key}_ratio": row[key] / other[key] for key in ("first_cpu", "later")}
            run.add(row)


def draw(run: Run, axes: Any) -> None:
    axes.figure.set_size_inches(9, 1 + len(run.rows) / 6)
    names = ["{feature} {size}, {interface}".format(**row) for row in run.rows]
    for key in ("first", "later"):
        axes.semilogx(run.column(key), names, "o", label=f"{key} call")
    axes.set(xlabel="seconds", ylim=(len(names), -1))
    axes.tick_params(labelsize=8)
    axes.grid(alpha=0.3)
    axes.legend()


if __name__ == "__main__":
    harness.main("benchmark", measure, draw)
