"""The convergence plot."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxja.formats.text.files import save_figure
from jaxja.problem.objective import relative_gap


def write_convergence(path: Path, name: str, points: Sequence[tuple[float, float, float]]) -> None:
    """Draw (seconds, cost, lower bound), and their relative gap, from the first round on."""
    from matplotlib.figure import Figure  # Slow to import.

    seconds, cost, bound = np.array(points).T
    seconds = seconds - seconds[0]
    figure = Figure(figsize=(7, 5.5), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 2))
    top.step(
        seconds, cost, ".-", where="post", color="#d55e00", label="cost of the best permutation"
    )
    top.step(seconds, bound, ".-", where="post", color="#0072b2", label="certified lower bound")
    top.set_title(name, parse_math=False)
    top.set_ylabel("cost")
    top.legend()
    gap = 100 * relative_gap(cost, bound)
    bottom.step(seconds, gap, ".-", where="post", color="#444444")
    bottom.set_yscale("symlog", linthresh=0.01)
    bottom.yaxis.set_major_formatter("{x:g}%")
    bottom.set(xlabel="seconds after the first round", ylabel="gap", ylim=(-0.002, None))
    for axes in (top, bottom):
        axes.grid(alpha=0.3)
    save_figure(path, figure)
