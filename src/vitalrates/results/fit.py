"""The result of fitting a model to one data set."""

import html
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from vitalrates.core.capabilities import capability
from vitalrates.core.compilation import program
from vitalrates.core.errors import ModelError, choices_hint
from vitalrates.core.mode import engine_mode
from vitalrates.core.model import Model
from vitalrates.core.quantities import Names, flatten_quantities
from vitalrates.core.reading import Reading
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Flatness, Summary, delta_method, flagged, flags
from vitalrates.design.binding import Binding
from vitalrates.design.formulas import formula_columns
from vitalrates.design.layout import Layout
from vitalrates.design.prediction import new_rows
from vitalrates.results.estimates import Estimate
from vitalrates.results.figures import Destination, draw_estimates, render
from vitalrates.results.saving import save
from vitalrates.results.tables import (
    format_table,
    format_value,
    json_ready,
    notebook_html,
    printable,
    reading_text,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_UNSHOWN = ("note", "ess_tail", "mcse", "hpd_lower", "hpd_upper", "geweke")  # in the text table
NOTES = {
    Flag.ESTIMATED: "",
    Flag.FIXED: "fixed",
    Flag.AT_EDGE: "boundary",
    Flag.UNBOUNDED: "boundary",
    Flag.NOT_IDENTIFIED: "not identified",
}


def estimates_of(summary: Summary) -> tuple[Estimate, ...]:
    numbers = np.stack([summary.estimate, summary.se, summary.lower, summary.upper], axis=1)
    return tuple(
        Estimate._make([name, *row, NOTES[Flag(flag)]])
        for name, row, flag in zip(summary.names.names, numbers.tolist(), summary.flag, strict=True)
    )


def _predict(
    binding: Binding, rows: Any, x: Any, covariance: Any, flat: Flatness, level: float
) -> Summary:
    layout = Layout(binding.prepared())

    def one(row: Any) -> Summary:
        def quantities(x: Any) -> Any:
            return flatten_quantities(layout.binding.predicted(layout.constrain(x), row))

        names, values = quantities(x)
        jacobian = layout.unrounded(names, values, jax.jacfwd(quantities)(x)[1])
        summary = delta_method(names, values, jacobian, covariance, level)
        return flagged(summary, flags(names, values, jacobian, flat))

    return jax.vmap(one)(rows)


def _reported_covariance(binding: Binding, x: Any, covariance: Any) -> tuple[Names, Any]:
    names, _, jacobian = Layout(binding.prepared()).linearised(x)
    return names, jacobian @ covariance @ jacobian.T


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit:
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

    def plot(self, path: Destination = None) -> "Figure":
        """The model's figure of this fit, saved to `path` if one is given."""
        with engine_mode():
            return render(partial(capability(self.model, Reporting).plot, self), path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a new file, with the data, that `vitalrates.load` opens in any later release."""
        save(self, path)

    def _repr_html_(self) -> str:
        title, text = f"{self.model.name} by {self.method}: {self.status}", self._reading_text()
        opening = f"<pre>{html.escape(text.strip())}</pre>" * bool(text)
        return opening + notebook_html(title, self.to_frame(), self.warnings)

    def _predictions(self, inputs: Any) -> Summary:
        if self._position is None or not self.succeeded:
            raise ModelError(f"This {self.method} fit has no parameters to predict from.")
        arrays = (self._position, self._covariance, self._flat, self.level)
        return self._compute(_predict, inputs, *arrays)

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
        import pandas as pd

        from vitalrates.io.loading import load_table

        given = pd.DataFrame(covariates) if isinstance(covariates, dict) else covariates
        table = load_table(given, as_is=isinstance(given, pd.DataFrame))
        summaries = self._predictions(new_rows(self._binding.predictors, table))
        shown = table.covariates(table.names, allow_missing=True).to_dict("records")
        return pd.DataFrame(
            values | row._asdict()
            for i, values in enumerate(shown)
            for row in estimates_of(jax.tree.map(lambda leaf, i=i: leaf[i], summaries))
        )

    def _numbers(self) -> dict[str, float]:
        numbers = {"log_likelihood": self.log_likelihood, **self.statistics}
        return {k: v for k, v in numbers.items() if isinstance(v, int | float) and math.isfinite(v)}

    def _table(self) -> str:
        rows = self._rows()
        keys = [key for key in rows[0] if key not in _UNSHOWN] if rows else []
        keys += ["note"] * any(row["note"] for row in rows)
        header = [
            f"{key} {100 * self.level:g}%" if key in ("lower", "upper") else key for key in keys
        ]
        footer = [
            f"{name.replace('_', ' '):<24} {format_value(value, 9 if abs(value) > 100 else 6)}"
            for name, value in self._numbers().items()
        ]
        title = f"{self.model.name} by {self.method}: {self.status.replace('_', ' ')}"
        table = format_table(header, ([row[key] for key in keys] for row in rows))
        return "\n\n".join(
            filter(None, [title, table * (self._binding is not None), "\n".join(footer)])
        )

    def __repr__(self) -> str:
        warnings = (f"Warning: {printable(text)}" for text in self.warnings)
        return self._reading_text() + "\n\n".join([self._table(), *warnings])


class Reporting:
    """A model's capability to add to the report of a fit. These run on the host."""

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

    def statistics(self, fit: Fit) -> Mapping[str, float]:
        """Further numbers, such as a test of an assumption."""
        return {}

    def plot(self, fit: Fit, figure: "Figure") -> None:
        draw_estimates(fit.estimates, figure)
