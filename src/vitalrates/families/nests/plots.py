"""Survival against age, date or a covariate, with bands."""

from typing import TYPE_CHECKING, Any

import numpy as np

from vitalrates.results.figures import draw_estimates, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vitalrates.results.fit import Fit

_LABELS = {"NestAge": "nest age (days)", "Time": "days since day 1 of the season"}
_POINTS = 40


def _band(axes: Any, x: Any, rows: Any, xlabel: str, ylabel: str) -> None:
    axes.fill_between(x, rows["lower"], rows["upper"], alpha=0.25, linewidth=0)
    axes.plot(x, rows["estimate"])
    axes.set(xlabel=xlabel, ylabel=ylabel.replace("_", " "))


def _against(axes: Any, fit: "Fit", name: str, quantity: str) -> None:
    """The other covariates are at their means."""
    source = fit.data.covariates
    seen = source.frame([name], *source.nest_days())[name]
    is_curve = seen.dtype.kind == "f" and seen.nunique() > 2
    is_curve &= f"C({name}" not in fit.model.formulas[0]
    x = np.linspace(seen.min(), seen.max(), _POINTS) if is_curve else sorted(seen.unique())
    rows = fit.predict({name: x})
    rows = rows[rows["name"] == quantity]
    if is_curve:
        return _band(axes, x, rows, _LABELS.get(name, name), quantity)
    places = np.arange(len(x))
    axes.vlines(places, rows["lower"], rows["upper"])
    axes.plot(places, rows["estimate"], "o")
    axes.set_xticks(places, [f"{level:g}" if isinstance(level, float) else level for level in x])
    axes.set(xlabel=name, ylabel=quantity.replace("_", " "), xlim=(-0.5, len(x) - 0.5))


def _covariates(fit: "Fit") -> list[str]:
    return [name for predictor in fit.data.predictors.values() for name in predictor.columns]


def draw_daily(period: int | None, fit: "Fit", figure: "Figure") -> None:
    names = _covariates(fit)
    if names:
        for axes, name in zip(panels(figure, len(names), columns=3), names, strict=True):
            _against(axes, fit, name, "daily_survival")
    elif any(row.name == "daily_survival" for row in fit.estimates):
        days = np.arange((period or fit.data.horizon.max()) + 1)
        daily = fit["daily_survival"]
        rows = {key: getattr(daily, key) ** days for key in ("estimate", "lower", "upper")}
        axes = panels(figure, 1)[0]
        _band(axes, days, rows, "days", "share of nests surviving")
        axes.set(title=f"daily survival {daily.estimate:.4f}", ylim=(0, 1))
    else:
        draw_estimates(fit.estimates, figure)


def draw_ages(period: int, fit: "Fit", figure: "Figure") -> None:
    names = _covariates(fit) if fit.params else []
    every, frame = panels(figure, 2 + len(names), columns=2), fit.to_frame()
    for axes, quantity in zip(every, ("daily_survival", "discovery"), strict=False):
        rows = frame[frame["name"].str.startswith(f"{quantity}[")]
        _band(axes, np.arange(period) + 1, rows, _LABELS["NestAge"], quantity)
    for axes, name in zip(every[2:], names, strict=True):
        _against(axes, fit, name, "nest_success")
