"""Pieces of HTML, in which text stays text."""

from collections.abc import Iterable, Sequence
from html import escape


def table(
    header: Sequence[str],
    rows: Iterable[Sequence[str]],
    specimens: Sequence[int] = (),
    landmarks: Sequence[int] = (),
) -> str:
    """A row that is about one of the ``specimens``, and a landmark on it, chooses those."""

    def line(tag: str, cells: Sequence[str], more: str = "") -> str:
        return f"<tr{more}>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    def choice(at: int) -> str:
        landmark = f' data-landmark="{landmarks[at]}"' if landmarks else ""
        return f' data-show="{specimens[at]}"{landmark} tabindex="0"' if specimens else ""

    body = "".join(line("td", row, choice(at)) for at, row in enumerate(rows))
    return f'<div class="table"><table>{line("th", header)}{body}</table></div>'


def paragraph(words: str) -> str:
    return f"<p>{escape(words)}</p>"


def folded(title: str, body: str, *, shown: bool = False) -> str:
    return f"<details{' open' * shown}><summary>{escape(title)}</summary>{body}</details>"


def links(*files: str) -> str:
    """To files that lie beside the page."""
    listed = ", ".join(f'<a href="{file}">{file}</a>' for file in files)
    return f'<p class="files">The numbers are in {listed}.</p>'
