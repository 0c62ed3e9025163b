"""``jaxja devices``: check solves, batches and proofs on each device against the CPU's."""

import argparse
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxja.cli import common
from jaxja.presolve.conversion import in_form
from jaxja.problem.dense.constructors import koopmans_beckmann
from jaxja.problem.model import Problem
from jaxja.problem.objective import objective
from jaxja.relaxation.choice import RELAXATIONS
from jaxja.solvers.batch import solve_batch
from jaxja.solvers.solve import solve, solve_exact

# Rounding steers the iterations, so two devices only agree about as closely as they converge.
_TOLERANCE = 0.01
_MEMBERS, _NODES = 16, 8


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--size", type=common.bounded(int, 3), default=16, metavar="N", help="n (default 16)")
    add("--relaxation", choices=RELAXATIONS, action="append", help="by default all of them")
    common.add_json(parser)


def _problem(n: int, relaxation: str) -> Problem:
    """Small integers, so that float32 holds every cost exactly."""
    flow, distance = np.triu(np.random.default_rng(0).integers(1, 10, (2, n, n)), 1)
    if (form := RELAXATIONS[relaxation].form) == "dense":
        return koopmans_beckmann(flow + flow.T, distance + distance.T)
    rewards = form == "edges"
    distance = np.tril(distance, 3) if rewards else distance
    return in_form(
        koopmans_beckmann(np.tril(flow, 2), distance + distance.T, maximize=rewards), form
    )


def _checks(relaxation: str) -> dict[str, Callable[[Problem], Any]]:
    """The three ways in which work reaches a device. A few nodes show that a tree runs."""
    return {
        "solve": jax.jit(functools.partial(solve, relaxation=relaxation)),
        "batch": lambda problem: solve_batch([problem] * _MEMBERS, relaxation=relaxation)[-1],
        "proof": functools.partial(solve_exact, relaxation=relaxation, node_limit=_NODES),
    }


def _timed(solver: Callable[..., Any], problem: Problem) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.device_get(solver(problem)), time.perf_counter() - began


def _devices() -> list[Any]:
    """The CPU comes first, unless JAX was told to leave it out."""
    try:
        return list(dict.fromkeys([jax.local_devices(backend="cpu")[0], *jax.local_devices()]))
    except RuntimeError:
        return jax.local_devices()


def _records(relaxation: str, n: int) -> Iterator[dict[str, Any]]:
    """A device passes if it agrees with the first, and no known cost refutes any of its bounds."""
    problem, checks, references = _problem(n, relaxation), _checks(relaxation), dict[str, Any]()
    for device in _devices():
        placed, found, failed = jax.device_put(problem, device), {}, []
        for name, solver in checks.items():
            result, _ = found[name] = _timed(solver, placed)
            reference = references.setdefault(name, result)
            exact = result.cost == objective(problem, result.permutation)
            valid = result.lower_bound <= min(one.cost for one in (result, *references.values()))
            near = abs(result.lower_bound - reference.lower_bound) <= _TOLERANCE * abs(
                reference.cost
            )
            failed += [] if exact and valid and (near or name == "proof") else [name]
        result, first = found["solve"]
        yield {
            "device": f"{device.platform}:{device.id}",
            "relaxation": relaxation,
            "cost": float(result.cost),
            "lower_bound": float(result.lower_bound),
            "agrees": not failed,
            "failed": failed,
            "first_seconds": round(first, 3),
            "seconds": round(_timed(checks["solve"], placed)[1], 4),
        }


def execute(args: argparse.Namespace) -> int:
    if len(_devices()) == 1:
        common.note("JAX sees only one device, so its results are only checked against each other")
    agreed = True
    for relaxation in args.relaxation or RELAXATIONS:
        for record in _records(relaxation, args.size):
            agreed &= record["agrees"]
            if args.json:
                common.print_json(record)
                continue
            line = (
                "{relaxation:<15}{device:<7}cost {cost:<8g}bound {lower_bound:<8g}{seconds:.3f} s"
            )
            verdict = (
                "agrees" if record["agrees"] else f"DISAGREES in {', '.join(record['failed'])}"
            )
            print(
                f"{line.format(**record)} ({record['first_seconds']:.1f} s at first) {verdict}",
                flush=True,
            )
    return 0 if agreed else 1
