"""The result of fitting a model to one data set."""

import math
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from vitalrates.core.errors import ModelError, choices_hint
from vitalrates.core.model import Model
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Flatness, Summary, delta_method, flagged, flags
from vitalrates.design.layout import Layout, flatten_quantities
from vitalrates.results.figures import Destination, render
from vitalrates.results.tables import (
    format_table,
    format_value,
    json_ready,
    notebook_html,
    printable,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_UNSHOWN = ("note", "ess_tail", "mcse", "hpd_lower", "hpd_upper")  # in the text table
_NOTES = {
    Flag.FIXED: "fixed",
    Flag.AT_EDGE: "boundary",
    Flag.UNBOUNDED: "boundary",
    Flag.NOT_IDENTIFIED: "not identified",
}


class Estimate(NamedTuple):
    """One reported quantity. A number that does not exist is NaN."""

    name: str
    estimate: float
    se: float
    lower: float
    upper: float
    note: str = ""


def estimates_of(summary: Summary) -> tuple[Estimate, ...]:
    numbers = np.stack([summary.estimate, summary.se, summary.lower, summary.upper], axis=1)
    return tuple(
        Estimate._make([name, *row, _NOTES.get(Flag(flag), "")])
        for name, row, flag in zip(summary.names.names, numbers.tolist(), summary.flag, strict=True)
    )


@partial(jax.jit, static_argnums=0)
def _predict(
    model: Model, data: Any, inputs: Any, x: Any, covariance: Any, flat: Flatness, level: float
) -> Summary:
    layout = Layout(model, model.prepare(data))

    def one(row: Any) -> Summary:
        def quantities(x: Any) -> Any:
            return flatten_quantities(model.predicted(layout.constrain(x), layout.data, row))

        names, values = quantities(x)
        jacobian = jax.jacfwd(quantities)(x)[1]
        summary = delta_method(names, values, jacobian, covariance, level)
        return flagged(summary, flags(names, values, jacobian, flat))

    return jax.vmap(one)(inputs)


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

    def _rows(self) -> list[dict[str, Any]]:
        return [row._asdict() for row in self.estimates]

    def to_frame(self) -> "pd.DataFrame":
        """The estimates, a row for each quantity."""
        import pandas as pd

        return pd.DataFrame(self._rows())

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
                "warnings": self.warnings,
                "estimates": self._rows(),
            }
        )

    def plot(self, path: Destination = None) -> "Figure":
        """The model's figure of this fit, saved to `path` if one is given."""
        with jax.enable_x64(True):
            return render(partial(self.model.plot, self), path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write a new file, with the data, that `vitalrates.load` opens in any later release."""
        from vitalrates.results.saving import save

        save(self, path)

    def _repr_html_(self) -> str:
        return notebook_html(
            f"{self.model.name} by {self.method}: {self.status}", self.to_frame(), self.warnings
        )

    def _predictions(self, inputs: Any) -> Summary:
        if self._position is None or not self.succeeded:
            raise ModelError(f"This {self.method} fit has no parameters to predict from.")
        arrays = (self._position, self._covariance, self._flat, self.level)
        return jax.device_get(_predict(self.model, self.data, inputs, *arrays))

    def predict(self, covariates: Any) -> "pd.DataFrame":
        """Estimates with intervals at new covariates: a DataFrame, a dict of columns or a file."""
        import pandas as pd

        from vitalrates.io.table import load_table

        table = load_table(pd.DataFrame(covariates) if isinstance(covariates, dict) else covariates)
        with jax.enable_x64(True):
            summaries = self._predictions(self.model.prediction_inputs(self.data, table))
        given = table.covariates(table.names, allow_missing=True).to_dict("records")
        return pd.DataFrame(
            values | row._asdict()
            for i, values in enumerate(given)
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
        return "\n\n".join(filter(None, [title, table, "\n".join(footer)]))

    def __repr__(self) -> str:
        return "\n\n".join([self._table(), *(f"Warning: {printable(w)}" for w in self.warnings)])
