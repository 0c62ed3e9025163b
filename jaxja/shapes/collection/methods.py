"""How a collection was matched: a paragraph for a paper, and a record for a program."""

from importlib import metadata
from pathlib import Path
from typing import Any

import jaxja
from jaxja.formats.text.files import PathLike
from jaxja.shapes.collection import store
from jaxja.shapes.collection.matched import Matched
from jaxja.shapes.collection.preparation import EMPTIED
from jaxja.shapes.pair.certified import DEFAULT_GAP
from jaxja.shapes.settings import Settings

_CITATION = (
    "Kushinsky, Y., Maron, H., Dym, N. and Lipman, Y. (2019). Sinkhorn algorithm for lifted "
    "assignment problems. SIAM Journal on Imaging Sciences 12(2), 716-735."
)


def record_of(
    matched: Matched,
    settings: Settings,
    reference: int,
    neighbours: int | None,
    excluded: list[str],
    labels: PathLike | None,
) -> dict[str, Any]:
    gaps = [matched.fit(*pair).used_gap for pair in matched.pairs]
    named = list(zip(matched.names, matched.digests, strict=True))
    return {
        "format": 1,
        "versions": {"jaxja": jaxja.__version__}
        | {name: metadata.version(name) for name in ("jax", "numpy", "scipy")},
        "settings": settings.fields | {"neighbours": neighbours},
        "sha256": {name: digest.split()[0] for name, digest in named},
        "fragments": [name for name, digest in named if digest in matched.parts],
        "emptied": [name for name, digest in named if digest.endswith(EMPTIED)],
        "labels_sha256": None if labels is None else store.digest(Path(labels)),
        "excluded": excluded,
        "reference": matched.names[reference],
        "pairs": len(matched.pairs),
        "pairs_that_disagreed": sum(matched.own_fit(*pair) is not None for pair in matched.pairs),
        "pairs_within_1_percent": sum(gap is not None and gap <= DEFAULT_GAP for gap in gaps),
        "cite": [_CITATION],
    }


def paragraph_of(record: dict[str, Any]) -> str:
    settings, pairs = record["settings"], record["pairs"]
    which = "all" if settings["neighbours"] is None else "a connected set of"
    sentences = [
        f"We matched {which} {pairs} pairs of {len(record['sha256'])} surfaces with jaxja "
        f"{record['versions']['jaxja']}.",
        "Only the parts that can be seen from outside were used." * settings["outer"],
        f"The inner surfaces of {', '.join(record['emptied'])} were left out."
        * bool(record["emptied"]),
        "Each was scaled to unit area." if settings["scale"] else "Their sizes were kept.",
        f"Mirroring was {'allowed' if settings['reflections'] else 'not allowed'}.",
        "One surface of a pair could be a fragment of the other." * settings["partial"],
        f"We matched {', '.join(record['fragments'])} as fragments." * bool(record["fragments"]),
        "Poses were found by a search from the principal axes."
        if settings["method"] == "quick"
        else f"We matched {settings['points']} points of each pair by minimising the "
        f"{settings['energy']} energy with {settings['metric']} distances, using the Johnson-Adams "
        f"relaxation (Kushinsky et al. 2019). For {record['pairs_within_1_percent']} pairs, the "
        "match was proven to be within 1% of the least energy.",
        f"The poses of {record['pairs_that_disagreed']} pairs disagreed with the consensus of the "
        "others or with the declared sides, and were fitted again."
        * bool(record["pairs_that_disagreed"]),
        "The distance of a pair is the root mean square distance between its aligned surfaces.",
        f"{settings['refine']} points of {record['reference']} were carried to every specimen.",
        f"We excluded {', '.join(record['excluded'])}." * bool(record["excluded"]),
    ]
    return " ".join(filter(None, sentences))
