"""``report.html``: one file that holds its scripts and its data, and fetches nothing."""

import itertools
from collections.abc import Mapping, Sequence
from html import escape
from importlib import resources

import numpy as np

from jaxja.formats.labels import Labels
from jaxja.shapes.report import charts, viewer
from jaxja.shapes.report.doubts import Doubt
from jaxja.shapes.report.markup import folded, paragraph, table

_OPEN, _LISTED = 6, 200
# Plotly compiles its shaders with eval.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; "
    "style-src 'unsafe-inline'; img-src data: blob:"
)
_PANE = (
    '<div><select id="{0}-name" aria-label="Specimen on the {0}"></select>'
    '<div id="{0}" class="pane"></div></div>'
)


def _doubts(doubts: Sequence[Doubt]) -> str:
    parts = []
    for kind in dict.fromkeys(doubt.kind for doubt in doubts):
        some = [doubt for doubt in doubts if doubt.kind == kind]
        items = "".join(
            f'<li><button data-show="{" ".join(map(str, shown))}">{escape(words)}</button></li>'
            for _, words, shown in itertools.islice(some, _LISTED)
        )
        title = f"{kind}: {len(some)}" + f", of which {_LISTED} are listed" * (len(some) > _LISTED)
        parts.append(folded(title, f"<ul>{items}</ul>", shown=len(some) <= _OPEN))
    return "".join(parts) or paragraph("Nothing stands out.")


def _components(scene: viewer.Scene, labels: Labels | None) -> dict[str, str]:
    if scene.space is None:
        return {}
    shares = scene.space.variances / max(scene.space.variances.sum(), 1e-300)
    titles = [f"PC{at + 1} ({share:.0%})" for at, share in enumerate(shares[: viewer.COMPONENTS])]
    names = [one.name for one in scene.specimens[scene.first :]]
    places = np.pad(scene.space.scores, [(0, 0), (0, 1)])[:, :2] * [1, -1]
    options = "".join(f'<option value="{at}">{title}</option>' for at, title in enumerate(titles))
    slider = (
        f'<p id="controls"><select id="component" aria-label="Component">{options}</select>'
        '<input id="amount" type="range" min="-3" max="3" step="0.1" value="0" '
        'aria-label="Standard deviations"><span><output id="amount-shown">0</output> SD</span></p>'
        '<div id="mean" class="pane"></div>'
    )
    return {
        "Shape space": paragraph(
            "The first two principal components after Procrustes superimposition, with their "
            "shares of the variance. Click a mark to see its specimen."
        )
        + charts.scatters(names, places, labels, titles[:2], scene.first),
        "Mean shape": (paragraph("Slide to deform it along a component.") + slider)
        * viewer.has_mean(scene),
    }


def _sections(sections: Mapping[str, str]) -> str:
    return "".join(f"<h2>{title}</h2>\n{text}\n" for title, text in sections.items() if text)


def explorer(
    title: str,
    summary: str,
    scene: viewer.Scene,
    doubts: Sequence[Doubt] | None = None,
    cautions: Sequence[str] = (),
    skipped: Mapping[str, str] | None = None,
    labels: Labels | None = None,
    clickable: Mapping[str, str] | None = None,
    others: Mapping[str, str] | None = None,
) -> str:
    """A whole page. The 3D view stays in sight beside the sections that steer it."""
    before = {
        "Warnings": "".join(paragraph(f"{words[0].upper()}{words[1:]}.") for words in cautions),
        "Skipped files": table(["file", "cause"], skipped.items()) if skipped else "",
    }
    steering = {} if doubts is None else {"Check these first": _doubts(doubts)}
    steering |= _components(scene, labels) | dict(clickable or {})
    style = resources.files(__package__).joinpath("page.css").read_text("utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<link rel="icon" href="data:,"><title>jaxja report</title><style>{style}</style></head>\n'
        f"<body><h1>{escape(title)}</h1>{paragraph(summary)}\n{_sections(before)}"
        + paragraph("Drag a specimen to turn both. Matching places have the same colour.")
        + f'<main class="{"steered" * bool(steering)}">'
        f'<div id="viewer">{_PANE.format("left")}{_PANE.format("right")}</div>\n'
        f"<div>{_sections(steering)}</div></main>\n{_sections(others or {})}"
        f"{viewer.scripts(scene)}</body></html>\n"
    )
