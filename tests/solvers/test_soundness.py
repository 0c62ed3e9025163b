"""Statements are about the numbers that the caller gave."""

import itertools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxja
from experiments import awkward
from experiments.awkward import Form
from jaxja import Status, distortion, solve, solve_exact
from jaxja import koopmans_beckmann as kb
from jaxja.numerics.losses import Loss
from jaxja.problem.objective import loss_total

A = np.array([[0, 1, 2, 7], [1, 0, 9, 3], [2, 9, 0, 4], [7, 3, 4, 0]])
B = np.array([[0, 9, 2, 5], [9, 0, 1, 8], [2, 1, 0, 6], [5, 8, 6, 0]])
Z = 0 * A
FORMS = [
    Form("product", "square", "solve", False),
    Form("product", "five", "exact", False),
    Form("product", "square", "jit", False),
    Form("product", "square", "lp", True),
    Form("product", "square", "steps", False),
    Form("squared", "square", "solve", False),
    Form("absolute", "unequal", "traced", False),
    Form("lawler", "unmatched", "solve", True),
    Form("sum", "square", "solve", False),
    Form("product", "five", "cheap", False),
    Form("product", "five", "dnn-jit", False),
    Form("lawler", "unmatched", "dnn", False),
    Form("lawler", "unmatched", "sparse-jit", False),
    Form("tanh", "square", "solve", False),
    Form("truncated", "square", "jit", False),
    Form("threshold", "square", "solve", True),
    Form("entropy", "square", "solve", False),
    Form("chain", "square", "jit", False),
    Form("squared", "unequal", "padded", False),
    Form("lawler", "square", "edges-jit", False),
    Form("lawler", "unmatched", "edges-tree", False),
    Form("sum", "unmatched", "padded-host", False),
]


@pytest.mark.parametrize("form", FORMS, ids=lambda form: "-".join(map(str, form)))
@settings(max_examples=60)
@given(seed=st.integers(0, 2**32))
def test_exact_arithmetic_refutes_nothing(form, seed):
    assert awkward.check(form, range(seed, seed + 1))["false"] == []


@pytest.mark.parametrize("form", FORMS, ids=lambda form: "-".join(map(str, form)))
def test_the_bounds_that_are_checked_say_something(form):
    found = awkward.check(form, range(20))
    assert found["bounded"] >= 10
    assert found["proven"] > 0 or form.solver in ("lp", "steps", "dnn", "dnn-jit")


@pytest.mark.quick
def test_trees_of_seven_points_are_sound():
    found = awkward.check(Form("product", "seven", "exact", False), range(10))
    assert found["false"] == [] and found["branched"] > 0


def optimum(term, linear=Z):
    def cost(p):
        pairs = itertools.product(enumerate(p), repeat=2)
        return sum(term(i, k, j, l) for (i, j), (k, l) in pairs) + sum(linear[range(4), p])

    return min(map(cost, itertools.permutations(range(4))))


def product(a, b):
    a, b = (np.vectorize(Fraction, otypes=[object])(np.array(m).astype(object)) for m in (a, b))
    return lambda i, k, j, l: a[i, k] * b[j, l]


@pytest.mark.parametrize("container", [np.array, jnp.array])
def test_large_integers_are_proven_exactly(container):
    result = solve_exact(kb(container(10**9 - A), container(B), forbidden=jnp.zeros((4, 4), bool)))
    assert result.optimal and result.cost == optimum(product(10**9 - A, B))


@pytest.mark.parametrize("epoch", [2 * 10**9, 17 * 10**17, 10**30])
def test_timestamps_are_solved(epoch):
    a, b = (m.astype(object) + epoch for m in (A, B))
    result = solve(distortion(a.tolist(), b.tolist()))
    assert result.optimal and result.cost == optimum(lambda i, k, j, l: (A[i, k] - B[j, l]) ** 2)


@pytest.mark.parametrize("penalty", [10**9, 10**18, 1e30, 1e300])
def test_penalties_of_any_size_are_solved(penalty):
    mask = np.tril(np.ones((4, 4), bool), -2) | np.eye(4, dtype=bool)
    linear, far = np.where(mask, penalty, A), np.where(B == 9, penalty, B)
    for problem, best in (
        (kb(A, B, linear), optimum(product(A, B), np.where(mask, 10**6, A))),
        (kb(A * (A > 2), far), optimum(product(A * (A > 2), far))),
    ):
        result = solve(problem)
        assert result.optimal and float(result.cost) == best


@pytest.mark.parametrize(("left", "right"), [(1e-40, 1e30), (1e-60, 1), (1e200, 1e-200)])
def test_scales_outside_float32_are_solved(left, right):
    result, best = (
        solve(kb(left * A, right * B, maximize=True)),
        optimum(product(-left * A, right * B)),
    )
    assert result.optimal and float(result.lower_bound) <= best
    assert float(result.cost) == pytest.approx(float(best), rel=1e-6, abs=0)


def test_a_cost_that_float32_cannot_show_gets_the_remedy():
    result, best = solve(kb(10**9 + 1 - A, B)), optimum(product(10**9 + 1 - A, B))
    p = np.asarray(result.permutation)
    assert ((10**9 + 1 - A) * B[p][:, p]).sum() == best >= float(result.lower_bound)
    assert not result.optimal and "float64" in Status(int(result.status)).message


def test_integers_that_were_stacked_under_vmap_keep_their_digits():
    stacked = jax.vmap(kb)(jnp.array([10**9 + 1 - A]), jnp.array([B]))
    result = solve_exact(jax.tree.map(lambda leaf: leaf[0], stacked))
    assert result.optimal and result.cost == optimum(product(10**9 + 1 - A, B))


def test_a_device_without_float64_still_prints_the_exact_cost(tmp_path, capsys, monkeypatch):
    from jaxja.cli.main import main

    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    flow = 1_000_003 * A**2 + A
    np.savetxt(tmp_path / "a.dat", np.vstack([flow, B]), "%d", header="4", comments="")
    assert main(["solve", str(tmp_path / "a.dat")]) == 0
    assert f"cost         {optimum(product(flow, B))}\n" in capsys.readouterr().out


def test_the_status_of_work_under_way_has_a_name():
    assert jaxja.Status(-1).message


def test_an_underflowed_sign_and_an_endless_error_do_not_raise_the_bound():
    jitted, tiny = jax.jit(solve), np.full(4, -1e-160)
    assert (
        float(jitted(distortion(Z, Z, "absolute", unmatched=(tiny, tiny))).lower_bound) <= -8e-160
    )
    linear, best = -1.1e30 * A, optimum(lambda *_: 9, -1.1e30 * A)
    problem = distortion(1e30 * A + 1e30, Z, lambda d: jnp.minimum(d**2, 9), linear=linear)
    assert float(jitted(problem).lower_bound) <= best


@pytest.mark.parametrize("kind", ["product", "squared"])
@given(seed=st.integers(0, 2**32), span=st.sampled_from([0, 3, 20, 200]), negated=st.booleans())
def test_sums_of_digits_are_exact(kind, seed, span, negated):
    rng, loss = np.random.default_rng(seed), Loss(kind, None, negated)
    a, b = rng.normal(size=(2, 6, 6)) * 2.0 ** rng.integers(-span, span + 1, (2, 6, 6))
    expected = sum(loss(Fraction(u), Fraction(v)) for u, v in zip(a.flat, b.flat, strict=True))
    assert loss_total(loss, a, b) == (expected, 0)
