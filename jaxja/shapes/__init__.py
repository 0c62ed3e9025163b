"""Match 3D shapes, a pair or a collection at a time, and classify them.

This needs jaxja's ``shapes`` extra.
"""

import importlib.util

if not all(map(importlib.util.find_spec, ("trimesh", "potpourri3d", "threadpoolctl", "loky"))):
    raise ModuleNotFoundError(
        'matching shapes needs the "shapes" extra: run pip install ".[shapes]" in jaxja\'s folder',
        name="jaxja[shapes]",
    )

from jaxja.shapes.collection.all_pairs import Collection, match_collection
from jaxja.shapes.collection.classification import Score, classify
from jaxja.shapes.pair.matching import Match, match
from jaxja.shapes.settings import Settings

__all__ = ["Collection", "Match", "Score", "Settings", "classify", "match", "match_collection"]
