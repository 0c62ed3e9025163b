"""The file that holds an unfinished proof: a NumPy ``.npz`` archive with a format version."""

import dataclasses
import io
import json
import zipfile
import zlib
from fractions import Fraction

import numpy as np

from jaxja.formats.text.files import PathLike, atomic, naming, read_bytes

VERSION = 1
_KIND = "jaxja checkpoint"
_MAX_BYTES = 2**32


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A bound b here stands for ``offset + factor · b`` in the costs that were given.

    Attributes:
        problem: a digest of the problem.
        relaxation: the name of the one that the nodes were bounded with.
        target_gap: the gap at which nodes were discarded.
        discarded: the least bound of any part that is not open.
        best: a permutation of the square problem, without the points that are fixed.
        masks: (families, n, n), the pairs that each family of nodes allows; slots if it is sparse.
        nodes: (open, 4), for each open node its family, side, point and number of free rows.
        partners: (open, n), the partners that its point may take.
        bounds: (open,).
    """

    problem: str
    relaxation: str
    offset: Fraction
    factor: Fraction
    target_gap: float
    discarded: float
    solved_nodes: int
    sweeps: int
    best: np.ndarray
    masks: np.ndarray
    nodes: np.ndarray
    partners: np.ndarray
    bounds: np.ndarray


def write_checkpoint(path: PathLike, checkpoint: Checkpoint) -> None:
    fields = vars(checkpoint)
    arrays = {name: value for name, value in fields.items() if isinstance(value, np.ndarray)}
    head = {"kind": _KIND, "version": VERSION}
    head |= {name: value for name, value in fields.items() if name not in arrays}
    with atomic(path) as file:
        np.savez_compressed(file, head=np.array(json.dumps(head, default=str)), **arrays)  # type: ignore[arg-type]


def read_checkpoint(path: PathLike) -> Checkpoint:
    """Each array in the archive has a checksum, so a damaged file is refused."""
    damage = (ValueError, KeyError, TypeError, EOFError, OSError, RuntimeError, AttributeError)
    with naming(path):
        data = read_bytes(path, _MAX_BYTES)
        try:
            with np.load(io.BytesIO(data)) as archive:
                head = json.loads(str(archive["head"]))
                version = {_KIND: int(head.pop("version"))}[head.pop("kind")]
                if version == VERSION:
                    head |= {name: Fraction(head[name]) for name in ("offset", "factor")}
                    return Checkpoint(**head, **{k: archive[k] for k in archive if k != "head"})
        except (*damage, zipfile.BadZipFile, zlib.error):
            raise ValueError("this is not a jaxja checkpoint, or it is damaged") from None
        raise ValueError(f"this checkpoint has format version {version}: upgrade jaxja to read it")
