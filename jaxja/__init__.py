"""Quadratic assignment and shape matching with a certified lower bound, in JAX.

The names here are public, and those in `jaxja.compat`, `jaxja.graphs`, `jaxja.learning` and
`jaxja.shapes`. No others are.
"""

from jaxja import compat, exporting  # noqa: F401
from jaxja.formats.problems.problem_files import read_problem, read_problems
from jaxja.presolve.verdict import Solution
from jaxja.problem.dense.constructors import distortion, koopmans_beckmann, lawler
from jaxja.problem.dense.sums import combine
from jaxja.problem.distances import pairwise_distances
from jaxja.problem.edges.constructors import edge_matching
from jaxja.problem.model import Problem
from jaxja.problem.objective import objective
from jaxja.problem.sparse.constructors import sparse_lawler
from jaxja.projections import Projection, jap_project, olp_project
from jaxja.relaxation.johnson_adams.stepping import (
    LPState,
    certify,
    lifted_costs,
    lifted_solution,
    lp_init,
    lp_step,
)
from jaxja.solvers.batch import Solutions, solve_batch
from jaxja.solvers.certainty.margins import Margins, margins
from jaxja.solvers.certainty.rival import Rival, rival
from jaxja.solvers.couplings.distances import GromovDistances, gromov_distances
from jaxja.solvers.couplings.gromov import Coupling, gromov_wasserstein
from jaxja.solvers.lp import DNNResult, LPResult, solve_dnn, solve_lp
from jaxja.solvers.soft import SoftMatching, soft_matching
from jaxja.solvers.solve import solve, solve_exact
from jaxja.status import Status

__version__ = "0.5.0"

__all__ = [
    "Coupling",
    "DNNResult",
    "GromovDistances",
    "LPResult",
    "LPState",
    "Margins",
    "Problem",
    "Projection",
    "Rival",
    "SoftMatching",
    "Solution",
    "Solutions",
    "Status",
    "certify",
    "combine",
    "compat",
    "distortion",
    "edge_matching",
    "gromov_distances",
    "gromov_wasserstein",
    "jap_project",
    "koopmans_beckmann",
    "lawler",
    "lifted_costs",
    "lifted_solution",
    "lp_init",
    "lp_step",
    "margins",
    "objective",
    "olp_project",
    "pairwise_distances",
    "read_problem",
    "read_problems",
    "rival",
    "soft_matching",
    "solve",
    "solve_batch",
    "solve_dnn",
    "solve_exact",
    "solve_lp",
    "sparse_lawler",
]
