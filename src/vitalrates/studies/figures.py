"""Figures of a study's performance."""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from vitalrates.results.figures import panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 24


class Study(Protocol):
    """What the figures read of a study's result."""

    @property
    def level(self) -> float: ...
    @property
    def performance(self) -> list[dict[str, Any]]: ...
    @property
    def _first(self) -> dict[tuple[str, str], dict[str, np.ndarray]]: ...
    def _groups(self) -> dict[tuple[str, str], list[dict[str, Any]]]: ...


def _columns(rows: list[dict[str, Any]], *keys: str) -> list[np.ndarray]:
    return [np.array([row[key] for row in rows]) for key in keys]


def draw_estimates(study: Study, figure: "Figure") -> None:
    """Each quantity's estimates against the truth, and its coverage."""
    groups = study._groups()
    names = list(dict.fromkeys(row["name"] for row in study.performance))
    figure.set_size_inches(9, min(30, 2 + len(names) * (0.15 + 0.1 * len(groups))))
    left, right = figure.subplots(1, 2, sharey=True)
    for order, (key, rows) in enumerate(groups.items()):
        places = np.array([names.index(row["name"]) for row in rows]) + 0.7 * (
            (order + 0.5) / len(groups) - 0.5
        )
        truth, bias, spread, coverage, error = _columns(
            rows, "truth", "bias", "empirical_se", "coverage", "coverage_mcse"
        )
        size = np.where(truth == 0, 1, np.abs(truth))
        left.errorbar(bias / size, places, xerr=spread / size, fmt="o", label=", ".join(key))
        right.errorbar(coverage, places, xerr=1.96 * error, fmt="o")
    left.axvline(0, color="grey", linewidth=1)
    right.axvline(study.level, color="grey", linewidth=1)
    left.set_yticks(range(len(names)), names)
    left.invert_yaxis()
    left.set_xlabel("(estimate - truth) / truth: mean and standard deviation")
    right.set_xlabel("coverage, with its 95% Monte Carlo interval")
    figure.legend(loc="outside upper center", ncols=min(3, len(groups)))


def draw_grid(study: Study, figure: "Figure") -> None:
    """Bias and coverage across the scenarios, with 95% Monte Carlo bands."""
    scenarios, methods, names = (
        list(dict.fromkeys(row[key] for row in study.performance))
        for key in ("scenario", "method", "name")
    )
    names = names[:_MOST_PANELS]
    grid = panels(figure, 2 * len(names), columns=2, sharex=True)
    figure.set_size_inches(9, 2.5 + 1.5 * len(names))
    for index, axes in enumerate(grid):
        name, measure = names[index // 2], ("bias", "coverage")[index % 2]
        for method in methods:
            rows = [
                row for row in study.performance if (row["name"], row["method"]) == (name, method)
            ]
            places = [scenarios.index(row["scenario"]) for row in rows]
            value, error = _columns(rows, measure, f"{measure}_mcse")
            axes.plot(places, value, "o-", markersize=3, label=None if index else method)
            axes.fill_between(places, value - 1.96 * error, value + 1.96 * error, alpha=0.25)
        axes.axhline(study.level * (index % 2), color="grey", linewidth=1)
        axes.set_title(f"{name}: {measure}")
        axes.set_xticks(range(len(scenarios)), scenarios, rotation=30, ha="right")
    figure.legend(loc="outside upper center", ncols=min(5, len(methods)))


def draw_zips(study: Study, figure: "Figure") -> None:
    """The first replicates' intervals, ranked by their standardised error."""
    rows = study.performance[:_MOST_PANELS]
    for axes, row in zip(panels(figure, len(rows), sharey=True), rows, strict=True):
        error, se, lower, upper = study._first[row["scenario"], row["method"]][row["name"]]
        with np.errstate(all="ignore"):
            distance = np.abs(error) / np.where(np.isnan(se), upper - lower, se)
        order = np.argsort(distance)[: np.sum(~np.isnan(distance))]
        colours = np.where((lower[order] <= 0) & (upper[order] >= 0), "C0", "C3")
        axes.hlines(
            np.linspace(0, 100, len(order)),
            lower[order],
            upper[order],
            colors=colours,
            linewidth=0.6,
        )
        axes.axvline(0, color="black", linewidth=0.8)
        axes.axhline(100 * study.level, color="grey", linewidth=1)
        axes.set_title(f"{row['name']}\n{row['scenario']}, {row['method']}", fontsize=8)
    figure.supxlabel("interval less the truth")
    figure.supylabel("centile of the standardised error")


KINDS = {"estimates": draw_estimates, "grid": draw_grid, "zip": draw_zips}
