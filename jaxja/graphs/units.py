"""Edit costs as small numbers that add up exactly, and the way back from a bound in those.

Costs like 5.5 and 0.825 become 20 and 3, so that a bound can be rounded up. Where one dear edit
outweighs all cheap ones together, it does not matter by how much: 1 and 10⁹ become 1 and 25.
"""

import functools
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

_MOST_UNITS, _MOST_VALUES = 10**4, 100


class Units(NamedTuple):
    """A cost of 1 stands for at least ``unit``, but each whole ``step`` for at least ``dear``.

    Attributes:
        cheap: the most that the cheap edits of a path add up to, which is under a step.
    """

    unit: Fraction
    step: int = 0
    dear: Fraction = Fraction(0)
    cheap: Fraction = Fraction(0)

    def bound(self, value: float) -> Fraction:
        """A lower bound in these units as one in the given costs."""
        if not self.step:
            return self.unit * Fraction(value)
        steps, rest = divmod(Fraction(value), self.step)
        return steps * self.dear + (self.dear if rest > self.cheap else rest * self.unit)

    def cutoff(self, threshold: float) -> float:
        """A cost in these units above this is above a threshold, whatever rounding did."""
        if not self.step or threshold == math.inf:
            return threshold / float(self.unit) * (1 + 1e-9)
        steps, rest = divmod(Fraction(threshold), self.dear)
        return float(steps * self.step + min(rest / self.unit, self.cheap)) * (1 + 1e-9)


GIVEN = Units(Fraction(1))


@functools.lru_cache
def _multiples(values: tuple[float, ...]) -> tuple[np.ndarray, Fraction] | None:
    """Ascending numbers as small multiples of one unit, if they are such but for rounding."""
    given = list(map(Fraction, values))
    if given[-1] == 0:
        return np.zeros(1), Fraction(1)
    near = [(value / given[-1]).limit_denominator(_MOST_UNITS) for value in given]
    units = math.lcm(*(ratio.denominator for ratio in near))
    close = all(abs(r * given[-1] - v) <= v / 2**48 for r, v in zip(near, given, strict=True))
    if units > _MOST_UNITS or not close:
        return None
    unit = min(v / (r * units) for r, v in zip(near, given, strict=True) if r)
    return np.array([float(ratio * units) for ratio in near]), unit


def _in_one_unit(unique: np.ndarray, digits: int) -> tuple[np.ndarray, Fraction, bool]:
    """Ascending numbers with so many binary digits; their unit; and whether they are integers."""
    if len(unique) <= _MOST_VALUES and (found := _multiples(tuple(unique.tolist()))):
        return *found, True
    power = math.frexp(unique[-1])[1]
    if power <= digits and (unique % 1 == 0).all():
        return unique, Fraction(1), True
    floored = np.floor(np.ldexp(unique, digits - power))
    return np.ldexp(floored, -digits), Fraction(2) ** power, False


def in_units(prices: list[np.ndarray], counts: tuple[int, ...]) -> tuple[np.ndarray, Units, bool]:
    """All prices in a row, none above its value in the units; and whether they are integers.

    A path pays at most ``counts[k]`` of ``prices[k]``.
    """
    values = np.concatenate(prices)
    unique, digits = np.unique(values), 50 - len(values).bit_length()
    places = np.searchsorted(unique, values)
    for split in np.flatnonzero((unique[:-1] > 0) & (unique[1:] > 8 * unique[:-1])) + 1:
        if len(unique) - split > _MOST_VALUES or not (dear := _multiples(tuple(unique[split:]))):
            continue
        spare = int(dear[0][-1] * sum(counts)).bit_length() + 1
        low, unit, whole = _in_one_unit(unique[:split], digits - spare)
        tops = (kind.max(where=kind < unique[split], initial=0) for kind in prices)
        cheap = sum(
            count * Fraction(low[np.searchsorted(unique[:split], top)])
            for count, top in zip(counts, tops, strict=True)
        )
        step = math.floor(cheap) + 1
        if step * unit < dear[1]:
            found = np.append(low, step * dear[0])[places]
            return found, Units(unit, step, dear[1], Fraction(cheap)), whole
    found, unit, whole = _in_one_unit(unique, digits)
    return found[places], Units(unit), whole
