"""The error of dense maps between bent bodies in random poses, with flips counted as errors.

An error is the mean length of the shortest way along edges from where a place went to where it
belongs, over √area. A pair is flipped if that is over 0.1.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.csgraph import dijkstra

from experiments import datasets, harness
from experiments.harness import Row, Run, timed
from jaxja import shapes
from jaxja.formats.meshes.mesh_files import read_mesh
from jaxja.shapes.surface.cleaning import face_areas
from jaxja.shapes.surface.geodesics import graph_of

_FLIPPED = 0.1
# Every so many of the shared places are measured.
_STRIDE = 5


def _case(paths: list[Path], seed: int, settings: dict[str, Any]) -> Row:
    rng = np.random.default_rng(seed)
    (a, old_a), (b, old_b) = (datasets.turned(read_mesh(path), rng) for path in paths)
    here, there = (
        np.argsort(old)[datasets.template_of(path)[::_STRIDE]]
        for path, old in zip(paths, (old_a, old_b), strict=True)
    )
    result, seconds = timed(lambda: shapes.match(a, b, metric="geodesic", dense=True, **settings))
    ways = dijkstra(graph_of(*b), True, there)[np.arange(len(there)), result.vertex_map[here]]
    kept = ("gap", "returned_gap", "overruled", "reflection", "symmetric", "margin", "verdict")
    found = {"error": ways.mean() / np.sqrt(face_areas(*b).sum()), "seconds": seconds}
    return found | {name: getattr(result, name) for name in kept}


def measure(run: Run) -> None:
    files = sorted((run.data / "faust").glob("*.off"))[-run.config["bodies"] :]
    rng = np.random.default_rng(run.config["seed"])
    for at in range(run.config["pairs"]):
        pair = [files[one] for one in rng.choice(len(files), 2, replace=False)]
        case = {"pair": at, "names": " ".join(path.stem for path in pair)}
        run.row(case, _case, pair, at, run.config["settings"])
    errors = np.array(run.column("error"))
    print(
        f"median {np.median(errors):.4f}, mean {errors.mean():.4f},",
        f"flipped {(errors > _FLIPPED).sum()}, overruled {sum(run.column('overruled'))},",
        f"called ok {len(ok := run.column('error', verdict='ok'))}, of which flipped",
        sum(error > _FLIPPED for error in ok),
    )


def draw(run: Run, axes: Any) -> None:
    axes.ecdf(run.column("error"))
    axes.set(xlabel="mean geodesic error / √area", ylabel="share of pairs", xscale="symlog")


if __name__ == "__main__":
    harness.main("faust", measure, draw)
