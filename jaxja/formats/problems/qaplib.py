"""QAPLIB's problem (.dat) and solution (.sln) files."""

import numpy as np

from jaxja.formats.text import numbers
from jaxja.formats.text.files import PathLike, naming, read_text, write_text
from jaxja.problem.checks import check_size
from jaxja.problem.dense.constructors import koopmans_beckmann
from jaxja.problem.model import Problem
from jaxja.problem.objective import as_matching, objective

_HEAD = 2**18
_CHARACTERS_A_NUMBER = 64


def parse_dat(text: str) -> Problem:
    """n, then two n×n matrices. Some collections put a best known cost after n on its line."""
    # The start of the text tells how long it can be, before all of it is split.
    rows = numbers.without_title(numbers.split_rows(text[:_HEAD], measured=True))
    size = numbers.to_floats(rows[:1])[0]
    if not (size >= 1 and size.is_integer()):
        raise ValueError(
            f"line {rows[0][0]}: n must be a positive integer, not {rows[0][1][0][:40]}"
        )
    n = int(size)
    check_size(n)
    if len(text) > _HEAD + _CHARACTERS_A_NUMBER * 2 * n * n:
        raise ValueError(f"the file has too many numbers: n = {n} needs {2 * n * n} matrix entries")
    rows = numbers.without_title(numbers.split_rows(text))
    header = len(rows[0][1])
    values = numbers.to_exact(rows)[header if header <= 3 and (n > 1 or len(rows) > 1) else 1 :]
    if len(values) != 2 * n * n:
        cause = (
            "the file is truncated" if len(values) < 2 * n * n else "the file has too many numbers"
        )
        raise ValueError(
            f"{cause}: n = {n} needs {2 * n * n} matrix entries, and it has {len(values)}"
        )
    return koopmans_beckmann(*values.reshape(2, n, n))


def write_sln(path: PathLike, permutation: np.ndarray, cost: float) -> None:
    """n and the cost, then the permutation from 1. An unmatched point is 0."""
    entries = " ".join(str(j + 1) for j in permutation.tolist())
    write_text(path, f"{len(permutation)} {numbers.plain(cost)}\n{entries}\n")


def read_sln(path: PathLike, problem: Problem) -> np.ndarray:
    """The permutation of a solution file, from 0.

    Published files may count from 0, omit n, or hold the inverse permutation. The inverse is
    taken when only it has the cost that the file states.
    """
    n = problem.n
    with naming(path):
        values = numbers.to_floats(numbers.without_title(numbers.split_rows(read_text(path))))
        if not n <= len(values) <= n + 2:
            raise ValueError(
                f"a solution for n = {n} has {n + 2} numbers, and this has {len(values)}"
            )
        complete = problem.shape == (n, n) and problem.unmatched is None
        base = 0 if complete and values[-n:].min() == 0 else 1
        p = as_matching(problem.shape, "the solution", values[-n:] - base)
    if len(values) > n and np.array_equal(np.sort(p), np.arange(problem.shape[1])):
        stated, inverse = values[-n - 1], np.argsort(p)
        errors = [abs(float(objective(problem, q)) - stated) for q in (p, inverse)]
        if errors[1] <= 1e-6 * abs(stated) < errors[0]:
            return inverse
    return p
