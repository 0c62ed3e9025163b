"""``report.html``: one file that holds its scripts and its data, and fetches nothing."""

from collections.abc import Mapping, Sequence
from html import escape
from importlib import resources
from typing import Any

import numpy as np

from jaxja.formats.labels import Labels
from jaxja.shapes.report import charts, picture, viewer
from jaxja.shapes.report.doubts import REMEDIES, Doubt, reasons_by_specimen
from jaxja.shapes.report.markup import folded, links, paragraph, table

_OPEN, _LISTED, _NAMED = 12, 200, 8
# Plotly compiles its shaders with eval.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval'; "
    "style-src 'unsafe-inline'; img-src data: blob:"
)
# A browser would restore a control on Back, and not what was drawn for it.
_PANE = (
    '<div><select id="{0}-name" aria-label="Specimen on the {0}" autocomplete="off"></select>'
    '<div id="{0}" class="pane" tabindex="0" aria-label="3D view on the {0}"></div></div>'
)
_RIVAL = (
    '<div><span class="title">The best other pose</span>'
    '<div id="rival" class="pane" tabindex="0" aria-label="3D view of the other pose"></div></div>'
)
_TOOLS = (
    '<p id="tools"><select id="colours" aria-label="Colours" autocomplete="off">'
    '<option value="places">Colour matched places alike</option>'
    '<option value="distance">Colour by distance to the other surface</option></select> '
    '<button id="reset">Reset the view</button> <span id="scale" hidden>0 <span id="bar"></span> '
    '<span id="scale-top"></span> <button id="largest">Face the largest difference</button></span>'
    '<span id="chosen" aria-live="polite"></span></p>'
)
_HELP = (
    "Drag a specimen, or press the arrow keys on it, to turn them all. Hold Shift, or use two "
    "fingers, to move them. Zoom with Ctrl and the wheel, a pinch, or + and -."
)


def verdict(words: str, doubtful: bool) -> str:
    return f'<p id="verdict" class="{"doubtful" * doubtful}">{escape(words)}</p>'


def verdict_on(scene: viewer.Scene, doubts: Sequence[Doubt]) -> str:
    """That on many specimens. It names those to check."""
    names = [scene.specimens[at].name for at in reasons_by_specimen(doubts)]
    count, more = len(scene.specimens) - scene.first, len(names) - _NAMED
    if not names:
        words = f"The matching looks sound: none of the {count} specimens needs a check."
        return verdict(words, False)
    need = f"{len(names)} of the {count} specimens {'needs' if len(names) == 1 else 'need'} a check"
    few = 3 * len(names) <= count
    start = (
        "Most of the matching looks sound, but"
        if few
        else "Do not rely on this matching yet, since"
    )
    listed = ", ".join(names[:_NAMED]) + f" and {more} more" * (more > 0)
    return verdict(f"{start} {need}: {listed}.", True)


def _doubts(doubts: Sequence[Doubt], view: picture.View) -> str:
    def item(doubt: Doubt) -> str:
        data: dict[str, Any] = {
            "show": doubt.shown,
            "landmark": None if doubt.landmark is None else [doubt.landmark],
        }
        if doubt.pose is not None:
            data["pose"] = viewer.in_view(doubt.pose, view)
        fields = "".join(f' data-{k}="{" ".join(map(str, v))}"' for k, v in data.items() if v)
        return f"<li><button{fields}>{escape(doubt.words)}</button></li>"

    parts, kinds = [], {doubt.kind: None for doubt in doubts}
    for kind in sorted(kinds, key=lambda kind: kind not in REMEDIES):
        some = [doubt for doubt in doubts if doubt.kind == kind]
        title = f"{kind}: {len(some)}" + f", of which {_LISTED} are listed" * (len(some) > _LISTED)
        body = paragraph(REMEDIES.get(kind, "These are details, and need no action by themselves."))
        body += f"<ul>{''.join(map(item, some[:_LISTED]))}</ul>"
        parts.append(folded(title, body, shown=kind in REMEDIES and len(some) <= _OPEN))
    return "".join(parts) or paragraph("Nothing stands out.")


def _components(scene: viewer.Scene, labels: Labels | None) -> dict[str, str]:
    if scene.space is None:
        return {}
    shares = scene.space.variances / max(scene.space.variances.sum(), 1e-300)
    titles = [f"PC{at + 1} ({share:.0%})" for at, share in enumerate(shares[: viewer.COMPONENTS])]
    names = [one.name for one in scene.specimens[scene.first :]]
    places = np.pad(scene.space.scores, [(0, 0), (0, 1)])[:, :2]
    options = "".join(f'<option value="{at}">{title}</option>' for at, title in enumerate(titles))
    slider = (
        '<p id="controls"><select id="component" aria-label="Component" autocomplete="off">'
        f"{options}</select>"
        '<input id="amount" type="range" min="-3" max="3" step="0.1" value="0" '
        'autocomplete="off" '
        'aria-label="Standard deviations"></p><p id="mean-caption" aria-live="polite"></p>'
        '<div id="mean" class="pane" tabindex="0" aria-label="The mean shape"></div>'
    )
    return {
        "Shape space": paragraph(
            "The first two principal components after Procrustes superimposition, with their "
            "shares of the variance. Click a mark to see its specimen."
        )
        + charts.scatters(names, places, labels, titles[:2], scene.first)
        + links("pc_scores.csv", "pc_variances.csv", "gpa_points.csv", "centroid_sizes.csv"),
        "Mean shape": (paragraph("Slide to deform it along a component.") + slider)
        * viewer.has_mean(scene),
    }


def _sections(sections: Mapping[str, str]) -> str:
    return "".join(f"<h2>{title}</h2>\n{text}\n" for title, text in sections.items() if text)


def explorer(
    title: str,
    opening: str,
    scene: viewer.Scene,
    doubts: Sequence[Doubt] | None = None,
    cautions: Sequence[str] = (),
    skipped: Mapping[str, str] | None = None,
    labels: Labels | None = None,
    clickable: Mapping[str, str] | None = None,
    others: Mapping[str, str] | None = None,
    leading: Mapping[str, str] | None = None,
) -> str:
    """A whole page. The 3D view stays in sight beside the sections that steer it.

    ``opening`` is HTML, and the ``leading`` sections come before the doubts.
    """
    before = {
        "Warnings": "".join(paragraph(f"{words[0].upper()}{words[1:]}.") for words in cautions),
        "Skipped files": table(["file", "cause"], skipped.items()) if skipped else "",
    }
    view = picture.view_of(scene.specimens)
    steering = {} if doubts is None else {"What to check": _doubts(doubts, view)}
    steering = dict(leading or {}) | steering | _components(scene, labels) | dict(clickable or {})
    style = resources.files(__package__).joinpath("page.css").read_text("utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<link rel="icon" href="data:,"><title>jaxja report</title><style>{style}</style></head>\n'
        f"<body><h1>{escape(title)}</h1>{opening}\n{_sections(before)}"
        + paragraph(_HELP)
        + f'<main class="{"steered" * bool(steering)}">'
        f'<div id="viewer">{_PANE.format("left")}{_PANE.format("right")}'
        f"{_RIVAL * bool(scene.rival)}{_TOOLS}</div>\n"
        f"<div>{_sections(steering)}</div></main>\n{_sections(others or {})}"
        f"{viewer.scripts(scene, view)}</body></html>\n"
    )
