"""A result, with all that was asked of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from vitalrates.inference.comparison.average import left_out_text
from vitalrates.inference.comparison.candidates import Candidates
from vitalrates.inference.comparison.selection import Selection
from vitalrates.inference.likelihood.checking import FitCheck
from vitalrates.results.charts import Chart, interval_words
from vitalrates.results.effects import averaged_note
from vitalrates.results.estimates import Estimate
from vitalrates.results.fit import Fit
from vitalrates.results.groups import groups_chart
from vitalrates.results.parts import Part, by_group, with_occasions
from vitalrates.results.predictions import predictions_frame
from vitalrates.results.style import Style


@dataclass(eq=False)
class Analysis:
    """Of one data set. `result` is a fit, a comparison or a selection."""

    result: Any
    style: Style
    contrasts: list[Estimate] = field(default_factory=list)
    further: list[Estimate] = field(default_factory=list)  # that a family's own flags asked for
    at: Any = None  # the covariates of the predictions
    predictions: Part | None = None
    check: FitCheck | None = None
    others: list[Part] = field(default_factory=list)

    @property
    def fit(self) -> Fit:
        """The only one, or the best."""
        if isinstance(self.result, Fit):
            return self.result
        if isinstance(self.result, Selection):
            return self.result.fit
        return self.result.fits[self.result["model"][0]]

    @property
    def predictor(self) -> Any:
        """What predicts, and is drawn."""
        return self.result._averaging if isinstance(self.result, Candidates) else self.result

    @property
    def reading(self) -> Any:
        """With the columns that any of the models used."""
        is_alone = isinstance(self.result, Fit) or self.result._average is None
        return (self.fit if is_alone else self.predictor)._reading

    @property
    def warnings(self) -> list[str]:
        fits = getattr(self.result, "fits", {})
        shared = set.intersection(*(set(fit.warnings) for fit in fits.values())) if fits else set()
        each = [x if x in shared else f"{k}: {x}" for k, fit in fits.items() for x in fit.warnings]
        checked = self.check.warnings if self.check else []
        return list(dict.fromkeys([*each, *self.result.warnings, *checked]))

    def predict(self, covariates: Any) -> None:
        source, style = self.predictor, self.style
        rows, found = source._predicted(covariates)
        is_averaged = isinstance(self.result, Candidates)
        sentences = [
            f"With standard errors (SE) and {interval_words(source.level)}.",
            averaged_note(source._sources, rows, style),
            left_out_text(source.left_out_at(rows)) if is_averaged else "",
        ]
        records = with_occasions(predictions_frame(rows, found).to_dict("records"), source, style)
        title = "Model-averaged predictions" if is_averaged else "Predictions"
        caption = " ".join(filter(None, sentences))
        self.at, self.predictions = (
            covariates,
            Part("predictions", title, caption, records, source.level, list(rows)),
        )

    @cached_property
    def parts(self) -> list[Part]:
        parts = self.result._parts(self.style)
        if isinstance(self.result, Candidates):
            title = "The selected model" if isinstance(self.result, Selection) else "The best model"
            best = self.fit._parts(self.style)[0]._replace(key="best", title=title)
            parts.append(best)
        places = (i for i, x in enumerate(parts) if x.key in ("estimates", "averaged", "best"))
        if self.further:
            parts[0] = parts[0]._replace(
                rows=[*parts[0].rows, *(x._asdict() for x in self.further)]
            )
        if self.contrasts:
            part = parts[place := next(places)]
            rows = [row._asdict() | {"is_contrast": True} for row in self.contrasts]
            caption = f"{part.caption} Names with - or / are differences or ratios."
            parts[place] = part._replace(rows=[*part.rows, *rows], caption=caption)
        checked = self.check._parts(self.style) if self.check else []
        return [*parts, *filter(None, [self.predictions]), *checked, *self.others]


def all_parts(
    analyses: Mapping[Any, Analysis], column: str | None, between: Sequence[Estimate]
) -> list[Part]:
    """Those of the groups as one set, with any contrasts `between` groups."""
    if column is None:
        return analyses[None].parts
    parts = by_group(column, {group: one.parts for group, one in analyses.items()})
    level = next(iter(analyses.values())).fit.level
    caption = f"With {interval_words(level)}. The groups are taken to be independent."
    rows = [row._asdict() | {"is_contrast": True} for row in between]
    return [
        *parts[:1],
        Part("between", "Contrasts between groups", caption, rows, level),
        *parts[1:],
    ]


def chart_of(analyses: Mapping[Any, Analysis], style: Style, kind: str) -> Chart:
    at = (
        next(filter(None, (one.at for one in analyses.values())), None)
        if kind == "predictions"
        else None
    )
    if None in analyses:
        return analyses[None].predictor._chart(style, kind, at)
    return groups_chart({group: one.predictor for group, one in analyses.items()}, style, kind, at)
