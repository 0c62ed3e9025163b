"""What a relaxation is. Every solver is written once, against this."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array

from jaxja.problem.model import Problem
from jaxja.problem.statistics import Model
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


Stepped = tuple[Array, Any, Any]
"""The new ``x`` and ``inner`` of an `Iterate`, and the evidence for its certificate."""


class Relaxation:
    """A way to bound a problem from below. An instance is hashable and holds no arrays.

    `init`, `step` and `certify` are pure functions, and are all that a solve needs. The other
    methods serve gradients, trees and the host's plans.

    Attributes:
        name: the value of ``relaxation=`` that picks it.
        form: that of the problems that it takes.
        linear: it is a linear program, whose solution stays put as the costs move a little.
        lifted: it visits every pair cost, so `prepare` may do so too.
        expensive: a sweep takes so long that the host steps each node of a tree on its own, and
            compiles for the number of allowed pairs. Such nodes keep their fixed points.
        sharpens: it dives by itself, in `sharpened`.
    """

    name: ClassVar[str]
    form: ClassVar[str] = "dense"
    linear: ClassVar[bool] = True
    lifted: ClassVar[bool] = True
    expensive: ClassVar[bool] = False
    sharpens: ClassVar[bool] = False

    def for_problem(self, problem: Problem) -> "Relaxation":
        """The instance for a problem. It refuses one that is too large."""
        return self

    def for_mask(self, allowed: np.ndarray) -> "Relaxation":
        """The instance that is quickest for problems that allow no more than these pairs."""
        return self

    def init(self, model: Model, warm: Any) -> Iterate:
        """The first iterate. ``warm`` is None, or from `warm_start`."""
        raise NotImplementedError

    def step(self, model: Model, now: Iterate, sweeps: Any, slack: Array) -> Stepped:
        """Take at most so many sweeps. ``slack`` above 1 asks for a rough bound."""
        return now.x, now.inner, None

    @staticmethod
    def certify(model: Model, progress: Progress, evidence: Any) -> Progress:
        """Take in the bound that a step's evidence proves, whatever numbers that holds."""
        return progress

    def sharpened(self, model: Model, now: Iterate, seed: Array) -> Array:
        """An x near a good permutation, if it ``sharpens``. Each seed leads to another."""
        return now.x

    def value(self, square: Any, now: Iterate) -> Array:
        """A function of the costs that has the gradient of the bound."""
        raise NotImplementedError

    def warm_start(self, now: Iterate) -> tuple[Any, Any]:
        """The potentials and the β that a similar problem can start from, if any."""
        return None, None

    def duals(self, now: Iterate) -> Any:
        """What a subproblem can start from."""
        return self.warm_start(now)[0]

    def restricted(
        self, duals: Any, rows: np.ndarray, columns: np.ndarray, allowed: np.ndarray
    ) -> Any:
        """`duals` in NumPy, for some of the points and the pairs that those allow."""
        return duals

    def resume(self, model: Model, duals: Any, gap: Any, lag: Any) -> Iterate:
        """Start a subproblem whose bound has to rise by ``gap``, from duals ``lag`` below that."""
        return self.init(model, None)

    def seconds(self, n: int) -> float:
        """About how long a sweep takes. The host plans its time by it; no bound rests on it."""
        raise NotImplementedError

    def numbers(self, n: int) -> int:
        """About how many numbers it holds."""
        raise NotImplementedError
