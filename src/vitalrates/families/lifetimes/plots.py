"""Fitted survival curves over the Kaplan-Meier steps, and cumulative incidence, with bands."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from vitalrates.core.quantities import label_of
from vitalrates.design.observed import Observed, observed
from vitalrates.families.lifetimes.curves import (
    causes_of,
    incidence_curves,
    log_limits,
    survival_curve,
)
from vitalrates.families.lifetimes.records import Lifetimes
from vitalrates.families.lifetimes.turnbull import with_steps
from vitalrates.results.charts import Axis, Chart, Panel, Series, interval_words, of_rows
from vitalrates.results.effects import held_note
from vitalrates.results.fit import Fit
from vitalrates.results.style import Style, heading

_MOST_CURVES, _MOST_GROUPS, _POINTS = 8, 50, 48
_MOST_STEPS = 2000  # of incidence


def _from_one(series: Series) -> Series:
    """Every curve starts at 1."""
    rest = {
        k: np.append(1, x) for k in ("y", "lower", "upper") if (x := getattr(series, k)) is not None
    }
    return replace(series, x=np.append(0, series.x), **rest)  # type: ignore[arg-type]


def _author(data: Lifetimes) -> str:
    return "Kaplan-Meier" if data.last_alive is None else "Turnbull"


def _sloping(series: Series, start: np.ndarray) -> Series:
    """A straight line crosses each interval in which the curve falls."""
    time, first = np.unique(series.x, return_index=True)
    rest: Any = {
        k: np.append(1, x[first]).repeat(2)[1:-1]
        for k in ("y", "lower", "upper")
        if (x := getattr(series, k)) is not None
    }
    return replace(series, kind="line", x=np.column_stack([start[first], time]).ravel(), **rest)


def _named(series: Iterable[Series], column: str | None) -> list[Series]:
    """A bare number would say nothing in a legend."""
    return [
        replace(x, name=f"{column} = {x.name}") if column and x.name[:1].isdigit() else x
        for x in series
    ]


def _steps(data: Lifetimes, level: float, *, is_own: bool) -> Iterator[Series]:
    curve = jax.device_get(jax.jit(survival_curve)(with_steps(data), level))
    for k, group in enumerate(data.groups[: None if is_own else _MOST_CURVES] or [""]):
        rows = curve.is_member[k]
        lower, upper = (curve.lower[k, rows], curve.upper[k, rows]) if is_own else (None, None)
        time, survival = curve.time[rows], curve.survival[k, rows]
        series = Series(
            "steps", time, survival, lower, upper, group, _author(data), is_dashed=not is_own
        )
        yield series if data.last_alive is None else _sloping(series, curve.start[k, rows])


def _in_classes(data: Lifetimes, known: Observed) -> Lifetimes:
    classes = known.classes
    own = data.table.covariates(list(classes)).astype(object)
    group = own.merge(classes.astype(object).assign(**{" class": classes.index}), "left")[" class"]
    return data.replace(
        group=group.to_numpy(), groups=tuple(map(known.label, classes.to_dict("records")))
    )


def _cox(fit: Fit, ratios: dict[str, float] | None) -> Iterator[Series]:
    for group, ratio in (
        ratios or dict.fromkeys(fit.data.groups[:_MOST_CURVES] or [""], 1.0)
    ).items():
        stratum = None if ratios else group or None
        if rows := [r for r in fit.statistics.get("baseline", ()) if r["stratum"] == stratum]:
            time, survival = np.transpose([(r["time"], r["survival"]) for r in rows])
            yield Series("steps", time, survival**ratio, name=group)


def _smooth(estimates: Any, name: str) -> Iterator[Series]:
    if rows := [row for row in estimates if row.name.startswith("survival[")]:
        yield of_rows("line", [float(label_of(row.name)) for row in rows], rows, name=name)


def time_name(data: Lifetimes) -> str:
    return data.time_name or heading(data.reading, "time", "time")


def survival_chart(fit: Fit, style: Style, column: str | None) -> Chart:
    data = fit.data
    # Cox's model has no baseline under a random intercept, and so no curve of its own.
    is_own = fit.method == "kaplan-meier" or (fit.model.name == "cox" and bool(fit._binding.random))
    known = observed(fit._sources if fit._can_predict else ())
    has_classes = 1 < len(known.classes) <= _MOST_CURVES and not data.groups
    data = _in_classes(data, known) if has_classes else data
    data = data if len(data.groups) <= _MOST_GROUPS else data.replace(group=None, groups=())
    series = list(_steps(data, fit.level, is_own=is_own))
    if fit.model.name == "cox" and not is_own:
        found = fit._predict(known.held(known.classes)) if has_classes else ()
        series += _cox(
            fit, {name: rows[0].estimate for name, rows in zip(data.groups, found, strict=False)}
        )
    elif fit._can_predict and not is_own:
        times = data.time.max() * (np.arange(1, _POINTS + 1) / _POINTS) ** 1.5
        fine = fit._as(fit.model.replace(times=times))
        found = fine._predict(known.held(known.classes)) if has_classes else [fine._reported()]
        for name, rows in zip(data.groups or [""], found, strict=True):
            series += _smooth(rows, name)
    elif not is_own:
        series += _smooth(fit.estimates, "")
    caption = f"{_author(data)} estimates of survival, with pointwise {interval_words(fit.level)}."
    notes = []
    if not is_own:
        bands = f", with pointwise {interval_words(fit.level)}" * (fit.model.name != "cox")
        caption = f"Fitted survival{bands}, and the {_author(data)} estimates."
        means = {name: one.mean for name, one in known.ranges.items()}
        mixed = ", ".join(map(style.word, () if has_classes else known.classes))
        notes = [
            f"Broken or thin steps are {_author(data)} estimates, without adjustment.",
            held_note(means, style, "Numeric covariates"),
            f"The fit is averaged over {mixed}, on the log scale." * bool(mixed),
        ]
    if data.last_alive is not None:
        notes.append("Turnbull's curve is not known where it slopes.")
    x = Axis("time", time_name(data), limits=(0, None))
    panel = Panel(
        list(map(_from_one, _named(series, column))), x, Axis.of("survival", limits=(0, 1.02))
    )
    return Chart([panel], caption, " ".join(filter(None, notes)))


def incidence_chart(fit: Fit, column: str | None) -> Chart:
    """A curve for each cause or, with groups, a panel for each cause and a curve for each group."""
    data, causes = fit.data, causes_of(fit.data)[0]
    deaths, ends = np.unique(data.time[data.event]), [part.time.max() for part in data.by_group()]
    times = np.unique([0.0, *deaths[:: 1 + len(deaths) // _MOST_STEPS], *ends])
    found = jax.device_get(jax.jit(incidence_curves)(data, times))
    limits = log_limits(found.incidence, np.sqrt(found.variance), fit.level)
    curves = np.nan_to_num([found.incidence, *limits])

    def series(group: int, cause: int, name: str) -> Series:
        is_seen = times <= ends[group]
        y, lower, upper = curves[:, group, cause][:, is_seen]
        return Series("steps", times[is_seen], y, lower, upper, name)

    x = Axis("time", time_name(data), limits=(0, None))
    y = Axis("incidence", "Cumulative incidence", limits=(0, None))
    if data.groups:
        panels = [
            Panel(
                _named((series(g, k, name) for g, name in enumerate(data.groups)), column),
                x,
                y,
                cause,
            )
            for k, cause in enumerate(causes)
        ]
    else:
        panels = [
            Panel(_named((series(0, k, name) for k, name in enumerate(causes)), "cause"), x, y)
        ]
    caption = "Aalen-Johansen estimates of the chance of having died of each cause, with pointwise"
    return Chart(panels, f"{caption} {interval_words(fit.level)}.")
