"""Survival along the route, detection, and observed against fitted travel times."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from vitalrates.families.telemetry.records import Histories
from vitalrates.results.figures import logarithmic, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vitalrates.results.fit import Fit


def _draw_series(axes: Any, fit: "Fit", name: str) -> None:
    lines, series = fit.data.lines, {}  # type: ignore[var-annotated]
    is_timed = name not in fit.model.rates or fit.model.is_timed(name, fit.data)  # type: ignore[attr-defined]
    for row in fit.estimates:
        if found := re.fullmatch(rf"{name}(?:\[(.*)\])?", row.name):
            label = found[1] or ""
            group = label.rpartition(",")[0] if is_timed else label
            series.setdefault(group, []).extend([row[1:5]] * (1 if is_timed else len(lines)))
    for order, (group, rows) in enumerate(series.items()):
        estimate, _, lower, upper = np.transpose(rows)
        places = np.arange(len(lines)) + 0.3 * (order - (len(series) - 1) / 2) / len(series)
        axes.plot(places, estimate, "o-", color=f"C{order}", label=group, markersize=4)
        axes.vlines(places, lower, upper, color=f"C{order}")
    axes.set_xticks(range(len(lines)), lines)
    axes.set(xlabel="line or occasion", title=name.replace("_", " "))
    if len(series) > 1:
        axes.legend()


def _draw_arrivals(axes: Any, observed: Histories, expected: Histories) -> None:
    """Both are of the fish that were detected, so the survivors' haste is in both."""
    for j, name in enumerate(observed.lines):
        for data, style, label in ((observed, "-", name), (expected, "--", None)):
            times = np.sort(data.time[data.seen[:, j], j])
            share = np.arange(1, len(times) + 1) / max(len(times), 1)
            axes.step(times, share, style, where="post", color=f"C{j}", label=label, linewidth=1)
    axes.set(xscale="log", xlabel="days since release", title="arrivals: observed, fitted (dashed)")
    logarithmic(axes.xaxis)
    axes.tick_params(which="minor", labelbottom=False)
    axes.legend(title="line")


def draw_route(fit: "Fit", figure: "Figure", expected: Histories | None = None) -> None:
    names = ("cumulative_survival", *fit.model.rates)  # type: ignore[attr-defined]
    axes = panels(figure, 3 + (expected is not None), columns=3 if expected is None else 2)
    figure.set_size_inches(10, 3.5 if expected is None else 7)
    for panel, name in zip(axes, names, strict=False):
        _draw_series(panel, fit, name)
    if expected is not None:
        _draw_arrivals(axes[-1], fit.data, expected)
