"""Figures for the tagging models."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from vitalrates.results.figures import draw_estimates, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vitalrates.results.fit import Fit


def _shares(axes: Any, x: Any, fit: "Fit") -> None:
    """Each sample's share of marked animals, with exact binomial limits."""
    found, caught = fit.data.recaptured, np.where(fit.data.caught > 0, fit.data.caught, np.nan)
    lower = np.nan_to_num(stats.beta.ppf((1 - fit.level) / 2, found, caught - found + 1))
    upper = np.where(
        found == caught, 1.0, stats.beta.ppf((1 + fit.level) / 2, found + 1, caught - found)
    )
    axes.vlines(x, lower, upper, alpha=0.5)
    axes.plot(x, found / caught, "o")
    axes.set_ylabel("marked share of the catch")


def draw_creel(fit: "Fit", figure: "Figure") -> None:
    data, (catch, tags, rate) = fit.data, panels(figure, 3)
    places, row = np.arange(len(data.strata)), fit["exploitation"]
    catch.bar(places, data.caught * data.units_total / data.units_sampled, label="expanded")
    catch.bar(places, data.caught, label="seen")
    catch.set_ylabel("catch")
    catch.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    _shares(tags, places, fit)
    tags.axhline(data.recaptured.sum() / max(data.caught.sum(), 1), linestyle="--", color="grey")
    for axes in (catch, tags):
        axes.set_xticks(places, data.strata, rotation=30, ha="right")
    rate.vlines(0, row.lower, row.upper)
    rate.plot(0, row.estimate, "o")
    rate.set(xticks=[], ylabel="exploitation", ylim=(0, None))


def draw_samples(fit: "Fit", figure: "Figure") -> None:
    """If the population is closed, the marked share rises in a straight line."""
    axes, row = panels(figure, 1)[0], fit["abundance"]
    _shares(axes, fit.data.marked, fit)
    ends = np.array([0, fit.data.marked.max()])
    axes.plot(ends, ends / row.estimate, color="C1", label=f"abundance {row.estimate:.0f}")
    axes.fill_between(ends, ends / row.upper, ends / row.lower, color="C1", alpha=0.2, linewidth=0)
    axes.set_xlabel("marks at large")
    axes.legend()


def draw_series(fit: "Fit", figure: "Figure", quantities: Sequence[str], xlabel: str) -> None:
    """A panel for each quantity, against its labels."""
    series = {
        name: [row for row in fit.estimates if row.name.split("[")[0] == name]
        for name in quantities
    }
    series = {name: rows for name, rows in series.items() if rows}
    if not series:
        return draw_estimates(fit.estimates, figure)
    for axes, (name, rows) in zip(panels(figure, len(series)), series.items(), strict=True):
        places, labels = np.arange(len(rows)), [row.name[len(name) + 1 : -1] for row in rows]
        is_yearly = all(map(str.isdigit, labels))
        axes.vlines(places, [row.lower for row in rows], [row.upper for row in rows])
        axes.plot(places, [row.estimate for row in rows], "o-" if is_yearly else "o")
        axes.set_xticks(places, labels, rotation=0 if is_yearly else 90)
        axes.set(ylabel=name, xlabel=xlabel * is_yearly)
