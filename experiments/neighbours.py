"""The time and memory of collections of generated teeth, each matched to a few neighbours."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from experiments import harness
from experiments.harness import Row, Run
from jaxja import shapes
from jaxja.formats.meshes.mesh_files import write_ply
from jaxja.shapes.examples import crown, scrambled

_KINDS = ("three-cusp", "four-cusp", "ridged")


def _collection(count: int, vertices: int, options: Row) -> Row:
    rng = np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as scratch:
        for at in range(count):
            mesh = crown(_KINDS[at % len(_KINDS)], rng, vertices)
            write_ply(Path(scratch, f"{at}.ply"), scrambled(mesh, rng)[0])
        found, cost = harness.metered(shapes.match_collection, scratch, f"{scratch}/out", **options)
    return {"pairs": found.measured} | cost


def measure(run: Run) -> None:
    for count in run.config["cases"]:
        arguments = count, run.config["vertices"], run.config["settings"]
        run.row({"specimens": count}, harness.isolated, _collection, *arguments)


def draw(run: Run, axes: Any) -> None:
    axes.plot(run.column("specimens"), run.column("seconds"), "o-")
    axes.set(xlabel="specimens", ylabel="seconds", xlim=0, ylim=0)


if __name__ == "__main__":
    harness.main("neighbours", measure, draw)
