"""The geometric law of ages in a steady population."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.capabilities import Assessment, Counts, Estimator, Estimators, Shortcuts
from vitalrates.core.data import array_module, is_traced
from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import Parameter, Params, Quantity
from vitalrates.core.summary import Possible
from vitalrates.design.design_data import DesignData, of_units
from vitalrates.design.formulas import variables
from vitalrates.design.predictors import with_coefficients, with_starts
from vitalrates.design.regression_model import RegressionModel
from vitalrates.families.catch_curves.advice import ABOVE, RISING, curve_warnings
from vitalrates.families.catch_curves.catch import Catch
from vitalrates.families.catch_curves.estimators import ESTIMATORS, dispersion
from vitalrates.families.catch_curves.plots import curve_chart
from vitalrates.families.catch_curves.samples import covariates_of, in_samples
from vitalrates.families.catch_curves.zero_class import tested_counts, zero_class
from vitalrates.results.charts import Chart
from vitalrates.results.fit import Fit, Reporting
from vitalrates.results.style import Steps, Style, named
from vitalrates_kernels.counts import multinomial


def _mortality(survival: Array, labels: Any = None) -> dict[str, Quantity]:
    return {"mortality_rate": Quantity(-jnp.log(survival), "mortality", labels=labels)}


@dataclass(frozen=True, kw_only=True)
class CatchCurve(RegressionModel, Assessment, Estimators, Shortcuts, Reporting):
    """Recruitment and survival are constant, and every chosen age is equally catchable.

    Args:
        formulas: `"survival ~ lake"`, on the logit scale. The default method is then "mle".
        truncate: fish older than the chosen ages were left out, by a limit set beforehand. The
            default method is then "mle".
        recruitment_sd: for simulation alone, the SD of the log sizes of year classes.
    """

    name: ClassVar[str] = "catch-curve"
    _data_type: ClassVar[Any] = Catch
    truncate: bool = False
    recruitment_sd: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 <= self.recruitment_sd <= 10:
            raise ModelError(
                f"The SD of recruitment lies between 0 and 10, not {self.recruitment_sd}."
            )

    @property
    def default_method(self) -> str:  # type: ignore[override]
        return "mle" if self.truncate or self.formulas else "chapman-robson"

    def settle(self, data: Catch) -> tuple[Self, Catch]:
        if self.truncate and data.is_pooled:
            raise ModelError(
                "--truncate leaves older fish out, but a pooled class takes them in. End --ages "
                "before it."
            )
        if self.truncate:  # an empty last class still counts
            data = data.replace(classes=np.array(float(data.span)))
        return self, in_samples(data, variables(self.right_sides(data).values()))

    def formula_targets(self, data: Catch) -> tuple[str, ...]:
        return ("survival",)

    def design_data(self, data: Catch) -> dict[str, DesignData]:
        frame = covariates_of(data, variables(self.right_sides(data).values()))
        fish = data.samples.sum(axis=1)
        return {"survival": of_units(frame, constraint="probability", weight=fish)}

    def condensed(self, data: Catch, method: str) -> Catch:
        """Without the ages that the method ignores, so that unlike samples share a program."""
        if method == "age-specific":
            return data
        return data.replace(
            first_age=0,
            span=data.span * (self.truncate or data.is_pooled),
            fraction="" if method.endswith("regression") else data.fraction,
        )

    def parameters(self, data: Catch) -> list[Parameter]:
        data.require_counts()
        return with_coefficients([Parameter("survival", "probability")], data.predictors)

    def initial(self, data: Catch) -> Params:
        survival = (data.total_age + 0.5) / (data.fish + data.total_age + 1)
        return with_starts({"survival": survival}, data.predictors)

    def truth(self, values: Mapping[str, Any], design: Catch) -> Mapping[str, Any]:
        s = (
            0.0
            if is_traced(values) or self.formulas
            else np.asarray(values.get("survival", 0.0), float).max(initial=0)
        )
        if not (self.truncate or design.is_pooled) and 0 < s <= 1 and s ** design.ages[-1] > 1e-6:
            raise ModelError(
                f"At a survival of {s:g}, fish outlive the {design.count.size} ages of the "
                "design. Give it more."
            )
        return values

    def _log_shares(self, params: Params, data: Catch, *, is_closed: bool) -> Array:
        """(sample or 1, coded age). If `is_closed`, the last class stands for all older ones."""
        own = (data.predictors or {}).get("survival")
        survival = jnp.reshape(params["survival"], (1, 1)) if own is None else own.values(params)
        logs = data.ages * jnp.log(jnp.maximum(survival, 1e-300))
        if self.truncate:
            spare = ((0, 0), (0, len(data.ages) - data.span))
            return jnp.pad(jax.nn.log_softmax(logs[:, : data.span]), spare, constant_values=-700.0)
        dies = data.ages < len(data.ages) - is_closed
        return logs + dies * jnp.log(jnp.maximum(1 - survival, 1e-300))

    def log_likelihood(self, params: Params, data: Catch) -> Array:
        logs = self._log_shares(params, data, is_closed=data.is_pooled)
        return jnp.sum(data.samples * logs, axis=1)

    def animal_terms(self, params: Params, data: Catch) -> tuple[Array, Array]:
        logs, fish = self._log_shares(params, data, is_closed=data.is_pooled), data.samples
        return jnp.broadcast_to(logs, fish.shape).ravel(), (data.weight[:, None] * fish).ravel()

    def source_terms(self, data: Catch) -> tuple[Any, Any] | None:
        if data.tallies is None:
            return None
        age, fish = data.tallies
        place = data.source_units() * len(data.ages) + age
        # Simulated catches keep the table of the real ones.
        is_real = np.array_equal(np.bincount(place, fish, data.samples.size), data.samples.ravel())
        return (place, fish) if is_real else None

    def counts(self, params: Params, data: Catch) -> Counts:
        fish = data.samples.sum(axis=1, keepdims=True)
        expected = fish * jnp.exp(self._log_shares(params, data, is_closed=True))
        # An open curve has one more cell, for the older ages at which nothing was caught.
        is_open = not (self.truncate or data.is_pooled)
        has_own_end = is_open and data.by_sample is not None
        classes = data.classes_in(data.samples) if has_own_end else jnp.reshape(data.classes, 1)
        is_past = data.ages >= classes[:, None]
        is_last = data.ages == jnp.minimum(classes, data.ages[-1])[:, None]
        seen, mean = (
            x * ~is_past + is_last * jnp.sum(x * is_past, axis=1, keepdims=True)
            for x in (data.samples, expected)
        )
        return Counts(seen, mean, (classes - 1 + is_open) * (fish[:, 0] > 0))

    def sample_size(self, data: Catch) -> Array:
        return data.fish

    def ranges(self, data: Catch) -> dict[str, Possible]:
        return {"survival": Possible(0.0, 1.0), "mortality_rate": Possible(0.0)}

    def outcomes(self, data: Catch) -> Any:
        return data.count, self.truncate

    def simulate(self, key: Array, params: Params, design: Catch) -> Catch:
        key, year_key = jax.random.split(key)
        logs = self._log_shares(params, design, is_closed=True)
        is_one = design.by_sample is None
        logs = logs[0] if is_one else jnp.broadcast_to(logs, design.by_sample.shape)
        if self.recruitment_sd:
            logs += self.recruitment_sd * jax.random.normal(year_key, logs.shape)
        if is_one:
            data = design.replace(count=multinomial(key, design.fish, jnp.exp(logs)))
        else:
            drawn = multinomial(key, design.by_sample.sum(axis=1), jnp.exp(logs))
            data = design.replace(count=design.weight @ drawn, by_sample=drawn)
        if self.truncate or design.is_pooled:
            return data
        return data.replace(classes=data.classes_in(data.count))

    def derived(self, params: Params, design: Catch) -> dict[str, Quantity]:
        if (own := (design.predictors or {}).get("survival")) is None:
            return _mortality(params["survival"])
        if own.classes is None:
            return {}
        survival, labels = own.at(params, own.classes), own.class_labels
        survival, labels = (survival, labels) if any(labels) else (survival[0], None)
        return {"survival": Quantity(survival, "probability", labels=labels)} | _mortality(
            survival, labels
        )

    def predicted(self, params: Params, data: Catch) -> dict[str, Quantity]:
        found = dict(super().predicted(params, data))
        return found | _mortality(found["survival"].value)

    def estimators(self) -> Mapping[str, Estimator]:
        return ESTIMATORS

    def correlation(self, fit: Fit, first: str, second: str) -> float | None:
        """The ratios of successive ages share one catch."""
        if fit.method != "age-specific":
            return None
        names = [row.name for row in fit.estimates]
        young, old = sorted(map(names.index, (first, second)))
        if old > young + 1:
            return 0.0
        return (
            -1
            / fit.data.count[old]
            / np.prod([fit[x].se / fit[x].estimate for x in (first, second)])
        )

    def statistics(self, fit: Fit) -> dict[str, float]:
        data = fit.data
        numbers = {"first_age": data.first_age, "last_age": data.first_age + int(data.classes) - 1}
        if data.fraction:
            return dict(numbers)
        if self.formulas and data.by_sample is not None:
            return {**numbers, "fish": int(data.fish), "samples": len(data.by_sample)}
        count, is_truncated = tested_counts(data, truncate=self.truncate)
        test = zero_class(count, is_truncated=is_truncated)._asdict()
        found = {
            **numbers,
            "fish": int(data.fish),
            **{f"zero_class_{k}": v for k, v in test.items()},
        }
        if fit.method == "chapman-robson":
            found["dispersion"] = float(dispersion(data, np.float64(fit["survival"].estimate)))
        return found

    def cautions(self, data: Catch, estimates: Mapping[str, Any]) -> dict[str, Any]:
        classes = array_module(data).asarray(data.classes) - data.is_pooled
        count = data.count * (data.ages < classes[..., None])
        return {
            RISING: (classes > 1) & (2 * count @ data.ages >= count.sum(-1) * (classes - 1)),
            ABOVE: estimates.get("survival", 0.0) > 1,
        }

    def warnings(self, fit: Fit) -> Iterator[str]:
        return curve_warnings(fit, self.cautions_of(fit), truncate=self.truncate)

    def steps(self, fit: Fit, stem: str, style: Style) -> Steps | None:
        ages = [str(fit.data.first_age + age) for age in range(fit.data.span)]
        return named("Age", ages) if fit.method == "age-specific" else None

    def chart(self, fit: Fit, style: Style) -> Chart:
        return curve_chart(fit, style)
