"""What a report says of a collection's pairs, and of a study's landmarks."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxja.formats.labels import Labels
from jaxja.formats.maps import scaling
from jaxja.shapes.collection.classification import judged, nearest, score, scored
from jaxja.shapes.collection.matched import Matched
from jaxja.shapes.report import charts
from jaxja.shapes.report.doubts import spread_shares
from jaxja.shapes.report.markup import folded, links, paragraph, table
from jaxja.shapes.settings import Settings

_NEIGHBOURS = 3


def of_collection(
    matched: Matched,
    mirrored: list[bool],
    labels: Labels | None,
    settings: Settings,
    methods: str,
) -> tuple[str, dict[str, str], dict[str, str]]:
    """A summary; the sections that can be clicked; and the others."""
    names, count, distances = matched.names, len(mirrored), matched.matrix("distance")
    fits = (matched.fit(*pair) for pair in matched.pairs)
    gaps = [(fit.used_gap, fit.overruled) for fit in fits if fit.used_gap is not None]
    hands = [
        "symmetric" if digest in matched.symmetric else "mirrored" if flipped else "as scanned"
        for digest, flipped in zip(matched.digests, mirrored, strict=True)
    ]
    clickable = {
        "Distances": paragraph(
            "Click a cell, or move with the arrow keys, to see its pair and its value. Bright is "
            "similar. Rows and columns are in the same order, which the tree gives."
            + " A blank cell was not measured; the tree and the map go through other specimens."
            * bool(np.isnan(distances).any())
        )
        + charts.heat_map(names, distances, matched.estimated)
        + links("distances.csv", "procrustes.csv"),
        "Map": paragraph("Specimens whose surfaces are near each other lie close together.")
        + charts.scatters(names, scaling(matched.estimated), labels),
        "Nearest neighbours": _neighbours(names, distances) + links("neighbours.csv"),
        "Handedness": _handedness(names, hands) + links("specimens.csv"),
    }
    others = {
        "Classification": _classification(names, distances, matched.matrix("procrustes"), labels),
        "Proofs": _gaps(gaps, settings) + links("pairs.csv"),
        "Methods": "".join(map(paragraph, methods.split("\n\n"))) + links("methods.json"),
    }
    units = "of unit area" if settings.scale else "in the files' own units"
    units += ", where they overlap" * bool(matched.broken.any())
    summary = (
        f"{count} specimens were matched in {len(matched.pairs)} pairs. A distance is the root "
        f"mean square distance between two aligned surfaces {units}."
    )
    return summary, clickable, others


def _classification(
    names: list[str], distances: np.ndarray, procrustes: np.ndarray, labels: Labels | None
) -> str:
    if labels is None:
        return paragraph("No labels were given. Run again with --labels; no pair is matched twice.")
    rows = (
        [
            both[0].level,
            str(both[0].total),
            *(f"{s.correct} of {s.with_relative}" for s in both),
        ]
        for both in zip(score(distances, labels), score(procrustes, labels), strict=True)
    )
    parts = [
        paragraph(
            "How often a specimen has the label of the nearest other labelled one. Only those can "
            "be right that share their label with another, so the counts are out of those."
        ),
        table(["label", "labelled", "by surface distance", "by Procrustes distance"], rows),
    ]
    for level, column in scored(labels).items():
        wrong = [
            [names[i], column[i], names[j], column[j]]
            for i, j in judged(distances, column).items()
            if column[i] != column[j]
        ]
        if wrong:
            parts.append(
                folded(
                    f"Wrong {level} by surface distance: {len(wrong)}",
                    table(["specimen", level, "nearest", f"its {level}"], wrong),
                )
            )
    if labels.unmatched:
        parts.append(
            paragraph(f"These rows of the labels match no file: {', '.join(labels.unmatched)}.")
        )
    return "".join(parts)


def _handedness(names: list[str], hands: list[str]) -> str:
    symmetric, mirrored = hands.count("symmetric"), hands.count("mirrored")
    words = f"{mirrored} of {len(names)} specimens are mirrored in the aligned shapes."
    if symmetric:
        words += (
            f" {symmetric} are symmetric: each is so near its own mirror image that left cannot be "
            "told from right, and so it is left unmirrored."
        )
    return paragraph(words) + folded(
        "Each specimen",
        table(["specimen", "handedness"], zip(names, hands, strict=True), range(len(names))),
    )


def _gaps(gaps: list[tuple[float, bool]], settings: Settings) -> str:
    if not gaps:
        return paragraph("The quick method skips the relaxation, so it has no bounds and no gaps.")
    return paragraph(
        f"A gap of 1% proves that no match of the {settings.points} points "
        "has an energy more than 1% "
        f"lower. A larger gap means a weaker proof, and not always a worse match. In the poses "
        f"that were used, {sum(gap <= 0.01 for gap, _ in gaps)} of {len(gaps)} pairs are within "
        f"1%. For {sum(overruled for _, overruled in gaps)} pairs, that is another pose than the "
        "one of least energy. pairs.csv marks them as overruled, and has the gaps as returned_gap."
    ) + charts.gap_bars([gap for gap, _ in gaps])


def _nearest(distances: np.ndarray, at: int) -> list[int]:
    order = np.argsort(distances[at], kind="stable").tolist()
    return [j for j in order[: _NEIGHBOURS + 1] if j != at and distances[at, j] >= 0][:_NEIGHBOURS]


def _neighbours(names: list[str], distances: np.ndarray) -> str:
    rows = [
        [name, *(f"{names[j]} ({distances[i, j]:.4f})" for j in _nearest(distances, i))]
        for i, name in enumerate(names)
    ]
    return table(
        ["specimen", "nearest", "second", "third"][: max(map(len, rows))], rows, range(len(rows))
    )


def of_landmarks(results: Mapping[str, Any], templates: int) -> dict[str, str]:
    """The landmarks by their largest spread. The template is specimen 0."""
    names, labels = list(results), next(iter(results.values())).names
    spreads, shares = np.array([one.spread for one in results.values()]), spread_shares(results)
    worst, missing = shares.argmax(0), np.isnan(spreads).sum(0)
    order = np.argsort(-shares.max(0), kind="stable").tolist()

    def row(k: int) -> list[str]:
        known = shares[~np.isnan(spreads[:, k]), k]
        sizes = [f"{size(known):.1%}" if len(known) else "" for size in (np.max, np.median)]
        return [labels[k], sizes[0], names[worst[k]], sizes[1], str(missing[k] or "")]

    words = (
        "A spread is how far apart the templates place a landmark, as a share of the specimen's "
        "centroid size. Choose a row to see that landmark where its spread is largest."
        if templates > 1
        else "One template gives no spread. Choose a row to see that landmark."
    )
    header = ["landmark", "largest spread", "on", "median", "missing on"]
    listed = table(header, map(row, order), (1 + worst[order]).tolist(), order)
    body = f'{paragraph(words)}<div id="landmarks">{listed}</div>{links("landmarks.csv")}'
    return {"Landmarks by spread": body}


def cards(matched: Matched, labels: Labels | None) -> list[str]:
    """For each specimen: its labels, those that its neighbours predict, and those neighbours."""
    names, distances = matched.names, matched.matrix("distance")
    found = [f"{name}." for name in names]
    for level, column in labels.levels.items() if labels else ():
        near = nearest(distances, column) if level in scored(labels) else {}
        for at, label in enumerate(column):
            guess = f", predicted {column[near[at]]}" if at in near else ""
            found[at] += f" {level}: {label or 'unknown'}{guess}."
    return [
        f"{card} Nearest: {', '.join(names[j] for j in _nearest(distances, at))}."
        for at, card in enumerate(found)
    ]
