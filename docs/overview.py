"""Draw the README's picture: two generated teeth matched, and the bound rising to the cost."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.spatial.transform import Rotation

import jaxja
from jaxja import shapes
from jaxja.formats.meshes.mesh_files import Mesh
from jaxja.shapes.examples import crown
from jaxja.shapes.report.picture import Specimen, draw, view_of

rng = np.random.default_rng(0)
meshes = [crown("four-cusp", rng, count) for count in (6000, 5000)]
meshes[1].vertices[:] *= [0.93, 1.05, 1.25]
a, b = map(shapes.features, meshes)
sweeps = [1, 2, 3, 4, 6, 8, 11, 15, 20]
problem = shapes.problem(a, b)
found = [jaxja.solve(problem, max_sweeps=count) for count in sweeps]
best = min(found, key=lambda one: float(one.cost))

specimens = [
    Specimen("", Mesh((mesh.vertices - one.centre) / one.scale, mesh.faces), np.asarray(centres))
    for mesh, one, centres in zip(
        meshes, (a, b), (a.centres, b.centres[best.permutation]), strict=True
    )
]
view, figure = view_of(specimens), Figure(figsize=(11, 3.1), layout="constrained")
view = view._replace(axes=Rotation.from_euler("x", -10, degrees=True).as_matrix())
*panels, chart = figure.subplots(1, 3)
for panel, specimen in zip(panels, specimens, strict=True):
    draw(panel, specimen, view)
    for at, place in enumerate(view(specimen.points)):
        panel.text(*place[:2], at + 1, size=6, ha="center", va="center")
    panel.set(xlim=view.reach[0] * np.array([-1, 1]), ylim=view.reach[1] * np.array([-1.1, 1.1]))
    panel.set_aspect("equal")
    panel.set_axis_off()
chart.plot(sweeps, [one.cost for one in found], "k", label="cost of the match")
chart.plot(sweeps, [one.lower_bound for one in found], "o-", label="proven lower bound")
chart.set(xlabel="sweeps", ylabel="energy", ylim=(0, 1.15 * float(best.cost)))
chart.spines[["top", "right"]].set_visible(False)
chart.legend(frameon=False, loc="lower right")
figure.savefig(Path(__file__).with_suffix(".png"), dpi=110)
