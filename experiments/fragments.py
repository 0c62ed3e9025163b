"""Teeth with a share of their area cut away by a plane, matched against the whole tooth.

Each fragment has a random pose, scale, handedness and vertex order.
"""

from pathlib import Path
from typing import Any

import numpy as np

from experiments import harness
from experiments.harness import Row, Run
from jaxja import shapes
from jaxja.formats.meshes.mesh_files import read_mesh
from jaxja.shapes.examples import broken, scrambled


def _case(path: Path, cut: float, seed: int, settings: dict[str, Any]) -> Row:
    whole, rng = read_mesh(path), np.random.default_rng([seed, round(100 * cut)])
    fragment, order = scrambled(broken(whole, cut, rng), rng)
    result = shapes.match(whole, fragment, partial=True, **settings)
    places = np.column_stack([fragment.vertices, np.ones(len(order))])
    truth = np.linalg.lstsq(places, whole.vertices[order])[0][:3].T
    error = result.transform[:3, :3] @ np.linalg.inv(truth)
    scale = np.cbrt(np.linalg.det(error))
    turn = np.degrees(np.arccos(np.clip((np.trace(error / scale) - 1) / 2, -1, 1)))
    return {
        "degrees": turn if scale > 0 else 180,
        "scale_error": abs(abs(scale) - 1),
        "overlap_error": abs(result.overlap - (1 - cut)),
        "gap": result.gap,
        "overruled": result.overruled,
    }


def measure(run: Run) -> None:
    files = sorted((run.data / "teeth" / "meshes").iterdir())[:: run.config["every"]]
    for cut in run.config["cuts"]:
        for seed, path in enumerate(files):
            run.row({"cut": cut, "name": path.stem}, _case, path, cut, seed, run.config["settings"])
        for key in ("degrees", "scale_error", "overlap_error", "gap", "overruled"):
            values = np.array(run.column(key, cut=cut), float)
            print(f"cut {cut}: {key} median {np.median(values):.3g}, largest {max(values):.3g}")


def draw(run: Run, axes: Any) -> None:
    for cut in run.config["cuts"]:
        axes.ecdf(run.column("degrees", cut=cut), label=f"{cut:.0%} cut away")
    axes.set(xlabel="error of the pose, degrees", ylabel="share of teeth")
    axes.legend()


if __name__ == "__main__":
    harness.main("fragments", measure, draw)
