"""``report.html``: one file that holds its scripts and its data, and fetches nothing."""

from collections.abc import Mapping, Sequence
from html import escape
from importlib import resources

import numpy as np

from jaxja.formats.labels import Labels
from jaxja.shapes.report import charts, picture, viewer
from jaxja.shapes.report.doubts import REMEDIES, Doubt, reasons_by_specimen
from jaxja.shapes.report.markup import folded, links, paragraph, table

_OPEN, _LISTED = 12, 200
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
_TOOLS = (
    '<p id="tools"><select id="colours" aria-label="Colours" autocomplete="off">'
    '<option value="places">Colour matched places alike</option>'
    '<option value="distance">Colour by distance to the other surface</option></select> '
    '<button id="reset">Reset the view</button> <span id="chosen" aria-live="polite"></span></p>'
)
_HELP = (
    "Drag a specimen, or press the arrow keys on it, to turn both. Zoom with Ctrl and the wheel, a "
    "pinch, or + and -. To judge a match, colour by distance: blue is near the other surface, and "
    "red is a tenth of the root of its area away."
)


def _verdict(doubts: Sequence[Doubt], count: int) -> str:
    doubtful = len(reasons_by_specimen(doubts))
    if not doubtful:
        words = f"The matching looks sound: none of the {count} specimens needs a check."
    elif 3 * doubtful <= count:
        verb = "needs" if doubtful == 1 else "need"
        words = f"Most of the matching looks sound, but {doubtful} of {count} {verb} a check."
    else:
        words = (
            f"Do not rely on this matching yet: {doubtful} of the {count} specimens need a check."
        )
    return f'<p id="verdict" class="{"doubtful" * bool(doubtful)}">{words}</p>'


def _doubts(doubts: Sequence[Doubt], view: picture.View) -> str:
    def item(doubt: Doubt) -> str:
        data = {
            "show": doubt.shown,
            "landmark": None if doubt.landmark is None else [doubt.landmark],
        }
        if doubt.pose is not None:
            corners = view(doubt.pose(np.vstack([np.zeros(3), view.axes]) + view.centre))
            data["pose"] = np.append(corners[0], corners[1:] - corners[0]).round(5).tolist()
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
        'aria-label="Standard deviations"><span><output id="amount-shown">0</output> SD</span></p>'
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
    view, count = picture.view_of(scene.specimens), len(scene.specimens) - scene.first
    verdict = "" if doubts is None else _verdict(doubts, count)
    steering = {} if doubts is None else {"What to check": _doubts(doubts, view)}
    steering |= _components(scene, labels) | dict(clickable or {})
    style = resources.files(__package__).joinpath("page.css").read_text("utf-8")
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<link rel="icon" href="data:,"><title>jaxja report</title><style>{style}</style></head>\n'
        f"<body><h1>{escape(title)}</h1>{verdict}{paragraph(summary)}\n{_sections(before)}"
        + paragraph(_HELP)
        + f'<main class="{"steered" * bool(steering)}">'
        f'<div id="viewer">{_PANE.format("left")}{_PANE.format("right")}{_TOOLS}</div>\n'
        f"<div>{_sections(steering)}</div></main>\n{_sections(others or {})}"
        f"{viewer.scripts(scene, view)}</body></html>\n"
    )
