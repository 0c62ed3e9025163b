"""A map of items in the plane, from their distances."""

from collections.abc import Sequence

import numpy as np

from jaxja.formats.text.files import PathLike, save_figure

_NAMED_UP_TO = 30


def scaling(distances: np.ndarray) -> np.ndarray:
    """Two coordinates for each item, by classical multidimensional scaling."""
    from scipy.linalg import eigh  # Slow to import.

    squares, count = np.square(distances), len(distances)
    centred = (squares.mean(0) + squares.mean(1)[:, None] - squares - squares.mean()) / 2
    values, vectors = eigh(centred, subset_by_index=(count - 2, count - 1))
    return np.asarray(vectors[:, ::-1] * np.sqrt(np.maximum(values[::-1], 0)))


def write_map(
    path: PathLike,
    names: Sequence[str],
    distances: np.ndarray,
    near: np.ndarray,
    proven: np.ndarray,
) -> None:
    """A line joins each item to those that are ``near`` it."""
    from matplotlib.collections import LineCollection  # Slow to import.
    from matplotlib.figure import Figure

    places, figure = scaling(distances), Figure(figsize=(8, 6.5), layout="constrained")
    axes = figure.subplots()
    lines = [places[[i, j]] for i, row in enumerate(near) for j in row]
    axes.add_collection(LineCollection(lines, colors="0.75", linewidths=0.7, zorder=1))
    for chosen, colour, words in (
        (proven, "#0072b2", "proven"),
        (~proven, "#d55e00", "not proven"),
    ):
        label = f"neighbours {words}: {chosen.sum()}"
        (x, y), size = places[chosen].T, np.clip(3000 / len(names), 4, 30)
        axes.scatter(x, y, size, colour, label=label)
    for name, place in zip(names, places, strict=True) if len(names) <= _NAMED_UP_TO else ():
        text = name.encode(errors="replace").decode()
        axes.annotate(text, place, (4, 4), textcoords="offset points", fontsize=8, parse_math=False)
    axes.set(title="Similar spaces lie close together, and lines lead to the nearest")
    axes.set(xlabel="first axis of the root of the cost", ylabel="second axis")
    axes.set_aspect("equal", "datalim")
    axes.margins(0.1)
    axes.legend()
    save_figure(path, figure)
