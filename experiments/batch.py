"""`solve_batch` beside ``vmap`` and a Python loop over the compiled `solve`, and its memory."""

from typing import Any

import jax
import numpy as np

import jaxja
from experiments import datasets, harness
from experiments.harness import Row, Run, timed
from jaxja.shapes.pair.certified import DEFAULT_GAP, RELAXATION


def _speed(n: int, count: int) -> Row:
    problems, solve = (
        [datasets.random_problem(n, seed) for seed in range(count)],
        jax.jit(jaxja.solve),
    )
    compiling = timed(jaxja.solve_batch, problems, max_sweeps=1, search_rounds=0)[1]
    solve(problems[0])
    looped, loop = timed(lambda: [solve(problem) for problem in problems])
    batched, batch = timed(jaxja.solve_batch, problems)
    jaxja.solve(problems[0])
    plain = (
        timed(lambda: [jaxja.solve(problem) for problem in problems[::8]])[1]
        * count
        / len(problems[::8])
    )
    same = np.mean([float(result.cost) for result in looped] == batched.cost)
    return {
        "compile": compiling,
        "loop": loop,
        "batch": batch,
        "ratio": loop / batch,
        "loop_without_jit": plain,
        "same_cost": same,
    }


def _tooth_problem(left: Any, right: Any, linear: Any) -> jaxja.Problem:
    first = jaxja.distortion(left[0], right[0], linear=linear)
    return jaxja.combine(first, *map(jaxja.distortion, left[1:], right[1:]))


def _beside_vmap(run: Run, kind: str, count: int, n: int) -> Row:
    build: Any = _tooth_problem if kind == "teeth" else jaxja.koopmans_beckmann
    if kind == "teeth":
        arrays = datasets.tooth_energies(run.data, count, n)
    else:
        matrices = [datasets.random_problem(n, seed).quadratic for seed in range(count)]
        arrays = tuple(np.swapaxes(matrices, 0, 1))
    options: Any = RELAXATION | {"target_gap": DEFAULT_GAP} if kind == "teeth" else {}
    mapped = jax.jit(jax.vmap(lambda *own: jaxja.solve(build(*own), **options)))
    problems = list(map(build, *arrays))
    calls = {
        "batch": lambda: jaxja.solve_batch(problems, **options),
        "vmap": lambda: mapped(*arrays),
    }
    seconds = harness.race(calls, run.config["repeats"])
    return seconds | {"ratio": seconds["vmap"] / seconds["batch"]}


def solve_many(n: int, count: int) -> Row:
    """Memory does not grow with the sweeps, so a few show the peak."""
    problems = [datasets.random_problem(n, seed) for seed in range(count)]
    return {"solved": len(jaxja.solve_batch(problems, max_sweeps=4, search_rounds=1))}


def measure(run: Run) -> None:
    n, count = run.config["n"], run.config["count"]
    for case in run.config["beside_vmap"]:
        run.row({"test": "vmap", "case": str(case)}, _beside_vmap, run, *case)
    run.row({"test": "speed"}, _speed, n, count)
    for factor in run.config["memory_factors"]:
        run.row(
            {"test": "memory", "factor": factor}, harness.isolated, solve_many, n, count * factor
        )


def draw(run: Run, axes: Any) -> None:
    series = {key: run.column(key, test="speed") for key in ("loop", "batch")}
    harness.bars(axes, ["{count} problems of n = {n}".format(**run.config)], series, "seconds")


if __name__ == "__main__":
    harness.main("batch", measure, draw)
