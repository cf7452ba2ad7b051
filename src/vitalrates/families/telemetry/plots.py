"""Survival along the route, detection, and observed against fitted travel times."""

from dataclasses import replace

import numpy as np

from vitalrates.families.telemetry.rates import RateModel, has_receivers
from vitalrates.families.telemetry.records import Histories
from vitalrates.results.charts import Axis, Chart, Panel, Series
from vitalrates.results.effects import rates_chart
from vitalrates.results.fit import Fit
from vitalrates.results.style import Style

_MOST_CURVES = 8  # each has its own colour; on a longer route they are spread along it


def _arrivals(observed: Histories, expected: Histories) -> Panel:
    """Both are of the fish that were detected, so the survivors' haste is in both."""
    series, shares = [], np.linspace(0.002, 0.998, 200)
    heard = np.flatnonzero(observed.seen.any(axis=0) & expected.seen.any(axis=0))
    for j in heard[np.linspace(0, len(heard) - 1, min(len(heard), _MOST_CURVES)).astype(int)]:
        seen, fitted = (np.sort(x.time[x.seen[:, j], j]) for x in (observed, expected))
        arrived, name = np.arange(1, len(seen) + 1) / len(seen), f"At {observed.lines[j]}"
        series.append(Series("steps", seen, arrived, name=name, what="observed"))
        series.append(
            Series("line", np.quantile(fitted, shares), shares, name=name, is_dashed=True)
        )
    return Panel(series, Axis.of("days_since_release", is_log=True), Axis.of("share_arrived"))


def route_chart(
    model: RateModel, fit: Fit, style: Style, expected: Histories | None = None
) -> Chart:
    is_route = has_receivers(fit.data) or expected is not None
    chart = rates_chart(fit, style, (*["cumulative_survival"] * is_route, *model.rates))
    if expected is None:
        return chart
    caption = f"{chart.caption} The last panel has the observed arrivals (steps) and the fitted."
    return replace(chart, panels=[*chart.panels, _arrivals(fit.data, expected)], caption=caption)
