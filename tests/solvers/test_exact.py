import os
import signal

import jax
import numpy as np
import pytest

import jaxja
from jaxja import Status
from jaxja.problem.dense.square import to_square
from jaxja.solvers.branching.symmetry import symmetries
from tests import truth
from tests.problem.test_constraints import constrained

# A loose root and no search leave the work to the tree.
WEAK = {"search_rounds": 0, "tol": 0.05}
CELLS = np.indices((3, 3)).reshape(2, -1).T
GRID = np.abs(CELLS[:, None] - CELLS).sum(2)


@pytest.fixture(scope="module")
def brute_force():
    matchings = truth.all_matchings(9, 9).astype(np.int8)

    def optimum(flow, distance):
        pairs = np.ndindex(9, 9)
        return sum(
            np.float64(flow[i, k]) * distance[matchings[:, i], matchings[:, k]] for i, k in pairs
        ).min()

    return optimum


def matrices(family, seed):
    rng = np.random.default_rng(seed)
    flow, other = rng.integers(0, 10, (2, 9, 9)) * (1 - np.eye(9, dtype=int))
    return {
        "grid": (flow + flow.T, GRID),
        "grid first": (GRID, flow + flow.T),
        "two grids": (GRID, GRID),
        "ties": ((flow + flow.T) // 10, np.minimum(GRID, 2)),
        "twins": (np.pad((flow + flow.T)[:6, :6], (0, 3)), other + other.T),
        "asymmetric": (flow - 4, other),
        "float32": (np.float32(flow + flow.T) / 7, np.float32(other + other.T) / 3),
    }[family]


@pytest.mark.parametrize(
    "family", ["grid", "grid first", "two grids", "ties", "twins", "asymmetric", "float32"]
)
def test_equals_brute_force(family, brute_force):
    for seed in range(4):
        flow, distance = matrices(family, seed)
        result, best = (
            jaxja.solve_exact(jaxja.koopmans_beckmann(flow, distance), **WEAK),
            brute_force(flow, distance),
        )
        assert result.optimal and result.status == Status.OPTIMAL
        assert result.cost == pytest.approx(best, rel=1e-12)
        assert best - 1e-6 * abs(best) <= result.lower_bound <= best


def test_the_bound_is_valid_after_any_number_of_nodes_and_in_little_memory(brute_force):
    flow, distance = matrices("float32", 1)
    problem, best = jaxja.koopmans_beckmann(flow, distance), brute_force(flow, distance)
    total = int(jaxja.solve_exact(problem, **WEAK).nodes)
    assert total > 5
    for limit in range(1, total, 1 + total // 20):
        result = jaxja.solve_exact(problem, node_limit=limit, **WEAK)
        assert result.nodes <= limit and result.lower_bound <= best <= result.cost + 1e-9
        assert result.status in (Status.NODE_LIMIT, Status.OPTIMAL)
    seen = []
    result = jaxja.solve_exact(
        problem, memory=1, progress=lambda now, _: seen.append(now.lower_bound), **WEAK
    )
    assert result.optimal and result.cost == pytest.approx(best) and max(seen) <= best


def test_a_gap_a_time_limit_and_ctrl_c_stop_it(brute_force):
    flow, distance = matrices("float32", 1)
    problem, best = jaxja.koopmans_beckmann(flow, distance), brute_force(flow, distance)

    def interrupt_in_the_tree(_, open_nodes):
        if open_nodes > 1 and signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            os.kill(os.getpid(), signal.SIGINT)

    stops = {Status.GAP_REACHED: {"target_gap": 0.1}, Status.TIME_LIMIT: {"time_limit": 0}}
    for status, option in stops.items():
        result = jaxja.solve_exact(problem, **option, **WEAK)
        assert result.status == status and not result.optimal
        assert result.lower_bound <= best and result.gap <= option.get("target_gap", np.inf)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    result = jaxja.solve_exact(problem, progress=interrupt_in_the_tree, **WEAK)
    signal.signal(signal.SIGINT, previous)
    assert result.status == Status.INTERRUPTED and result.lower_bound <= best


@pytest.mark.parametrize(
    ("kind", "n1", "n2", "partial"), [("squared", 7, 5, False), ("lawler", 6, 2, True)]
)
def test_constrained_problems_equal_brute_force(kind, n1, n2, partial, monkeypatch):
    """These relaxations are tight, so the root is cut short to leave a tree."""
    monkeypatch.setattr("jaxja.solvers.solve.DEFAULT_MAX_SWEEPS", 1)
    nodes = 0
    for seed in range(20):
        problem, facts, _ = constrained(kind, n1, n2, partial, seed)
        result = jaxja.solve_exact(problem, **WEAK)
        assert result.cost == result.lower_bound == float(facts[2])
        assert result.status == (Status.INFEASIBLE if facts[2] == np.inf else Status.OPTIMAL)
        nodes += result.nodes - 1
    assert nodes > 0


def test_children_recover_from_a_parent_that_did_not_converge(data):
    """One far location makes up nearly all of tai15b's cost. The optimum is QAPLIB's."""
    result = jaxja.solve_exact(jaxja.read_problem(data / "qaplib" / "tai15b.dat"), node_limit=1000)
    assert result.optimal and result.cost == result.lower_bound == 51765268


def test_a_grids_symmetries_are_found_and_a_linear_term_breaks_them():
    def orbits(linear, taken):
        square = jax.device_get(to_square(jaxja.koopmans_beckmann(np.eye(9), GRID, linear)))
        return len(set(symmetries(square)[1].orbits(np.array(taken, int))))

    assert [orbits(None, taken) for taken in ([], [0], [0, 1])] == [3, 6, 9]
    assert orbits(np.arange(81).reshape(9, 9), []) == 9
