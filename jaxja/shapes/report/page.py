"""``report.html``: one file with no script, and nothing to fetch."""

from collections.abc import Iterable, Sequence
from html import escape

import numpy as np

from jaxja.formats.labels import Labels
from jaxja.shapes.collection.classification import predictions, score
from jaxja.shapes.report import charts
from jaxja.shapes.settings import Settings

_NEIGHBOURS = 3
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: white;
       max-width: 62rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ddd; }
svg, img { width: 100%; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-size: 14px; }
th, td { text-align: left; padding: 0.2rem 1.2rem 0.2rem 0; border-bottom: 1px solid #eee; }
summary { cursor: pointer; margin: 0.5rem 0; }
"""


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return f'<div class="table"><table>{line("th", header)}{body}</table></div>'


def _paragraph(words: str) -> str:
    return f"<p>{escape(words)}</p>"


def _folded(title: str, body: str, *, shown: bool = False) -> str:
    return f"<details{' open' * shown}><summary>{escape(title)}</summary>{body}</details>"


def page(
    names: list[str],
    distances: np.ndarray,
    procrustes: np.ndarray,
    gaps: list[tuple[float, bool]],
    labels: Labels | None,
    settings: Settings,
    skipped: dict[str, str],
    picture: bytes,
    hands: list[str],
    cautions: list[str],
) -> str:
    """The whole report."""
    count, places = len(names), charts.scaling(distances)
    levels = {"no labels": [""] * count} if labels is None else labels.levels
    maps = (
        _folded(
            f"Coloured by {level}" if labels else "All specimens",
            charts.scatter(names, places, column),
            shown=at == 0,
        )
        for at, (level, column) in enumerate(levels.items())
    )
    sections = {
        "Warnings": "".join(_paragraph(f"{words[0].upper()}{words[1:]}.") for words in cautions),
        "Skipped files": _table(["file", "cause"], skipped.items()) if skipped else "",
        "Classification": _classification(names, distances, procrustes, labels),
        "Distances": _paragraph(
            "Bright is similar. Rows and columns are in the same order, which the tree gives."
        )
        + charts.heat_map(names, distances),
        "Map": _paragraph("Similar specimens lie close together. Point at a mark to see its name.")
        + "".join(maps),
        "Gaps": _gaps(gaps, settings),
        "Handedness": _handedness(names, hands),
        "Aligned shapes": _paragraph(
            "Matching places share a colour. A large collection shows only its first specimens."
        )
        + f'<img alt="The aligned shapes" src="{charts.png_address(picture)}">',
        "Nearest neighbours": _neighbours(names, distances),
    }
    units = "of unit area" if settings.scale else "in the files' own units"
    units += ", where they overlap" * settings.partial
    summary = (
        f"{count} specimens and {count * (count - 1) // 2} pairs, matched by the {settings.method} "
        f"method with the {settings.energy} energy and the {settings.metric} metric at "
        f"{settings.points} points, and extended to {settings.refine}; reflections "
        f"{'allowed' if settings.reflections else 'not allowed'}. A distance is the root mean "
        f"square gap between two aligned surfaces {units}."
    )
    body = "\n".join(
        f"<h2>{title}</h2>\n{content}" for title, content in sections.items() if content
    )
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>jaxja report</title><style>{_STYLE}</style></head>\n"
        f"<body><h1>Shape collection</h1>{_paragraph(summary)}\n{body}</body></html>\n"
    )


def _classification(
    names: list[str], distances: np.ndarray, procrustes: np.ndarray, labels: Labels | None
) -> str:
    if labels is None:
        return _paragraph(
            "No labels were given. Run again with --labels; no pair is matched twice."
        )
    rows = (
        [
            both[0].level,
            *(f"{s.correct} of {s.total} ({s.correct / max(s.total, 1):.1%})" for s in both),
        ]
        for both in zip(score(distances, labels), score(procrustes, labels), strict=True)
    )
    parts = [
        _paragraph(
            "How often a labelled specimen has the label of the nearest other labelled one."
        ),
        _table(["label", "by surface distance", "by Procrustes distance"], rows),
    ]
    for level, column in labels.levels.items():
        wrong = [
            [names[i], column[i], names[j], column[j]]
            for i, j in predictions(distances, column).items()
            if column[i] != column[j]
        ]
        if wrong:
            parts.append(
                _folded(
                    f"Wrong {level} by surface distance: {len(wrong)}",
                    _table(["specimen", level, "nearest", f"its {level}"], wrong),
                )
            )
    if labels.unmatched:
        parts.append(
            _paragraph(f"These rows of the labels match no file: {', '.join(labels.unmatched)}.")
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
    return _paragraph(words) + _folded(
        "Each specimen", _table(["specimen", "handedness"], zip(names, hands, strict=True))
    )


def _gaps(gaps: list[tuple[float, bool]], settings: Settings) -> str:
    if not gaps:
        return _paragraph("The quick method skips the relaxation, so it has no bounds and no gaps.")
    return _paragraph(
        f"A gap of 1% proves that no match of the {settings.points} points "
        "has an energy more than 1% "
        f"lower. A larger gap means a weaker proof, and not always a worse match. "
        f"{sum(gap <= 0.01 for gap, _ in gaps)} of {len(gaps)} pairs are within 1%. "
        f"In {sum(overruled for _, overruled in gaps)} pairs, another pose was used than "
        "that of the certified match; pairs.csv marks them as overruled, and gives the "
        "gap of the pose used."
    ) + charts.gap_bars([gap for gap, _ in gaps])


def _neighbours(names: list[str], distances: np.ndarray) -> str:
    others = distances + np.diag(np.full(len(names), np.inf))
    nearest = np.argsort(others)[:, : min(_NEIGHBOURS, len(names) - 1)]
    rows = (
        [name, *(f"{names[j]} ({distances[i, j]:.4f})" for j in nearest[i])]
        for i, name in enumerate(names)
    )
    return _table(["specimen", *["nearest", "second", "third"][: nearest.shape[1]]], rows)
