"""What every experiment shares: its arguments, resuming, the CSV and the figure."""

import argparse
import dataclasses
import functools
import hashlib
import json
import multiprocessing
import os
import resource
import sys
import time
import tomllib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxja
from experiments import generated
from jaxja.formats.text.files import save_figure, write_text
from jaxja.formats.text.tables import write_csv

Row = dict[str, Any]
ROOT = Path(__file__).parents[1]


@functools.cache
def code_digest() -> str:
    """Changes with any source file of jaxja or of the experiments, and with the main libraries."""
    folders = Path(jaxja.__file__).parent, Path(__file__).parent
    sources = [path.read_bytes() for folder in folders for path in sorted(folder.rglob("*.py"))]
    versions = [metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")]
    return hashlib.sha256(repr((sources, versions)).encode()).hexdigest()


@dataclasses.dataclass
class Run:
    """One run. Rows are kept under a digest of the code, the settings and the data's place.

    The setting ``cases`` only says what to measure, so adding to it keeps the earlier rows.
    """

    name: str
    config: dict[str, Any]
    data: Path
    out: Path
    rows: list[Row] = dataclasses.field(default_factory=list)

    def kept(self, case: Row, measure: Callable[..., Row], *arguments: Any) -> Row:
        """Measure a case, unless an earlier run did."""
        settings = {name: value for name, value in self.config.items() if name != "cases"}
        key = json.dumps([code_digest(), settings, str(self.data.resolve()), case], sort_keys=True)
        saved = self.out / self.name / f"{hashlib.sha256(key.encode()).hexdigest()[:20]}.json"
        if not saved.exists():
            saved.parent.mkdir(parents=True, exist_ok=True)
            write_text(saved, json.dumps(case | measure(*arguments), default=lambda v: v.item()))
        return dict(json.loads(saved.read_text()))

    def add(self, row: Row) -> Row:
        """Put a row in the table, and show it."""
        self.rows.append(row)
        shown = (f"{k}={v:.7g}" if isinstance(v, float) else f"{k}={v}" for k, v in row.items())
        print(*shown, flush=True)
        return row

    def row(self, case: Row, measure: Callable[..., Row], *arguments: Any) -> Row:
        return self.add(self.kept(case, measure, *arguments))

    def column(self, name: str, /, **wanted: Any) -> list[Any]:
        return [row[name] for row in self.rows if wanted.items() <= row.items()]


def main(
    name: str,
    measure: Callable[[Run], None],
    draw: Callable[[Run, Any], None],
    arguments: Sequence[str] | None = None,
) -> Run:
    """Parse the command line, measure, and write NAME.csv and NAME.png."""
    parser = argparse.ArgumentParser(description=sys.modules[measure.__module__].__doc__)
    parser.add_argument(
        "--config", type=Path, default=Path(__file__).parents[1] / "configs" / f"{name}.toml"
    )
    parser.add_argument("--data", type=Path, default=Path("data"), help="the public data sets")
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--quick", action="store_true", help="small settings, on generated data")
    args = parser.parse_args(arguments)
    config = tomllib.loads(args.config.read_text())
    quick = config.pop("quick", {})
    run = Run(name, config, args.data, args.out)
    if args.quick:
        run = Run(name, config | quick, generated.write(args.out / "generated"), args.out / "quick")
    measure(run)
    columns = list(dict.fromkeys(key for row in run.rows for key in row))
    write_csv(
        run.out / f"{name}.csv", [columns, *([row.get(key) for key in columns] for row in run.rows)]
    )
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    draw(run, figure.subplots())
    save_figure(run.out / f"{name}.png", figure)
    return run


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return result, time.perf_counter() - began


def metered(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, Row]:
    """A result, its seconds, and those of the processor in this process and its children."""
    before = sum(os.times()[:4])
    result, seconds = timed(function, *arguments, **options)
    return result, {"seconds": seconds, "cpu_seconds": sum(os.times()[:4]) - before}


def race(functions: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """The median seconds of each function. They take turns, after one run each to warm up."""
    rounds = [[timed(function)[1] for function in functions.values()] for _ in range(repeats + 1)]
    return dict(zip(functions, np.median(rounds[1:], 0).tolist(), strict=True))


def _with_peak(function: Callable[..., Row], *arguments: Any) -> Row:
    row, status = function(*arguments), Path("/proc/self/status")
    if status.exists():  # On Linux, ru_maxrss starts at the parent's size.
        return row | {"peak_mb": int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6}
    return row | {"peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def isolated(function: Callable[..., Row], *arguments: Any) -> Row:
    """Run in a new process, and add its peak memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def panels(axes: Any, count: int) -> Any:
    """Several axes side by side, in place of one."""
    figure = axes.figure
    axes.remove()
    return figure.subplots(1, count, squeeze=False)[0]


def bars(
    axes: Any,
    groups: Sequence[Any],
    series: Mapping[str, Sequence[float]],
    label: str,
    *,
    log: bool = False,
) -> None:
    """Bars side by side."""
    for at, (name, values) in enumerate(series.items()):
        places = [group + (at + 0.5) * 0.8 / len(series) - 0.4 for group in range(len(groups))]
        axes.bar(places, values, 0.8 / len(series), label=name, log=log)
    axes.set_xticks(
        range(len(groups)),
        groups,
        rotation=90 if len(groups) > 8 else 0,
        fontsize=min(10, 650 / len(groups)),
    )
    axes.set_ylabel(label)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
