"""``jaxja devices``: look for a false bound on each device, and measure its speed."""

import argparse
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxja.cli import common
from jaxja.cli.tight_problems import false_bounds
from jaxja.presolve.conversion import in_form
from jaxja.problem.dense.constructors import distortion, koopmans_beckmann
from jaxja.problem.distances import pairwise_distances
from jaxja.problem.model import Problem
from jaxja.problem.objective import objective
from jaxja.relaxation.choice import RELAXATIONS
from jaxja.solvers.batch import solve_batch
from jaxja.solvers.solve import solve, solve_exact

# Rounding steers the iterations, so two devices only agree about as closely as they converge.
_TOLERANCE = 0.01
_MEMBERS, _NODES = 16, 8
_POINTS, _GAP = 50, 0.01
_CPU_PAIRS, _ACCELERATOR_PAIRS = 32, 4096


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--size", type=common.bounded(int, 3), default=16, metavar="N", help="n (default 16)")
    add(
        "--relaxation",
        choices=RELAXATIONS,
        action="append",
        help="check only these; by default all are checked, and 50-point matchings are timed",
    )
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


def _timed(solver: Callable[..., Any], problem: Any) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.device_get(solver(problem)), time.perf_counter() - began


def _devices() -> list[Any]:
    """The CPU comes first, unless JAX was told to leave it out."""
    try:
        return list(dict.fromkeys([jax.local_devices(backend="cpu")[0], *jax.local_devices()]))
    except RuntimeError:
        return jax.local_devices()


def _record(device: Any, relaxation: str, result: Any, failed: list[str], *seconds: float) -> Any:
    return {
        "device": f"{device.platform}:{device.id}",
        "relaxation": relaxation,
        "cost": float(np.mean(result.cost)),
        "lower_bound": float(np.mean(result.lower_bound)),
        "agrees": not failed,
        "failed": failed,
        "first_seconds": round(seconds[0], 3),
        "seconds": round(seconds[1], 4),
    }


def _records(relaxation: str, n: int) -> Iterator[dict[str, Any]]:
    """A device passes if it agrees with the first, and no known cost refutes any of its bounds."""
    problem, checks, references = _problem(n, relaxation), _checks(relaxation), dict[str, Any]()
    for device in _devices():
        with jax.default_device(device):
            found, failed = {}, []
            for name, solver in checks.items():
                result, _ = found[name] = _timed(solver, problem)
                reference = references.setdefault(name, result)
                exact = result.cost == objective(problem, result.permutation)
                valid = all(
                    result.lower_bound <= one.cost for one in (result, *references.values())
                )
                apart = abs(result.lower_bound - reference.lower_bound) / abs(reference.cost)
                failed += (
                    [] if exact and valid and (apart <= _TOLERANCE or name == "proof") else [name]
                )
            failed += ["tight bounds"] * bool(false_bounds(RELAXATIONS[relaxation]))
            (result, first), later = found["solve"], _timed(checks["solve"], problem)[1]
        yield _record(device, relaxation, result, failed, first, later)


def _speed(device: Any) -> dict[str, Any]:
    """Clouds and their noisy copies, which take about as many sweeps as two teeth."""

    @jax.jit
    @jax.vmap
    def match(clouds: Any) -> Any:
        return solve(
            distortion(pairwise_distances(clouds[0]), pairwise_distances(clouds[1])),
            target_gap=_GAP,
        )

    count, rng = (
        _CPU_PAIRS if device.platform == "cpu" else _ACCELERATOR_PAIRS,
        np.random.default_rng(0),
    )
    clouds = rng.random((count, 1, _POINTS, 3)) + rng.normal(0, 0.02, (count, 2, _POINTS, 3))
    with jax.default_device(device):
        (_, first), (found, later) = _timed(match, clouds), _timed(match, clouds)
    record = _record(device, "johnson-adams", found, [], first, later)
    return record | {"pairs_per_second": round(count / later, 1)}


def _line(record: dict[str, Any]) -> str:
    if "pairs_per_second" in record:
        speed = (
            "{device} proves {pairs_per_second:g} matchings of {n} points a second, to {gap:.0%}"
        )
        return speed.format(n=_POINTS, gap=_GAP, **record)
    line = "{relaxation:<15}{device:<7}cost {cost:<8g}bound {lower_bound:<8g}{seconds:.3f} s"
    verdict = "agrees" if record["agrees"] else f"DISAGREES in {', '.join(record['failed'])}"
    return f"{line.format(**record)} ({record['first_seconds']:.1f} s at first) {verdict}"


def execute(args: argparse.Namespace) -> int:
    def every() -> Iterator[dict[str, Any]]:
        for relaxation in args.relaxation or RELAXATIONS:
            yield from _records(relaxation, args.size)
        yield from () if args.relaxation else map(_speed, _devices())

    agreed = True
    for record in every():
        agreed &= record["agrees"]
        if args.json:
            common.print_json(record)
        else:
            print(_line(record), flush=True)
    return 0 if agreed else 1
