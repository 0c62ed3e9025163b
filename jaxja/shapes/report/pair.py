"""The picture and the page of one pair: its verdict, and what was proven and what was not."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxja.formats.meshes.mesh_files import Mesh
from jaxja.formats.text.files import write_text
from jaxja.shapes.pair.sureness import Sureness
from jaxja.shapes.report import page
from jaxja.shapes.report.markup import paragraph
from jaxja.shapes.report.picture import Specimen, Texture, lightened, view_of, write_picture
from jaxja.shapes.report.viewer import Scene


def _verdict(result: Any, names: list[str]) -> str:
    if result.verdict != "ok":
        reasons = result.verdict.removeprefix("check: ")
        return page.verdict(f"Check the match of {names[1]} to {names[0]}: {reasons}.", True)
    mirrored = ", once it is mirrored" * result.reflection
    return page.verdict(f"The match looks sound: {names[1]} lies on {names[0]}{mirrored}.", False)


def _distance(result: Any, sure: Sureness | None, unit: float) -> str:
    words = "The second is shown mirrored. " * (result.reflection and result.verdict != "ok")
    words += (
        f"The surfaces are {result.distance:.3g} apart, as a root mean square. That is "
        f"{result.distance / unit:.1%} of their size, which is the root of their area."
    )
    if sure and sure.distance is not None:
        words += f" In the best other pose they are {sure.distance * unit:.3g} apart."
    return words


def _proofs(result: Any) -> tuple[str, str]:
    """What was proven, and what was not."""
    anatomy = "that the matched places are the same anatomically. Judge that below."
    if result.margin is None:
        return (
            "Nothing was proven, since the quick method has no bound.",
            f"Nor is it known {anatomy}",
        )
    proven = (
        f"Proven: no match of the cells has an energy more than {result.returned_gap:.2%} lower "
        "than this one."
    )
    if result.margin == np.inf:
        proven += " This one has none, and every match that moves most cells far has some."
    elif result.margin > 0:
        proven += f" Every match that moves most cells far has at least {result.margin:.1%} more."
    other = "that every other pose has more energy, or " * (result.margin <= 0)
    return proven, f"Not proven: {other}{anatomy}"


def write_views(
    out: Path,
    result: Any,
    sure: Sureness | None,
    names: list[str],
    meshes: tuple[Mesh, Mesh],
    unit: float,
) -> None:
    """The meshes lie on each other, where the first has unit area. 1 is ``unit`` in the result."""
    specimens = [
        Specimen(name, lightened(mesh), mesh.vertices[matched])
        for name, mesh, matched in zip(names, meshes, result.pairs.T, strict=True)
    ]
    words = [_distance(result, sure, unit), *_proofs(result)]
    if (partners := result.vertex_map) is not None:
        (a, b), pattern = meshes, view_of(specimens)(meshes[1].vertices)
        images = np.where(partners[:, None] < 0, np.nan, pattern[partners])
        textures = Texture(a.vertices, images), Texture(b.vertices, pattern)
        specimens = [one._replace(texture=t) for one, t in zip(specimens, textures, strict=True)]
        words.append(f"The map of every vertex carries the pattern of {names[1]} to {names[0]}.")
    write_picture(out / "match.png", specimens)
    turn = sure.turn if sure else None
    scene = Scene(specimens, unit=unit, rival=turn, by_distance=partners is None)
    opening = _verdict(result, names) + "".join(map(paragraph, words))
    write_text(out / "report.html", page.explorer("Match", opening, scene))
