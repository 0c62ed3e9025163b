"""Match 3D shapes, a pair or a collection at a time, place landmarks, and classify.

This needs jaxja's ``shapes`` extra.
"""

from jaxja.extras import require

require("shapes", "matching shapes", "trimesh", "potpourri3d", "plotly", "vtkmodules")

from jaxja.formats.landmarks.landmark_files import Marks, read_landmarks, write_landmarks
from jaxja.shapes.collection.all_pairs import Collection, match_collection
from jaxja.shapes.collection.classification import Score, classify
from jaxja.shapes.landmarks.transfer import Landmarks, transfer_landmarks
from jaxja.shapes.pair.functional import Features, features, pose, problem
from jaxja.shapes.pair.matching import Match, match
from jaxja.shapes.settings import Settings

__all__ = [
    "Collection",
    "Features",
    "Landmarks",
    "Marks",
    "Match",
    "Score",
    "Settings",
    "classify",
    "features",
    "match",
    "match_collection",
    "pose",
    "problem",
    "read_landmarks",
    "transfer_landmarks",
    "write_landmarks",
]
