"""Figures for the tagging models."""

from typing import Any

import numpy as np
from scipy import special

from vitalrates.results.charts import Axis, Chart, Panel, Series, interval_words, of_rows
from vitalrates.results.fit import Fit

_SHARE = Axis("marked_share", "Marked share of the catch")


def _shares(x: Any, fit: Fit) -> Series:
    """Each sample's share of marked animals, with exact binomial limits."""
    found, caught = fit.data.recaptured, np.where(fit.data.caught > 0, fit.data.caught, np.nan)
    lower = np.nan_to_num(special.betaincinv(found, caught - found + 1, (1 - fit.level) / 2))
    upper = special.betaincinv(found + 1, caught - found, (1 + fit.level) / 2)
    upper = np.where(found == caught, 1.0, upper)
    return Series("points", x, found / caught, lower, upper, what="observed")


def creel_chart(fit: Fit) -> Chart:
    data, strata, x = fit.data, list(fit.data.strata), Axis("stratum", "")
    whole = data.caught * data.units_total / data.units_sampled
    catches = [
        Series("bars", strata, whole, name="Expanded"),
        Series("bars", strata, data.caught, name="Seen", what="observed"),
    ]
    pooled = np.full(len(strata), data.recaptured.sum() / max(data.caught.sum(), 1))
    rate = of_rows("points", ["Whole season"], [fit["exploitation"]])
    panels = [
        Panel(catches, x, Axis.of("catch")),
        Panel([Series("line", strata, pooled, is_dashed=True), _shares(strata, fit)], x, _SHARE),
        Panel([rate], Axis("season", ""), Axis.of("exploitation", limits=(0, None))),
    ]
    caption = (
        "The catch in each stratum; its marked share, about the pooled share (line); and the "
        f"exploitation rate. Bars through points are {interval_words(fit.level)}."
    )
    return Chart(panels, caption)


def samples_chart(fit: Fit) -> Chart:
    row, ends = fit["abundance"], np.array([0, fit.data.marked.max()])
    line = Series("line", ends, ends / row.estimate, ends / row.upper, ends / row.lower)
    series = [line, _shares(fit.data.marked, fit)]
    caption = (
        f"The marked share of each sample, with {interval_words(fit.level)}. In a closed "
        "population it rises along the line, whose slope is one over the abundance."
    )
    return Chart(
        [Panel(series, Axis.of("marks_at_large"), _SHARE, f"Abundance {row.estimate:,.0f}")],
        caption,
    )
