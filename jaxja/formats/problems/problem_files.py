"""Read a problem from any of the formats, which its content tells apart."""

import io
import os

from jaxja.formats.problems import arrays, dd, qaplib
from jaxja.formats.text.files import PathLike, as_text, naming, read_bytes, unpacked_name
from jaxja.problem.checks import as_square
from jaxja.problem.dense.constructors import koopmans_beckmann
from jaxja.problem.model import Problem


def read_problems(path: PathLike, *, unequal: bool = False) -> dict[str, Problem]:
    """Every problem in a QAPLIB, .npz or .dd file, by name. It may be packed with gzip or xz.

    The name is the file's stem, followed by ``:g-h`` for a block of a .dd file.

    Args:
        path: the file.
        unequal: accept two matrices of different sizes.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "two.dat")
    >>> _ = path.write_text("2\\n0 2\\n1 0\\n0 3\\n5 0\\n")
    >>> list(read_problems(path))
    ['two']

    Reference: Burkard, Karisch and Rendl, "QAPLIB", Journal of Global Optimization, 1997.
    """
    stem, suffix = unpacked_name(path).stem, unpacked_name(path).suffix.lower()
    with naming(path):
        # An archive has limits of its own, on each array.
        if os.path.isfile(path) and _starts_with(path, arrays.ZIP):
            return {stem: _sized(arrays.parse_npz(path), unequal)}
        data = read_bytes(path)
        if data.startswith(arrays.ZIP) or (suffix == ".npz" and b"\0" in data[:100]):
            return {stem: _sized(arrays.parse_npz(io.BytesIO(data)), unequal)}
        if data.startswith(arrays.NPY):
            raise ValueError("an .npy file holds one matrix, and a problem needs flow and distance")
        text = as_text(data)
        if dd.is_dd(text) or (suffix == ".dd" and not text.lstrip()[0].isdecimal()):
            return {f"{stem}:{name}" if name else stem: p for name, p in dd.parse_dd(text).items()}
        return {stem: qaplib.parse_dat(text)}


def _starts_with(path: PathLike, mark: bytes) -> bool:
    with open(path, "rb") as file:
        return file.read(len(mark)) == mark


def _sized(problem: Problem, unequal: bool) -> Problem:
    """In files, two matrices of different sizes are more often a mistake than a wish."""
    n1, n2 = problem.shape
    if n1 != n2 and not unequal and problem.linear is None and problem.unmatched is None:
        raise ValueError(
            f"the matrices have mismatched sizes {n1} and {n2}; "
            "if that is intended, pass --unequal (in Python, unequal=True)"
        )
    return problem


def read_problem(
    path: PathLike, *, distance: PathLike | None = None, unequal: bool = False
) -> Problem:
    """The problem in a QAPLIB, .npz or .dd file.

    Args:
        path: the file; with ``distance``, the flow matrix as CSV or .npy.
        distance: the file of the distance matrix.
        unequal: accept two matrices of different sizes.

    Raises:
        ValueError: the file cannot be understood. The message names it and the cause.

    >>> import pathlib, tempfile
    >>> path = pathlib.Path(tempfile.mkdtemp(), "two.dat")
    >>> _ = path.write_text("2\\n0 2\\n1 0\\n0 3\\n5 0\\n")
    >>> read_problem(path).shape
    (2, 2)

    Reference: Burkard, Karisch and Rendl, "QAPLIB", Journal of Global Optimization, 1997.
    """
    if distance is not None:
        matrices = []
        for name, file in (("flow", path), ("distance", distance)):
            with naming(file):
                matrices.append(as_square(name, arrays.read_matrix(file)))
        with naming(f"{path} and {distance}"):
            return _sized(koopmans_beckmann(*matrices), unequal)
    problem, *others = read_problems(path, unequal=unequal).values()
    if others:
        raise ValueError(f"{path}: the file holds {len(others) + 1} problems: use read_problems")
    return problem
