"""Observed and fitted shares over time, above their residuals."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from vitalrates.families.stages.counts import StageCounts
from vitalrates.families.stages.structure import StageStructure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vitalrates.results.fit import Fit

_MOST_PANELS = 6


def _curves(fine: StageStructure, fit: "Fit", cohort: int, times: np.ndarray) -> np.ndarray:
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


def draw_fit(model: StageStructure, fine: StageStructure, fit: "Fit", figure: "Figure") -> None:
    """`fine` is the model at a resolution that serves any time."""
    data = fit.data
    cohorts = data.cohorts[:_MOST_PANELS] or ("",)
    figure.set_size_inches(max(8, 3.2 * len(cohorts) + 1.5), 5.5)
    grid: Any = figure.subplots(
        2, len(cohorts), squeeze=False, sharex="col", sharey="row", height_ratios=(3, 1)
    )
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

    for cohort, (top, bottom) in enumerate(grid.T):
        rows = np.ones(len(data.time), bool) if data.cohort is None else data.cohort == cohort
        times = np.linspace(max(origin, min(0, data.time.min())), data.time[rows].max(), 120)
        curves = _curves(fine, fit, cohort, times)
        for k in np.flatnonzero(model.possible_columns(data)):
            shown, is_dead = rows & is_counted[:, k], min(data.members[k]) >= len(data.stages)
            style = {
                "color": f"C{k % 10}",
                "marker": "x" if is_dead else "o",
                "markersize": 4,
                "linestyle": "",
            }
            label = None if cohort else data.columns[k]
            top.plot(
                times, curves[:, k], "--" if is_dead else "-", color=style["color"], label=label
            )
            top.plot(data.time[shown], (data.count[:, k] / scale)[shown], **style)
            bottom.plot(data.time[shown], residuals[shown, k], **style)
        top.set_title(cohorts[cohort])
        bottom.axhspan(-2, 2, color="0.92", zorder=0)
        bottom.set_xlabel("time")
    grid[0, 0].set_ylabel("animals per unit of effort" if is_poisson else "share of the sample")
    grid[1, 0].set_ylabel("Pearson residual")
    if len(data.cohorts) > _MOST_PANELS:
        figure.suptitle(f"The first {_MOST_PANELS} of {len(data.cohorts)} cohorts")
    figure.legend(loc="outside right upper")
