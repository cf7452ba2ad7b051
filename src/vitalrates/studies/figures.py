"""Figures of a study's performance."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from vitalrates.core.errors import VitalratesError
from vitalrates.core.quantities import stem_of
from vitalrates.results.figures import logarithmic, panels
from vitalrates.results.tables import format_value
from vitalrates.studies.outcome import TEST
from vitalrates.studies.truths import counterpart

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Row = dict[str, Any]
_MOST_PANELS, _MOST_TICKS = 24, 16


class View(NamedTuple):
    """What the figures read of a study's result."""

    rows: list[Row]  # of its performance
    measures: tuple[str, ...]  # those asked for, if any
    level: float
    factors: Mapping[str, Row]  # by scenario
    timings: Sequence[Row]
    first: Mapping[tuple[str, str], Mapping[str, np.ndarray]]

    def distinct(self, key: str) -> list[Any]:
        return list(dict.fromkeys(row[key] for row in self.rows))

    def panels(self, usual: tuple[str, ...]) -> list[tuple[str, str, dict[str, list[Row]]]]:
        """A quantity, a measure, and each method's rows, wherever there is something to draw.

        A method with a single `survival` appears beside each `survival[j]` of the others.
        """
        own: dict[str, dict[str, list[Row]]] = {}
        for row in self.rows:
            own.setdefault(row["method"], {}).setdefault(row["name"], []).append(row)
        found = []
        for name in self.distinct("name"):
            lines = {
                m: rows[match] for m, rows in own.items() if (match := counterpart(name, rows))
            }
            is_test = stem_of(name) == TEST and not self.measures
            for measure in ("rejection",) if is_test else self.measures or usual:
                values = (row.get(measure, np.nan) for rows in lines.values() for row in rows)
                if np.isfinite(list(values)).any():
                    found.append((name, measure, lines))
        if not found:
            raise VitalratesError(
                f"No quantity has a {' or '.join(self.measures or usual)} to draw."
            )
        return found

    def colour(self, method: str) -> str:
        return f"C{self.distinct('method').index(method) % 10}"

    def aim(self, measure: str) -> float | None:
        if measure.endswith(("coverage", "bias")):
            return self.level * measure.endswith("coverage")
        return 1 - self.level if measure == "rejection" else None


def _shown(figure: "Figure", found: list[Any], most: int) -> list[Any]:
    if len(found) > most:
        figure.supxlabel(f"The first {most} of {len(found)} panels. Choose with names=.", size=8)
    return found[:most]


