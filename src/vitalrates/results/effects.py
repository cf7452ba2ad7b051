"""Figures of predictions: against each covariate, or at the values that a user chose."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from vitalrates.core.errors import ModelError
from vitalrates.core.quantities import label_of, stem_of
from vitalrates.core.reading import Reading
from vitalrates.design.observed import Observed, Source, observed
from vitalrates.results.charts import Axis, Chart, Panel, interval_words, of_rows, points_chart
from vitalrates.results.estimates import Estimate
from vitalrates.results.style import Steps, Style, heading

if TYPE_CHECKING:
    import pandas as pd

_POINTS = 40
_MOST_LINES, _MOST_BANDS, _MOST_CLASSES = 12, 6, 60


class Predicting(Protocol):
    """A fit, or an average of fits."""

    @property
    def level(self) -> float: ...

    @property
    def _reading(self) -> Reading | None: ...

    @property
    def _sources(self) -> list[Source]: ...

    def _steps(self, stem: str, style: Style) -> Steps | None: ...

    def _predict(self, rows: "pd.DataFrame") -> list[tuple[Estimate, ...]]: ...


def held_note(means: Mapping[str, float], style: Style, opening: str = "Other covariates") -> str:
    texts = (
        f"{style.word(name)} {x:{'.3g' if abs(x) < 100 else '.1f'}}" for name, x in means.items()
    )
    return f"{opening} are held at their means: {', '.join(texts)}." * bool(means)


def means_note(sources: Sequence[Source], style: Style) -> str:
    """For a table of estimates, in which even a column of 0 and 1 is a number."""
    every = (own for source in sources for own in source.predictors.values())
    reported = (own for own in every if own.is_rate or own.regression.terms)
    means = {name: x for own in reported for name, x in own.means.items()}
    return held_note(means, style, "Unless a name gives their values, numeric covariates")


def _panel(
    result: Predicting,
    rows: "pd.DataFrame",
    found: Sequence[Sequence[Estimate]],
    stem: str,
    known: Observed,
    style: Style,
    against: str | None,
) -> tuple[Panel, int]:
    """Of `found`, which has the estimates at each of `rows`; and how many series there were."""
    steps, lines = result._steps(stem, style), dict[str, dict[Any, Estimate]]()
    kind, columns = "points" if against is None else "line", [against] if against else list(rows)
    axis = Axis(
        " and ".join(columns), heading(result._reading, columns[0]) if len(columns) == 1 else ""
    )
    for values, estimates in zip(rows.to_dict("records") or [{}], found, strict=True):
        place, name = values.pop(against, None), known.label(values)
        for row in (row for row in estimates if stem_of(row.name) == stem):
            label = steps.names.get(label_of(row.name), "") if steps else label_of(row.name)
            if against is not None:
                label = f"{steps.axis} {label}" if steps and label[-1:].isdigit() else label
                lines.setdefault(", ".join(filter(None, [name, label])), {})[place] = row
            elif label:
                kind, axis = ("joined", Axis.along(steps)) if steps else (kind, Axis(stem, ""))
                lines.setdefault(name, {})[label] = row
            else:
                lines.setdefault("", {})[name] = row
    series = []
    for name, own in list(lines.items())[:_MOST_LINES]:
        x = list(own) if against is None else sorted(own)
        series.append(of_rows(kind, x, [own[place] for place in x], name=name))
    if against is not None and len(lines) > _MOST_BANDS:
        series = [replace(one, lower=None, upper=None) for one in series]
    return Panel(series, axis, Axis.of(stem, is_log=stem.startswith("relative"))), len(lines)


def _chart(result: Predicting, drawn: list[tuple[Panel, int]], note: str) -> Chart:
    most = max(count for _, count in drawn)
    note += f" The first {_MOST_LINES} of {most} series." * (most > _MOST_LINES)
    if any(one.lower is None for panel, _ in drawn for one in panel.series):
        note += f" Over {_MOST_BANDS} lines get no bands."
    groups = {
        t.variable: 0 for s in result._sources for p in s.predictors.values() for t in p.random
    }
    note += f" Rates are for the median {' and '.join(groups)}." * bool(groups)
    caption = f"Predictions with {interval_words(result.level)}."
    return Chart([panel for panel, _ in drawn], caption, note.strip())


def _usual(result: Predicting, estimates: Sequence[Estimate]) -> list[str]:
    """The rates that have covariates, or else the first quantity that is one number."""
    stems = [stem_of(row.name) for row in estimates]
    rates = [n for s in result._sources for n, p in s.predictors.items() if len(p.columns.columns)]
    single = [row.name for row in estimates if not label_of(row.name)]
    return [name for name in rates if name in stems] or single[:1] or stems[:1]


def _predicted_stems(result: Predicting, known: Observed) -> tuple[list[str], ...]:
    """All of them; those that can have every covariate held; and the usual ones to draw."""
    held, whole = (
        result._predict(known.held(known.classes[:1], but=free))[0]
        for free in ((), known.in_course)
    )
    return *([stem_of(row.name) for row in x] for x in (whole, held)), _usual(result, whole)


def effects_chart(result: Predicting, style: Style, only: Sequence[str] = ()) -> Chart:
    """Each rate against each of its numeric covariates, with a line for each real class."""
    every = observed(result._sources)
    if not (every.ranges or len(every.classes.columns)):
        raise ModelError("A figure of effects needs a formula with a covariate of the animals.")
    stems, at_means, usual = _predicted_stems(result, every)
    rates = {name for source in result._sources for name in source.predictors}
    drawn, held = [], dict[str, float]()
    for stem in only or style.chosen(stems, usual):
        own = observed(result._sources, stem) if stem in rates and len(rates) > 1 else every
        free = () if stem in at_means else every.in_course
        ranges = {name: one for name, one in own.ranges.items() if name not in free}
        for name in [*ranges, *[None] * (not ranges)]:
            rows = own.classes[: _MOST_LINES + 1 if name else _MOST_CLASSES]
            if name is not None:
                grid = np.linspace(ranges[name].low, ranges[name].high, _POINTS)
                rows = rows.loc[rows.index.repeat(_POINTS)].assign(
                    **{name: np.tile(grid, len(rows))}
                )
                held |= {other: one.mean for other, one in ranges.items() if other != name}
            found = result._predict(every.held(every.in_first_class(rows), but=free))
            panel, count = _panel(result, rows, found, stem, own, style, name)
            drawn.append((panel, max(count, len(own.classes) * bool(name))))
    return _chart(result, drawn, held_note(held, style))


def predictions_chart(
    result: Predicting, rows: "pd.DataFrame", found: Sequence[Sequence[Estimate]], style: Style
) -> Chart:
    """Against the numeric covariate that has the most values, if it has three."""
    known, counts = observed(result._sources), rows.select_dtypes("number").nunique()
    counts = counts.drop(
        [n for n in known.classes if known.classes[n].nunique() > 2], errors="ignore"
    )
    against = counts.idxmax() if len(counts) and counts.max() > 2 else None
    varied = [name for name in rows if rows[name].nunique() > 1] or list(rows)
    stems = style.chosen([stem_of(row.name) for row in found[0]], _usual(result, found[0]))
    drawn = [_panel(result, rows[varied], found, stem, known, style, against) for stem in stems]
    fixed = {name: rows[name].iloc[0] for name in rows if name not in varied}
    note = f"At {known.label(fixed)}. " * bool(fixed) + averaged_note(result._sources, rows, style)
    return _chart(result, drawn, note)


def averaged_note(sources: Sequence[Source], given: "pd.DataFrame", style: Style) -> str:
    """What a prediction did with the covariates that it was not given."""
    tables = (p.design.individuals for source in sources for p in source.predictors.values())
    columns = {name: x for table in tables if table is not None for name, x in table.items()}
    texts = [
        f"{style.word(name)} (mean {x.mean():.3g})" if x.dtype.kind == "f" else style.word(name)
        for name, x in columns.items()
        if name not in given
    ]
    return f"Averaged over the sample, on the logit scale: {', '.join(texts)}." * bool(texts)


def rates_chart(result: Any, style: Style, usual: Sequence[str] = ()) -> Chart:
    """The estimates of a fit or an average. A rate is drawn against any numeric covariates."""
    steps = partial(result._steps, style=style)
    chart = points_chart(result.estimates, steps, style, result.level, usual)
    sources = result._sources if result._can_predict else []
    rates = {name: own for source in sources for name, own in source.predictors.items()}
    built_in = {name for own in rates.values() for name in own.design.variables}

    def has_effects(stem: str) -> bool:
        if not (stem in rates or (rates and style.quantities)):
            return False
        known = observed(sources, stem if stem in rates else None)
        if not {*known.ranges, *known.classes.select_dtypes("number")} - built_in:
            return False
        return stem in rates or stem in _predicted_stems(result, known)[0]

    def chart_of(panel: Panel) -> Chart:
        if has_effects(stem := panel.y.key):
            return effects_chart(result, style, [stem])
        if (
            stem in rates
            and not panel.x.label
            and len(names := list(observed(sources, stem).classes)) == 1
        ):
            panel = replace(panel, x=Axis(names[0], heading(result._reading, names[0])))
        is_blank = any(np.isnan(one.y).any() for one in panel.series)
        return Chart([panel], "", "Estimates that are not identified are left blank." * is_blank)

    charts = list(map(chart_of, chart.panels))
    panels = [panel for one in charts for panel in one.panels]
    # Beside rates that vary, a panel for one number would be wasted.
    varied = [panel for panel in panels if sum(len(one.x) for one in panel.series) > 1]
    note = " ".join(filter(None, dict.fromkeys(one.note for one in charts)))
    return Chart(
        varied if varied and usual and not style.quantities else panels, chart.caption, note
    )
