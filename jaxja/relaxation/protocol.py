"""What a relaxation is. Every solver is written once, against this."""

from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxja.control import Runner
from jaxja.problem.square import Square
from jaxja.problem.survey import Model
from jaxja.relaxation.progress import Progress


class Iterate(NamedTuple):
    """Where a relaxation stands.

    Attributes:
        progress: its certified bounds, and what tells a solver whether to go on.
        x: (n, n), its soft matching.
        inner: the rest, which only the relaxation itself reads.
    """

    progress: Progress
    x: Array
    inner: Any


class Relaxation(Protocol):
    """A way to bound a square problem from below. An instance is hashable and holds no arrays.

    Attributes:
        name: the value of ``relaxation=`` that picks it.
        linear: it is a linear program, whose solution stays put as the costs move a little.
        lifted: it visits every pair cost, so the survey may do so too.
        heavy: a sweep takes so long that the host steps each node of a tree on its own, and
            compiles for the number of allowed pairs. Such nodes keep their fixed points.
    """

    name: ClassVar[str]
    linear: ClassVar[bool]
    lifted: ClassVar[bool]
    heavy: ClassVar[bool]

    def check(self, n: int) -> None:
        """Refuse a size that other relaxations take."""

    def fitted(self, allowed: np.ndarray) -> "Relaxation":
        """The instance that is quickest for problems that allow no more than these pairs."""

    def start(self, model: Model, warm: Any) -> Iterate:
        """The first iterate. ``warm`` is None, or `duals` and the β at which they were found."""

    def step(self, run: Runner, model: Model, now: Iterate, budget: Any, slack: Array) -> Iterate:
        """Take at most ``budget`` sweeps, and certify. ``slack`` above 1 asks for a rough bound."""

    def value(self, square: Square, now: Iterate) -> Array:
        """A function of the costs that has the gradient of the bound."""

    def duals(self, now: Iterate) -> Any:
        """What a subproblem can start from."""

    def restricted(
        self, duals: Any, rows: np.ndarray, columns: np.ndarray, allowed: np.ndarray
    ) -> Any:
        """`duals` in NumPy, for some of the points and the pairs that those allow."""

    def resume(self, model: Model, duals: Any, gap: Array, lag: Array) -> Iterate:
        """Start a subproblem whose bound has to rise by ``gap``, from duals ``lag`` below that."""

    def seconds(self, n: int) -> float:
        """About how long a sweep takes. The host plans its time by it; no bound rests on it."""

    def numbers(self, n: int) -> int:
        """About how many numbers it holds."""
