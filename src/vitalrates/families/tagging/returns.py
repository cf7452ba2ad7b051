"""Brownie et al.'s (1985) models for the tags returned from animals killed in each year."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logit

from vitalrates.core.data import MOST_OCCASIONS, Data, host, record, rows, static
from vitalrates.core.errors import ModelError
from vitalrates.core.model import Counts, Model
from vitalrates.core.parameters import Parameter, Params, Quantity
from vitalrates.design.formulas import Regression, build_regression, split_formulas, variables
from vitalrates_kernels.counts import multinomial

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from vitalrates.io.table import Table
    from vitalrates.results.fit import Fit

RATES = ("survival", "recovery")
BUILT_IN = ("time", "Time", "age", "new", "cohort")
_MOST_REPORTED = 60


@record
class Returns(Data):
    """A row for each release. Binding merges those of one year and the same covariates."""

    first_year: Any = rows()  # (cohort,) counted from 0
    released: Any = rows()  # (cohort,)
    recovered: Any = rows()  # (cohort, year)
    table: Any = host(default=None)
    is_simulated: bool = static(default=False)
    # Set by `bind`
    unpooled: Any = host(default=None)
    covariates: "pd.DataFrame | None" = host(default=None)
    # For each rate that has a formula
    matrices: Any = rows(default=None)  # (cohort, year, term)
    regressions: dict[str, Regression] | None = None
    distinct: Any = None  # (label, term) the design of each different value of the rate
    labels: tuple[tuple[str, tuple[str, ...] | None], ...] = static(default=())

    @property
    def is_at_large(self) -> Any:
        return np.arange(self.recovered.shape[1]) >= self.first_year[:, None]

    def summary(self) -> dict[str, Any]:
        totals = {name: getattr(self, name).sum() for name in ("released", "recovered")}
        return {"years": self.recovered.shape[1], **totals}

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        years = [f"year{i + 1}" for i in range(self.recovered.shape[1])]
        frame = pd.DataFrame(np.asarray(self.recovered, int), columns=years)
        frame.insert(0, "released", np.asarray(self.released, int))
        return frame


def returns_design(released: Any, *, years: int | None = None) -> Returns:
    """A study to simulate: the numbers released each year, and the `years` of recoveries."""
    sizes = np.atleast_1d(np.asarray(released, float))
    years = len(sizes) if years is None else years
    if not (
        max(len(sizes), 2) <= years <= MOST_OCCASIONS
        and np.all((sizes >= 0) & (sizes <= 1e9) & (sizes % 1 == 0))
    ):
        raise ModelError(
            f"Give whole numbers released, and 2 to {MOST_OCCASIONS} years that cover them all."
        )
    return Returns(
        weight=np.ones(len(sizes)),
        first_year=np.arange(len(sizes)),
        released=sizes,
        recovered=np.zeros((len(sizes), years)),
    )


def _pooled(data: Returns, names: list[str]) -> Returns:
    """Merge the releases that differ in neither their year nor these covariates."""
    source = data.unpooled or data
    if source.table is None or data.is_simulated:
        return data
    table = source.table
    # A column of the file takes precedence over a built-in name, except for the years.
    names = [n for n in names if n not in BUILT_IN or (n in ("age", "new") and n in table.names)]
    frame = table.covariates(names)
    keys = [source.first_year, *(frame[name] for name in names)]
    cohort = frame.groupby(keys, observed=True).ngroup().to_numpy()
    example = np.unique(cohort, return_index=True)[1]
    totals = np.zeros((len(example), source.recovered.shape[1]))
    np.add.at(totals, cohort, source.recovered)
    return Returns(
        weight=np.ones(len(example)),
        first_year=source.first_year[example],
        released=np.bincount(cohort, source.released),
        recovered=totals,
        unpooled=source,
        covariates=frame.iloc[example],
        notes=source.notes,
    )


def _cells(data: Returns, name: str, names: list[str]) -> tuple["pd.DataFrame", Any]:
    """The covariates of each cohort in each year that the rate is needed for, and those places."""
    import pandas as pd

    cohort, year = np.nonzero(data.is_at_large[:, : -1 if name == "survival" else None])
    age = year - data.first_year[cohort]
    columns = {
        "time": pd.Categorical(year + 1),
        "Time": year * 1.0,
        "age": age * 1.0,
        "new": (age == 0) * 1.0,
        "cohort": pd.Categorical(data.first_year[cohort] + 1),
    }
    own = pd.DataFrame() if data.covariates is None else data.covariates
    columns |= {column: own[column].array[cohort] for column in own}
    for missing in (column for column in names if column not in columns):
        raise ModelError(f"The formula names {missing!r}, which is none of {', '.join(columns)}.")
    frame = pd.DataFrame({column: columns[column] for column in names}, index=range(len(year)))
    for column in frame.select_dtypes("category"):
        frame[column] = frame[column].cat.remove_unused_categories()
    return frame, (cohort, year)


def _label(frame: "pd.DataFrame") -> list[str]:
    """The year of each row, if that matters, and then its other covariates."""
    parts = [
        [f"{value:.0f}" for value in frame[name] + 1]
        if name == "Time"
        else [str(value) for value in frame[name]]
        if name == "time"
        else [
            f"{name}={value:g}" if isinstance(value, int | float) else str(value)
            for value in frame[name]
        ]
        for name in sorted(frame, key=lambda name: name.lower() != "time")
        if not (name == "Time" and "time" in frame)
    ]
    return [",".join(values) for values in zip(*parts, strict=True)]


@dataclass(frozen=True, kw_only=True)
class TagReturn(Model):
    """`recovery` is the chance that an animal alive as a year starts is killed and reported in it.

    Each rate differs by year, unless it has a formula on the logit scale.

    Args:
        reporting_rate: the chance that a tag from a harvested animal is returned, taken as known.
            With it, `exploitation` is reported.
    """

    name: ClassVar[str] = "tag-return"
    reporting_rate: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reporting_rate is not None and not 0 < self.reporting_rate <= 1:
            raise ModelError(
                f"The reporting rate lies above 0 and at most at 1, not {self.reporting_rate}."
            )

    def bind(self, data: Returns) -> tuple[Self, Returns]:
        matrices, regressions, distinct, labels = {}, {}, {}, []
        formulas = split_formulas(self.formulas, RATES)
        data = _pooled(data, variables(formulas.values()))
        for name, terms in formulas.items():
            frame, places = _cells(data, name, variables([terms]))
            regressions[name], long = build_regression(terms, frame)
            matrices[name] = np.zeros((*data.recovered.shape, long.shape[1]))
            matrices[name][places] = long
            shown = (
                frame.drop_duplicates().sort_values(list(frame)[::-1])
                if frame.shape[1]
                else frame[:1]
            )
            if len(shown) <= _MOST_REPORTED:
                distinct[name] = long[shown.index]
                labels.append((name, tuple(_label(shown)) or None))
        return self, data.replace(
            matrices=matrices, regressions=regressions, distinct=distinct, labels=tuple(labels)
        )

    def _years(self, name: str, data: Returns) -> list[str]:
        return [str(i + 1) for i in range(data.recovered.shape[1] - (name == "survival"))]

    def _regression(self, name: str, data: Returns) -> Regression | None:
        return (data.regressions or {}).get(name)

    def parameters(self, data: Returns) -> list[Parameter]:
        return [
            regression.parameter(name, centre=centre)
            if (regression := self._regression(name, data))
            else Parameter(name, "probability", labels=self._years(name, data))
            for name, centre in zip(RATES, (0.0, -2.0), strict=True)
        ]

    def initial(self, data: Returns) -> Params:
        share = (data.weight @ data.recovered.sum(axis=1) + 0.5) / (data.weight @ data.released + 1)
        start = {"survival": jnp.array(0.5), "recovery": share / 2}
        return {
            name: logit(value) * regression.constant
            if (regression := self._regression(name, data))
            else value
            for name, value in start.items()
        }

    def _chances(self, params: Params, data: Returns) -> Array:
        """(cohort, year + 1): of recovery in each year, and of none."""
        rates, years = {}, data.recovered.shape[1]
        for name in RATES:
            if self._regression(name, data):
                rates[name] = jax.nn.sigmoid(data.matrices[name] @ params[name])
            else:
                rates[name] = jnp.pad(params[name], (0, years - len(params[name])))
        lives = jnp.where(data.is_at_large, rates["survival"], 1.0)
        alive = jnp.cumprod(jnp.pad(lives[:, :-1], ((0, 0), (1, 0)), constant_values=1.0), axis=1)
        found = jnp.where(data.is_at_large, alive * rates["recovery"], 0.0)
        return jnp.append(found, 1 - found.sum(axis=1, keepdims=True), axis=1)

    def _seen(self, data: Returns) -> Array:
        return jnp.append(
            data.recovered, (data.released - data.recovered.sum(axis=1))[:, None], axis=1
        )

    def log_likelihood(self, params: Params, data: Returns) -> Array:
        chances, seen = self._chances(params, data), self._seen(data)
        terms = jnp.sum(
            seen * jnp.log(jnp.where(seen > 0, jnp.maximum(chances, 1e-300), 1.0)), axis=1
        )
        # Rates that would recover more tags than exist have no likelihood.
        return jnp.where(chances[:, -1] < -1e-9, -jnp.inf, terms)

    def counts(self, params: Params, data: Returns) -> Counts:
        expected = data.released[:, None] * self._chances(params, data)
        return Counts(
            self._seen(data), expected, data.is_at_large.sum(axis=1) * (data.released > 0)
        )

    def sample_size(self, data: Returns) -> Array:
        return data.weight @ data.released

    def outcomes(self, data: Returns) -> Any:
        """Pooled by year of release, since grouping by covariates leaves the animals the same."""
        is_year = np.arange(data.recovered.shape[1])[:, None] == data.first_year
        return is_year @ data.released, is_year @ data.recovered

    def simulate(self, key: Array, params: Params, design: Returns) -> Returns:
        chances = self._chances(params, design)
        drawn = multinomial(key, design.released, jnp.maximum(chances, 0.0))[:, :-1]
        return design.replace(
            recovered=jnp.where(jnp.any(chances < -1e-9), jnp.nan, drawn), is_simulated=True
        )

    def _quantities(self, values: Mapping[str, tuple[Any, Any]]) -> dict[str, Quantity]:
        found = {
            name: Quantity(value, "probability", labels=labels)
            for name, (value, labels) in values.items()
        }
        if self.reporting_rate and "recovery" in values:
            value, labels = values["recovery"]
            found["exploitation"] = Quantity(value / self.reporting_rate, "positive", labels=labels)
        return found

    def derived(self, params: Params, design: Returns) -> dict[str, Quantity]:
        values: dict[str, tuple[Any, Any]] = {}
        labels = dict(design.labels)
        for name in RATES:
            if not self._regression(name, design):
                values[name] = params[name], self._years(name, design)
            elif name in labels:
                rate = jax.nn.sigmoid(design.distinct[name] @ params[name])
                values[name] = (rate, labels[name]) if labels[name] else (rate[0], None)
        return self._quantities(values)

    def prediction_inputs(self, data: Returns, covariates: "Table") -> Any:
        if not data.regressions:
            return super().prediction_inputs(data, covariates)
        inputs = {}
        for name, regression in data.regressions.items():
            frame = covariates.covariates(variables([regression.formula]))
            inputs[name] = regression.encode(
                frame.astype({c: int for c in ("time", "cohort") if c in frame})
            )
        return inputs

    def predicted(self, params: Params, data: Returns, inputs: Any) -> dict[str, Quantity]:
        return self._quantities(
            {name: (jax.nn.sigmoid(row @ params[name]), None) for name, row in inputs.items()}
        )

    def warnings(self, fit: "Fit") -> Iterator[str]:
        rates = {row.name: row.estimate for row in fit.estimates}
        harvest = "exploitation" if self.reporting_rate else "recovery"
        for name in rates:
            survival = rates.get(name.replace(harvest, "survival", 1), rates.get("survival", 0.0))
            if name.split("[")[0] == harvest and rates[name] + np.nan_to_num(survival) > 1 + 1e-6:
                yield (
                    f"{name} and survival add up to more than 1, which the model does not forbid. "
                    "Chance may explain it; otherwise check any reporting rate, or use a simpler "
                    "model."
                )
                return

    def plot(self, fit: "Fit", figure: "Figure") -> None:
        from vitalrates.families.tagging.plots import draw_series

        draw_series(fit, figure, (*RATES, "exploitation"), "year")
