"""The Morphologika format for landmarks, which geomorph and MorphoJ read."""

import re
from collections.abc import Sequence

import numpy as np

from jaxja.formats.text.coordinates import coordinates
from jaxja.formats.text.files import PathLike, write_text

# geomorph looks for these words anywhere in the file, names included.
_KEYWORDS = re.compile(
    "(?=individuals|landmarks|dimensions|rawpoints|names|label|groups|polygon|wireframe)(.)",
    re.IGNORECASE,
)


def safe_name(name: str) -> str:
    return _KEYWORDS.sub(r"\1_", re.sub(r"""[^\S ]|[\[\]'"]""", "_", name))


def parse_morphologika(text: str) -> list[tuple[str, np.ndarray]]:
    """The name and the landmarks of each specimen."""
    pieces = re.split(r"(?m)^[ \t]*\[(\w+)\]", re.sub(r"(?m)^[ \t]*'.*", "", text))
    parts = {name.lower(): body for name, body in zip(pieces[1::2], pieces[2::2], strict=True)}
    sizes = [parts.get(name, "").strip() for name in ("individuals", "landmarks", "dimensions")]
    if not all(map(str.isdecimal, sizes)) or int(sizes[2]) != 3:
        raise ValueError("it must give its individuals and landmarks, and have 3 dimensions")
    count, points, _ = map(int, sizes)
    first = text.count("\n", 0, text.lower().find("[rawpoints]")) + 1
    lines = enumerate(parts.get("rawpoints", "").split("\n"), first)
    values = [(line, [field]) for line, content in lines for field in content.split()]
    if len(values) != 3 * count * points or not values:
        raise ValueError(f"it announces {count} × {points} points, and has {len(values) / 3:g}")
    names = [line.strip() for line in parts.get("names", "").split("\n") if line.strip()]
    specimens = coordinates(values).reshape(count, points, 3)
    specimens[(abs(specimens) == 9999).all(2)] = np.nan
    return list(zip(names + [""] * count, specimens, strict=False))


def write_morphologika(path: PathLike, names: Sequence[str], points: np.ndarray) -> None:
    """Write (specimens, points, 3) coordinates. Those that are NaN become NA."""
    safe, size = list(map(safe_name, names)), np.nanmax(np.abs(points), initial=0)
    digits = max(7, 6 - int(np.log10(size or 1)))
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
            *(" ".join(f"{v:.{digits}f}" for v in row).replace("nan", "NA") for row in specimen),
        ]
    write_text(path, "\n".join(lines) + "\n")
