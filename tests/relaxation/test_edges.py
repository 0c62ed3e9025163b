"""`edge_matching`, against brute force, the dense form and HiGHS."""

import itertools

import jax
import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from scipy.optimize import linprog

import jaxja
from jaxja import Status, learning
from jaxja.solvers.branching.edges import residue


def _arrays(seed, n1=4, n2=5, m1=6, m2=12, top=1):
    """With loops, repeated edges and padding."""
    rng = np.random.default_rng(seed)
    edges = [rng.integers(n, size=(m, 2)) for n, m in ((n1, m1), (n2, m2))]
    edges[0][-1] = -1
    return rng.integers(0, 5, (n1, n2)), *edges, rng.integers(-9, top, (m1, m2))


def _cost(arrays, p):
    nodes, first, second, costs = arrays
    laid = [
        costs[e, f]
        for (e, (i, k)), (f, (j, l)) in itertools.product(enumerate(first), enumerate(second))
        if i >= 0 and j >= 0 and (p[i], p[k]) == (j, l)
    ]
    return sum(laid) + sum(nodes[i, j] for i, j in enumerate(p) if j >= 0)


def _optimum(arrays):
    n1, n2 = arrays[0].shape
    return min(_cost(arrays, p) for p in itertools.permutations(range(n2), n1))


@given(seed=st.integers(0, 2**32), top=st.sampled_from([1, 9]))
def test_a_proof_has_the_optimum_of_brute_force(seed, top):
    arrays = _arrays(seed, top=top)
    found = jaxja.solve_exact(jaxja.edge_matching(*arrays))
    assert found.optimal and found.cost == _optimum(arrays) == _cost(arrays, found.permutation)


def test_a_batch_with_traced_edges_and_sizes():
    members, sizes = [_arrays(seed) for seed in range(9)], np.array([(4, 5), (3, 4), (2, 5)] * 3)
    solver = jax.vmap(lambda size, *arrays: jaxja.solve(jaxja.edge_matching(*arrays, sizes=size)))
    found = jax.jit(solver)(sizes, *map(np.stack, zip(*members, strict=True)))
    for at, ((nodes, first, *rest), (k1, k2)) in enumerate(zip(members, sizes, strict=True)):
        best = _optimum((nodes[:k1, :k2], np.where((first < k1).all(1)[:, None], first, -1), *rest))
        assert found.lower_bound[at] <= best == found.cost[at]
    assert found.optimal.sum() >= 6
    batch = jaxja.solve_batch([jaxja.edge_matching(*arrays) for arrays in members])
    assert batch.cost.tolist() == list(map(_optimum, members))


def _molecule(n, seed):
    rng, graph = np.random.default_rng(seed), nx.random_labeled_tree(n, seed=seed)
    graph.add_edges_from(rng.choice(n, 2, replace=False).tolist() for _ in range(n // 8))
    return np.array(graph.edges)


def _molecules(n, seed):
    first, second, rng = _molecule(n, seed), _molecule(n, seed + 1), np.random.default_rng(seed)
    costs = np.tile(-rng.integers(1, 3, (len(first), len(second))), 2)
    return rng.integers(0, 2, (n, n)), first, np.vstack([second, second[:, ::-1]]), costs


def _fori(nodes, first, second, costs):
    """The optimum of the same LP by HiGHS, for a second graph that is listed both ways."""
    n, pairs = len(nodes), list(np.ndindex(costs.shape))
    rows = {}
    for at, (e, f) in enumerate(pairs):
        for i, j in zip(first[e], second[f], strict=True):
            for key in (("left", e, i, j), ("right", frozenset(second[f]), i, j)):
                rows.setdefault(key, []).append(n * n + at)
    upper = np.zeros((len(rows), n * n + len(pairs)))
    for row, ((*_, i, j), columns) in zip(upper, rows.items(), strict=True):
        row[columns], row[i * n + j] = 1, -1
    sums = np.vstack([np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))])
    sums = np.pad(sums, [(0, 0), (0, len(pairs))])
    return linprog(np.append(nodes, costs), upper, np.zeros(len(rows)), sums, np.ones(2 * n)).fun


@pytest.mark.parametrize("n", [9, 20])
def test_the_bound_is_the_optimum_of_the_fori_lp(n):
    nodes, first, second, costs = _molecules(n, 1)
    nodes = nodes + np.random.default_rng(0).random(nodes.shape)
    bound = jaxja.solve(
        jaxja.edge_matching(nodes, first, second, costs), tol=1e-5, relaxation="edges"
    )
    assert 0 <= _fori(nodes, first, second, costs) - bound.lower_bound < 0.02


def test_a_tree_on_symmetric_graphs_agrees_with_the_dense_form(tmp_path):
    graphs = nx.circular_ladder_graph(4), nx.wheel_graph(8), nx.complete_bipartite_graph(3, 5)
    branched = 0
    for g, h in itertools.combinations([*graphs, nx.cycle_graph(8), nx.barbell_graph(3, 2)], 2):
        a, b = nx.to_numpy_array(g), nx.to_numpy_array(h)
        best = max((a * b[np.ix_(p, p)]).sum() for p in itertools.permutations(range(8)))
        dense, file = jaxja.koopmans_beckmann(a, b, maximize=True), tmp_path / "proof.npz"
        options = {"relaxation": "edges", "search_rounds": 0, "checkpoint": file}
        assert jaxja.solve_exact(dense, node_limit=2, **options).lower_bound <= -best
        found = jaxja.solve_exact(dense, **options)
        assert found.optimal and found.cost == -best
        branched += found.nodes > 2
        file.unlink(missing_ok=True)
    assert branched


