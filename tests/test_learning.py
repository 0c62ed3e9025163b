"""Layers and losses for training, against brute force and finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import jaxja
from jaxja import Status, learning

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
DX, DY, LINEAR = RNG.random((3, 4, 4))
WEIGHTS = RNG.random((8, 2)) + 0.5


def _problem(dx=DX, **options):
    return jaxja.distortion(dx, DY, linear=LINEAR, **options)


def _matchings(problem):
    every = set(itertools.permutations([*range(problem.shape[1]), *[-1] * problem.n], problem.n))
    costs = {p: float(jaxja.objective(problem, p)) for p in every}
    return {p: cost for p, cost in costs.items() if cost < np.inf}


@pytest.mark.parametrize("options", [{}, {"sizes": (3, 4)}, {"unmatched": 0.4, "sizes": (3, 2)}])
def test_many_unrolled_sweeps_reach_the_implicit_matching(options):
    problem = _problem(forbidden=np.eye(4), **options)
    unrolled, settled = (jaxja.soft_matching(problem, 4.0, unroll=k, tol=1e-8) for k in (300, None))
    assert unrolled.sweeps == 300 and unrolled.status == Status.CONVERGED
    np.testing.assert_allclose(unrolled.x, settled.x, atol=1e-6)


@pytest.mark.parametrize("unroll", [None, 5])
def test_gradients_on_padding_forbidden_pairs_and_zeros(unroll):
    @jax.jit
    def x(dx, beta):
        problem = _problem(dx * (DX > 0.4), forbidden=np.eye(4), sizes=(2, 3))
        return jaxja.soft_matching(problem, beta, tol=1e-12, unroll=unroll).x

    check_grads(x, (DX, 2.0), 1, ["rev"], eps=1e-5)
    assert np.isfinite(jax.grad(lambda dx: x(dx, 2.0)[0, 1])(0 * DX)).all()


def test_unrolled_sweeps_do_not_depend_on_the_order_of_the_points():
    rows, columns = np.array([2, 0, 3, 1]), np.array([3, 2, 0, 1])
    moved = jaxja.distortion(
        DX[rows][:, rows], DY[columns][:, columns], linear=LINEAR[rows][:, columns]
    )
    first, second = (jaxja.soft_matching(p, 5.0, unroll=3).x for p in (_problem(), moved))
    np.testing.assert_allclose(first[rows][:, columns], second, atol=1e-10)


def test_the_gradient_of_unrolled_sweeps_stores_no_array_of_the_size_of_y():
    n, sweeps = 96, 3
    matrix = jax.ShapeDtypeStruct((n, n), np.float32)
    corner = jax.grad(
        lambda *m: jaxja.soft_matching(jaxja.distortion(*m), 1.0, unroll=sweeps).x[0, 0]
    )
    with jax.enable_x64(False):
        memory = jax.jit(corner).lower(matrix, matrix).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 4 * n**4 * 0.75


def test_a_warm_start_saves_sweeps_and_changes_nothing():
    options = {"tol": 1e-9, "return_potentials": True}
    cold, potentials = jaxja.soft_matching(_problem(), 8.0, **options)
    near = _problem(DX + 1e-4 * DY)
    first, warm = (
        jaxja.soft_matching(near, 8.0, warm_start=w, **options)[0] for w in (None, potentials)
    )
    assert warm.sweeps < 0.8 * first.sweeps
    np.testing.assert_allclose(warm.x, first.x, atol=1e-6)
    for filler in (0, np.nan):
        blank = jax.tree.map(lambda leaf, filler=filler: leaf * filler, potentials)
        assert (
            jaxja.soft_matching(_problem(), 8.0, warm_start=blank, **options)[0].sweeps
            == cold.sweeps
        )
    with pytest.raises(TypeError, match="return_potentials"):
        jaxja.soft_matching(near, 8.0, warm_start=cold)


def test_fewer_backward_steps_give_a_rougher_gradient():
    def slope(steps):
        return jax.grad(
            lambda dx: jaxja.soft_matching(_problem(dx), 3.0, backward_steps=steps).x[0, 0]
        )(DX)

    exact = slope(2000)
    assert abs(slope(2) - exact).max() > 100 * abs(slope(60) - exact).max()


@pytest.mark.filterwarnings("ignore:the loss calls dot_general")
def test_a_loss_learns_the_parameters_that_it_closes_over():
    def learned(weights):
        return jaxja.distortion(
            DX, DY, lambda a, b: jnp.tanh((a - b)[..., None] * weights) ** 2 @ weights
        )

    def stored(weights):
        tau = (
            jnp.tanh((DX[:, None, :, None] - DY[None, :, None, :])[..., None] * weights) ** 2
            @ weights
        )
        return jaxja.lawler(np.zeros((4, 4)), tau)

    def slopes(build):
        corner = jax.grad(
            lambda weights: jaxja.soft_matching(build(weights), 2.0, tol=1e-10).x[0, 1]
        )
        return jax.jit(jax.vmap(corner))(WEIGHTS)

    np.testing.assert_allclose(slopes(learned), slopes(stored), rtol=1e-5)


def test_a_learned_loss_in_shard_map():
    def slope(dx):
        def cost(width):
            return jaxja.solve_lp(jaxja.distortion(dx, DY, lambda d: jnp.tanh(d / width))).energy

        return jax.grad(cost)(0.5)

    with jax.set_mesh(jax.make_mesh((1,), ("members",))):
        mapped = jax.shard_map(jax.vmap(slope), out_specs=jax.P("members"), check_vma=False)
        found = np.asarray(jax.jit(mapped)(jax.device_put(DX[None], jax.P("members"))))
    assert found[0] == pytest.approx(float(jax.jit(slope)(DX)))


def test_the_bound_of_a_learned_loss_holds():
    def build(width):
        return jaxja.distortion(DX, DY, lambda d: jnp.tanh(d / width) ** 2)

    best = min(_matchings(build(0.3)).values())
    for found in jax.jit(lambda w: jaxja.solve(build(w)))(0.3), jaxja.solve(jax.jit(build)(0.3)):
        assert 0.9 * best < found.lower_bound <= best == pytest.approx(float(found.cost))


PROBLEMS = {
    "square": (_problem(), (1, 0, 3, 2)),
    "sum": (jaxja.combine(*[_problem(unmatched=0.3, sizes=(3, 3))] * 2), (2, -1, 0, -1)),
    "sparse": (
        jaxja.sparse_lawler(2, 3, [(0, 1), (1, 1), (1, 2)], [-1, -3, -2], [(0, 2)], [-0.5]),
        (1, -1),
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_hinge_loss_is_the_worst_violation_of_the_margin(name):
    problem, truth = PROBLEMS[name]
    costs = _matchings(problem)
    worst = max(costs[truth] - c + 0.7 * np.not_equal(p, truth).sum() for p, c in costs.items())
    assert learning.hinge_loss(problem, truth, 0.7, target_gap=0.0) == pytest.approx(worst)
    assert learning.hinge_loss(problem, min(costs, key=costs.get), 0.0, target_gap=0.0) == 0


def test_the_gradient_of_the_fenchel_young_loss_is_the_truth_minus_the_soft_matching():
    truth = np.array([1, 0, 2, -1])

    def loss(linear):
        problem = jaxja.distortion(DX, DY, linear=linear, sizes=(3, 4))
        return learning.fenchel_young_loss(problem, truth, 2.0, tol=1e-9)

    x = jaxja.soft_matching(_problem(sizes=(3, 4)), 2.0, tol=1e-9).x
    np.testing.assert_allclose(jax.grad(loss)(LINEAR), jax.nn.one_hot(truth, 4) - x, atol=1e-6)


def test_the_fenchel_young_loss_of_two_points_in_closed_form():
    """Each of the two matchings has two entries in x and two in y, so entropy counts four times."""
    problem = jaxja.koopmans_beckmann([[0, 2], [1, 0]], [[0, 3], [5, 0]])
    wanted = 13 + 4 / 0.5 * np.logaddexp(-0.5 * 11 / 4, -0.5 * 13 / 4)
    assert learning.fenchel_young_loss(problem, [1, 0], 0.5, tol=1e-9) == pytest.approx(wanted)


def test_a_bad_truth_or_problem_is_no_ordinary_loss():
    with pytest.raises(ValueError, match="truth uses an index twice"):
        learning.hinge_loss(_problem(), [0, 0, 1, 2])
    assert learning.hinge_loss(_problem(), [0, -1, 1, 2], 0.7, target_gap=0.0) == np.inf
    broken = jax.jit(lambda dx: learning.fenchel_young_loss(_problem(dx), np.arange(4)))
    assert np.isnan(broken(DX * np.nan))


@pytest.mark.parametrize("name", ["hinge", "blackbox"])
def test_fit_learns_the_costs_of_a_matching(name):
    truth = np.array([2, 0, 3, 1])

    def loss(linear, _):
        problem = jaxja.distortion(DX, DY, linear=linear)
        if name == "hinge":
            return learning.hinge_loss(problem, truth)
        return 4 - (learning.hard_matching(problem) * jax.nn.one_hot(truth, 4)).sum()

    found = learning.fit(loss, LINEAR, iter(range(200)), progress=False)
    assert len(found.losses) == 200 and found.losses[0] > found.losses[-1] == 0
    costs = _matchings(jaxja.distortion(DX, DY, linear=found.params))
    assert min(costs, key=costs.get) == tuple(truth)


def test_fit_stops_at_a_nan_and_keeps_the_steps_before(capsys):
    with pytest.raises(FloatingPointError, match="batch 2 has a loss of nan") as raised:
        learning.fit(lambda w, goal: (w - goal) ** 2, 0.0, [1.0, 1.0, np.nan, 1.0])
    assert len(raised.value.fitted.losses) == 2 and 0 < raised.value.fitted.params < 1
    assert "training" in capsys.readouterr().err
