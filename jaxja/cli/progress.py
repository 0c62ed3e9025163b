"""Follow a solver: remember its course, and show it on a terminal."""

import math
import shutil
import sys
import time

from jaxja.presolve.verdict import Solution


class Trace:
    """A progress callback. ``points`` holds (seconds, cost, lower bound)."""

    def __init__(self, name: str) -> None:
        self.name, self.began, self.shown = name, time.monotonic(), 0.0
        self.points: list[tuple[float, float, float]] = []
        self.pace_from: tuple[float, int] | None = None

    def __enter__(self) -> "Trace":
        self._show(f"{self.name}: compiling")
        return self

    def __exit__(self, *_: object) -> None:
        self._show("")

    def __call__(self, best: Solution, open_nodes: int, left: float = math.nan) -> None:
        seconds = time.monotonic() - self.began
        cost = float(best.cost)
        bound = float(best.lower_bound)
        if len(self.points) > 10_000:
            del self.points[1::2]
        self.points.append((seconds, cost, bound))
        if seconds - self.shown > 0.1:
            self.shown = seconds
            work = f"{int(best.sweeps)} sweeps" if best.nodes == 1 else f"{open_nodes} open"
            work += self._forecast(seconds, int(best.nodes), left)
            self._show(
                f"{self.name}: cost {cost:.10g}, bound {bound:.10g}, "
                f"gap {100 * float(best.gap):.3g}%, {seconds:.0f} s, {work}"
            )

    def _forecast(self, seconds: float, nodes: int, left: float) -> str:
        """The time left, at the pace since the first estimate of the nodes left."""
        if not left > 0:
            return ""
        self.pace_from = self.pace_from or (seconds, nodes)
        if nodes <= self.pace_from[1]:
            return ""
        left *= (seconds - self.pace_from[0]) / (nodes - self.pace_from[1])
        for unit, length, most in (
            ("s", 1, 100),
            ("min", 60, 100),
            ("h", 3600, 48),
            ("days", 86400, 365),
        ):
            if left < length * most:
                return f", about {math.ceil(left / length)} {unit} left"
        return ", over a year left"

    @staticmethod
    def _show(line: str) -> None:
        if sys.stderr.isatty():
            print(
                "\r\033[K" + line[: shutil.get_terminal_size().columns - 1],
                end="",
                file=sys.stderr,
                flush=True,
            )
