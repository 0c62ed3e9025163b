"""Graph matching problems in the .dd format of Torresani, Kolmogorov and Rother.

As in libmpopt, every ``e`` record is paid when both of its candidates are chosen. So repeated
records add up, in either order, and ``e k k`` is paid with candidate k.
"""

import re

import numpy as np

from jaxja.formats.text import numbers
from jaxja.numerics import exact
from jaxja.problem.checks import MAX_STORED_SIZE
from jaxja.problem.dense.constructors import lawler
from jaxja.problem.model import Problem
from jaxja.problem.sparse.constructors import sparse_lawler
from jaxja.problem.sparse.layout import check_points

_FIELDS = {"p": 4, "a": 4, "e": 3, "gm": 2}
_IGNORED = {"c", "i0", "i1", "n0", "n1"}
_SIZES = re.compile(r'^[ \t"]*p[ \t,;|"]+(\d{1,20})[ \t,;|"]+(\d{1,20})[ \t,;|"]+\d', re.I | re.M)

_Block = dict[str, list[numbers.Row]]


def is_dd(text: str) -> bool:
    """Whether a text has a ``p`` record, which no QAPLIB file has."""
    return _SIZES.search(text) is not None


def parse_dd(text: str) -> dict[str, Problem]:
    """The problems of a file, by their block's ``g-h``; the key is empty without ``gm`` lines."""
    sizes = [(int(n1), int(n2)) for n1, n2 in _SIZES.findall(text)]
    check_points(max(map(max, sizes), default=0), 0)
    # A checkpoint names a small file's problem by the digest of its stored τ.
    dense = max(map(sum, sizes), default=0) <= MAX_STORED_SIZE
    dense &= sum((n1 * n2) ** 2 for n1, n2 in sizes) <= 2 * MAX_STORED_SIZE**4
    blocks: dict[str, _Block] = {}
    name = ""
    for line, (word, *fields) in numbers.split_rows(text):
        kind = word.lower()
        title = not blocks and not (kind in _FIELDS and fields and numbers.is_number(fields[0]))
        if kind in _IGNORED or title:
            continue
        if kind not in _FIELDS:
            raise ValueError(f"line {line}: {word[:40]!r} is not a record of the .dd format")
        if len(fields) != _FIELDS[kind]:
            raise ValueError(
                f"line {line}: {kind!r} needs {_FIELDS[kind]} numbers, and has {len(fields)}"
            )
        if kind == "gm" and (name := "-".join(fields)) in blocks:
            raise ValueError(f"line {line}: block {name} appears twice")
        blocks.setdefault(name, {key: [] for key in _FIELDS})[kind].append((line, fields))
    if not blocks:
        raise ValueError("the file has no 'p' record")
    return {name: _problem(block, dense) for name, block in blocks.items()}


def _indices(rows: list[numbers.Row], values: np.ndarray, limit: int, what: str) -> np.ndarray:
    bad = ~((values >= 0) & (values < limit) & (values == np.round(values)))
    if bad.any():
        first = int(bad.argmax())
        raise ValueError(
            f"line {rows[first][0]}: {what} {values[first]:g} is not from 0 to {limit - 1}"
        )
    return values.astype(int)


def _costs(rows: list[numbers.Row]) -> np.ndarray:
    """The last field of each record, as exact numbers if float64 could round their sums."""
    costs = numbers.to_exact([(line, fields[-1:]) for line, fields in rows])
    large = np.abs(costs[exact.finite(costs)]).max(initial=0) >= 2**53 / (len(costs) + 1)
    return exact.objects(costs) if large and exact.finite(costs).all() else costs


def _problem(block: _Block, dense: bool) -> Problem:
    if len(block["p"]) != 1:
        raise ValueError(f"a problem needs one 'p' record, and has {len(block['p'])}")
    header = numbers.to_floats(block["p"])
    if not all(value.is_integer() for value in header) or header[:2].min() < 1:
        raise ValueError(f"line {block['p'][0][0]}: 'p' needs two positive sizes and two counts")
    n1, n2, *counts = (int(value) for value in header)
    check_points(n1, n2)
    for kind, count in zip("ae", counts, strict=True):
        if len(block[kind]) != count:
            cause = "the file is truncated: " if len(block[kind]) < count else ""
            raise ValueError(
                f"{cause}'p' announces {count} {kind!r} records, and there are {len(block[kind])}"
            )
    a, e = (numbers.to_floats(block[kind]).reshape(-1, _FIELDS[kind]) for kind in "ae")
    ids = _indices(block["a"], a[:, 0], len(a), "candidate")
    left = _indices(block["a"], a[:, 1], n1, "left point")
    pairs = left * n2 + _indices(block["a"], a[:, 2], n2, "right point")
    if min(len(set(ids)), len(set(pairs))) < len(a):
        raise ValueError("two 'a' records have the same number or the same pair of points")
    single, pair = (_costs(block[kind]) for kind in "ae")
    order = np.argsort(ids)
    ends = np.column_stack([_indices(block["e"], e[:, at], len(a), "candidate") for at in (0, 1)])
    if not dense or n1 + n2 > MAX_STORED_SIZE:
        candidates = np.column_stack(np.divmod(pairs[order], n2))
        return sparse_lawler(n1, n2, candidates, single[order], ends, pair)
    theta, tau = np.full(n1 * n2, np.inf, single.dtype), np.zeros((n1 * n2, n1 * n2), pair.dtype)
    theta[pairs] = single
    np.add.at(tau, tuple(pairs[order][ends].T), pair)
    return lawler(theta.reshape(n1, n2), tau, unmatched=0.0)