def _legend(figure: "Figure", study: View, found: list[Any], **style: Any) -> None:
    from matplotlib.lines import Line2D

    methods = [m for m in study.distinct("method") if any(m in lines for _, _, lines in found)]
    handles = [Line2D([], [], color=study.colour(method), **style) for method in methods]
    columns = max(1, min(5, 100 // max(len(method) + 6 for method in methods)))
    figure.legend(handles, methods, loc="outside upper center", ncols=columns)


def _columns(rows: list[dict[str, Any]], *keys: str) -> list[np.ndarray]:
    return [np.array([row.get(key, np.nan) for row in rows]) for key in keys]


def draw_estimates(study: View, figure: "Figure") -> None:
    """Each quantity's estimates against the truth, and its coverage."""
    runs = groupby(study.rows, lambda row: (row["scenario"], row["method"]))
    groups, names = {key: list(rows) for key, rows in runs}, study.distinct("name")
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


def draw_grid(study: View, figure: "Figure") -> None:
    """Bias and coverage across the scenarios, with 95% Monte Carlo bands."""
    found = _shown(figure, study.panels(("bias", "coverage")), 2 * _MOST_PANELS)
    places = {name: place for place, name in enumerate(study.distinct("scenario"))}
    ticks = list(places)[:: -(-len(places) // _MOST_TICKS)]
    grid = panels(figure, len(found), columns=2, sharex=True)
    figure.set_size_inches(9, 2.5 + 0.75 * (len(found) + len(found) % 2))
    for index, (axes, (name, measure, lines)) in enumerate(zip(grid, found, strict=True)):
        for method, rows in lines.items():
            x, colour = [places[row["scenario"]] for row in rows], study.colour(method)
            value, error = _columns(rows, measure, f"{measure}_mcse")
            axes.plot(x, value, "o-", markersize=3, color=colour)
            axes.fill_between(x, value - 1.96 * error, value + 1.96 * error, alpha=0.25, fc=colour)
        if (aim := study.aim(measure)) is not None:
            axes.axhline(aim, color="grey", linewidth=1)
        axes.set_title(f"{name}: {measure}")
        axes.tick_params(labelbottom=index >= len(found) - 2)
        axes.set_xticks([places[tick] for tick in ticks], ticks, rotation=30, ha="right")
    _legend(figure, study, found)


def _draw_loops(axes: Any, points: list[Row]) -> None:
    """A staircase for each factor, the slowest on top."""
    factors = list(dict.fromkeys(name for point in points for name in point))
    for depth, factor in enumerate(factors):
        shown = [format_value(point.get(factor), 4) for point in points]
        levels = list(dict.fromkeys(shown))
        steps = np.array([levels.index(one) for one in shown]) / max(len(levels) - 1, 1)
        axes.stairs(0.45 * steps - depth, np.arange(len(points) + 1), baseline=None, color="0.3")
        listed = levels if len(levels) <= 8 else [*levels[:3], "...", levels[-1]]
        axes.text(0, 0.52 - depth, f"{factor}: {', '.join(listed)}", size=8, va="bottom")
    axes.set_ylim(0.9 - len(factors), 1)
    axes.set_axis_off()


def draw_nested(study: View, figure: "Figure") -> None:
    """The nested-loop plot of Rücker and Schwarzer (2014): a step for each scenario."""
    found = _shown(figure, study.panels(("bias", "coverage")), _MOST_PANELS // 2)
    scenarios = study.distinct("scenario")
    points = [dict(study.factors.get(name, {})) for name in scenarios]
    if len(set(map(repr, points))) < len(points) or not any(points):
        points = [{"scenario": name} for name in scenarios]
    columns = 1 if len(found) <= 2 else 2
    heights = [1.8] * -(-len(found) // columns) + [0.5 * len(points[0])]
    figure.set_size_inches(4.5 + 2.5 * columns, 0.8 + sum(heights))
    grid = figure.subplots(len(heights), columns, sharex=True, squeeze=False, height_ratios=heights)
    edges = np.arange(len(scenarios) + 1)
    for axes, (name, measure, lines) in zip(grid[:-1].flat, found, strict=False):
        for method, rows in lines.items():
            own, colour = {row["scenario"]: row for row in rows}, study.colour(method)
            value, error = _columns([own.get(s, {}) for s in scenarios], measure, f"{measure}_mcse")
            axes.stairs(value, edges, baseline=None, color=colour, linewidth=1.4)
            band = ((value + reach * error).repeat(2) for reach in (-1.96, 1.96))
            axes.fill_between(edges.repeat(2)[1:-1], *band, fc=colour, alpha=0.2)
        if (aim := study.aim(measure)) is not None:
            axes.axhline(aim, color="grey", linewidth=1, zorder=0)
        axes.set_title(f"{name}: {measure.replace('_', ' ')}")
        axes.set_xticks([])
    for spare in grid[:-1].flat[len(found) :]:
        spare.remove()
    for axes in grid[-1]:
        _draw_loops(axes, points)
    _legend(figure, study, found)


def draw_timings(study: View, figure: "Figure") -> None:
    """Error against time. A line joins the scenarios that differ in the last factor alone."""
    seconds = {(row["scenario"], row["method"]): row["seconds"] for row in study.timings}
    if not np.isfinite(list(seconds.values())).any():
        raise VitalratesError("This study was stored without timings. Run it in a new folder.")

    def series(row: Row) -> str:
        factors = list(study.factors.get(row["scenario"], {}).items())
        others = " ".join(f"{name}={format_value(value)}" for name, value in factors[:-1])
        is_one_grid = len(set(map(repr, study.factors.values()))) == len(study.factors)
        return others if is_one_grid else row["scenario"]

    found = [
        (
            f"{name}\n{title}".strip(),
            measure,
            {m: [r for r in own if series(r) == title] for m, own in lines.items()},
        )
        for name, measure, lines in study.panels(("rmse",))
        for title in dict.fromkeys(series(row) for own in lines.values() for row in own)
    ]
    found = _shown(figure, found, _MOST_PANELS // 2)
    for axes, (title, measure, lines) in zip(
        panels(figure, len(found), columns=3), found, strict=True
    ):
        for method, rows in lines.items():
            x = [seconds[row["scenario"], method] for row in rows]
            value, error = _columns(rows, measure, f"{measure}_mcse")
            axes.errorbar(
                x, value, 1.96 * error, fmt="o-", markersize=4, color=study.colour(method)
            )
        values = _columns([row for rows in lines.values() for row in rows], measure)[0]
        axes.set(
            xscale="log", title=title, ylabel=measure.replace("_", " "), xlabel="seconds a data set"
        )
        logarithmic(axes.xaxis)
        if np.nanmin(values) > 0 and np.nanmax(values) > 30 * np.nanmin(values):
            # A method that has blown up would squeeze all the others into a line.
            top = 3 * min(np.nanmax(values), 1e3 * np.nanmedian(values) + 1)
            axes.set(yscale="log", ylim=(np.nanmin(values) / 3, top))
            logarithmic(axes.yaxis)
    figure.set_figwidth(max(figure.get_figwidth(), 3.2 * min(len(found), 3)))
    _legend(figure, study, found, marker="o")


def draw_zips(study: View, figure: "Figure") -> None:
    """The first replicates' intervals, ranked by their standardised error."""
    rows = [row for row in study.rows if (row["scenario"], row["method"]) in study.first]
    if not (rows := rows[:_MOST_PANELS]):
        raise VitalratesError(
            "A zip plot shows only the first scenarios, which lack this quantity."
        )
    for axes, row in zip(panels(figure, len(rows), sharey=True), rows, strict=True):
        error, se, lower, upper = study.first[row["scenario"], row["method"]][row["name"]]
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


KINDS = {
    "estimates": draw_estimates,
    "grid": draw_grid,
    "nested": draw_nested,
    "zip": draw_zips,
    "timings": draw_timings,
}
