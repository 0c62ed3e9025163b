"""`solve_batch` beside ``vmap`` and a Python loop over the compiled `solve`, and its memory."""

import itertools
from typing import Any

import jax
import numpy as np

import jaxja
from experiments import datasets, harness
from experiments.harness import Row, Run, timed
from jaxja import shapes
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


def _race(run: Run, batch: Any, mapped: Any) -> Row:
    seconds = harness.race({"batch": batch, "vmap": mapped}, run.config["repeats"])
    return seconds | {"ratio": seconds["vmap"] / seconds["batch"]}


def _random(run: Run, count: int, n: int) -> Row:
    problems = [datasets.random_problem(n, seed) for seed in range(count)]
    matrices = np.swapaxes([problem.quadratic for problem in problems], 0, 1)
    mapped = jax.jit(jax.vmap(lambda *own: jaxja.solve(jaxja.koopmans_beckmann(*own))))
    return _race(run, lambda: jaxja.solve_batch(problems), lambda: mapped(*matrices))


def _teeth(run: Run, count: int, n: int) -> Row:
    """Pairs of the teeth that have landmarks, in random poses. ``vmap`` finds the poses too."""
    teeth = datasets.marked_teeth(run.data).values()
    described = [(shapes.features(mesh, n), marks) for mesh, marks in teeth]
    pairs = list(itertools.combinations(described, 2))[:count]
    (first, marks_a), (second, marks_b) = jax.tree.map(lambda *leaves: np.stack(leaves), *pairs)
    options: Any = RELAXATION | {"target_gap": DEFAULT_GAP}

    @jax.jit
    @jax.vmap
    def poses(a: shapes.Features, b: shapes.Features) -> Any:
        return shapes.pose(a, b, jaxja.solve(shapes.problem(a, b), **options).permutation)

    problems = [shapes.problem(a, b) for (a, _), (b, _) in pairs]
    found = np.asarray(poses(first, second))[:, :3, :3]
    flipped = sum(map(datasets.is_flipped, found, marks_a, marks_b))
    calls = lambda: jaxja.solve_batch(problems, **options), lambda: poses(first, second)
    return _race(run, *calls) | {"flipped": flipped}


def solve_many(n: int, count: int) -> Row:
    """Memory does not grow with the sweeps, so a few show the peak."""
    problems = [datasets.random_problem(n, seed) for seed in range(count)]
    return {"solved": len(jaxja.solve_batch(problems, max_sweeps=4, search_rounds=1))}


def measure(run: Run) -> None:
    n, count = run.config["n"], run.config["count"]
    for kind, *size in run.config["beside_vmap"]:
        case = {"test": "vmap", "case": str([kind, *size])}
        run.row(case, _teeth if kind == "teeth" else _random, run, *size)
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
