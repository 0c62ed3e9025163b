"""The report's charts, as inline SVG, so that the browser sets names in any script."""

import base64
import io
from collections.abc import Sequence
from html import escape

import numpy as np
from matplotlib import colormaps, colors, image
from matplotlib.ticker import MaxNLocator
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform

from jaxja.formats.labels import Labels
from jaxja.shapes.report.markup import folded

_LEGIBLE = 11
_NAMED_UP_TO = 30


def _png_address(data: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(data).decode()


def _svg(width: float, height: float, label: str, parts: list[str]) -> str:
    """It shrinks by a tenth at most, and then scrolls, so that its names stay legible."""
    return (
        f'<figure><div class="table"><svg viewBox="0 0 {width:.0f} {height:.0f}" role="group" '
        f'style="max-width:{width:.0f}px;min-width:{0.9 * width:.0f}px" font-family="sans-serif" '
        f'aria-label="{escape(label)}">{"".join(parts)}</svg></div><figcaption>'
        '<button data-save="png">Save as PNG</button> <button data-save="svg">Save as SVG</button>'
        "</figcaption></figure>"
    )


def _text(
    x: float, y: float, words: str, size: float = 12, anchor: str = "start", more: str = ""
) -> str:
    return (
        f'<text x="{x:.1f}" y="{y:.1f}" font-size="{size:.1f}" text-anchor="{anchor}" '
        f'dominant-baseline="middle"{more}>{escape(words)}</text>'
    )


def _pixels(
    values: np.ndarray, limits: tuple[float, float], box: tuple[float, ...], more: str = ""
) -> str:
    data = io.BytesIO()
    image.imsave(
        data,
        values,
        vmin=limits[0],
        vmax=limits[1],
        cmap="viridis_r",
        format="png",
        metadata={"Software": "jaxja"},
    )
    x, y, width, height = box
    return (
        f'<image x="{x}" y="{y}" width="{width}" height="{height}" preserveAspectRatio="none" '
        f'style="image-rendering:pixelated" href="{_png_address(data.getvalue())}"{more}/>'
    )


def heat_map(names: list[str], distances: np.ndarray, estimated: np.ndarray) -> str:
    """The distances, ordered by average-linkage clustering, beside its tree."""
    count, flat = len(names), squareform(distances, checks=False)
    links = hierarchy.linkage(
        squareform(estimated, checks=False), "average", optimal_ordering=count <= 500
    )
    order, left = hierarchy.leaves_list(links), 110
    side = max(min(440, 40 * count), _LEGIBLE * count)
    cell, limits = side / count, (float(np.nanmin(flat)), float(np.nanmax(flat)) + 1e-12)
    listed = f' data-order="{" ".join(map(str, order))}" tabindex="0"'
    parts = [_pixels(distances[np.ix_(order, order)], limits, (left, 0, side, side), listed)]
    places = [(left - 2.0, (rank + 0.5) * cell) for rank in np.argsort(order)]
    for a, b, height, _ in links:
        xa, ya = places[int(a)]
        xb, yb = places[int(b)]
        x = left - 2 - 100 * height / (links[-1, 2] + 1e-12)
        places.append((x, (ya + yb) / 2))
        parts.append(
            f'<path d="M{xa:.1f} {ya:.1f}H{x:.1f}V{yb:.1f}H{xb:.1f}" fill="none" stroke="#555"/>'
        )
    size = min(12, cell)
    parts += [
        _text(left + side + 5, (rank + 0.5) * cell, names[i], size, more=f' data-show="{i}"')
        for rank, i in enumerate(order)
    ]
    parts.append(
        f'<rect id="cursor" width="{cell}" height="{cell}" fill="none" pointer-events="none"/>'
    )
    bar = min(side, 240)
    parts.append(_pixels(np.linspace(*limits, 64)[None], limits, (left, side + 16, bar, 12)))
    parts += [
        _text(left - 5, side + 22, f"{limits[0]:.3g}", anchor="end"),
        _text(left + bar + 5, side + 22, f"{limits[1]:.3g}"),
    ]
    room = 50 + 0.65 * size * max(map(len, names))
    return _svg(left + side + room, side + 36, "Clustered distances", parts)


def _mark(x: float, y: float, kind: int | None, tip: str, shows: int | None = None) -> str:
    """Ten colours in three shapes; a specimen without a label is a grey ring."""
    title, link = (
        f"<title>{escape(tip)}</title>",
        "" if shows is None else f'data-show="{shows}" tabindex="0" ',
    )
    if kind is None:
        ring = f'cx="{x:.1f}" cy="{y:.1f}" r="6" fill="white" stroke="#555"'
        return f"<circle {link}{ring}>{title}</circle>"
    colour = colors.to_hex(colormaps["tab10"](kind % 10))
    radius, angle = ((6, 0), (0, 0), (0, 45))[kind // 10 % 3]
    return (
        f'<rect {link}x="-6" y="-6" width="12" height="12" rx="{radius}" fill="{colour}" '
        f'stroke="white" transform="translate({x:.1f} {y:.1f}) rotate({angle})">{title}</rect>'
    )


def _names(names: list[str], places: np.ndarray, size: np.ndarray) -> list[str]:
    """Each takes the nearest free spot, and a line joins it to its mark."""
    turns = np.exp(2j * np.pi * np.array([0, 6, 1, 11, 5, 7, 2, 10, 4, 8, 3, 9]) / 12)
    ways = np.outer([10, 22, 36, 52, 70, 90], turns).ravel()
    ways = np.column_stack([ways.real, ways.imag])
    parts, centres, halves = [], list(places), [np.full(2, 7.0)] * len(places)
    for name, place in zip(names, places, strict=True):
        half = np.array([0.29 * _LEGIBLE * len(name), 0.55 * _LEGIBLE])
        ends = place + ways
        spots = ends + np.where(ways[:, :1] < -1, -half, half) * [1, 0]
        covered = (abs(spots[:, None] - centres) < half + halves).all(2).sum(1)
        outside = (abs(spots - size / 2) > size / 2 - half).any(1)
        best = int(np.argmin(covered + 2 * outside))
        centres, halves, (x, y) = [*centres, spots[best]], [*halves, half], ends[best]
        parts.append(f'<path d="M{place[0]:.1f} {place[1]:.1f}L{x:.1f} {y:.1f}" stroke="#888"/>')
        parts.append(_text(x, y, name, _LEGIBLE, "end" if ways[best, 0] < -1 else "start"))
    return parts


def scatters(
    names: list[str],
    places: np.ndarray,
    labels: Labels | None,
    axes: Sequence[str] = (),
    first: int = 0,
) -> str:
    """The specimens in the plane, once for each column of labels. They count from ``first``."""
    if labels is None:
        return _scatter(names, places, [""] * len(names), axes, first)
    return "".join(
        folded(f"Coloured by {level}", _scatter(names, places, column, axes, first), shown=at == 0)
        for at, (level, column) in enumerate(labels.levels.items())
    )


def _scatter(
    names: list[str], places: np.ndarray, labels: list[str], axes: Sequence[str], first: int
) -> str:
    width, height = 480, 400
    zoom = ((width - 130, height - 90) / np.maximum(np.ptp(places, axis=0), 1e-12)).min()
    middle, size = (places.min(0) + places.max(0)) / 2, np.array([width, height])
    kinds = {label: kind for kind, label in enumerate(sorted(set(labels) - {""}))}
    parts = [f'<rect width="{width}" height="{height}" fill="none" stroke="#ccc"/>']
    for axis, reach in enumerate((size - 60) / 2 / zoom):
        for tick in MaxNLocator(5).tick_values(middle[axis] - reach, middle[axis] + reach):
            if abs(offset := (tick - middle[axis]) * zoom) <= size[axis] / 2 - 30:
                x, y = (0, height / 2 - offset) if axis else (width / 2 + offset, height)
                parts.append(f'<path d="M{x:.1f} {y:.1f}{"h5" if axis else "v-5"}" stroke="#555"/>')
                place = (8, y, "start") if axis else (x, y - 12, "middle")
                parts.append(_text(place[0], place[1], f"{round(tick, 12) + 0:.3g}", 10, place[2]))
    places = (places - middle) * zoom * [1, -1] + size / 2
    parts += _names(names, places, size) if len(names) <= _NAMED_UP_TO else []
    parts += [
        _mark(x, y, kinds.get(label), f"{name} {label}".strip(), at)
        for at, ((x, y), name, label) in enumerate(zip(places, names, labels, strict=True), first)
    ]
    parts += [_text(width - 6, height - 28, f"{title} →", anchor="end") for title in axes[:1]]
    parts += [_text(6, 12, f"↑ {title}") for title in axes[1:]]
    legend = [*kinds, *([""] if kinds and "" in labels else [])]
    for row, label in enumerate(legend):
        parts += [
            _mark(width + 18, 12 + 17 * row, kinds.get(label), label),
            _text(width + 30, 12 + 17 * row, label or "no label"),
        ]
    room = 90 + 7 * max(map(len, legend)) if legend else 1
    return _svg(width + room, max(height, 17 * len(legend) + 10), "Map of the specimens", parts)


def gap_bars(gaps: list[float]) -> str:
    """How many pairs have a gap in each range."""
    edges = [0.001, 0.01, 0.02, 0.05, 0.1, 0.2]
    titles = [
        f"up to {edges[0]:.1%}",
        *(f"{100 * a:g}% to {100 * b:g}%" for a, b in zip(edges, edges[1:], strict=False)),
        f"over {edges[-1]:.0%}",
    ]
    counts = np.bincount(np.searchsorted(edges, gaps), minlength=len(titles))
    parts = []
    for row, (title, count) in enumerate(zip(titles, counts, strict=True)):
        length, y = 420 * count / counts.max(), 14 + 24 * row
        parts += [_text(95, y, title, anchor="end"), _text(110 + length, y, str(count))]
        parts.append(f'<rect x="104" y="{y - 9}" width="{length:.1f}" height="18" fill="#0072b2"/>')
    return _svg(600, 24 * len(titles) + 6, "Spread of the gaps", parts)
