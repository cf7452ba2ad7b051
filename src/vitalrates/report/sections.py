"""The sections of a report on fits, comparisons or selections."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from vitalrates.core.errors import ModelError
from vitalrates.inference.comparison.ranking import Comparison
from vitalrates.report import methods
from vitalrates.report.analysis import Analysis, all_parts, chart_of
from vitalrates.report.page import DPI, Picture, Section
from vitalrates.results.charts import Chart, side_by_side
from vitalrates.results.drawing import draw
from vitalrates.results.estimates import Estimate
from vitalrates.results.fit import Fit
from vitalrates.results.parts import Part, by_group, typeset, with_chosen
from vitalrates.results.posterior import Posterior
from vitalrates.results.style import Style
from vitalrates.results.tables import format_value, json_ready

_STATUSES = {
    "ok": "The fit succeeded.",
    "boundary": "The fit succeeded, but some estimates lie at the edge of their range.",
    "not_identified": "The data do not determine every parameter. Those that they do are reported.",
    "not_converged": "The fit did not converge. Do not use these numbers.",
    "failed": "The fit failed.",
}


def _source(reading: Any) -> str:
    return Path(reading.source.partition(" (")[0]).name


def _by_text(texts: Mapping[Any, Sequence[str]]) -> list[str]:
    """Each text once, after the names of its groups, unless it is of them all."""
    groups: dict[str, list[str]] = {}
    for group, own in texts.items():
        for text in own:
            groups.setdefault(text, []).append(group)
    return [x if len(own) == len(texts) else f"{', '.join(own)}: {x}" for x, own in groups.items()]


def title_of(analyses: Mapping[Any, Analysis]) -> str:
    fit = next(iter(analyses.values())).fit
    return f"{methods.sentences()['titles'][fit.model.name]}: {_source(fit._reading)}"


def _data_parts(analysis: Analysis) -> list[Part]:
    fit, parts = analysis.fit, []
    if fit._binding is not None:
        summary = json_ready(fit.data.summary())
        rows = [{"statistic": k, "value": format_value(x, 12)} for k, x in summary.items()]
        parts.append(Part("statistics", "The data", "", rows))
    if (reading := analysis.reading) is not None:
        rows = [{"item": name, "as_read": text} for name, text in reading.parts()]
        parts.append(Part("reading", "How the data were read", f"From {_source(reading)}.", rows))
    return parts


def _charts(analyses: Mapping[Any, Analysis], style: Style) -> Iterator[Chart]:
    """No two with the same axes."""
    first, drawn = next(iter(analyses.values())), set[tuple[str, str]]()
    kinds = ["predictions"] * any(one.at is not None for one in analyses.values())
    for kind in ["fit", "effects", *kinds] if isinstance(first.result, Fit) else [*kinds, "fit"]:
        with suppress(ModelError):  # there may be no covariates, or no result
            if not any(one.fit.succeeded for one in analyses.values()):
                return
            chart = chart_of(analyses, style, kind)
            axes = {(panel.x.key, panel.y.key) for panel in chart.panels}
            if kind == "predictions" or not axes <= drawn:
                yield chart
            drawn |= axes
    if checks := {group: one.check._chart() for group, one in analyses.items() if one.check}:
        yield checks[None] if None in checks else side_by_side(checks, "", shares_axes=False)


def _pictures(analyses: Mapping[Any, Analysis], style: Style) -> Iterator[Picture]:
    for chart in _charts(analyses, style):
        plot = partial(draw, replace(chart, note=""), style=replace(style, dpi=DPI))
        yield Picture.of(plot, f"{chart.caption} {chart.note}")
    for group, one in analyses.items():
        if isinstance(one.result, Posterior) and one.result.status != "failed":
            options: Any = {"labels": style.labels, "greyscale": style.greyscale, "dpi": DPI}
            caption = f"The draws of each chain{'' if group is None else f' for {group}'}."
            yield Picture.of(partial(one.result.plot, kind="trace", **options), caption)


def sections(
    analyses: Mapping[Any, Analysis], column: str | None, between: Sequence[Estimate]
) -> Iterator[Section]:
    """`analyses` are by the values of `column`, or under the one key None."""
    first = next(
        (one for one in analyses.values() if one.fit.succeeded), next(iter(analyses.values()))
    )
    style = first.style
    data = {group: _data_parts(one) for group, one in analyses.items()}
    parts = data[None] if column is None else by_group(column, data)
    if isinstance(first.result, Comparison):
        each = {label: methods.structure(fit, style) for label, fit in first.result.fits.items()}
        common = [x for x in next(iter(each.values())) if all(x in own for own in each.values())]
        rows = [
            {
                "model": label,
                "structure": " ".join(x for x in own if x not in common) or "The default.",
            }
            for label, own in each.items()
        ]
        caption = f"In all of them: {' '.join(common)}" * bool(common)
        parts.append(Part("candidates", "The candidates", caption, rows))
    yield Section("Data", items=[typeset(part, Style()) for part in parts])

    statuses = _by_text({group: [_STATUSES[one.fit.status]] for group, one in analyses.items()})
    warnings = _by_text({group: one.warnings for group, one in analyses.items()})
    tables = [typeset(x, style) for x in with_chosen(all_parts(analyses, column, between), style)]
    items: list[Any] = [*tables[:1], *_pictures(analyses, style), *tables[1:]]
    yield Section("Results", statuses, warnings, items)
    yield methods.methods_section(methods.paragraphs(first, column, has_contrasts=bool(between)))
