"""The nearest of many items, from bounds: only a pair that could be among them is solved."""

from collections.abc import Callable, Mapping

import numpy as np

Pair = tuple[int, int]
Solver = Callable[[list[Pair], np.ndarray], Mapping[Pair, tuple[float, float]]]
"""Takes pairs, and for each row the bound that rules one out. Gives their costs and bounds."""

# So many times as many pairs are screened as are then solved.
_SCREENED = 8


def limits_of(cost: np.ndarray, k: int | None, threshold: float) -> np.ndarray:
    """For each row, the most that one of its k nearest can cost."""
    if k is None or k > cost.shape[1]:
        return np.full(len(cost), threshold)
    return np.minimum([np.partition(row, k - 1)[k - 1] for row in cost], threshold)


def _likeliest(keys: np.ndarray, wanted: np.ndarray, count: int) -> list[Pair]:
    """For each row, so many of its wanted pairs, with the least keys."""
    found: list[Pair] = []
    for at, columns in enumerate(map(np.flatnonzero, wanted)):
        order = np.argsort(keys[at, columns], kind="stable")
        found += ((at, column) for column in columns[order[:count]].tolist())
    return found


def settle(
    cost: np.ndarray,
    lower: np.ndarray,
    limits: Callable[[np.ndarray], np.ndarray],
    solve: Solver,
    count: int,
    screen: Callable[[Pair], float] | None = None,
    last: np.ndarray | None = None,
) -> np.ndarray:
    """Solve pairs in rounds, the likeliest first, until no other can be near enough.

    Args:
        cost, lower: what is known of each row's distance to each column. They are narrowed in
            place. A cost of ``inf`` is unknown, and such a bound leaves a pair out.
        limits: of the costs. A bound above its row's rules a pair out.
        count: the pairs of each row in the first round. It doubles with every round.
        screen: a better bound, which is still much cheaper than a solve.
        last: the columns that wait until no other is left.

    Returns:
        The mask of the pairs that were solved.
    """
    solved, screened = lower == np.inf, np.full(lower.shape, screen is None)
    keys = lower if screen else cost

    def still_open(limit: np.ndarray) -> np.ndarray:
        wanted = ~solved & (lower <= limit[:, None])
        return wanted if last is None or not (wanted & ~last).any() else wanted & ~last

    while (wanted := still_open(limit := limits(cost))).any():
        for pair in _likeliest(keys, wanted & ~screened, _SCREENED * count) if screen else ():
            lower[pair], screened[pair] = max(lower[pair], screen(pair)), True  # type: ignore[misc]
        if pairs := _likeliest(keys, still_open(limit) & screened, count):
            for pair, (distance, bound) in solve(pairs, limit).items():
                cost[pair], lower[pair] = min(cost[pair], distance), max(lower[pair], bound)
                solved[pair] = True
        count = min(2 * count, lower.shape[1])
    return solved & (lower < np.inf)
