"""The tabu search in a thread of its own, beside a relaxation that cannot use every core."""

import threading
from collections.abc import Callable

import numpy as np

from jaxja.rounding import search
from jaxja.rounding.search import Population
from jaxja.runtime.placement import inheriting_settings

# It ends after this many times the usual search has brought nothing. Small problems get less,
# since the usual search solves them, and their trees need the core.
_PATIENCE, _FULL_SIZE = 40, 40
# A population that has settled seldom improves, so it starts afresh after this many.
_RESTART = 3
_SECONDS_PER_ROUND = 0.2


class Searcher:
    """It takes no part in any proof."""

    def __init__(self) -> None:
        self._news: list[np.ndarray] = []
        self._stopped = threading.Event()
        self.thread: threading.Thread | None = None

    def start(self, improve: Callable[..., Population], population: Population, n: int) -> None:
        """Unless it has been started before."""
        if self.thread is None:
            search = inheriting_settings(lambda: self._search(improve, population, n))
            self.thread = threading.Thread(target=search, daemon=True)
            self.thread.start()

    def news(self) -> np.ndarray | None:
        """The best permutation, if it has changed since the last call."""
        found = [self._news.pop(0) for _ in range(len(self._news))]
        return found[-1] if found else None

    def close(self) -> None:
        self._stopped.set()
        if self.thread is not None:
            self.thread.join()

    def _search(self, improve: Callable[..., Population], population: Population, n: int) -> None:
        usual, lowest = search.default_rounds(n), np.asarray(population.costs).min()
        swaps = np.int32(np.clip(_SECONDS_PER_ROUND / search.seconds_a_swap(n), 8, 8 * n))
        since_record, since_gain, own = 0, 0, lowest
        patience = _PATIENCE * usual * min(n / _FULL_SIZE, 1) ** 4
        while since_record < patience and not self._stopped.is_set():
            population = improve(population, np.int32(1), swaps)
            costs = np.asarray(population.costs)
            since_record, since_gain = since_record + 1, since_gain + 1
            if costs.min() < own:
                own, since_gain = costs.min(), 0
            if own < lowest:
                lowest, since_record = own, 0
                self._news.append(np.asarray(population.members)[costs.argmin()])
            if since_gain > _RESTART * usual:
                population, own = population._replace(costs=costs + np.inf), np.inf
