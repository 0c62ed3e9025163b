"""The relaxations by name."""

from jaxja.presolve.conversion import looks_sparse
from jaxja.problem.model import Problem
from jaxja.relaxation.dnn.steps import DoublyNonnegative
from jaxja.relaxation.edges.smoothing import SmoothEdges
from jaxja.relaxation.edges.steps import Edges
from jaxja.relaxation.gilmore_lawler import GilmoreLawler
from jaxja.relaxation.johnson_adams.annealing import JohnsonAdams
from jaxja.relaxation.johnson_adams.smoothing import SmoothJohnsonAdams
from jaxja.relaxation.protocol import Relaxation
from jaxja.relaxation.smoothing import Smoothing
from jaxja.relaxation.sparse import Sparse

RELAXATIONS: dict[str, Relaxation] = {
    kind.name: kind() for kind in (JohnsonAdams, DoublyNonnegative, Sparse, Edges, GilmoreLawler)
}
NAMES = ("auto", *RELAXATIONS)
_SMOOTHINGS = {kind.relaxation.name: kind for kind in (SmoothJohnsonAdams, SmoothEdges)}


def chosen(name: str, problem: Problem, convert: bool = False) -> Relaxation:
    """With ``convert``, "auto" may pick one for another form that suits the problem better."""
    if convert and looks_sparse(problem):
        return RELAXATIONS[Sparse.name]
    return RELAXATIONS[problem._relaxation if name == "auto" else name]


def smoothing_of(problem: Problem) -> Smoothing:
    """That of the problem's own relaxation, if it has one."""
    return _SMOOTHINGS.get(problem._relaxation, SmoothJohnsonAdams)()
