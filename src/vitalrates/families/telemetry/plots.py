"""Survival along the route, detection, and observed against fitted travel times."""

from typing import TYPE_CHECKING, Any

import numpy as np

from vitalrates.families.telemetry.rates import RateModel
from vitalrates.families.telemetry.records import Histories
from vitalrates.results.figures import logarithmic, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vitalrates.results.fit import Fit


def _draw_series(axes: Any, model: RateModel, fit: "Fit", name: str) -> None:
    """Along the route or, for a rate that has no one course, by class of animal."""
    lines, rows = fit.data.lines, {row.name: row for row in fit.estimates}
    axes.set_title(name.replace("_", " "))
    shown = model.shown(name if name in model.rates else model.rates[0], fit.params, fit.data)
    if shown is None:
        classes = [row for label, row in rows.items() if label.split("[")[0] == name]
        places: Any = np.arange(len(classes))
        axes.vlines(places, [row.lower for row in classes], [row.upper for row in classes])
        axes.plot(places, [row.estimate for row in classes], "o", markersize=4)
        axes.set_xticks(
            places,
            [row.name[len(name) + 1 : -1] for row in classes],
            rotation=90 * (len(classes) > 3),
        )
        return
    is_timed, groups = name not in model.rates or model.is_timed(name, fit.data), shown[1]
    for order, group in enumerate(groups):
        labels = (",".join(filter(None, (group, str(j + 1) * is_timed))) for j in range(len(lines)))
        series = [rows[f"{name}[{label}]" if label else name] for label in labels]
        estimate, lower, upper = np.transpose([(r.estimate, r.lower, r.upper) for r in series])
        places = np.arange(len(lines)) + 0.3 * (order - (len(groups) - 1) / 2) / len(groups)
        axes.plot(places, estimate, "o-", color=f"C{order}", label=group, markersize=4)
        axes.vlines(places, lower, upper, color=f"C{order}")
    step = -(-len(lines) // 12)
    axes.set_xticks(range(0, len(lines), step), lines[::step])
    axes.set_xlabel("line or occasion")
    if len(groups) > 1:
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


def draw_route(
    model: RateModel, fit: "Fit", figure: "Figure", expected: Histories | None = None
) -> None:
    has_course = any(row.name.startswith("cumulative_survival") for row in fit.estimates)
    names = (*["cumulative_survival"] * has_course, *model.rates)
    axes = panels(figure, len(names) + (expected is not None), columns=3 if expected is None else 2)
    figure.set_size_inches(10, 3.5 if expected is None else 7)
    for panel, name in zip(axes, names, strict=False):
        _draw_series(panel, model, fit, name)
    if expected is not None:
        _draw_arrivals(axes[-1], fit.data, expected)
