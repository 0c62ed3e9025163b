"""The first stage of matching teeth: a batch, beside the paper's schedule run to the same gap."""

import functools
import time
from typing import Any

import jax
import numpy as np

import jaxja
from experiments import datasets, harness
from experiments.harness import Row, Run, timed
from jaxja.problem.statistics import prepare
from jaxja.relaxation.johnson_adams import plain
from jaxja.relaxation.progress import MAX_STAGES
from jaxja.runtime.control import INLINE
from jaxja.shapes.pair.certified import DEFAULT_GAP, RELAXATION


def _paper(problem: jaxja.Problem, target: float, config: dict[str, Any]) -> Row:
    """Stages until the bound reaches the target. The permutation comes free."""
    paper = plain.PaperSchedule()
    model, advance = jax.jit(prepare)(problem), jax.jit(functools.partial(paper.step, INLINE))
    state = jax.jit(paper.start)(model, None)
    timed(advance, model, state, 1, config["paper_tol"])
    began = time.perf_counter()
    for _ in range(MAX_STAGES):
        state = advance(
            model, state, config["paper_sweeps"] - int(state.progress.sweeps), config["paper_tol"]
        )
        reached = bool(state.progress.certificate.bound >= target)
        if reached or state.progress.sweeps >= config["paper_sweeps"]:
            break
    bound = state.progress.certificate.bound
    return {
        "paper": time.perf_counter() - began,
        "reached": reached,
        "paper_sweeps": state.progress.sweeps,
        "of_target": bound / target,
    }


def _batch(problems: list[jaxja.Problem]) -> Row:
    options: dict[str, Any] = {"target_gap": DEFAULT_GAP, **RELAXATION}
    timed(jaxja.solve_batch, problems[:2], **options | {"max_sweeps": 1})
    results, seconds = timed(jaxja.solve_batch, problems, **options)
    targets = np.minimum(results.lower_bound, (1 - DEFAULT_GAP) * results.cost)
    return {
        "per_pair": seconds / len(problems),
        "sweeps": results.sweeps.mean(),
        "targets": targets.tolist(),
    }


def measure(run: Run) -> None:
    config = run.config
    problems = [
        datasets.tooth_problem(run.data, seed, config["points"]) for seed in range(config["pairs"])
    ]
    batch = run.row({"schedule": "tuned"}, _batch, problems)
    for seed in range(config["paper_pairs"]):
        run.row(
            {"schedule": "paper", "seed": seed},
            _paper,
            problems[seed],
            batch["targets"][seed],
            config,
        )
    print(f"ratio {np.mean(run.column('paper', schedule='paper')) / batch['per_pair']:.1f}")


def draw(run: Run, axes: Any) -> None:
    seconds = {
        "paper's schedule": [np.mean(run.column("paper", schedule="paper"))],
        "jaxja": run.column("per_pair", schedule="tuned"),
    }
    harness.bars(axes, [f"{run.config['points']} points"], seconds, "seconds a pair")


if __name__ == "__main__":
    harness.main("shape_speed", measure, draw)
