"""Fit the work between two looks at the clock to the time that is left."""

import math
import time

import numpy as np

from jaxja.relaxation.stopping import SWEEPS_PER_CHECK, Options
from jaxja.rounding import search
from jaxja.runtime.clock import Clock
from jaxja.solvers.rounds import State
from jaxja.status import Status

_SECONDS_PER_ROUND = 6.0
# A certificate, and the rest of a round, cost about this many sweeps.
_OVERHEAD = 5
# A step of Frank-Wolfe takes up to this many seconds times n³.
_SECONDS_A_CUBE = 5e-9


class Pace:
    """Cuts each round to the time that is left, and learns how long a sweep really takes."""

    def __init__(self, clock: Clock, seconds: float, n: int) -> None:
        self._clock, self._sweep, self._swap = clock, seconds, search.seconds_a_swap(n)
        self._n, self._last = n, (0.0, 0)
        self.spent: Status | None = None

    def limited(self, state: State, options: Options, first: bool) -> tuple[State, Options]:
        quick = self._sweep * SWEEPS_PER_CHECK < 1 and self._swap * self._n < 0.05
        if quick and self._clock.limit > 0:
            return state, options
        now, left = state.schedule, self._clock.remaining
        began, before = self._last
        # Without a limit, the result must not depend on how fast the machine happens to be.
        if before and int(now.sweeps) > before and left < math.inf:
            self._sweep = (time.monotonic() - began) / (int(now.sweeps) - before + _OVERHEAD)
        self._last = time.monotonic(), int(now.sweeps)
        allowance = min(
            max(_SECONDS_PER_ROUND / self._sweep, 2 * _OVERHEAD), left / self._sweep - _OVERHEAD
        )
        relaxing = bool(now.relaxing) and (first or allowance >= 1)
        allowance = np.clip(allowance, 1, int(now.allowance) if relaxing else 1)
        left -= relaxing * (allowance + _OVERHEAD) * self._sweep
        swaps = np.clip(max(left, 0.2) / self._swap / 2, 8, 2 * self._n)
        jumps = np.clip(max(left, 0.3) / (_SECONDS_A_CUBE * self._n**3), 1, int(options.jumps))
        now = now._replace(
            relaxing=np.int32(relaxing),
            allowance=np.int32(allowance),
            searches=np.int32(min(int(now.searches), 1)),
        )
        # No sweep fits in the time that is left, and the search is over too.
        if state.schedule.relaxing and not (relaxing or now.searches):
            self.spent = Status.TIME_LIMIT
        return state._replace(schedule=now), options._replace(
            swaps=np.int32(swaps), jumps=np.int32(jumps)
        )


def affordable_sweeps(seconds: float, clock: Clock, most: int) -> int:
    """How many sweeps of this length to run before looking at the clock again."""
    return int(np.clip(min(_SECONDS_PER_ROUND, clock.remaining) / seconds, 1, most))
