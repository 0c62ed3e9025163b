"""Independent answers: brute force, and the same LP in HiGHS."""

import itertools

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import jaxja


def tau_of(kind, left, right):
    a, b = np.longdouble(left)[:, None, :, None], np.longdouble(right)[None, :, None, :]
    return {"product": a * b, "squared": (a - b) ** 2, "absolute": abs(a - b)}[kind]


def build(kind, draw, n1, n2=None, **options):
    """A problem of a kind with entries from ``draw(shape)``, and its θ and τ."""
    n2 = n2 or n1
    theta = draw((n1, n2))
    if kind == "lawler":
        tau = draw((n1, n2, n1, n2))
        return jaxja.lawler(theta, tau, **options), theta, tau
    left, right = draw((n1, n1)), draw((n2, n2))
    if kind == "product":
        problem = jaxja.koopmans_beckmann(left, right, theta, **options)
    else:
        problem = jaxja.distortion(left, right, kind, linear=theta, **options)
    return problem, theta, tau_of(kind, left, right)


def costs_of(theta, tau, matchings, unmatched=(0, 0)):
    """In extended precision. A column of zeros stands for -1."""
    n1, n2 = theta.shape
    p, i = np.atleast_2d(matchings), np.arange(n1)
    left, right = (
        np.broadcast_to(np.longdouble(c), n) for c, n in zip(unmatched, theta.shape, strict=True)
    )
    theta = np.column_stack([np.longdouble(theta), left])
    tau = np.pad(np.longdouble(tau), [(0, 0), (0, 1), (0, 0), (0, 1)])
    total = theta[i, p].sum(1)
    for k in range(n1):
        total += tau[i, p, k, p[:, k, None]].sum(1)
    if right.any():
        total += np.where((p[:, :, None] == np.arange(n2)).any(1), 0, right).sum(1)
    return total


def all_matchings(n1, n2, partial=False):
    spare = n1 if partial else max(n1 - n2, 0)
    return np.array(list(set(itertools.permutations([*range(n2), *[-1] * spare], n1))))


def optimum(theta, tau):
    return costs_of(theta, tau, all_matchings(*theta.shape)).min()


def polytope(n, gangster=True):
    """The paper's constraints on (x, y) as a matrix and a right side, and the free entries."""
    x, y = np.arange(n * n).reshape(n, n), n * n + np.arange(n**4).reshape((n,) * 4)
    rows = [(x[i], None) for i in range(n)] + [(x[:, j], None) for j in range(n)]
    for i, j, m in np.ndindex(n, n, n):
        rows += [
            (part, x[i, j]) for part in (y[i, j, m], y[i, j, :, m], y[m, :, i, j], y[:, m, i, j])
        ]
    matrix = sparse.lil_array((len(rows), n * n + n**4))
    for at, (summed, equal) in enumerate(rows):
        matrix[at, summed] = 1
        if equal is not None:
            matrix[at, equal] = -1
    i, j, k, l = np.indices((n,) * 4)
    free = np.append(np.ones(n * n, bool), ((i == k) == (j == l)) | (not gangster))
    return matrix.tocsc()[:, free], np.array([float(equal is None) for _, equal in rows]), free


def lp_optimum(theta, tau):
    matrix, right, free = polytope(len(theta))
    cost = np.append(theta, (tau + tau.transpose(2, 3, 0, 1)) / 2).astype(float)
    return linprog(cost[free], A_eq=matrix, b_eq=right, method="highs").fun


def kl_projection(matrix, right, weights):
    """Minimise KL(v | weights) subject to matrix · v = right, by Newton's method on the dual."""
    matrix, dual = matrix.toarray(), np.zeros(len(right))
    for _ in range(100):
        v = weights * np.exp(dual @ matrix)
        step = np.linalg.lstsq((matrix * v) @ matrix.T, right - matrix @ v, rcond=1e-12)[0]
        dual += step / max(1, np.abs(step @ matrix).max())
    assert np.abs(matrix @ v - right).max() < 1e-11
    return v


def assert_sound(result, theta, tau, best, unmatched=(0, 0), rtol=1e-5):
    """The promises that hold for every result."""
    cost, bound = np.longdouble(result.cost), np.longdouble(result.lower_bound)
    p = np.asarray(result.permutation)
    true_cost = costs_of(theta, tau, p, unmatched)[0]
    size = costs_of(abs(theta), abs(tau), p, [np.abs(c) for c in unmatched])[0]
    assert len(set(p[p >= 0])) == (p >= 0).sum()
    assert bound <= best <= true_cost
    assert abs(cost - true_cost) <= 8 * np.finfo(result.cost.dtype).eps * size
    assert bool(result.optimal) == (result.status == jaxja.Status.OPTIMAL)
    assert not result.optimal or true_cost - best <= rtol * abs(best)
    expected_gap = 0 if cost == bound else np.inf if cost == 0 else (cost - bound) / abs(cost)
    assert np.isclose(float(result.gap), float(expected_gap), rtol=1e-4)
