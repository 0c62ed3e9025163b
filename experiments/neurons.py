"""Proven nearest neighbours among neurons, beside POT's default on every pair.

The first few neurons are also solved pair by pair, and generated spaces show how the work grows.
"""

import itertools
from typing import Any

import numpy as np
import ot

import jaxja
from experiments import harness
from experiments.harness import Row, Run, metered


def _by_pot(spaces: np.ndarray) -> np.ndarray:
    table = np.zeros((len(spaces),) * 2)
    for i, j in itertools.combinations(range(len(spaces)), 2):
        table[i, j] = table[j, i] = ot.gromov.gromov_wasserstein2(spaces[i], spaces[j])
    return table


def _search(spaces: np.ndarray, k: int) -> tuple[Any, Row]:
    found, times = metered(jaxja.gromov_distances, spaces, k=k)
    return found, {"proven": found.proven.sum(), "solved": found.solved.sum() // 2, **times}


def _beside_pot(spaces: np.ndarray, k: int) -> Row:
    jaxja.gromov_distances(spaces[: 4 * k], k=k)
    (found, row), (theirs, times) = _search(spaces, k), metered(_by_pot, spaces)
    nearest = (theirs + np.diag(np.full(len(spaces), np.inf))).argmin(1)
    return row | {
        "times_pot": row["cpu_seconds"] / max(times["cpu_seconds"], 0.01),
        "dearer_than_pot": (found.solved & (found.cost > theirs * (1 + 1e-6))).sum() // 2,
        "pot_differs": (nearest != found.neighbours[:, 0]).sum(),
    }


def _beside_all_pairs(spaces: np.ndarray, k: int) -> Row:
    (found, row), every = _search(spaces, k), jaxja.gromov_distances(spaces).cost
    np.fill_diagonal(every, np.inf)
    return row | {
        "agree": (np.sort(found.neighbours) == np.sort(every.argsort()[:, :k])).all(1).sum()
    }


def _generated(count: int, points: int, k: int) -> Row:
    """In families of ten noisy copies of one cloud."""
    rng, families = np.random.default_rng(0), count // 10
    clouds = rng.normal(size=(families, points, 3)) * rng.uniform(0.3, 2, (families, 1, 3))
    clouds = clouds.repeat(10, 0) + rng.normal(0, 0.1, (count, points, 3))
    return _search(np.linalg.norm(clouds[:, :, None] - clouds[:, None], axis=-1), k)[1]


def measure(run: Run) -> None:
    spaces, k = np.load(run.data / "neurons.npz")["distances"].astype(float), run.config["k"]
    run.row({"spaces": "neurons"}, _beside_pot, spaces, k)
    run.row({"spaces": "a sample"}, _beside_all_pairs, spaces[: run.config["sample"]], k)
    for count in run.config["cases"]:
        case, sizes = {"spaces": f"{count} generated"}, (count, run.config["points"], k)
        run.row(case, harness.isolated, _generated, *sizes)


def draw(run: Run, axes: Any) -> None:
    series = {name: run.column(name) for name in ("proven", "solved")}
    harness.bars(axes, run.column("spaces"), series, "spaces proven, and pairs solved", log=True)


if __name__ == "__main__":
    harness.main("neurons", measure, draw)
