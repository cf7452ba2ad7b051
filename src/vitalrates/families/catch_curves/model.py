"""The geometric law of ages in a steady population."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.capabilities import Assessment, Counts, Estimator, Estimators, Shortcuts
from vitalrates.core.data import array_module, is_traced
from vitalrates.core.errors import ModelError
from vitalrates.core.model import Model
from vitalrates.core.parameters import Parameter, Params, Quantity
from vitalrates.core.summary import Possible
from vitalrates.families.catch_curves.catch import Catch
from vitalrates.families.catch_curves.estimators import ESTIMATORS, dispersion, line
from vitalrates.families.catch_curves.zero_class import tested_counts, zero_class
from vitalrates.results.fit import Fit, Reporting
from vitalrates_kernels.counts import multinomial

if TYPE_CHECKING:
    from matplotlib.figure import Figure
_RISING, _ABOVE = "the catch does not fall with age", "survival is estimated above 1"


def _weightless_ages(data: Catch, count: np.ndarray) -> Iterator[str]:
    intercept, slope, _, _ = line(data, is_weighted=False)
    predicted = np.asarray(intercept + slope * np.arange(len(count)))
    if len(ages := data.first_age + np.flatnonzero((count > 0) & (predicted <= 0))):
        yield (
            f"The weighted regression uses {np.sum(count > 0) - len(ages)} of {np.sum(count > 0)} "
            f"ages. A weight is the log of the predicted catch, so it is 0 where that is 1 or "
            f"less: at age {', '.join(map(str, ages))}. The result therefore depends on the unit "
            "of a catch per effort; --method regression does not."
        )


@dataclass(frozen=True, kw_only=True)
class CatchCurve(Model, Assessment, Estimators, Shortcuts, Reporting):
    """Recruitment and survival are constant, and every chosen age is equally catchable.

    Args:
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
        return "mle" if self.truncate else "chapman-robson"

    def bind(self, data: Catch) -> tuple[Self, Catch]:
        if self.truncate and data.is_pooled:
            raise ModelError(
                "--truncate leaves older fish out, but a pooled class takes them in. End --ages "
                "before it."
            )
        if self.truncate:  # an empty last class still counts
            data = data.replace(classes=np.array(float(data.span)))
        return super().bind(data)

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
        return [Parameter("survival", "probability")]

    def initial(self, data: Catch) -> Params:
        return {"survival": (data.total_age + 0.5) / (data.fish + data.total_age + 1)}

    def truth(self, values: Mapping[str, Any], design: Catch) -> Mapping[str, Any]:
        s = (
            0.0
            if is_traced(values)
            else np.asarray(values.get("survival", 0.0), float).max(initial=0)
        )
        if not (self.truncate or design.is_pooled) and 0 < s <= 1 and s ** design.ages[-1] > 1e-6:
            raise ModelError(
                f"At a survival of {s:g}, fish outlive the {design.count.size} ages of the "
                "design. Give it more."
            )
        return values

    def _log_shares(self, survival: Array, data: Catch, *, is_closed: bool) -> Array:
        """(coded age,). If `is_closed`, the last class stands for all older ones too."""
        logs = data.ages * jnp.log(jnp.maximum(survival, 1e-300))
        if self.truncate:
            return jnp.pad(
                jax.nn.log_softmax(logs[: data.span]),
                (0, len(logs) - data.span),
                constant_values=-700.0,
            )
        dies = data.ages < len(logs) - is_closed
        return logs + dies * jnp.log(jnp.maximum(1 - survival, 1e-300))

    def log_likelihood(self, params: Params, data: Catch) -> Array:
        logs = self._log_shares(params["survival"], data, is_closed=data.is_pooled)
        return jnp.broadcast_to(data.count @ logs, data.weight.shape)

    def counts(self, params: Params, data: Catch) -> Counts:
        expected = data.fish * jnp.exp(self._log_shares(params["survival"], data, is_closed=True))
        # An open curve has one more cell, for the older ages at which nothing was caught.
        is_open = not (self.truncate or data.is_pooled)
        cells = jnp.minimum(data.ages, data.classes).astype(int)
        seen, mean = (
            jnp.broadcast_to(jnp.zeros(len(cells)).at[cells].add(x), (len(data.weight), len(cells)))
            for x in (data.count, expected)
        )
        return Counts(seen, mean, jnp.full(len(data.weight), data.classes - 1 + is_open))

    def sample_size(self, data: Catch) -> Array:
        return data.fish

    def ranges(self, data: Catch) -> dict[str, Possible]:
        return {"survival": Possible(0.0, 1.0), "mortality_rate": Possible(0.0)}

    def outcomes(self, data: Catch) -> Any:
        return data.count, self.truncate

    def simulate(self, key: Array, params: Params, design: Catch) -> Catch:
        key, year_key = jax.random.split(key)
        logs = self._log_shares(params["survival"], design, is_closed=True)
        if self.recruitment_sd:
            logs += self.recruitment_sd * jax.random.normal(year_key, logs.shape)
        count = multinomial(key, design.fish, jnp.exp(logs))
        if self.truncate or design.is_pooled:
            return design.replace(count=count)
        return design.replace(
            count=count, classes=jnp.max(jnp.where(count > 0, design.ages + 1.0, 2.0))
        )

    def derived(self, params: Params, design: Catch) -> dict[str, Quantity]:
        return {"mortality_rate": Quantity(-jnp.log(params["survival"]), "positive")}

    def estimators(self) -> Mapping[str, Estimator]:
        return ESTIMATORS

    def statistics(self, fit: Fit) -> dict[str, float]:
        data = fit.data
        numbers = {"first_age": data.first_age, "last_age": data.first_age + int(data.classes) - 1}
        if data.fraction:
            return dict(numbers)
        count, is_truncated = tested_counts(data, truncate=self.truncate)
        test = zero_class(count, is_truncated=is_truncated)._asdict()
        found = {
            **numbers,
            "fish": int(data.fish),
            **{f"zero_class_{k}": v for k, v in test.items()},
        }
        if fit.method == "chapman-robson":
            found["dispersion"] = float(dispersion(data, jnp.asarray(fit["survival"].estimate)))
        return found

    def cautions(self, data: Catch, estimates: Mapping[str, Any]) -> dict[str, Any]:
        classes = array_module(data).asarray(data.classes) - data.is_pooled
        count = data.count * (data.ages < classes[..., None])
        return {
            _RISING: (classes > 1) & (2 * count @ data.ages >= count.sum(-1) * (classes - 1)),
            _ABOVE: estimates.get("survival", 0.0) > 1,
        }

    def warnings(self, fit: Fit) -> Iterator[str]:
        data, last = fit.data, fit.statistics["last_age"]
        count = np.asarray(data.count)[: int(data.classes) - data.is_pooled]
        if _RISING in (cautions := self.cautions_of(fit)):
            yield (
                "The catch does not fall with age, so these ages are not a catch curve and no "
                "estimate of survival from them can be trusted. Start --ages after the peak."
            )
        elif _ABOVE in cautions:
            yield "Survival is estimated above 1, which this method allows and nature does not."
        if (p := fit.statistics.get("zero_class_exact_p", 1)) < 0.05:
            yield (
                f"Age {data.first_age} has too few fish (p = {p:.2g}) and may not be fully "
                "recruited, which biases survival upwards. `vitalrates zero-class` tests the "
                "older ages."
            )
        older = sum(catch for age, catch in (data.unused or {}).items() if age > last)
        if (
            older
            and not self.truncate
            and fit.method not in ("regression", "weighted-regression", "age-specific")
        ):
            yield (
                f"{older:g} fish older than {last} were left out, which biases survival "
                "downwards. --truncate allows for that."
            )
        if fit.method.endswith("regression"):
            if empty := int(np.sum(count == 0)):
                yield (
                    f"{empty} age classes without fish have no logarithm, and are not in the "
                    "regression."
                )
            if fit.method == "weighted-regression":
                yield from _weightless_ages(data, count)
            if data.is_pooled:
                yield f"The pooled class {last}+ is not in the regression."
        if fit.method == "chapman-robson" and data.other_classes and fit.status == "ok":
            factor = np.sqrt(1 + data.other_classes / (data.classes - 1))
            yield (
                "As in FSA, the error of mortality_rate spreads the overdispersion over every age "
                f"in the file. Over the chosen ages alone it would be {factor:.2f} times as large."
            )
        if fit.method == "unbiased-mean-ratio":
            yield (
                "This estimator is unbiased only through rare, huge values, and is usually far "
                "too low. Do not report it."
            )

    def plot(self, fit: Fit, figure: "Figure") -> None:
        from vitalrates.families.catch_curves.plots import draw_curve

        draw_curve(fit, figure)
