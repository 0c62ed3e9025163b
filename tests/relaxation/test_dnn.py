import json

import jax
import numpy as np
import pytest

import jaxja
from experiments import sdp
from jaxja import Status
from jaxja import koopmans_beckmann as kb
from jaxja.cli.main import main
from jaxja.problem.dense.square import to_square
from jaxja.relaxation.dnn.face import face_of
from jaxja.relaxation.dnn.steps import DoublyNonnegative
from jaxja.runtime.clock import Clock
from jaxja.solvers.branching.forecast import Forecast
from tests import truth
from tests.problem.test_constraints import constrained

CELLS = np.indices((2, 4)).reshape(2, -1).T
GRID = np.abs(CELLS[:, None] - CELLS).sum(2)
NONE = np.zeros((8, 8))


def layout(seed):
    flow = np.triu(np.random.default_rng(seed).integers(0, 10, (8, 8)), 1)
    return flow + flow.T


@pytest.mark.parametrize("kind", ["product", "lawler"])
def test_the_value_is_that_of_an_independent_sdp_solver(kind):
    rng = np.random.default_rng(0)  # With most seeds, the LP is already tight.
    problem, theta, tau = truth.build(kind, lambda shape: rng.integers(0, 10, shape), 7)
    if kind == "product":
        problem, theta, tau = kb(layout(4), GRID), NONE, truth.tau_of(kind, layout(4), GRID)
    value = sdp.relaxation(theta, tau, 1e-6)["value"]
    result = jaxja.solve_dnn(problem, 1e-4)
    assert result.status == Status.CONVERGED
    assert value * (1 - 3e-4) <= result.lower_bound <= value * (1 + 1e-5)
    assert truth.lp_optimum(theta, tau) < float(result.lower_bound) <= truth.optimum(theta, tau)
    assert np.allclose([result.x.sum(0), result.x.sum(1)], 1, atol=0.02)


@pytest.mark.parametrize("n", [20, 28, 44, 48])
def test_rounding_adds_no_constraint_to_the_face(n):
    square = jax.jit(to_square)(kb(np.eye(n), np.eye(n)))
    face = jax.jit(face_of)(square, np.indices((n, n), np.int32).reshape(2, -1))
    exact = np.linalg.pinv(np.float64(face.constraints), 1e-4).T
    assert np.allclose(face.inverse, exact, atol=1e-6)


def test_every_early_stop_is_valid_and_no_worse_than_gilmore_lawler():
    problem = kb(layout(1), GRID)
    best = truth.optimum(NONE, truth.tau_of("product", layout(1), GRID))
    cheap = jaxja.solve(problem, relaxation="gilmore-lawler").lower_bound
    for limit in (1, 2, 5, 17):
        result = jaxja.solve_dnn(problem, max_iterations=limit)
        assert (result.iterations, result.status) == (limit, Status.MAX_SWEEPS)
        assert cheap <= float(result.rounded_bound) <= best


def test_vmap_agrees_with_the_host_and_gives_nan_a_status():
    flows = np.float32([layout(1), layout(2), NONE + np.nan])
    found = jax.jit(jax.vmap(lambda flow: jaxja.solve_dnn(kb(flow, GRID))))(flows)
    alone = [jaxja.solve_dnn(kb(flow, GRID)).lower_bound for flow in flows[:2]]
    assert np.allclose(found.lower_bound[:2], alone, rtol=2e-3)
    assert found.status[2] == Status.INVALID_INPUT and found.lower_bound[2] == -np.inf


def test_the_gradient_is_that_of_the_sdp_by_finite_differences():
    flow, direction = np.random.default_rng(5).random((2, 5, 5))
    distance = GRID[:5, :5]

    def value(flow):
        return sdp.relaxation(NONE[:5, :5], truth.tau_of("product", flow, distance), 1e-9)["value"]

    slope = (value(flow + 1e-3 * direction) - value(flow - 1e-3 * direction)) / 2e-3
    gradient = jax.grad(lambda flow: jaxja.solve_dnn(kb(flow, distance), 1e-4).lower_bound)(flow)
    assert (gradient * direction).sum() == pytest.approx(slope, rel=0.01)


