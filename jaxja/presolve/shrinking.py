"""Take fixed pairs out of a problem on the host: what they add to the others becomes linear."""

from typing import Any

import numpy as np

from jaxja.numerics import exact
from jaxja.numerics.losses import Loss
from jaxja.problem.given import Numbers
from jaxja.problem.model import Free, Problem, terms_of
from jaxja.problem.objective import exact_cost, user_terms


def free_points(problem: Problem, shrink: bool = True) -> Free:
    """A pair is fixed if its points have no other partner, and one of them must be matched."""
    (n1, n2), terms = problem.shape, terms_of(problem)
    fixed = np.full(n1, -1, np.int32)
    masks = [np.asarray(term.linear) != np.inf for term in terms if term.linear is not None]
    if shrink and masks and not (allowed := np.logical_and.reduce(masks)).all():
        needed = np.full((n1, n2), not problem._partial)
        for left, right in (term.unmatched for term in terms if term.unmatched is not None):
            needed |= (np.asarray(left) == np.inf)[:, None] | (np.asarray(right) == np.inf)
        alone = (allowed.sum(1, keepdims=True) == 1) & (allowed.sum(0) == 1)
        # With unequal sizes and no unmatched points, the one on the smaller side must be matched.
        rows, columns = np.nonzero(allowed & alone & needed)
        # No side may be left empty.
        count = min(len(rows), n1 - 1, n2 - 1)
        fixed[rows[:count]] = columns[:count]
    return Free(np.flatnonzero(fixed < 0), np.delete(np.arange(n2), fixed[fixed >= 0]), fixed)


@np.errstate(all="ignore")
def shrunk(numbers: Numbers, loss: Loss | None, free: Free, sign: int) -> tuple[Numbers, Any]:
    """The costs among the free points, and the constant cost of the fixed ones.

    Where float64 rounds, both err downward, or upward if ``sign`` is -1.
    """
    rows, columns, fixed = free
    if len(rows) == len(fixed):
        return numbers, 0
    held = np.flatnonzero(fixed >= 0)
    own = _among(numbers, held, fixed[held])._replace(unmatched=None)
    constant, error = exact_cost(own, loss, np.arange(len(held)))
    rest = _among(numbers, rows, columns)
    linear = np.zeros((len(rows), len(columns))) if rest.linear is None else rest.linear
    arrays = [linear, *numbers.quadratic]
    wide = loss is not None and loss.function is None and _too_long(arrays, loss, len(held))
    known = exact.finite(linear)
    total = np.where(known, linear, 0)
    total = exact.objects(total) if wide else total.astype(np.float64)
    size, lost, whole = abs(total), 0.0, exact.is_whole(total)
    for k in held.tolist():
        for term, term_error in _terms(numbers.quadratic, loss, free, k, wide):
            total, size, lost = total + term, size + abs(term), lost + term_error
            whole = whole and exact.is_whole(term)
    if not wide:
        rounding = np.finfo(float).eps * (len(held) + 4) * size + 4 * len(held) * _underflow(arrays)
        whole = whole and all(map(exact.is_whole, arrays))
        total = total - sign * (np.where(whole & (size < 2**52), 0, rounding) + 2 * lost)
    if not (exact.finite(total).all() and abs(constant) < np.inf and error < np.inf):
        raise FloatingPointError("the costs of the fixed pairs are not finite")
    linear = np.where(known, total, np.inf)
    constant -= sign * exact.number(error)
    return rest._replace(linear=exact.held(linear) if wide else linear), constant


def _too_long(arrays: list[np.ndarray], loss: Loss, count: int) -> bool:
    """Whether float64 could round the inputs, or overflow, so that Python's numbers must serve."""
    sizes = [exact.number(abs(array).max()) for array in arrays[1:]]
    return any(a.dtype == object for a in arrays) or count * loss.size(*sizes) > 2**1000


def _underflow(arrays: list[np.ndarray]) -> float:
    small = any(((array != 0) & (abs(array) < 1e-120)).any() for array in arrays[1:])
    return float(np.finfo(float).tiny) * small


def _among(numbers: Numbers, rows: np.ndarray, columns: np.ndarray) -> Numbers:
    linear, quadratic, unmatched = numbers
    if len(quadratic) == 1:
        quadratic = (quadratic[0][np.ix_(rows, columns, rows, columns)],)
    else:
        quadratic = quadratic[0][np.ix_(rows, rows)], quadratic[1][np.ix_(columns, columns)]
    return Numbers(
        None if linear is None else linear[np.ix_(rows, columns)],
        quadratic,
        unmatched and (unmatched[0][rows], unmatched[1][columns]),
    )


def _terms(
    quadratic: tuple[np.ndarray, ...], loss: Loss | None, free: Free, k: int, wide: bool
) -> list[tuple[np.ndarray, Any]]:
    """What each free pair pays with the fixed row k, both ways, and the errors of a user's loss."""
    rows, columns, l = free.rows, free.columns, free.fixed[k]
    if loss is None:
        tables = quadratic[0][k, l], quadratic[0][:, :, k, l]
        return [(table[np.ix_(rows, columns)].astype(np.float64), 0) for table in tables]
    left, right = quadratic
    sides = [(left[k, rows], right[l, columns]), (left[rows, k], right[columns, l])]
    if loss.function is not None:
        return [user_terms(loss, *np.broadcast_arrays(a[:, None], b)) for a, b in sides]
    sides = [(exact.objects(a), exact.objects(b)) for a, b in sides] if wide else sides
    return [(np.asarray(loss(a[:, None], b)), 0) for a, b in sides]
