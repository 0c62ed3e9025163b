"""One solve with its progress shown, and the record of it that a command prints."""

import math
import time
from typing import Any

from jaxja.cli import common
from jaxja.cli.progress import Trace
from jaxja.formats.text.numbers import plain
from jaxja.presolve.verdict import Solution
from jaxja.problem.model import Problem
from jaxja.solvers.pipeline import solve_on_host
from jaxja.solvers.policy import Policy
from jaxja.status import Status

_LISTED = 10


def timed_solve(
    name: str, problem: Problem, policy: Policy
) -> tuple[Solution, Trace, dict[str, Any]]:
    """Solve while showing progress, and turn a failed status into an error."""
    began = time.monotonic()
    with Trace(name) as trace:
        result, relaxation = solve_on_host(problem, policy, trace)
    if (status := Status(int(result.status))) >= Status.INFEASIBLE:
        raise ValueError(status.message)
    return result, trace, _record(name, result, relaxation, time.monotonic() - began)


def _record(name: str, result: Solution, relaxation: str, seconds: float) -> dict[str, Any]:
    return {
        "name": name,
        "n": len(result.permutation),
        "permutation": result.permutation.tolist(),
        "cost": plain(float(result.cost)),
        "lower_bound": plain(float(result.lower_bound)),
        "gap": float(result.gap),
        "optimal": bool(result.optimal),
        "status": Status(int(result.status)).name.lower(),
        "sweeps": int(result.sweeps),
        "nodes": int(result.nodes),
        "seconds": round(seconds, 3),
        "relaxation": relaxation,
    }


def print_record(record: dict[str, Any]) -> None:
    status = Status[record["status"].upper()]
    verdict = Status.OPTIMAL.message if record["optimal"] else f"not proven; {status.message}"
    nodes = f", {record['nodes']} nodes" if record["nodes"] > 1 else ""
    common.print_table(
        f"{record['name']} (n = {record['n']})",
        {
            "permutation": " ".join(map(str, record["permutation"])),
            "cost": record["cost"],
            "lower bound": record["lower_bound"],
            "gap": f"{100 * record['gap']:.3g}%",
            "status": verdict,
            "relaxation": record["relaxation"],
            "work": f"{record['sweeps']} sweeps{nodes}, {record['seconds']:.1f} s",
        },
    )
    if "margins" in record:
        print("  least sure   the cost of sending a point elsewhere, and where it goes then")
        line = "point {point}: {low:.6g} to {upper:.6g} more, at {instead}"
        lines = [
            line.format(low=-math.inf if one["lower"] is None else one["lower"], **one)
            for one in record["margins"]
        ]
        common.listed(lines or ["no point can go elsewhere"], _LISTED)