@given(seed=st.integers(0, 2**32))
def test_the_residue_is_that_of_every_allowed_permutation(seed):
    rng = np.random.default_rng(seed)
    allowed = (rng.random((5, 5)) < 0.4) | np.eye(5, dtype=bool)
    linear = np.add.outer(*rng.integers(-9, 9, (2, 5))) + 3 * rng.integers(9, size=(5, 5))
    linear += rng.random((5, 5)) < 0.1
    every = [p for p in itertools.permutations(range(5)) if allowed[range(5), p].all()]
    found = residue(linear, allowed, 3)
    assert found is None or {linear[range(5), p].sum() % 3 for p in every} == {found}
    assert residue(3 * linear + np.arange(5), allowed, 3) == 1


def test_a_shuffled_graph_of_ninety_nodes_is_found_again():
    edges, order = _molecule(90, 0), np.random.default_rng(0).permutation(90)
    second = order[np.vstack([edges, edges[:, ::-1]])]
    ones = np.ones((len(edges), len(second)))
    found = jaxja.solve(jaxja.edge_matching(np.zeros((90, 90)), edges, second, ones, maximize=True))
    assert found.optimal and found.cost == -len(edges)


def test_memory_grows_with_the_edges():
    n, shape = 200, jax.ShapeDtypeStruct
    arrays = shape((n, n), "f"), shape((n, 2), "i"), shape((2 * n, 2), "i"), shape((n, 2 * n), "f")
    solver = jax.jit(lambda *arrays: jaxja.solve(jaxja.edge_matching(*arrays)).cost)
    assert solver.lower(*arrays).compile().memory_analysis().temp_size_in_bytes < 8 * n**3


@pytest.mark.parametrize("unroll", [None, 4])
def test_derivatives_of_a_soft_matching(unroll, x64):
    nodes, first, second, costs = _arrays(0)

    @jax.jit
    def x(nodes, costs, beta):
        problem = jaxja.edge_matching(
            nodes, first, second, costs, sizes=(3, 5), forbidden=np.eye(4, 5)
        )
        return jaxja.soft_matching(problem, beta, tol=1e-12, unroll=unroll).x

    check_grads(x, (1.0 * nodes, 1.0 * costs, 0.4), 1, ["rev"], eps=1e-5)


def test_layers_and_losses_agree(x64):
    nodes, first, second, costs = _arrays(1)
    problem, truth = jaxja.edge_matching(nodes, first, second, costs), np.array([4, 0, 2, 1])
    settled, potentials = jaxja.soft_matching(problem, 0.7, tol=1e-9, return_potentials=True)
    warm = jaxja.soft_matching(problem, 0.7, tol=1e-9, warm_start=potentials)
    assert settled.status == Status.CONVERGED and warm.sweeps < settled.sweeps / 2
    np.testing.assert_allclose(
        jaxja.soft_matching(problem, 0.7, unroll=300).x, settled.x, atol=1e-6
    )

    def loss(nodes, costs):
        problem = jaxja.edge_matching(nodes, first, second, costs)
        return learning.fenchel_young_loss(problem, truth, 0.7, tol=1e-10, max_sweeps=5000)

    check_grads(loss, (1.0 * nodes, 1.0 * costs), 1, ["rev"], eps=1e-5)
    np.testing.assert_allclose(
        jax.grad(loss)(1.0 * nodes, costs), np.eye(5)[truth] - settled.x, atol=1e-6
    )
    arrays = nodes, first, second, costs
    assert learning.hinge_loss(problem, truth, 0.0) == _cost(arrays, truth) - _optimum(arrays)


def test_the_gradient_of_a_tight_bound_marks_the_edges_that_meet():
    path, star = np.array([(0, 1), (1, 2)]), np.array([(0, 1), (1, 0), (0, 2), (2, 0)])
    costs = -np.array([[1, 2, 1, 1], [1, 1, 3, 1.0]])
    slope = jax.grad(
        lambda c: jaxja.solve(jaxja.edge_matching(np.zeros((3, 3)), path, star, c)).lower_bound
    )
    np.testing.assert_allclose(slope(costs), costs < -1, atol=0.02)


def test_dense_solvers_take_it_outside_jit():
    arrays = _arrays(2, top=9)
    problem = jaxja.edge_matching(*arrays)
    assert jaxja.solve_lp(problem).lower_bound <= _optimum(arrays)
    assert jaxja.solve(problem, relaxation="johnson-adams").cost == _optimum(arrays)
    with pytest.raises(ValueError, match="edges relaxation"):
        jax.jit(jaxja.solve_lp)(problem)


def test_no_edges_and_bad_edges():
    assert jaxja.solve(jaxja.edge_matching(1 - np.eye(3), [], [(0, 1)], [])).cost == 0
    nodes, first, second, costs = _arrays(0)
    with pytest.raises(ValueError, match=r"edge_costs has shape"):
        jaxja.edge_matching(nodes, first, second, costs.T)
    with pytest.raises(ValueError, match=r"edges1\[0\] is"):
        jaxja.edge_matching(nodes, first + 9, second, costs)
    status = jax.jit(
        lambda first: jaxja.solve(jaxja.edge_matching(nodes, first, second, costs)).status
    )
    with pytest.raises(ValueError, match="edges2 joins more than 5 pairs"):
        jaxja.edge_matching(nodes, first, second, costs, max_links=5)
    few = jax.jit(lambda second: jaxja.edge_matching(nodes, first, second, costs, max_links=5))
    assert jaxja.solve(few(second)).status == Status.INVALID_INPUT
    assert status(first + 9) == Status.INVALID_INPUT
