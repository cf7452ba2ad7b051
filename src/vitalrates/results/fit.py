"""The result of fitting a model to one data set."""

import html
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from vitalrates.core.capabilities import capability
from vitalrates.core.compilation import program
from vitalrates.core.errors import ModelError, check_choice, choices_hint
from vitalrates.core.mode import engine_mode
from vitalrates.core.model import Model
from vitalrates.core.quantities import Names
from vitalrates.core.reading import Reading
from vitalrates.core.status import Status
from vitalrates.core.summary import Summary
from vitalrates.design.binding import Binding
from vitalrates.design.formulas import formula_columns
from vitalrates.design.layout import Layout
from vitalrates.design.observed import Source
from vitalrates.design.prediction import new_rows
from vitalrates.design.regression_model import RegressionModel
from vitalrates.results.charts import Chart, interval_words
from vitalrates.results.contrasts import Term, contrast, sides, term_of
from vitalrates.results.drawing import draw
from vitalrates.results.effects import effects_chart, means_note, predictions_chart, rates_chart
from vitalrates.results.estimates import Estimate, estimates_of
from vitalrates.results.parts import Part, Tabled, with_occasions
from vitalrates.results.predictions import by_row, linearised, new_table, predictions_frame
from vitalrates.results.saving import save
from vitalrates.results.style import Destination, Steps, Style
from vitalrates.results.tables import (
    format_value,
    json_ready,
    printable,
    reading_text,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


PLOT_KINDS = ("fit", "effects", "predictions")


def _reported_covariance(binding: Binding, x: Any, covariance: Any) -> tuple[Names, Any]:
    names, _, jacobian = Layout(binding.prepared()).linearised(x)
    return names, jacobian @ covariance @ jacobian.T


def _floors(binding: Binding, x: Any) -> tuple[Names, Any]:
    layout = Layout(binding)
    names = layout.report(params := layout.constrain(x))[0]
    return names, layout.floors(names, params)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Tabled):
    """Estimates, with all that is needed to judge them. `fit["name"]` gives one row.

    `status` is "ok", "boundary", "not_identified", "not_converged" or "failed". `statistics` holds
    what applies of AIC, AICc, the deviance and so on. `params` holds the parameters by name.
    """

    model: Model
    data: Any
    method: str
    status: str
    level: float
    estimates: tuple[Estimate, ...]
    log_likelihood: float = math.nan
    warnings: tuple[str, ...] = ()
    statistics: dict[str, Any] = field(default_factory=dict)
    params: dict[str, np.ndarray] = field(default_factory=dict)
    _binding: Any = None  # at the resolution that was used
    # The estimate and its covariance in the layout's coordinates; flat directions have no variance.
    _position: Any = None
    _covariance: Any = None
    _flat: Any = None
    _constraints: tuple[str, ...] = ()
    _inaccuracy: float = 0.0  # of the log likelihood at its maximum, or at the posterior's mode

    @property
    def succeeded(self) -> bool:
        """Whether there is a result, be it on a boundary or only partly identified."""
        return Status[self.status.upper()] <= Status.NOT_IDENTIFIED

    def __getitem__(self, name: str) -> Estimate:
        for row in self.estimates:
            if row.name == name:
                return row
        hint = choices_hint(name, (row.name for row in self.estimates))
        raise KeyError(f"This fit does not report {name}. {hint}")

    @property
    def _reading(self) -> Reading | None:
        """How the data were read, if they were."""
        if not isinstance(reading := getattr(self.data, "reading", None), Reading):
            return None
        predictors = () if self._binding is None else self._binding.predictors.values()
        groups = [term.variable for predictor in predictors for term in predictor.random]
        named = capability(self.model, Reporting).named_columns()
        in_formulas = formula_columns(self.model.formulas) if predictors else []
        return reading.with_covariates([*in_formulas, *groups, *named])

    def _reading_text(self) -> str:
        return "" if (reading := self._reading) is None else f"{reading_text(reading)}\n\n"

    def _rows(self) -> list[dict[str, Any]]:
        return [row._asdict() for row in self.estimates]

    def to_frame(self) -> "pd.DataFrame":
        """The estimates, a row for each quantity."""
        import pandas as pd

        return pd.DataFrame(self._rows())

    @property
    def covariance(self) -> "pd.DataFrame":
        """Between the reported quantities, on their own scales.

        It is 0 for what is fixed, and NaN for what has no standard error. A closed-form method
        gives only the variances.
        """
        import pandas as pd

        names, se = [row.name for row in self.estimates], np.array([r.se for r in self.estimates])
        table = pd.DataFrame(np.where(np.eye(len(se)), se**2, np.nan), names, names)
        if self._position is not None and self.succeeded:
            table = self._whole_covariance().loc[names, names]
        is_fixed = np.array([row.note == "fixed" for row in self.estimates], bool)
        is_missing = np.isnan(se) & ~is_fixed
        table = table.mask(is_fixed[:, None] | is_fixed, 0.0)
        return table.mask(is_missing[:, None] | is_missing)

    @property
    def correlation(self) -> "pd.DataFrame":
        """Between the reported quantities that have a standard error."""
        table = self.covariance
        table = table.loc[np.diag(table) > 0, np.diag(table) > 0]
        return table / np.sqrt(np.outer(np.diag(table), np.diag(table)))

    def _whole_covariance(self) -> "pd.DataFrame":
        import pandas as pd

        names, matrix = self._compute(_reported_covariance, self._position, self._covariance)
        return pd.DataFrame(matrix, list(names.names), list(names.names))

    def _floor(self, name: str) -> float:
        """Of a count: the animals that are known to exist."""
        names, floors = self._compute(_floors, self._position)
        return float(floors[names.names.index(name)])

    def _compute(self, function: Any, *arguments: Any) -> Any:
        with engine_mode():
            return program(function)(self._binding, *arguments)

    def to_dict(self) -> dict[str, Any]:
        """What `vitalrates fit --json` prints."""
        return json_ready(
            {
                "schema": 1,
                "model": self.model.name,
                "method": self.method,
                "status": self.status,
                "log_likelihood": self.log_likelihood,
                "level": self.level,
                **self.statistics,
                **({"reading": reading.to_dict()} if (reading := self._reading) else {}),
                "warnings": self.warnings,
                "estimates": self._rows(),
            }
        )

    def contrast(self, text: str) -> Estimate:
        """The difference or ratio of two quantities, by the delta method or from the draws.

        Args:
            text: two names around - or /. A name may also give covariates to predict at, as
                `nest_success[Native=1]` does.

        Returns:
            A row like those of the estimates, with `text` as its name.

        Examples:
            >>> fit = vr.fit(vr.lifetimes.Weibull(times=[12, 24]), vr.example("myeloma"))
            >>> round(fit.contrast("survival[12] - survival[24]").estimate, 2)
            0.21
        """
        if not self.succeeded:
            raise ModelError(f"This fit has the status {self.status}, and nothing to contrast.")
        with engine_mode():
            return contrast(text, *sides(text, partial(term_of, self)))

    def _term(self, name: str, row: "pd.DataFrame | None" = None) -> Term:
        """Of a reported quantity or, at one `row` of covariates, of a prediction."""
        if self._position is None:
            return Term(self, self[name])
        summary, slopes = self._linearised(None if row is None else self._inputs(row))
        index = summary.names.names.index(name)
        if row is None:
            return Term(self, self[name], slopes[index])
        return Term(self, by_row(summary)[0][index], slopes[0, index])

    @property
    def _can_predict(self) -> bool:
        return self._position is not None and self.succeeded

    @property
    def _sources(self) -> list[Source]:
        owner = self.data if isinstance(self.model, RegressionModel) else self._binding
        return [Source(self.model, self.data, owner.predictors or {})]

    def _steps(self, stem: str, style: Style) -> Steps | None:
        return (
            None
            if self._binding is None
            else capability(self.model, Reporting).steps(self, stem, style)
        )

    def _chart(self, style: Style, kind: str = "fit", at: Any = None) -> Chart:
        check_choice("kind of plot", kind, PLOT_KINDS)
        if at is not None:
            return predictions_chart(self, *self._predicted(at), style)
        if kind == "predictions":
            raise ModelError("A figure of predictions needs the covariates to predict at.")
        if kind == "effects":
            return effects_chart(self, style)
        if style.quantities:
            return rates_chart(self, style)
        with engine_mode():
            return capability(self.model, Reporting).chart(self, style)

    def plot(
        self, path: Destination = None, *, kind: str = "fit", at: Any = None, **options: Any
    ) -> "Figure":
        """A matplotlib figure, which is saved to `path` if one is given.

        Args:
            path: its ending gives the format.
            kind: "fit" is the model's own figure, and "effects" each rate against its covariates.
            at: draw the predictions at these covariates instead.
            options: `labels`, `years`, `quantities`, `title`, `xlabel`, `ylabel`, `xlim`, `ylim`,
                `size`, `dpi`, `greyscale`, `format` and `values`, as the manual describes them.
        """
        style = Style.of(options)
        return draw(self._chart(style, kind, at), path, style)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a new file, with the data, that `vitalrates.load` opens in any later release."""
        save(self, path)

    def _repr_html_(self) -> str:
        text = self._reading_text()
        return f"<pre>{html.escape(text.strip())}</pre>" * bool(text) + super()._repr_html_()

    def _inputs(self, rows: "pd.DataFrame") -> Any:
        if not self._can_predict:
            raise ModelError(f"This {self.method} fit has no parameters to predict from.")
        return new_rows(self._binding.predictors, new_table(rows))

    def _linearised(self, inputs: Any) -> tuple[Summary, np.ndarray]:
        arrays = (self._position, self._covariance, self._flat, self.level)
        return self._compute(linearised, inputs, *arrays)

    def _position_draws(self, count: int) -> np.ndarray:
        """(draw, coordinate) that show the uncertainty, for what the delta method cannot follow."""
        values, vectors = np.linalg.eigh(self._covariance)
        normal = np.random.RandomState(0).standard_normal((count // 2, len(values)))
        steps = normal * np.sqrt(np.maximum(values, 0.0)) @ vectors.T
        return self._position + np.vstack([steps, -steps])

    def _as(self, model: Model) -> Self:
        """With another model of the same parameters, such as one that reports at other times."""
        return replace(self, model=model, _binding=self._binding.replace(model=model))

    def _reported(self) -> tuple[Estimate, ...]:
        """The estimates, worked out afresh."""
        return estimates_of(self._linearised(None)[0])

    def _predictions(self, inputs: Any) -> Summary:
        return self._linearised(inputs)[0]

    def _predict(self, rows: "pd.DataFrame") -> list[tuple[Estimate, ...]]:
        return by_row(self._predictions(self._inputs(rows)))

    def _predicted(self, covariates: Any) -> tuple["pd.DataFrame", list[tuple[Estimate, ...]]]:
        """The covariates as a user gave them, and the estimates at each row."""
        table = new_table(covariates)
        return table.covariates(table.names, allow_missing=True), self._predict(covariates)

    def predict(self, covariates: Any) -> "pd.DataFrame":
        """Estimates with intervals at new covariates.

        Args:
            covariates: a DataFrame, a dict of columns or a file.

        Returns:
            The covariates and the columns of `to_frame`, for each quantity at each row.

        Examples:
            >>> fit = vr.fit(vr.lifetimes.Cox(formulas="hazard ~ bun"), vr.example("myeloma"))
            >>> list(fit.predict({"bun": [20, 60]})["name"])
            ['relative_hazard', 'relative_hazard']
        """
        return predictions_frame(*self._predicted(covariates))

    def random_effects(self) -> "pd.DataFrame":
        """The likeliest value of each random effect, given the data and the estimates.

        Returns:
            A row for each `parameter`, `variable` and `level`, with its `effect` on the link scale.
        """
        import pandas as pd

        if not (self.method == "mle" and self.succeeded and self._binding.random):
            raise ModelError("This needs a successful mle fit, with a term such as (1 | site).")
        modes, rows = self._compute(Binding.likeliest_effects, self.params), []
        for name, own in self._binding.predictors.items():
            for term, sd in zip(
                own.random, np.ravel(self.params.get(own.sd_name, [])), strict=False
            ):
                effects = zip(term.labels, sd * np.asarray(modes[term.name]), strict=False)
                rows += [(name, term.variable, *pair) for pair in effects]
        return pd.DataFrame(rows, columns=["parameter", "variable", "level", "effect"])

    def _numbers(self) -> dict[str, float]:
        numbers = {"log_likelihood": self.log_likelihood, **self.statistics}
        if "bootstrap_p" in numbers:  # the chi-square test does not hold
            del numbers["deviance_p"]
        return {k: v for k, v in numbers.items() if isinstance(v, int | float) and math.isfinite(v)}

    def _estimates_part(self, style: Style, caption: str = "") -> Part:
        rows = with_occasions(self._rows(), self, style)
        return Part("estimates", "Estimates", caption, rows, self.level)

    def _caption(self, style: Style) -> str:
        return f"With standard errors (SE) and {interval_words(self.level)}."

    def _parts(self, style: Style) -> list[Part]:
        caption, own = self._caption(style), capability(self.model, Reporting)
        if self._binding is None:
            return [self._estimates_part(style, caption)]
        links = {p.link_name for p in self._binding.predictors.values() if p.regression.terms}
        caption += (
            f" Names with a colon are coefficients, on the {' or '.join(sorted(links))} scale."
            * bool(links)
        )
        caption += " " + means_note(self._sources, style)
        numbers = [{"statistic": key, "value": value} for key, value in self._numbers().items()]
        return [
            self._estimates_part(style, caption.strip()),
            Part("statistics", "Statistics", "", numbers),
            *own.tables(self, style),
        ]

    def _table(self, estimates: Part | None = None) -> str:
        footer = [
            f"{name.replace('_', ' '):<24} {format_value(value, 9 if abs(value) > 100 else 6)}"
            for name, value in self._numbers().items()
        ]
        title = f"{self.model.name} by {self.method}: {self.status.replace('_', ' ')}"
        table = (estimates or self._estimates_part(Style())).text()
        return "\n\n".join(
            filter(None, [title, table * (self._binding is not None), "\n".join(footer)])
        )

    def __repr__(self) -> str:
        warnings = (f"Warning: {printable(text)}" for text in self.warnings)
        return self._reading_text() + "\n\n".join([self._table(), *warnings])


class Reporting:
    """A model's capability to add to the report of a fit. These run on the host."""

    headline: ClassVar[tuple[str, ...]] = ()  # the rates to draw; by default, all that are reported

    def warnings(self, fit: Fit) -> Iterable[str]:
        """What else a user must know about this fit."""
        return ()

    def cautions(self, data: Any, estimates: Mapping[str, Any]) -> Mapping[str, Any]:
        """Whether each of those warnings applies that a study counts, by a few words for it.

        The arrays may be traced, or else have a first axis for a study's replicates.
        """
        return {}

    def cautions_of(self, fit: Fit) -> set[str]:
        estimates = {row.name: np.float64(row.estimate) for row in fit.estimates}
        return {text for text, is_due in self.cautions(fit.data, estimates).items() if is_due}

    def named_columns(self) -> Iterable[str]:
        """The columns that its options name, other than in a formula."""
        return ()

    def circumstances(self, fit: Fit) -> Mapping[str, str]:
        """What the data made of this fit: keys of the report's sentences, and their fillings.

        Under "estimator" is the key of a sentence that replaces the method's usual one.
        """
        return {}

    def statistics(self, fit: Fit) -> Mapping[str, float]:
        """Further numbers, such as a test of an assumption."""
        return {}

    def steps(self, fit: Fit, stem: str, style: Style) -> Steps | None:
        """What the numbers in the labels of this kind of quantity count, if anything."""
        return None

    def tables(self, fit: Fit, style: Style) -> Iterable[Part]:
        """Of the data, to print beside the estimates."""
        return ()

    def chart(self, fit: Fit, style: Style) -> Chart:
        return rates_chart(fit, style, self.headline)
