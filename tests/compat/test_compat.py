import numpy as np
import pygmtools
import pytest
import scipy.optimize

import jaxja
from jaxja import compat
from tests import truth

pytestmark = [pytest.mark.quick, pytest.mark.oldest]


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("method", ["faq", "2opt"])
def test_replaces_scipys_function(method, maximize):
    a, b = np.random.default_rng(0).integers(0, 10**5, (2, 6, 6))
    options = {
        "maximize": maximize,
        "partial_match": np.array([[4, 1], [0, 3]]),
        "rng": np.random.default_rng(1),
    }
    # SciPy's 2opt only honours a partial match that is sorted.
    in_order = options | {"partial_match": options["partial_match"][::-1]}
    theirs = scipy.optimize.quadratic_assignment(a, b, method, in_order)
    ours = compat.quadratic_assignment(a, b, method, options)
    matchings = [p for p in truth.all_matchings(6, 6) if (p[4], p[0]) == (1, 3)]
    values = [(a * b[p][:, p]).sum() for p in matchings]
    assert set(theirs) <= set(ours) and theirs.fun in values
    assert (
        ours.fun
        == (max if maximize else min)(values)
        == (a * b[ours.col_ind][:, ours.col_ind]).sum()
    )
    assert ours.lower_bound <= ours.fun <= ours.upper_bound
    assert compat.quadratic_assignment(a, b, options).fun == ours.fun


def test_scipys_other_options_and_edge_cases():
    a, b = np.random.default_rng(0).uniform(size=(2, 6, 6))
    options = {
        "P0": np.eye(5),
        "partial_match": [[0, 0]],
        "maxiter": 5,
        "tol": 0.03,
        "shuffle_input": True,
        "disp": 1,
    }
    with pytest.warns(scipy.optimize.OptimizeWarning, match="disp"):
        assert compat.quadratic_assignment(a, b, options=options).col_ind[0] == 0
    assert compat.quadratic_assignment(np.zeros((0, 0)), np.zeros((0, 0))).col_ind.size == 0
    for arguments in ((a, b[:5, :5]), (a, b, "annealing"), (a, b, {"partial_match": [[0, 6]]})):
        with pytest.raises(ValueError):
            compat.quadratic_assignment(*arguments)


def test_affinities_agree_with_pygmtools_when_batched_and_padded():
    rng, n1, n2 = np.random.default_rng(0), np.array([4, 3]), np.array([3, 5])
    graphs = [
        pygmtools.utils.build_batch([rng.uniform(size=(n, n)) for n in sizes]) for sizes in (n1, n2)
    ]
    (links1, edges1, count1), (links2, edges2, count2) = map(
        pygmtools.utils.dense_to_sparse, graphs
    )
    K = pygmtools.utils.build_aff_mat(
        None, edges1, links1, None, edges2, links2, n1, count1, n2, count2
    )
    results = jaxja.solve_batch(compat.from_affinity(K, n1, n2))
    chosen = (results.permutation[:, :, None] == np.arange(5)).astype(float)
    np.testing.assert_allclose(
        pygmtools.utils.compute_affinity_score(chosen, K), -results.cost, rtol=1e-5
    )
    assert results.permutation[1, 3] == -1 and chosen.sum((1, 2)).tolist() == [3, 3]
    theirs = pygmtools.hungarian(pygmtools.rrwm(K, n1, n2), n1, n2)
    assert (pygmtools.utils.compute_affinity_score(theirs, K) <= 1e-5 - results.cost).all()
    single = compat.from_affinity(K[1], 3, 5, n1max=4)
    best = min(float(jaxja.objective(single, p)) for p in truth.all_matchings(3, 5))
    assert results.lower_bound[1] <= best == pytest.approx(results.cost[1])
    with pytest.raises(ValueError, match="K has shape"):
        compat.from_affinity(K[0], 3, 3)


def test_numpys_global_generator_seeds_it_and_a_wrong_shape_is_blamed_on_its_matrix():
    assert jaxja.compat.quadratic_assignment([[2]], [[3]], options={"rng": np.random}).fun == 6
    with pytest.raises(ValueError, match="^A must be a square"):
        jaxja.compat.quadratic_assignment(np.ones((2, 3)), np.eye(2))