def test_constraints_hold_in_solve_and_in_a_batch():
    cases = [constrained("squared", 5, 3, True, seed) for seed in range(8)]
    batch = jaxja.solve_batch([problem for problem, _, _ in cases], relaxation="dnn")
    for (problem, facts, _), batched in zip(cases, batch, strict=True):
        for result in (jaxja.solve(problem, relaxation="dnn"), batched):
            assert result.lower_bound == result.cost == float(facts[2])


def test_past_its_size_it_names_the_memory():
    problem = kb(np.ones((100, 100)), np.ones((100, 100)))
    for solve in (jaxja.solve_dnn, jax.jit(jaxja.solve_dnn)):
        with pytest.raises(ValueError, match=r"limit of 64.*12.8 GB"):
            solve(problem)
    with pytest.raises(ValueError, match="limit of 64"):
        jaxja.solve_exact(problem, relaxation="dnn")


def test_a_tree_of_dnn_nodes_equals_brute_force(monkeypatch):
    """The root is cut short, since it would prove these by itself."""
    monkeypatch.setattr("jaxja.solvers.pipeline._ROOT_ITERATIONS", 3)
    nodes = 0
    for seed in range(5):
        flow = layout(seed)
        result = jaxja.solve_exact(kb(flow, GRID), relaxation="dnn", search_rounds=0)
        assert result.optimal
        assert result.cost == truth.optimum(NONE, truth.tau_of("product", flow, GRID))
        nodes += result.nodes - 1
    assert nodes > 5


def test_a_dive_picks_one_of_several_optima():
    """A grid has four matches with itself, and x is their mean."""
    rng = np.random.default_rng(0)
    cells = np.indices((4, 6)).reshape(2, -1).T
    steps = np.abs(cells[:, None] - cells).sum(2)
    flow, far = np.triu(rng.integers(1, 10, (2, 24, 24)), 1)
    flow, distance = (flow + flow.T) * (steps == 1), np.where(steps > 1, 1 + far + far.T, steps)
    order = rng.permutation(24)
    result = jaxja.solve(kb(flow[order][:, order], distance), search_rounds=0)
    assert result.optimal and result.cost == flow.sum()


def test_the_command_says_how_to_narrow_a_gap_and_then_does(tmp_path, capsys):
    np.savetxt(tmp_path / "a.dat", np.vstack([layout(4), GRID]), "%d", header="8", comments="")
    words = ["solve", str(tmp_path / "a.dat")]
    assert main(words) == 0 and "add --time-limit" in capsys.readouterr().out
    records = []
    for more in ([], ["--time-limit", "600"]):
        main([*words, "--json", *more])
        records.append(json.loads(capsys.readouterr().out))
    assert [record["relaxation"] for record in records] == ["johnson-adams", "dnn"]
    assert records[0]["lower_bound"] < records[1]["lower_bound"] <= records[1]["cost"]


def test_the_forecast_counts_a_regular_tree():
    forecast = Forecast()
    for gap in [1, 2, 3, 4] * 30:
        forecast.observe(gap, 1, 3 * (gap > 1))
    assert forecast.nodes(np.array([4.0])) == pytest.approx(1 + 3 + 9 + 27, rel=0.1)


@pytest.mark.parametrize(("iterations", "relaxation"), [(6, "johnson-adams"), (20, "dnn")])
def test_it_starts_when_there_is_time_for_a_few_iterations(
    monkeypatch, tmp_path, capsys, iterations, relaxation
):
    """The clock stands still, and an iteration is said to take 100 s."""
    monkeypatch.setattr(Clock, "remaining", 100.0 * iterations)
    monkeypatch.setattr(DoublyNonnegative, "seconds", lambda self, n: 100.0)
    np.savetxt(tmp_path / "a.dat", np.vstack([layout(4), GRID]), "%d", header="8", comments="")
    main(["solve", str(tmp_path / "a.dat"), "--json", "--time-limit", "1e4"])
    assert json.loads(capsys.readouterr().out)["relaxation"] == relaxation


def test_a_time_limit_means_in_python_what_it_does_in_the_command():
    problem = kb(layout(4), GRID)
    plain, patient = jaxja.solve(problem), jaxja.solve(problem, time_limit=600)
    assert plain.lower_bound < patient.lower_bound <= patient.cost
