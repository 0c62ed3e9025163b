"""Read a problem from any of the formats, by the file's extension."""

from pathlib import Path

from jaxja.formats import arrays, dd, qaplib
from jaxja.formats.files import PathLike, naming
from jaxja.problem.checks import as_square
from jaxja.problem.model import Problem, koopmans_beckmann


def read_problems(path: PathLike, *, unequal: bool = False) -> dict[str, Problem]:
    """Every problem in a QAPLIB, .npz or .dd file, by name.

    The name is the file's stem, followed by ``:g-h`` for a block of a .dd file.
    """
    stem, suffix = Path(path).stem, Path(path).suffix.lower()
    with naming(path):
        if suffix == ".dd":
            return {
                f"{stem}:{block}" if block else stem: p for block, p in dd.read_dd(path).items()
            }
        if suffix == ".npy":
            raise ValueError("an .npy file holds one matrix, and a problem needs flow and distance")
        return {
            stem: _sized(arrays.read_npz(path), unequal)
            if suffix == ".npz"
            else qaplib.read_dat(path)
        }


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

    With ``distance``, the two files are the flow and distance matrices, as CSV or .npy.
    Two matrices of different sizes need ``unequal``.

    Raises:
        ValueError: the file cannot be understood. The message names it and the cause.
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
