"""Fitted survival curves with their bands, over the Kaplan-Meier steps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from vitalrates.core.quantities import label_of
from vitalrates.design.observed import Observed, observed
from vitalrates.families.lifetimes.curves import product_limit
from vitalrates.families.lifetimes.records import Lifetimes
from vitalrates.results.charts import Axis, Chart, Panel, Series, interval_words, of_rows
from vitalrates.results.effects import held_note
from vitalrates.results.fit import Fit
from vitalrates.results.style import Style, heading

_MOST_CURVES, _MOST_GROUPS, _POINTS = 8, 50, 48


def _from_one(series: Series) -> Series:
    """Every curve starts at 1."""
    rest = {
        k: np.append(1, x) for k in ("y", "lower", "upper") if (x := getattr(series, k)) is not None
    }
    return replace(series, x=np.append(0, series.x), **rest)  # type: ignore[arg-type]


def _steps(data: Lifetimes, level: float, *, is_own: bool) -> Iterator[Series]:
    curve = jax.device_get(jax.jit(product_limit)(data, level))
    for k, group in enumerate(data.groups[: None if is_own else _MOST_CURVES] or [""]):
        rows = curve.is_member[k]
        lower, upper = (curve.lower[k, rows], curve.upper[k, rows]) if is_own else (None, None)
        time, survival = curve.time[rows], curve.survival[k, rows]
        yield Series(
            "steps", time, survival, lower, upper, group, "Kaplan-Meier", is_dashed=not is_own
        )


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
    data, is_own = fit.data, fit.method == "kaplan-meier"
    known = observed(fit._sources if fit._can_predict else ())
    has_classes = 1 < len(known.classes) <= _MOST_CURVES and not data.groups
    data = _in_classes(data, known) if has_classes else data
    data = data if len(data.groups) <= _MOST_GROUPS else data.replace(group=None, groups=())
    series = list(_steps(data, fit.level, is_own=is_own))
    if fit.model.name == "cox":
        found = fit._predict(known.held(known.classes)) if has_classes else ()
        series += _cox(
            fit, {name: rows[0].estimate for name, rows in zip(data.groups, found, strict=False)}
        )
    elif fit._can_predict:
        times = data.time.max() * (np.arange(1, _POINTS + 1) / _POINTS) ** 1.5
        fine = fit._as(fit.model.replace(times=times))
        found = fine._predict(known.held(known.classes)) if has_classes else [fine._reported()]
        for name, rows in zip(data.groups or [""], found, strict=True):
            series += _smooth(rows, name)
    elif not is_own:
        series += _smooth(fit.estimates, "")
    caption = f"Kaplan-Meier estimates of survival, with pointwise {interval_words(fit.level)}."
    notes = []
    if not is_own:
        bands = f", with pointwise {interval_words(fit.level)}" * (fit.model.name != "cox")
        caption = f"Fitted survival{bands}, and the Kaplan-Meier estimates."
        means = {name: one.mean for name, one in known.ranges.items()}
        mixed = ", ".join(map(style.word, () if has_classes else known.classes))
        notes = [
            "Broken or thin steps are Kaplan-Meier estimates, without adjustment.",
            held_note(means, style, "Numeric covariates"),
            f"The fit is averaged over {mixed}, on the log scale." * bool(mixed),
        ]
    if column:  # a bare number would say nothing in a legend
        series = [
            replace(x, name=f"{column} = {x.name}") if x.name[:1].isdigit() else x for x in series
        ]
    x = Axis("time", time_name(data), limits=(0, None))
    panel = Panel(list(map(_from_one, series)), x, Axis.of("survival", limits=(0, 1.02)))
    return Chart([panel], caption, " ".join(filter(None, notes)))
