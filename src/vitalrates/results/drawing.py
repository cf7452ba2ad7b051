"""Draw a `Chart` with matplotlib."""

import string
import textwrap
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from vitalrates.core.files import check_output, write_file
from vitalrates.results.charts import MOST_PANELS, Axis, Chart, Panel, Series
from vitalrates.results.figures import logarithmic, render
from vitalrates.results.spreadsheet import csv_bytes
from vitalrates.results.style import Destination, Style
from vitalrates.results.tables import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# All but the last are Okabe and Ito's, which colour-blind readers can tell apart
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c6d31")
_GREYS = ("0", "0.45", "0.2")
_LINES = ("-", "--", ":", "-.", (0, (7, 2, 1, 2, 1, 2)))
_MARKERS = "os^Dv<>PX*h"
_MOST_TICKS = 24


def _are_categories(series: Series) -> bool:
    return len(series.x) > 0 and isinstance(series.x[0], str)


def _look(order: int, style: Style) -> dict[str, Any]:
    colours, marker = _GREYS if style.greyscale else _COLOURS, _MARKERS[order % len(_MARKERS)]
    line = _LINES[(order if style.greyscale else order // len(colours)) % len(_LINES)]
    return {"color": colours[order % len(colours)], "linestyle": line, "marker": marker}


def _draw_series(axes: Any, series: Series, x: Any, look: dict[str, Any], style: Style) -> Any:
    from matplotlib.colors import to_rgb

    colour, has_limits = look["color"], series.lower is not None
    if series.kind == "bars":
        return axes.bar(x, series.y, 0.36, color=colour)
    if series.kind in ("points", "joined"):
        if has_limits:
            axes.vlines(x, series.lower, series.upper, color=colour, linewidth=1)
        line = look["linestyle"] if series.kind == "joined" else ""
        face = "white" if series.is_dashed else colour
        marks = look | {"linestyle": line, "markerfacecolor": face}
        return axes.plot(x, series.y, markersize=4, linewidth=0.8, **marks)[0]
    is_stepped = series.kind == "steps"
    if has_limits:
        # EPS has no transparency.
        fill = 0.8 + 0.2 * np.array(to_rgb(colour)) if style.format == "eps" else (colour, 0.14)
        step = "post" if is_stepped else None
        axes.fill_between(x, series.lower, series.upper, step=step, facecolor=fill, linewidth=0)
    line = {"marker": "", "drawstyle": "steps-post" if is_stepped else "default"}
    if series.is_dashed:
        line |= {"linewidth": 0.8} if style.greyscale else {"linestyle": "--"}
    return axes.plot(x, series.y, **look | line)[0]


def _name_ticks(axes: Any, names: list[str], width: float) -> None:
    is_series = all(name[:1].isdigit() or " to " in name for name in names)
    stride = -(-len(names) // _MOST_TICKS) if is_series else 1
    shown = [textwrap.fill(printable(name), 24) for name in names[::stride]]
    is_crowded = len(shown) * (2 + min(max(map(len, shown)), 24)) > 11 * width
    turned = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    axes.set_xticks(range(0, len(names), stride), shown, **turned)
    axes.set_xlim(-0.5, len(names) - 0.5)
    axes.tick_params(axis="x", length=3.5 * any(names))


def _set_axis(axes: Any, side: str, axis: Axis, style: Style, *, is_first: bool) -> None:
    text, limits = (getattr(style, side + key) if is_first else None for key in ("label", "lim"))
    text = style.labels.get(axis.key, axis.label) if text is None else text
    axes.set(**{f"{side}label": printable(text)})
    if limits is not None or axis.limits != (None, None):
        axes.set(**{f"{side}lim": axis.limits if limits is None else tuple(limits)})
    if axis.is_log:
        logarithmic(getattr(axes, f"{side}axis"))
    elif axis.is_whole:
        axes.locator_params(axis=side, integer=True)


def _grid(figure: "Figure", chart: Chart, panels: list[Panel], style: Style) -> list[Any]:
    """Axes for the panels, of which those with the same variable share its range."""
    count = len(panels)
    columns = chart.columns or (count if count < 4 else {4: 2, 5: 3, 6: 3, 9: 3}.get(count, 4))
    heights = [panel.height for panel in panels[::columns]]
    usual = {1: 5.2, 2: 7.2}.get(columns, 2.7 * columns), 1 + 2.4 * sum(heights)
    figure.set_size_inches(usual if style.size is None else style.size)
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    leaders: dict[tuple[str, Axis], Any] = {}
    every = []
    for i, panel in enumerate(panels):
        shared = {f"share{side}": leaders.get((side, getattr(panel, side))) for side in "xy"}
        every.append(axes := figure.add_subplot(grid[divmod(i, columns)], **shared))
        for side in "xy":
            leaders.setdefault((side, axis := getattr(panel, side)), axes)
            if axis.is_log:
                axes.set(**{f"{side}scale": "log"})
    return every


def _draw(chart: Chart, style: Style, figure: "Figure") -> None:
    panels = list(chart.panels[:MOST_PANELS])
    every, places = _grid(figure, chart, panels, style), dict[Axis, dict[str, None]]()
    names = list(dict.fromkeys(one.name for panel in panels for one in panel.series if one.name))
    for panel in panels:
        for one in filter(_are_categories, panel.series):
            places.setdefault(panel.x, {}).update(dict.fromkeys([*panel.categories, *one.x]))
    handles: dict[str, dict[str, Any]] = {name: {} for name in names}
    for axes, panel in zip(every, panels, strict=True):
        beside = [one for one in panel.series if _are_categories(one) and one.kind != "line"]
        for one in panel.series:
            x = one.x
            if _are_categories(one):
                x = np.array([list(places[panel.x]).index(name) for name in one.x], float)
                order = [i for i, other in enumerate(beside) if other is one]
                gap = 0.38 if one.kind == "bars" else min(0.16, 0.6 / len(panel.series))
                x += gap * (order[0] - (len(beside) - 1) / 2) if order else 0
            look = _look(names.index(one.name) if one.name else 0, style)
            look |= {"color": "0.15"} if names and not one.name else {}
            handle = _draw_series(axes, one, x, look, style)
            if one.name and not (one.is_dashed and one.kind in handles[one.name]):
                handles[one.name][one.kind] = handle
        if panel.shaded:
            axes.axhspan(*panel.shaded, color="0.93", zorder=0)
        axes.set_title(printable(style.name(panel.title)), fontsize="medium")
    width = figure.get_figwidth()
    for axes, panel in zip(every, panels, strict=True):
        if panel.x in places:
            ticks = [style.name(name) for name in places[panel.x]]
            _name_ticks(axes, ticks, width / axes.get_gridspec().ncols)
        for side in "xy":
            axis = getattr(panel, side)
            _set_axis(axes, side, axis, style, is_first=axis.key == getattr(panels[0], side).key)
    _without_repeats(every, panels)
    if 1 < len(panels) <= 26 and not any(panel.title for panel in panels):
        for axes, letter in zip(every, string.ascii_lowercase, strict=False):
            axes.set_title(f"({letter})", loc="left", fontsize="medium")
    if names:
        texts = [textwrap.fill(printable(style.name(name)), 30) for name in names]
        entries: Any = [tuple(own.values()) for own in handles.values()]
        figure.legend(entries, texts, loc="outside right center", handlelength=2.6)
        if style.size is None:
            figure.set_figwidth(width + 0.6 + 0.065 * min(max(map(len, texts)), 30))
    omitted = f"The first {MOST_PANELS} of {len(chart.panels)} panels." * (
        len(chart.panels) > MOST_PANELS
    )
    if note := f"{chart.note} {omitted}".strip():
        figure.supxlabel(textwrap.fill(printable(note), int(17 * width)), fontsize="small")


def _without_repeats(every: list[Any], panels: list[Panel]) -> None:
    """A panel needs no label that its neighbour below, or to the left, has already."""
    columns = every[0].get_gridspec().ncols
    for i, (axes, panel) in enumerate(zip(every, panels, strict=True)):
        if i + columns < len(panels) and panels[i + columns].x == panel.x:
            axes.xaxis.label.set_visible(False)
            axes.tick_params(labelbottom=False)
        if i % columns and panels[i - 1].y == panel.y:
            axes.yaxis.label.set_visible(False)
            axes.tick_params(labelleft=False)


def draw(chart: Chart, path: Destination, style: Style) -> "Figure":
    """Into a file or, without `path`, into a pyplot figure."""
    check_output(style.values, may_exist=False)
    style = style.for_file(path)
    figure = render(partial(_draw, chart, style), path, style)
    if style.values is not None:
        write_file(style.values, csv_bytes(chart.to_frame()), may_exist=False)
    return figure
