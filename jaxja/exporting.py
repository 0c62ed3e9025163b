"""Let ``jax.export`` serialise functions that take problems or return results."""

import json
from typing import Any

from jax import export

from jaxja.numerics.budget import Origin
from jaxja.numerics.losses import Loss
from jaxja.presolve.verdict import Solution
from jaxja.problem.dense.constructors import DenseProblem
from jaxja.problem.edges.arcs import Links
from jaxja.problem.edges.constructors import EdgeProblem
from jaxja.problem.given import Numbers
from jaxja.problem.sparse.constructors import SparseProblem
from jaxja.problem.sparse.layout import Layout
from jaxja.projections import Projection
from jaxja.relaxation.edges.sweeps import EdgePotentials
from jaxja.relaxation.johnson_adams.annealing import Stage
from jaxja.relaxation.johnson_adams.passes import Potentials
from jaxja.relaxation.johnson_adams.resuming import Bookmark
from jaxja.relaxation.johnson_adams.stepping import LPState
from jaxja.relaxation.johnson_adams.sweeps import Run
from jaxja.solvers.certainty.margins import Margins
from jaxja.solvers.certainty.rival import Rival
from jaxja.solvers.couplings.gromov import Coupling
from jaxja.solvers.lp import DNNResult, History, LPResult
from jaxja.solvers.soft import SoftMatching


def _refuse(function: Any) -> None:
    raise ValueError("a loss that is a function cannot be saved: build the problem inside jit")


def _static_fields(data: bytes) -> tuple[Any, ...]:
    fields = json.loads(data)
    return tuple(tuple(field) if isinstance(field, list) else field for field in fields)


# Exported files hold these names, so they must not change.
_RESULTS = (
    Solution,
    LPResult,
    History,
    Bookmark,
    Potentials,
    EdgePotentials,
    SoftMatching,
    Projection,
    Stage,
    Run,
)
for _kind in (*_RESULTS, Origin, Numbers):
    export.register_namedtuple_serialization(_kind, serialized_name=f"jaxja.{_kind.__name__}")
for _node in (
    Coupling,
    DNNResult,
    LPState,
    Margins,
    Rival,
    DenseProblem,
    SparseProblem,
    EdgeProblem,
    Layout,
    Links,
    Loss,
):
    export.register_pytree_node_serialization(
        _node,
        serialized_name=f"jaxja.{_node.__name__}",
        serialize_auxdata=lambda fields: json.dumps(fields, default=_refuse).encode(),
        deserialize_auxdata=_static_fields,
    )
