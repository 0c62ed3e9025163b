"""How far the graph functions go toward a proof."""

import math
from typing import Any

from jaxja.presolve.verdict import Solution
from jaxja.problem.model import Problem, square_size
from jaxja.solvers.pipeline import solve_on_host
from jaxja.solvers.policy import Policy
from jaxja.status import Status


def solve_within(problem: Problem, work: float, **options: Any) -> tuple[Solution, str]:
    """Branch and bound within a time limit. With none, it stops after ``work`` / n⁴ nodes."""
    timed = options["time_limit"] is not None
    # A node on edges grows far more slowly than n⁴.
    n = min(square_size(problem), math.inf if problem._tabular else 60)
    nodes = None if timed else max(int(work / n**4), 1)
    policy = Policy(node_limit=nodes, branch=True, tighten=timed, float64=True, **options)
    found, relaxation = solve_on_host(problem, policy)
    if found.status >= Status.INFEASIBLE:
        raise ValueError(Status(int(found.status)).message)
    return found, relaxation
