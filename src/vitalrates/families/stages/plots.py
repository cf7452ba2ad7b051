"""Observed and fitted shares over time, above their residuals."""

from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from scipy import special

from vitalrates.core.compilation import program
from vitalrates.core.parameters import Params
from vitalrates.design.bind import bind
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.families.stages.counts import StageCounts
from vitalrates.families.stages.matching import HAZARDS, matched
from vitalrates.families.stages.rates import StageRates
from vitalrates.inference.streams import key_for
from vitalrates.results.charts import Axis, Chart, Panel, Series, interval_words
from vitalrates.results.fit import Fit
from vitalrates.results.posterior import Posterior
from vitalrates.results.style import heading

_MOST_WITH_RESIDUALS, _MOST_WITH_BANDS = 4, 12  # cohorts
_DRAWS, _TIMES = 400, 200
_STEP = 1e-3  # in standard errors


def _matched_params(method: str, binding: Binding) -> Params:
    """(draw, ...) the estimates, and then resampled ones."""
    model: Any = binding.model
    rates, kinds = (
        matched(method, model, key_for(0, 1, 0), binding.view),
        model.hazards(binding.view),
    )
    return {
        "shape": rates.spread,
        "rate": rates.location,
        "hazard": rates.hazard[:, np.array(kinds) != "none"],
        "hazard_slope": rates.slope[:, np.array(kinds[:-1]) == "linear"],
    }


def _constrained(binding: Binding, positions: Array) -> Params:
    return jax.vmap(Layout(binding).constrain)(positions)


def _spread(fit: Fit, *, has_bands: bool) -> Params:
    """(draw, ...) the estimates, and then the parameters that a band is made from.

    For maximum likelihood, those lie a little way along each axis of the covariance.
    """
    if fit.method in HAZARDS:
        return program(_matched_params, static=(fit.method,))(fit._binding)
    positions = [fit._position]
    if has_bands and isinstance(fit, Posterior):
        positions += list(fit._position_draws(_DRAWS))
    elif has_bands:
        values, vectors = np.linalg.eigh(fit._covariance)
        positions += list(fit._position + _STEP * (vectors * np.sqrt(np.maximum(values, 0))).T)
    return fit._binding.without_effects(fit._compute(_constrained, np.array(positions)))


def _band(fit: Fit, curves: np.ndarray, *, is_share: bool) -> np.ndarray:
    """(2, time, column) from the `curves` of `_spread`."""
    tails = np.array([1 - fit.level, 1 + fit.level]) / 2
    if fit.method != "mle":
        is_found = np.isfinite(curves[1:]).all(axis=(1, 2))
        return (
            np.quantile(curves[1:][is_found], tails, axis=0)
            if is_found.mean() >= 0.9
            else np.nan * curves[:2]
        )
    link, inverse = (special.logit, special.expit) if is_share else (np.log, np.exp)
    linked = link(np.clip(curves, 1e-9, 1 - 1e-9 if is_share else np.inf))
    se = np.linalg.norm(linked[1:] - linked[0], axis=0) / _STEP
    # Far out in a tail, the delta method would make a band out of nothing.
    return inverse(linked[0] + special.ndtri(tails)[:, None, None] * np.minimum(se, 1.0))


def _expected(grid: Binding, draws: Params) -> Array:
    """(draw, time, column)"""
    grid = grid.prepared()
    return lax.map(lambda params: grid.assessment.counts(params, grid.view).expected, draws)  # type: ignore[union-attr]


def _grid(data: StageCounts, row: int, times: np.ndarray) -> StageCounts:
    """One animal, or one unit of effort, at each time, from the cohort of this `row`."""
    ones = np.ones(len(times))
    return data.take(np.full(len(times), row)).replace(
        weight=ones,
        time=times,
        count=np.zeros((len(times), len(data.columns))),
        size=ones,
        is_counted=None,
        effort=None if data.effort is None else ones,
    )


def shares_chart(model: StageRates, fine: StageRates, fit: Fit) -> Chart:
    """`fine` is the model at a resolution that serves any time."""
    data = bind(model, fit.data).view
    has_bands = fit.status == "ok" and len(data.cohorts) <= _MOST_WITH_BANDS
    draws = _spread(fit, has_bands=has_bands)
    params = {name: values[0] for name, values in draws.items()}
    counts = jax.device_get(jax.jit((model if fit.params else fine).counts)(params, data))
    is_poisson = model.is_poisson(data)
    scale = np.maximum(data.size, 1e-300) if not is_poisson else data.effort
    scale = np.ones(len(data.time)) if scale is None else scale
    variance = counts.expected * (1 if is_poisson else 1 - counts.expected / scale[:, None])
    residuals = (data.count - counts.expected) / np.sqrt(
        np.maximum(variance * np.reshape(counts.dispersion, (-1, 1)), 1e-6)
    )
    is_counted = np.ones(data.count.shape, bool) if data.is_counted is None else data.is_counted
    origin = float(params.get("origin", model.origin))
    x = Axis("time", heading(data.reading, "time", "time"))
    y = Axis("share", "Animals per unit of effort" if is_poisson else "Proportion of the sample")

    tops, bottoms = [], []
    for cohort, title in enumerate(data.cohorts or ("",)):
        rows = np.ones(len(data.time), bool) if data.cohort is None else data.cohort == cohort
        times = np.linspace(max(origin, min(0, data.time.min())), data.time[rows].max(), _TIMES)
        grid = Binding.of(fine, _grid(data, int(rows.argmax()), times))
        curves, top, bottom = program(_expected, "brief")(grid, draws), [], []
        band = (
            _band(fit, curves, is_share=not is_poisson)
            if has_bands
            else np.zeros((0, *curves[0].shape))
        )
        for k in np.flatnonzero(model.possible_columns(data)):
            shown = rows & is_counted[:, k]
            like = partial(
                Series, name=data.columns[k], is_dashed=min(data.members[k]) >= len(data.stages)
            )
            shares = (data.count[:, k] / scale)[shown]
            top += [
                like("line", times, curves[0, :, k], *band[:, :, k]),
                like("points", data.time[shown], shares, what="observed"),
            ]
            bottom.append(like("points", data.time[shown], residuals[shown, k], what="residual"))
        tops.append(Panel(top, x, y, title.replace("=", " = ").replace(",", ", ")))
        bottoms.append(Panel(bottom, x, Axis.of("pearson_residual"), height=0.45, shaded=(-2, 2)))
    caption = "The observed (points) and fitted (lines) animals in each stage."
    caption += f" Bands are {interval_words(fit.level)} for the lines at each time." * has_bands
    if len(tops) > _MOST_WITH_RESIDUALS:
        return Chart(tops, caption)
    caption += " If the model holds, about 95% of the residuals lie in the shaded band."
    return Chart([*tops, *bottoms], caption, columns=len(tops))
