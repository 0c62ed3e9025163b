"""What the user of a folder from release 0.2 has to be told."""

from collections.abc import Iterator

from jaxja.shapes.collection.matched import Matched
from jaxja.shapes.settings import Settings


def cautions(matched: Matched, settings: Settings) -> Iterator[str]:
    symmetric = [digest in matched.symmetric for digest in matched.digests]
    if wrong := sum(
        matched.fit(i, j).motion.mirrors and (symmetric[i] or symmetric[j])
        for i, j in matched.pairs
    ):
        remedy = "--energy stretched" if settings.metric == "euclidean" else "--no-reflections"
        yield (
            f"in {wrong} stored pairs, release 0.2 mirrored a symmetric specimen, so left "
            f"may lie on right: run again with {remedy} to match them afresh"
        )
