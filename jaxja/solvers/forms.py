"""How each form of problem is searched and branched on."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxja.numerics.tracing import AnyArray
from jaxja.problem.statistics import Model
from jaxja.rounding import search
from jaxja.rounding.search import Population
from jaxja.solvers.branching.edges import EdgeTree
from jaxja.solvers.branching.sparse import SparseTree
from jaxja.solvers.branching.tree import Tree


class Handling(NamedTuple):
    """One round of search, given the most swaps of a walk; and the kind of tree."""

    search: Callable[[Model, Population, AnyArray], Population]
    tree: type[Tree]


FORMS = {
    "dense": Handling(search.breed_and_walk, Tree),
    "sparse": Handling(search.walk_on_slots, SparseTree),
    "edges": Handling(search.breed_and_walk, EdgeTree),
}


def improve(
    model: Model, population: Population, rounds: AnyArray, swaps: AnyArray, form: str
) -> Population:
    """Run some rounds of search."""
    one_round = FORMS[form].search
    return lax.fori_loop(jnp.int32(0), rounds, lambda _, p: one_round(model, p, swaps), population)
