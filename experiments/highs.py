"""The Johnson-Adams formulation in HiGHS, with y[i, j, k, l] and y[k, l, i, j] as one variable."""

import time
from typing import Any

import numpy as np
from scipy import sparse


def _model(flow: np.ndarray, distance: np.ndarray, integer: bool, **options: Any) -> Any:
    import highspy  # It cannot share a process with OR-Tools, which holds its own HiGHS.

    n = len(flow)
    (i, k), (j, l) = np.triu_indices(n, 1), np.nonzero(1 - np.eye(n))
    i, j, k, l = (index.ravel() for index in np.broadcast_arrays(i[:, None], j, k[:, None], l))
    cost = np.append(
        np.outer(np.diag(flow), np.diag(distance)),
        flow[i, k] * distance[j, l] + flow[k, i] * distance[l, j],
    )
    x, y = np.arange(n * n), n * n + np.arange(len(i))

    def marginal(side: int, x: np.ndarray, skipped: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.asarray(2 * n + (side * n * n + x) * (n - 1) + other - (other > skipped))

    first, second, marginals = i * n + j, k * n + l, np.arange(2 * n * n * (n - 1))
    rows = [
        x // n,
        n + x % n,
        marginal(0, first, i, k),
        marginal(1, first, j, l),
        marginal(0, second, k, i),
        marginal(1, second, l, j),
        2 * n + marginals,
    ]
    columns = np.concatenate([x, x, y, y, y, y, marginals // (n - 1) % (n * n)])
    values = np.append(np.ones(len(columns) - len(marginals)), -np.ones(len(marginals)))
    matrix = sparse.csc_array((values, (np.concatenate(rows), columns)))

    lp = highspy.HighsLp()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.col_lower_, lp.col_upper_ = (
        cost,
        np.zeros(len(cost)),
        np.full(len(cost), np.inf),
    )
    lp.row_lower_ = lp.row_upper_ = np.append(np.ones(2 * n), np.zeros(len(marginals)))
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = (
        matrix.indptr,
        matrix.indices,
        matrix.data,
    )
    if integer:
        lp.integrality_ = [highspy.HighsVarType.kInteger] * len(x) + [
            highspy.HighsVarType.kContinuous
        ] * len(y)
    solver = highspy.Highs()
    for name, value in ({"output_flag": False} | options).items():
        if solver.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise ValueError(f"HiGHS refuses {name} = {value}")
    solver.passModel(lp)
    return solver


def _run(solver: Any) -> dict[str, Any]:
    began = time.perf_counter()
    solver.run()
    seconds = time.perf_counter() - began
    solved = solver.modelStatusToString(solver.getModelStatus()) == "Optimal"
    return {
        "value": solver.getInfo().objective_function_value,
        "solved": solved,
        "seconds": seconds,
    }


def relaxation(
    flow: np.ndarray,
    distance: np.ndarray,
    method: str,
    tol: float,
    seconds: float,
    presolve: str = "off",
) -> dict[str, Any]:
    """The LP. Building the model is not timed."""
    options = {"solver": method, "kkt_tolerance": tol, "run_crossover": "off", "presolve": presolve}
    return _run(_model(flow, distance, False, time_limit=float(seconds), **options))


def exact(flow: np.ndarray, distance: np.ndarray, seconds: float) -> dict[str, Any]:
    """The same formulation with integer x."""
    solver = _model(flow, distance, True, time_limit=float(seconds), mip_rel_gap=0.0)
    row = _run(solver)
    return {
        "cost": row["value"],
        "bound": solver.getInfo().mip_dual_bound,
        "optimal": row["solved"],
        "seconds": row["seconds"],
    }
