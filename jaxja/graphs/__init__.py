"""Match two graphs, measure edit distances and search by them, each with a proven bound.

A graph is a networkx graph, a dense or SciPy sparse matrix, an RDKit molecule, or the path of a
file. This needs jaxja's ``graphs`` extra.
"""

from jaxja.extras import require

require("graphs", "working with graphs", "networkx")

from jaxja.formats.graphs.graph_files import read_graph
from jaxja.formats.graphs.graph_sets import read_graphs
from jaxja.graphs.all_pairs import EditDistances, edit_distances
from jaxja.graphs.common import CommonSubgraph, common_subgraph
from jaxja.graphs.distance import EditDistance, edit_distance
from jaxja.graphs.edits import Edit
from jaxja.graphs.matching import GraphMatch, match
from jaxja.graphs.searching import Hit, search

__all__ = [
    "CommonSubgraph",
    "Edit",
    "EditDistance",
    "EditDistances",
    "GraphMatch",
    "Hit",
    "common_subgraph",
    "edit_distance",
    "edit_distances",
    "match",
    "read_graph",
    "read_graphs",
    "search",
]
