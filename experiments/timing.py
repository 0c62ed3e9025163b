"""Time and memory against n on random problems: the paper's first figure."""

import functools
import os
import threading
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import jax
from matplotlib.ticker import LogLocator

import jaxja
from experiments import datasets, harness, highs
from experiments.harness import Row, Run, timed

_SCHEDULES = {"jaxja": "tuned", "plain schedule": "paper"}
_HIGHS = {"HiGHS interior point": "ipm", "HiGHS PDLP": "hipdlp"}


def _solve(method: str, n: int, tol: float, limit: float) -> Row:
    """Compiling, and building HiGHS's model, are not timed."""
    problem = datasets.random_problem(n, seed=0)
    if method in _HIGHS:
        flow, distance = problem.quadratic
        return highs.relaxation(flow, distance, _HIGHS[method], tol, limit)
    solver = jax.jit(functools.partial(jaxja.solve_lp, tol=tol, schedule=_SCHEDULES[method]))
    program, compiling = timed(lambda: solver.lower(problem).compile())
    # Nothing can interrupt a running program, so the limit ends the process.
    alarm = threading.Timer(limit, os._exit, (1,))
    alarm.start()
    result, seconds = timed(program, problem)
    alarm.cancel()
    return {
        "value": float(result.lower_bound),
        "solved": bool(result.status == jaxja.Status.CONVERGED),
        "seconds": seconds,
        "compile": compiling,
        "sweeps": int(result.sweeps),
    }


def _case(*arguments: Any) -> Row:
    try:
        return harness.isolated(_solve, *arguments)
    except BrokenProcessPool:  # Out of time or of memory.
        return {"solved": False}


def measure(run: Run) -> None:
    tol, limit = run.config["tol"], run.config["time_limit"]
    for method, sizes in run.config["cases"].items():
        for n in sizes:
            if not run.row({"method": method, "n": n}, _case, method, n, tol, limit)["solved"]:
                break
    for method in run.config["cases"]:
        largest = max(run.column("n", method=method, solved=True), default=0)
        print(f"{method}: the largest n solved in {limit} s is {largest}")


def draw(run: Run, axes: Any) -> None:
    time, memory = harness.panels(axes, 2)
    for panel, key, label in ((time, "seconds", "seconds"), (memory, "peak_mb", "peak MB")):
        for method in run.config["cases"]:
            points = (run.column(name, method=method, solved=True) for name in ("n", key))
            panel.loglog(*points, "o-", label=method)
        panel.set(xlabel="n", ylabel=label)
        panel.set_xticks(ticks := [10, 20, 50, 100, 200], ticks)
        panel.yaxis.set_major_formatter("{x:,g}")
        panel.tick_params(which="minor", labelbottom=False, labelleft=False)
        panel.grid(alpha=0.3)
    memory.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    time.axhline(run.config["time_limit"], color="black", linestyle=":")
    time.legend()


if __name__ == "__main__":
    harness.main("timing", measure, draw)
