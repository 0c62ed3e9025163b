"""The Morphologika format for landmarks, which geomorph and MorphoJ read."""

import re
from collections.abc import Sequence

import numpy as np

from jaxja.formats.files import PathLike, write_text

# geomorph looks for these words anywhere in the file, names included.
_KEYWORDS = re.compile(
    "(?=individuals|landmarks|dimensions|rawpoints|names|label|groups|polygon|wireframe)(.)",
    re.IGNORECASE,
)


def write_morphologika(path: PathLike, names: Sequence[str], points: np.ndarray) -> None:
    """Write (specimens, points, 3) coordinates. Those that are NaN become NA."""
    safe = [_KEYWORDS.sub(r"\1_", re.sub(r"""[\s\[\]'"]""", "_", name)) for name in names]
    lines = [
        "[individuals]",
        str(len(points)),
        "[landmarks]",
        str(points.shape[1]),
        "[dimensions]",
        "3",
    ]
    lines += ["[names]", *safe, "[rawpoints]"]
    for name, specimen in zip(safe, points, strict=True):
        lines += [
            f"'#{name}",
            *(f"{x:.7f} {y:.7f} {z:.7f}".replace("nan", "NA") for x, y, z in specimen),
        ]
    write_text(path, "\n".join(lines) + "\n")
