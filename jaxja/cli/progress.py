"""Follow a solver: remember its course, and show it on a terminal."""

import math
import shutil
import time

from jaxja.presolve.verdict import Solution


class Trace:
    """A progress callback. ``points`` holds (seconds, cost, lower bound)."""

    def __init__(self, name: str) -> None:
        from tqdm import tqdm  # Slow to import.

        self.name, self.began = name, time.monotonic()
        self.points: list[tuple[float, float, float]] = []
        self.pace_from: tuple[float, int] | None = None
        # tqdm shows nothing on a terminal that gives its size as 0.
        columns, rows = shutil.get_terminal_size()
        self.line = tqdm(
            desc=f"{name}: compiling",
            bar_format="{desc}",
            disable=None,
            leave=False,
            miniters=1,
            ncols=columns - 1,
            nrows=rows,
        )

    def __enter__(self) -> "Trace":
        return self

    def __exit__(self, *_: object) -> None:
        self.line.close()

    def __call__(
        self, best: Solution, open_nodes: int, left: float = math.nan, workers: int | None = None
    ) -> None:
        seconds, cost = time.monotonic() - self.began, float(best.cost)
        if len(self.points) > 10_000:
            del self.points[1::2]
        self.points.append((seconds, cost, bound := float(best.lower_bound)))
        work = f"{int(best.sweeps)} sweeps" if best.nodes == 1 else f"{open_nodes} open"
        work += "" if workers is None else f", {workers} worker{'s' * (workers != 1)}"
        self.line.desc = (
            f"{self.name}: cost {cost:.10g}, bound {bound:.10g}, gap {100 * float(best.gap):.3g}%, "
            f"{seconds:.0f} s, {work}{self._forecast(seconds, int(best.nodes), left)}"
        )
        self.line.update()

    def _forecast(self, seconds: float, nodes: int, left: float) -> str:
        """The time left, at the pace since the first estimate of the nodes left."""
        if not left > 0:
            return ""
        began, done = self.pace_from = self.pace_from or (seconds, nodes)
        if nodes <= done:
            return ""
        if (left := left * (seconds - began) / (nodes - done)) > 365 * 86400:
            return ", over a year left"
        return f", about {self.line.format_interval(left)} left"
