"""Molecules: proven edit distances of up to 100 atoms, common subgraphs, and a search."""

from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
from scipy import optimize, sparse

from experiments import datasets, harness
from experiments.harness import Row, Run, timed
from jaxja import graphs
from jaxja.graphs.edits import Metric, Rule
from jaxja.graphs.formulation import edge_lists, savings_of

_COSTS: dict[str, Any] = {"node_cost": (5.5, 2.75, 2.75), "edge_cost": 0.825}
_LABELS: dict[str, Any] = {"node_label": "chem", "edge_label": "valence"}
_VALENCES = {"C": 4, "N": 3, "O": 2, "S": 2, "Cl": 1}


def _edited(files: list[Path], limit: float) -> Row:
    found, seconds = timed(graphs.edit_distance, *files, time_limit=limit, **_COSTS, **_LABELS)
    return {
        "distance": found.distance,
        "bound": found.lower_bound,
        "optimal": found.optimal,
        "seconds": seconds,
    }


def _highs(files: list[Path], limit: float) -> Row:
    """The FORI model, whose LP is the relaxation on edges, by the MIP solver in SciPy."""
    metric = Metric(
        *(Rule(k, _LABELS[f"{k}_label"], _COSTS[f"{k}_cost"]) for k in ("node", "edge"))
    )
    task = metric.costs(*(metric.classes(graphs.read_graph(file)) for file in files))
    (left, right, costs), (n1, n2) = edge_lists(task, saved := savings_of(task)), saved.nodes.shape
    e, f = np.indices(costs.shape).reshape(2, -1)
    links, keys = np.sort(right[f], 1) @ [n2, 1], []
    for end in (0, 1):
        pair = left[e, end] * n2 + right[f, end]
        keys += [np.column_stack([pair, owner]) for owner in (e, -1 - links)]
    distinct, rows = np.unique(np.vstack(keys), axis=0, return_inverse=True)
    y = sparse.coo_array((np.ones(rows.size), (rows.ravel(), np.tile(np.arange(len(e)), 4))))
    x = sparse.eye_array(n1 * n2, format="csr")[distinct[:, 0]]
    sums = np.vstack([np.kron(np.eye(n1), np.ones(n2)), np.kron(np.ones(n1), np.eye(n2))])
    table = sparse.block_array([[-x, y], [sparse.csr_array(sums), None]])
    found, seconds = timed(
        optimize.milp,
        np.append(saved.nodes, costs),
        constraints=optimize.LinearConstraint(
            table, ub=np.repeat([0, 1], [len(distinct), n1 + n2])
        ),
        integrality=1,
        bounds=(0, 1),
        options={"time_limit": limit, "mip_rel_gap": 0},
    )
    distance = float(saved.units.bound(saved.constant + (found.fun or 0)))
    return {"distance": distance, "optimal": found.status == 0, "seconds": seconds}


def _beside_highs(files: list[Path], limit: float) -> Row:
    """The first call compiles."""
    _edited(files, limit)
    return _edited(files, limit) | {f"highs_{k}": v for k, v in _highs(files, limit).items()}


def _common(rows: list[dict[str, str]], peers: bool) -> Row:
    from rdkit import Chem

    pairs = [[Chem.MolFromSmiles(row[side]) for side in "ab"] for row in rows]
    listed, exact = (np.array([float(row[key]) for row in rows]) for key in ("distance", "exact"))

    def ours(threshold: float | None) -> list[graphs.CommonSubgraph]:
        return [graphs.common_subgraph(a, b, threshold=threshold) for a, b in pairs]

    (found, first), (every, whole) = timed(ours, 10), timed(ours, None)
    distances, proven = (
        np.array([getattr(one, key) for one in found]) for key in ("distance", "optimal")
    )
    row = {
        "exact": exact.sum(),
        "exact_proven": ((exact > 0) & proven & (distances == listed)).sum(),
        "under_a_bound": (np.array([one.distance for one in every]) < listed).sum(),
        "proven_without_threshold": sum(one.optimal for one in every),
        "first": first,
        "seconds": timed(ours, 10)[1],
        "seconds_without_threshold": min(whole, timed(ours, None)[1]),
    }
    if peers:
        from myopic_mces import MCES
        from rdkit.Chem import rdRascalMCES

        options = {"solver": "PULP_CBC_CMD", "solver_options": {"msg": False}}
        row["myopic_mces"] = timed(lambda: [MCES(r["a"], r["b"], 10, **options) for r in rows])[1]
        rascal, row["rascal"] = timed(lambda: [rdRascalMCES.FindMCES(a, b) for a, b in pairs])
        row["rascal_answers"] = sum(map(bool, rascal))
    return row


