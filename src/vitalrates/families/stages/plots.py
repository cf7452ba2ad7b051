"""Observed and fitted shares over time, above their residuals."""

from functools import partial

import jax
import numpy as np

from vitalrates.families.stages.counts import StageCounts
from vitalrates.families.stages.structure import StageStructure
from vitalrates.results.charts import Axis, Chart, Panel, Series
from vitalrates.results.fit import Fit
from vitalrates.results.style import heading

_MOST_WITH_RESIDUALS = 4  # cohorts


def _curves(fine: StageStructure, fit: Fit, cohort: int, times: np.ndarray) -> np.ndarray:
    """Fitted shares, (time, column); for Poisson counts, animals per unit of effort."""
    data, ones = fit.data, np.ones(len(times))
    grid: StageCounts = data.replace(
        weight=ones,
        time=times,
        count=np.zeros((len(times), len(data.columns))),
        size=ones,
        is_counted=None,
        effort=None if data.effort is None else ones,
        predictors={
            name: predictor.replace(profile=np.full(len(times), cohort))
            for name, predictor in data.predictors.items()
        },
    )
    return np.asarray(jax.jit(fine.counts)(fit.params, grid).expected)


def shares_chart(model: StageStructure, fine: StageStructure, fit: Fit) -> Chart:
    """`fine` is the model at a resolution that serves any time."""
    data = fit.data
    counts = jax.device_get(jax.jit(model.counts)(fit.params, data))
    is_poisson = model.is_poisson(data)
    scale = np.maximum(data.size, 1e-300) if not is_poisson else data.effort
    scale = np.ones(len(data.time)) if scale is None else scale
    variance = counts.expected * (1 if is_poisson else 1 - counts.expected / scale[:, None])
    residuals = (data.count - counts.expected) / np.sqrt(
        np.maximum(variance * np.reshape(counts.dispersion, (-1, 1)), 1e-6)
    )
    is_counted = np.ones(data.count.shape, bool) if data.is_counted is None else data.is_counted
    origin = float(fit.params.get("origin", model.origin))
    x = Axis("time", heading(data.reading, "time", "time"))
    y = Axis("share", "Animals per unit of effort" if is_poisson else "Proportion of the sample")

    tops, bottoms = [], []
    for cohort, title in enumerate(data.cohorts or ("",)):
        rows = np.ones(len(data.time), bool) if data.cohort is None else data.cohort == cohort
        times = np.linspace(max(origin, min(0, data.time.min())), data.time[rows].max(), 200)
        curves, top, bottom = _curves(fine, fit, cohort, times), [], []
        for k in np.flatnonzero(model.possible_columns(data)):
            shown = rows & is_counted[:, k]
            like = partial(
                Series, name=data.columns[k], is_dashed=min(data.members[k]) >= len(data.stages)
            )
            shares = (data.count[:, k] / scale)[shown]
            top += [
                like("line", times, curves[:, k]),
                like("points", data.time[shown], shares, what="observed"),
            ]
            bottom.append(like("points", data.time[shown], residuals[shown, k], what="residual"))
        tops.append(Panel(top, x, y, title.replace("=", " = ").replace(",", ", ")))
        bottoms.append(Panel(bottom, x, Axis.of("pearson_residual"), height=0.45, shaded=(-2, 2)))
    caption = "The observed (points) and fitted (lines) animals in each stage."
    if len(tops) > _MOST_WITH_RESIDUALS:
        return Chart(tops, caption)
    caption += " If the model holds, about 95% of the residuals lie in the shaded band."
    return Chart([*tops, *bottoms], caption, columns=len(tops))
