"""Survival against age, date or a covariate, with bands."""

import numpy as np

from vitalrates.results.charts import Axis, Chart, Panel, Series, interval_words, of_rows
from vitalrates.results.effects import effects_chart
from vitalrates.results.fit import Fit
from vitalrates.results.style import Style


def _has_covariates(fit: Fit) -> bool:
    return fit._can_predict and any(len(p.columns.columns) for p in fit.data.predictors.values())


def daily_chart(fit: Fit, style: Style, period: int | None) -> Chart:
    if _has_covariates(fit):
        return effects_chart(fit, style)
    days, daily = np.arange((period or fit.data.horizon.max()) + 1), fit["daily_survival"]
    series = Series("line", days, daily.estimate**days, daily.lower**days, daily.upper**days)
    y = Axis("surviving", "Proportion of nests surviving", limits=(0, 1))
    panel = Panel([series], Axis.of("days"), y, f"Daily survival {daily.estimate:.3f}")
    return Chart(
        [panel], f"Nest survival at a constant daily rate, with {interval_words(fit.level)}."
    )


def ages_chart(fit: Fit, style: Style) -> Chart:
    panels = []
    for y in (Axis.of("daily_survival"), Axis("discovery", "Share of nests found at this age")):
        rows = [row for row in fit.estimates if row.name.startswith(f"{y.key}[")]
        series = of_rows("line", np.arange(len(rows)) + 1, rows)
        panels.append(Panel([series], Axis.of("NestAge", is_whole=True), y))
    effects = effects_chart(fit, style) if _has_covariates(fit) else Chart([], "")
    caption = f"Survival and discovery by the age of the nest, with {interval_words(fit.level)}."
    return Chart([*panels, *effects.panels], caption, effects.note)
