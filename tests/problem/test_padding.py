"""Problems of several sizes in arrays of one shape, and vectors of features."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxja
from jaxja import Status

N = 5
SIZES = np.array([(5, 5), (3, 5), (5, 2), (4, 4), (1, 3)])


def _padded(array, filler=np.nan):
    return np.pad(array, [(0, N - n) for n in array.shape], constant_values=filler)


def _arrays(kind, k1, k2, seed=0):
    rng = np.random.default_rng([seed, k1, k2])
    shapes = [(k1, k2, k1, k2)] if kind == "lawler" else [(k1, k1), (k2, k2)]
    return [rng.integers(-3, 9, shape).astype(np.float32) for shape in [(k1, k2), *shapes]]


def _build(kind, linear, *pairs, **options):
    if kind == "lawler":
        return jaxja.lawler(linear, *pairs, **options)
    if kind == "product":
        return jaxja.koopmans_beckmann(*pairs, linear, **options)
    return jaxja.distortion(*pairs, kind, linear=linear, **options)


def _optimum(problem):
    n1, n2 = problem.shape
    every = set(itertools.permutations([*range(n2), *[-1] * n1], n1))
    if not problem._partial:
        every = {p for p in every if sum(j >= 0 for j in p) == min(n1, n2)}
    return min(float(jaxja.objective(problem, p)) for p in every)


@pytest.mark.parametrize("kind", ["product", "squared", "lawler"])
def test_a_batch_with_traced_sizes_has_the_optima_of_its_members(kind):
    members = [_arrays(kind, *size) for size in SIZES]
    stacked = [np.stack([_padded(array) for array in same]) for same in zip(*members, strict=True)]

    def solved(size, *arrays):
        return jaxja.solve(_build(kind, *arrays, sizes=size))

    found = jax.jit(jax.vmap(solved))(SIZES, *stacked)
    for at, (k1, _) in enumerate(SIZES):
        plain = _build(kind, *members[at])
        assert found.lower_bound[at] <= _optimum(plain) == found.cost[at]
        assert jaxja.objective(plain, found.permutation[at, :k1]) == found.cost[at]
        assert (found.permutation[at, k1:] == -1).all()


@pytest.mark.parametrize("unmatched", [None, 2.0])
def test_known_sizes_work_in_every_solver(unmatched):
    arrays = _arrays("squared", 4, 3)
    plain = _build("squared", *arrays, unmatched=unmatched)
    padded = _build("squared", *map(_padded, arrays), unmatched=unmatched, sizes=(4, 3))
    best = _optimum(plain)
    for found in jaxja.solve(padded), jaxja.solve_exact(padded), jaxja.solve_batch([padded])[0]:
        assert found.permutation.shape == (N,) and found.permutation[4] == -1
        assert found.lower_bound <= best == found.cost == jaxja.objective(padded, found.permutation)
    relaxed = jaxja.solve_lp(padded)
    assert relaxed.x.shape == (N, N) and not relaxed.x[4:].any() and not relaxed.x[:, 3:].any()
    assert relaxed.lower_bound == pytest.approx(float(jaxja.solve_lp(plain).lower_bound), rel=3e-3)


def test_padding_has_no_gradient_and_changes_no_other():
    def root(d):
        return jnp.sqrt(jnp.abs(d))

    rng = np.random.default_rng(0)
    dx, dy = rng.random((3, 3)), rng.random((4, 4))

    def first(dx, dy, **options):
        return jaxja.soft_matching(jaxja.distortion(dx, dy, root, **options), 2.0).x[0, 1]

    plain = jax.grad(first, (0, 1))(dx, dy)
    padded = jax.grad(first, (0, 1))(_padded(dx), _padded(dy), sizes=(3, 4))
    for small, large in zip(plain, padded, strict=True):
        np.testing.assert_allclose(large, _padded(small, 0), atol=2e-4)


@pytest.mark.parametrize("sizes", [(0, 2), (2, 6), (2.5, 2), (1, 2, 3)])
def test_bad_sizes_are_refused(sizes):
    with pytest.raises(ValueError, match="sizes must be"):
        jaxja.distortion(np.ones((N, N)), np.ones((N, N)), sizes=sizes)


def test_bad_traced_sizes_are_invalid_input():
    ones = np.ones((N, N), np.float32)
    status = jax.jit(lambda k: jaxja.solve_lp(jaxja.distortion(ones, ones, sizes=k)).status)
    assert status(np.array([2, 6])) == status(np.array([0, 1])) == Status.INVALID_INPUT
    assert status(np.array([2, 5])) < Status.INFEASIBLE


@pytest.mark.parametrize("options", [{}, {"unmatched": 7.0, "maximize": True}])
def test_features_add_up(options):
    rng = np.random.default_rng(1)
    dx, dy, linear = (rng.integers(0, 5, shape) for shape in [(3, 3, 3), (4, 4, 3), (3, 4)])
    tau = np.square(dx[:, None, :, None] - dy[None, :, None, :]).sum(4)
    found = jaxja.solve(jaxja.distortion(dx, dy, linear=linear, **options))
    assert found.lower_bound <= _optimum(jaxja.lawler(linear, tau, **options)) == found.cost
    with pytest.raises(ValueError, match="same number of features"):
        jaxja.distortion(dx, dy[:, :, :2])


def _records(seed, n1=4, n2=4):
    rng = np.random.default_rng(seed)
    count, links = rng.integers(5, 11), rng.integers(5, 20)
    candidates = np.stack(np.divmod(rng.choice(n1 * n2, count, replace=False), n2), 1)
    pairs = rng.integers(count, size=(links, 2))
    return candidates, rng.integers(-9, 3, count), pairs, rng.integers(-5, 6, links)


def _longer(records):
    candidates, costs, pairs, pair_costs = records

    def longer(array, length, filler):
        more = np.full((length - len(array), *array.shape[1:]), filler)
        return np.concatenate([array, more])

    lists = longer(candidates, 12, -1), longer(pairs, 24, -1)
    return lists[0], longer(costs, 12, np.nan), lists[1], longer(pair_costs, 24, np.nan)


@jax.jit
def _sparse(*records, sizes=(4, 4)):
    return jaxja.sparse_lawler(4, 4, *records, unmatched=1.0, sizes=sizes)


def test_sparse_problems_with_traced_indices_and_padding():
    members = [_records(seed) for seed in range(4)]
    problems = jax.vmap(_sparse)(*map(np.stack, zip(*map(_longer, members), strict=True)))
    found = jax.jit(jax.vmap(jaxja.solve))(problems)
    for at, records in enumerate(members):
        best = _optimum(jaxja.sparse_lawler(4, 4, *records, unmatched=1.0))
        assert found.lower_bound[at] <= best == found.cost[at]
    assert jaxja.solve_exact(_sparse(*_longer(members[-1]))).cost == best
    assert jaxja.solve(jaxja.sparse_lawler(4, 4, *_longer(members[-1]), unmatched=1.0)).cost == best


def test_sizes_of_a_sparse_problem():
    candidates, costs, pairs, pair_costs = records = _records(5)
    whole = jaxja.sparse_lawler(4, 4, *records, unmatched=1.0)
    padded = _sparse(*_longer(records), sizes=(3, 2))
    for p in set(itertools.permutations([0, 1, -1, -1, -1], 3)):
        assert jaxja.objective(padded, [*p, -1]) == jaxja.objective(whole, [*p, -1]) - 3
    outside = candidates[candidates[:, 1] >= 2][0]
    assert jaxja.objective(padded, np.where(np.arange(4) == outside[0], outside[1], -1)) == np.inf


@pytest.mark.parametrize("row", [(4, 0), (-1, 2), "twice"])
def test_bad_traced_candidates_are_invalid_input(row):
    candidates, *rest = _longer(_records(0))
    candidates[1] = candidates[0] if row == "twice" else row
    assert jax.jit(jaxja.solve)(_sparse(candidates, *rest)).status == Status.INVALID_INPUT