def _relative(rng: np.random.Generator, molecule: nx.Graph, changes: int) -> nx.Graph:
    """With more atoms, and now and then a ring of five or six."""
    found = molecule.copy()
    for _ in range(changes):
        free = [
            n for n, element in found.nodes(data="element") if found.degree[n] < _VALENCES[element]
        ]
        if not free:
            break
        anchor, new = rng.choice(free), len(found)
        steps = nx.single_source_shortest_path_length(found, anchor, 5)
        if (far := [n for n in free if steps.get(n, 0) > 3]) and rng.random() < 0.15:
            found.add_edge(anchor, rng.choice(far))
        else:
            found.add_node(
                new, element=str(rng.choice(list(_VALENCES), p=[0.7, 0.12, 0.12, 0.03, 0.03]))
            )
            found.add_edge(anchor, new)
    return found


def _search(count: int, atoms: int, threshold: float) -> Row:
    """Families of 20 generated molecules, each grown from one core."""
    rng, carbon = np.random.default_rng(0), nx.path_graph(2)
    nx.set_node_attributes(carbon, "C", "element")
    cores = [
        _relative(rng, carbon, int(rng.integers(atoms // 3, atoms - 6)))
        for _ in range(1 + count // 20)
    ]
    database = [_relative(rng, cores[at // 20], int(rng.integers(1, 6))) for at in range(count)]
    query = _relative(rng, sorted(cores, key=len)[len(cores) // 2], 3)
    calls = {
        "search": lambda: graphs.search(query, database, threshold, node_label="element"),
        "all": lambda: graphs.edit_distances([query], database, node_label="element"),
    }
    hits, every = (call() for call in calls.values())
    near = {str(at): d for at, d in enumerate(every.distance[0]) if d <= threshold}  # type: ignore[attr-defined]
    same = near == {hit.name: hit.distance for hit in hits} and every.optimal.all()  # type: ignore[attr-defined]
    seconds = {name: timed(call)[1] for name, call in calls.items()}
    return {"hits": len(near), "same": same, **seconds, "ratio": seconds["all"] / seconds["search"]}


def measure(run: Run) -> None:
    config, folder = run.config, run.data / "graphs"
    rows, cases = datasets.table(folder / "molecules_optima.csv"), config["cases"]
    if "search" in cases:
        run.row({"test": "search"}, _search, *config["search"])
    if "common" in cases:
        listed = datasets.table(folder / "common_subgraphs.csv")
        run.row({"test": "common"}, _common, listed, config["peers"])
    for test, solver, some in (
        ("highs", _beside_highs, rows[:: config["stride"]]),
        ("optima", _edited, rows),
    ):
        for row in some if test in cases else ():
            case: Row = {key: row[key] for key in ("atoms", "a", "b")}
            case |= {"test": test, "optimum": float(row["distance"])}
            files = [folder / "molecules" / row[side] for side in "ab"]
            run.row(case, solver, files, config["time_limit"])
    for atoms in dict.fromkeys(run.column("atoms", test="optima")):
        best, found, bound, proven, seconds = (
            np.array(run.column(key, test="optima", atoms=atoms))
            for key in ("optimum", "distance", "bound", "optimal", "seconds")
        )
        print(
            f"{atoms}: of {len(best)}, {(found < best + 1e-6).sum()} optimal, "
            f"{proven.sum()} proven, "
            f"{(bound > best + 1e-6).sum()} false bounds, median {np.median(seconds):.2f} s"
        )


def draw(run: Run, axes: Any) -> None:
    for atoms in dict.fromkeys(run.column("atoms", test="optima")):
        seconds = sorted(run.column("seconds", test="optima", atoms=atoms, optimal=True))
        axes.step(seconds, range(1, 1 + len(seconds)), where="post", label=f"{atoms} atoms")
    axes.set(xscale="log", xlabel="seconds", ylabel="edit distances proven")
    axes.legend()


if __name__ == "__main__":
    harness.main("molecules", measure, draw)
