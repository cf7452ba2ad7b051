"""The catch at each age on a log scale, with the fitted decline."""

import numpy as np

from vitalrates.families.catch_curves.estimators import line
from vitalrates.families.catch_curves.samples import covariates_of, sample_labels
from vitalrates.results.charts import Axis, Chart, Panel, Series, interval_words
from vitalrates.results.effects import rates_chart
from vitalrates.results.estimates import Estimate
from vitalrates.results.fit import Fit
from vitalrates.results.style import Style, heading


def _decline(fit: Fit, count: np.ndarray, survival: Estimate) -> Series:
    data = fit.data
    coded = np.arange(len(count) - data.is_pooled)
    curves = np.array([survival.estimate, survival.lower, survival.upper])[:, None] ** coded
    curves *= count[coded].sum() / curves.sum(axis=1, keepdims=True)
    if fit.method.endswith("regression"):
        intercept = line(data, is_weighted=fit.method != "regression")[0]
        curves *= np.exp(float(intercept)) / curves[0, 0]
        middle = np.log(curves).mean(axis=1, keepdims=True)  # where a line is best known
        curves *= np.exp(middle[0] - middle)
    return Series("line", data.first_age + coded, curves[0], curves.min(0), curves.max(0))


def _panel(fit: Fit, count: np.ndarray, survival: Estimate, label: str) -> Panel:
    data, title = fit.data, label
    count = count[: int(data.classes if data.is_pooled or not label else data.classes_in(count))]
    ages = data.first_age + np.flatnonzero(count)
    series = [Series("points", ages, count[count > 0], what="observed")]
    if data.unused and not label:
        ages, catch = np.transpose(list(data.unused.items()))
        series.append(Series("points", ages, catch, what="not used", is_dashed=True))
    if survival.estimate > 0:
        series.append(_decline(fit, count, survival))
        value = f"S = {survival.estimate:.2f}" * (not fit._binding.random)
        title = ": ".join(filter(None, [label, value]))
    x = Axis("age", heading(data.reading, "age", "age"), is_whole=True)
    return Panel(series, x, Axis("catch", heading(data.reading, "catch", "catch"), True), title)


def curve_chart(fit: Fit, style: Style) -> Chart:
    data = fit.data
    if fit.method == "age-specific":
        return rates_chart(fit, style)
    if names := list(data.predictors["survival"].columns) if data.predictors else []:
        survival = [rows[0] for rows in fit._predict(covariates_of(data, names))]
    else:
        survival = [fit["survival"]] * len(data.weight)
    samples = zip(np.asarray(data.samples), survival, sample_labels(data), strict=True)
    last = data.first_age + data.span - 1
    notes = [
        *["Hollow points are ages that were not used."]
        * bool(data.unused and data.by_sample is None),
        *[f"Age {last} includes all older fish."] * data.is_pooled,
        *["The curves are for the median sample, without random effects."]
        * bool(fit._binding.random),
    ]
    caption = (
        "The catch at each age, on a log scale, and the decline at the estimated annual survival, "
        f"S. Bands show the decline at the ends of its {interval_words(fit.level)}."
    )
    return Chart([_panel(fit, *one) for one in samples if one[0].any()], caption, " ".join(notes))
