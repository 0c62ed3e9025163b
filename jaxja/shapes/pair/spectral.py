"""ZoomOut (Melzi et al. 2019): a map of two bent shapes, made finer with their eigenfunctions.

A *functional map* is the matrix that writes the second shape's eigenfunctions in the first's.
"""

from collections.abc import Iterable

import numpy as np

from jaxja.shapes.surface.spectrum import Spectrum

_FIRST_SIZE = 20
_BLOCK = 1000


def from_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A small functional map, from the eigenfunctions at some matched places."""
    size = min(_FIRST_SIZE, first.shape[1], second.shape[1], 1 + len(first) // 4)
    return np.linalg.lstsq(first[:, :size], second[:, :size])[0]


def partners(functional: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each row of the first eigenfunctions, the row of the second that it goes with."""
    size = len(functional)
    moved = second[:, :size] @ functional.T
    moved = np.column_stack([-2 * moved, np.square(moved).sum(1)])
    own = np.column_stack([first[:, :size], np.ones_like(first[:, 0])])
    blocks = np.array_split(own, 1 + len(own) // _BLOCK)
    return np.concatenate([(block @ moved.T).argmin(1) for block in blocks])


def zoomed(functional: np.ndarray, a: Spectrum, b: Spectrum, sizes: Iterable[int]) -> np.ndarray:
    """Go from a functional map to a map of places, and back with more eigenfunctions."""
    most = min(len(a.values), len(b.values))
    for size in sorted({min(size, most) for size in sizes}):
        met = b.functions[partners(functional, a.functions, b.functions), :size]
        own = a.functions[:, :size]
        weighted = a.areas * own.T
        functional = np.linalg.lstsq(weighted @ own, weighted @ met)[0]
    return functional


def distortion(functional: np.ndarray, a: Spectrum, b: Spectrum) -> float:
    """How much a map mixes frequencies. One that keeps all lengths does not."""
    size = len(functional)
    changes = np.sqrt(a.values[:size, None] + 1) - np.sqrt(b.values[:size] + 1)
    return float(np.square(functional * changes).sum())
