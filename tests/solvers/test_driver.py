"""What every relaxation gets from the driver: shared programs, fixed pairs and time limits."""

import json
import threading

import chex
import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxja
from jaxja import Status
from jaxja.cli.main import main
from jaxja.problem.statistics import prepare
from jaxja.runtime import programs, saved_programs
from tests import truth
from tests.problem.test_constraints import constrained

CHEAP = {"relaxation": "gilmore-lawler"}


def matrices(n, seed=0):
    return np.random.default_rng(seed).integers(0, 20, (2, n, n))


@pytest.fixture
def lowerings():
    """A list that grows with every program that JAX lowers."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda x: x + 1)(1.0)
    assert seen
    seen.clear()
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def test_sizes_values_seeds_constraints_and_warm_starts_share_programs(
    lowerings, no_saved_programs
):
    problem = jaxja.koopmans_beckmann(*matrices(7))
    first, relaxed = jaxja.solve(problem), jaxja.solve_lp(problem)
    jaxja.solve(problem, max_sweeps=1)  # The search compiles when it is first needed.
    jaxja.compat.quadratic_assignment(*matrices(7))
    key = jax.random.key(3)
    jax.random.key_data(key)
    lowerings.clear()
    for n in (2, 5, 8):
        jaxja.solve(jaxja.koopmans_beckmann(*matrices(n, n) / 3), tol=1e-2, seed=n, max_sweeps=99)
    jaxja.solve(jaxja.koopmans_beckmann(*matrices(7), fixed=[(0, 1), (3, 3)], maximize=True))
    jaxja.solve(jaxja.koopmans_beckmann(matrices(4)[0], matrices(6)[0]), time_limit=9)
    for warm in (first, relaxed, [1, 0, 2, 3, 4, 5, 6]):
        jaxja.solve(problem, warm_start=warm, seed=key)
    jaxja.solve_lp(jaxja.koopmans_beckmann(*matrices(7, 1)), 1e-2, warm_start=relaxed)
    for options in ({"maximize": True}, {"partial_match": [[0, 2]]}, {"P0": np.eye(7)}):
        jaxja.compat.quadratic_assignment(*matrices(7), options=options)
    assert lowerings == []


def test_only_the_recent_programs_are_kept(monkeypatch, no_saved_programs):
    monkeypatch.setattr(programs, "_KEPT", 2)
    monkeypatch.setattr(programs, "_recent", type(programs._recent)())
    chex.clear_trace_counter()
    double, run = chex.assert_max_traces(lambda x: 2 * x, n=4), programs.Programs()
    for size in (1, 2, 1, 3, 1, 2):
        assert run(double, np.ones(size, np.float32)).sum() == 2 * size
    with pytest.raises(AssertionError, match="traced"):
        run(double, np.ones(3, np.float32))


def test_saved_programs_stay_within_their_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(saved_programs, "MAX_BYTES", 250)
    for age in range(5):
        (tmp_path / f"{age}.program").write_bytes(bytes(100))
        saved_programs.os.utime(tmp_path / f"{age}.program", (9 - age, 9 - age))
    (tmp_path / "notes.txt").write_bytes(bytes(1000))
    saved_programs._prune(tmp_path)
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["0", "1", "notes"]


def test_padding_changes_neither_the_bound_nor_the_work():
    problem = jaxja.distortion(*matrices(5) / 7)
    padded, plain = (
        jaxja.solve(problem, max_sweeps=12),
        jax.jit(jaxja.solve)(problem, max_sweeps=12),
    )
    assert padded.sweeps == plain.sweeps
    assert float(padded.lower_bound) == pytest.approx(float(plain.lower_bound), rel=1e-4)


@pytest.mark.parametrize("kind", ["product", "squared"])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_cheap_bound_is_gilmore_and_lawlers_and_no_early_stop_is_below_it(kind, sign):
    rng = np.random.default_rng(1)
    problem, theta, tau = truth.build(
        kind, lambda shape: rng.integers(-5, 20, shape), 7, maximize=sign < 0
    )
    costs, tau = sign * theta.astype(float), sign * tau.astype(float)
    for i, j in np.ndindex(7, 7):
        inner = np.delete(np.delete(tau[i, j], i, 0), j, 1)
        costs[i, j] += tau[i, j, i, j] + inner[linear_sum_assignment(inner)].sum()
    expected = costs[linear_sum_assignment(costs)].sum()
    result = jaxja.solve(problem, **CHEAP)
    assert (result.lower_bound, result.sweeps) == (expected, 0)
    if kind == "product":
        assert jaxja.solve(problem, max_sweeps=1).lower_bound >= expected
        assert jaxja.solve_lp(problem, max_sweeps=1).rounded_bound >= expected


def test_the_cheap_bound_serves_batches_and_proofs():
    cases = [constrained("lawler", 4, 3, True, seed) for seed in range(8)]
    batch = jaxja.solve_batch([case[0] for case in cases], **CHEAP)
    for (problem, facts, _), result in zip(cases, batch, strict=True):
        truth.assert_sound(result, *facts)
        assert jaxja.solve(problem, **CHEAP).lower_bound == result.lower_bound
    flow, distance = matrices(7)
    proof = jaxja.solve_exact(jaxja.koopmans_beckmann(flow, distance), search_rounds=0, **CHEAP)
    best = truth.optimum(np.zeros((7, 7)), truth.tau_of("product", flow, distance))
    assert proof.optimal and proof.nodes > 1 and proof.cost == best


def test_the_cheap_bound_has_its_gradient_and_needs_square_memory(x64):
    flow, distance, direction = np.random.default_rng(0).random((3, 5, 5))

    def bound(flow):
        return jaxja.solve(jaxja.koopmans_beckmann(flow, distance), **CHEAP).lower_bound

    up, down = (float(bound(flow + step * direction)) for step in (1e-6, -1e-6))
    assert np.vdot(np.asarray(jax.grad(bound)(flow)), direction) == pytest.approx(
        (up - down) / 2e-6, rel=1e-5
    )
    large = jax.jit(lambda p: jaxja.solve(p, **CHEAP)).lower(
        jaxja.koopmans_beckmann(*matrices(400))
    )
    assert large.compile().memory_analysis().temp_size_in_bytes < 8 * 400**3 / 4


@pytest.mark.parametrize("scale", [1, 0.1])
def test_fixed_pairs_shrink_a_problem_past_the_size_limit(scale):
    (flow, distance), hidden = scale * matrices(600), np.random.default_rng(0).permutation(600)
    fixed = np.column_stack([np.arange(6, 600), hidden[6:]])
    result = jaxja.solve_exact(jaxja.koopmans_beckmann(flow, distance, fixed=fixed))
    theta = flow[:6, 6:] @ distance[np.ix_(hidden[:6], hidden[6:])].T
    theta += flow[6:, :6].T @ distance[np.ix_(hidden[6:], hidden[:6])]
    tau = truth.tau_of("product", flow[:6, :6], distance[np.ix_(hidden[:6], hidden[:6])])
    best = (
        truth.optimum(theta, tau) + (flow[6:, 6:] * distance[np.ix_(hidden[6:], hidden[6:])]).sum()
    )
    assert result.optimal and result.cost == pytest.approx(float(best), rel=1e-13)
    assert (result.permutation[6:] == hidden[6:]).all() and result.lower_bound <= result.cost
    with pytest.raises(ValueError, match="size limit"):
        jaxja.koopmans_beckmann(flow, distance, fixed=fixed[:50])
    with pytest.raises(ValueError, match="size limit"):
        jax.eval_shape(prepare, jaxja.koopmans_beckmann(flow, distance, fixed=fixed))


def test_a_limit_too_short_for_sweeps_gives_the_cheap_bound_and_says_so(tmp_path, capsys):
    flow, distance = matrices(170)
    np.savez(tmp_path / "a.npz", flow=flow, distance=distance)
    assert main(["solve", str(tmp_path / "a.npz"), "--time-limit", "0", "--exact", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    p = np.array(found["permutation"])
    assert (found["relaxation"], found["sweeps"], found["status"]) == (
        "gilmore-lawler",
        0,
        "time_limit",
    )
    assert (
        0.6 * found["cost"]
        < found["lower_bound"]
        < found["cost"]
        == (flow * distance[p][:, p]).sum()
    )


def test_an_unknown_relaxation_is_refused():
    with pytest.raises(ValueError, match="gilmore-lawler"):
        jaxja.solve(jaxja.koopmans_beckmann(*matrices(3)), relaxation="glb")


def test_a_known_problem_can_be_solved_inside_a_trace():
    problem = jaxja.koopmans_beckmann(*matrices(3))
    assert jax.eval_shape(lambda: jaxja.solve(problem)).status.dtype == np.int32
    assert Status(int(jaxja.solve(problem).status)) == Status.OPTIMAL


def test_waiting_for_the_compiler_can_be_given_up(monkeypatch, no_saved_programs):
    gate, compile_now = threading.Event(), programs._compile
    monkeypatch.setattr(programs, "_compile", lambda *given: gate.wait(60) and compile_now(*given))

    def doubled(x):
        return 2 * x

    with pytest.raises(TimeoutError):
        programs.Programs(stop=lambda: True)(doubled, np.float32(3))
    gate.set()
    assert programs.Programs()(doubled, np.float32(3)) == 6


def test_later_solves_compile_nothing_and_give_the_same_result(monkeypatch):
    problem = jaxja.koopmans_beckmann(*np.random.default_rng(0).random((2, 12, 12)))
    first = jaxja.solve(problem, seed=4)
    monkeypatch.setattr(programs.Programs, "_start", None)
    for _ in range(5):
        chex.assert_trees_all_equal(jaxja.solve(problem, seed=4), first)
