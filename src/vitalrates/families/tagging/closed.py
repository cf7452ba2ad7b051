"""The size of a closed population, from samples that mark it progressively."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from vitalrates.core.capabilities import Assessment, Estimator, Estimators
from vitalrates.core.data import (
    Data,
    array_module,
    check_outcome,
    lent,
    record,
    rows,
    static,
    surely,
)
from vitalrates.core.errors import ModelError
from vitalrates.core.model import Model
from vitalrates.core.parameters import Parameter, Params, Quantity, late_prior
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Estimated, Possible, Summary, summarise
from vitalrates.families.tagging.marking import sample_fields
from vitalrates.families.tagging.plots import samples_chart
from vitalrates.results.charts import Chart
from vitalrates.results.fit import Fit, Reporting
from vitalrates.results.style import Style
from vitalrates_kernels.quantiles import poisson_limits, student_t_critical_value
from vitalrates_kernels.special import log_rising_ratio
from vitalrates_kernels.uniforms import uniforms

if TYPE_CHECKING:
    import pandas as pd
_FEW, _BELOW = "there are fewer than 7 recaptures", "the estimate is just the animals seen"


@record
class Samples(Data):
    """Arrays are (sample,), in order."""

    outcome_names: ClassVar[tuple[str, ...]] = ("recaptured",)
    made_by: ClassVar[str] = "vitalrates.tagging.read_samples or .samples_design"

    caught: Any = rows()
    recaptured: Any = rows()
    released: Any = rows()  # marked animals put back, recaptures included
    marked: Any = rows()  # at large just before the sample
    removed: Any = rows()  # by the earlier samples
    is_marking_known: bool = static(default=False)  # `marked` was given, not built up from releases
    comparisons: int = lent("static", 0)  # the samples that had marks to find: 0, 1, or 2 for more
    # The parameter is the excess over this: `fewest`, or one number for all simulated replicates.
    baseline: Any = lent(is_stored=True)

    @property
    def fewest(self) -> Any:
        """The number of different animals known to have been there."""
        return (self.weight * (self.removed + self.marked + self.caught - self.recaptured)).max(-1)

    def counted(self) -> Self:
        return self.replace(comparisons=min(int(np.sum(self.marked * self.caught > 0)), 2))

    def _in_step(self, changed: set[str]) -> Self:
        gained = self.released - self.recaptured
        data = self if self.is_marking_known else self.replace(marked=gained.cumsum(-1) - gained)
        module = array_module(data)
        return data.replace(baseline=module.minimum(self.baseline, data.fewest))

    def _check_outcomes(self) -> None:
        most = np.minimum(self.caught, self.marked)
        check_outcome(self.recaptured > most, "more are recaptured than were caught or marked")

    def summary(self) -> dict[str, Any]:
        totals = {name: getattr(self, name).sum() for name in ("caught", "recaptured")}
        return {"samples": len(self.caught), **totals}

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        names = ("caught", "recaptured", "marked" if self.is_marking_known else "released")
        return pd.DataFrame({name: np.asarray(getattr(self, name), int) for name in names})


def samples_design(caught: Any) -> Samples:
    """Samples to simulate, in which every animal is marked and released.

    Args:
        caught: the size of each.

    Returns:
        A design, for `simulate`, `study`, `plan` and `problem`.

    Examples:
        >>> vr.tagging.samples_design([50, 40]).caught.tolist()
        [50.0, 40.0]
    """
    sizes = np.atleast_1d(np.asarray(caught, float))
    if len(sizes) < 2 or not np.all((sizes >= 1) & (sizes <= 1e7) & (sizes % 1 == 0)):
        raise ModelError(
            "Give two or more samples, each of a whole number of animals from 1 to 1e7."
        )
    return Samples(**sample_fields(sizes, 0 * sizes, sizes)).replace(baseline=sizes.max())


def _hypergeometric(uniform: Array, total: Array, marked: Array, drawn: Array) -> Array:
    """By inversion, upwards from the fewest marks that the sample can hold."""

    def log_choose(a: Array, b: Array) -> Array:
        return gammaln(a + 1) - gammaln(b + 1) - gammaln(a - b + 1)

    def mass(k: Array) -> Array:
        return jnp.exp(
            log_choose(marked, k) + log_choose(total - marked, drawn - k) - log_choose(total, drawn)
        )

    first = jnp.maximum(drawn + marked - total, 0.0)
    return lax.while_loop(
        lambda state: (state[1] > 0) & (state[0] < jnp.minimum(marked, drawn)),
        lambda state: (state[0] + 1, state[1] - mass(state[0] + 1)),
        (first, uniform - mass(first)),
    )[0]


def _abundance(
    value: Array, se: Array, lower: Array, upper: Array, data: Samples, level: Array
) -> Summary:
    is_bounded = data.weight @ data.recaptured > 0
    flag = jnp.where(jnp.isfinite(value), Flag.ESTIMATED, Flag.UNBOUNDED)
    flag = jnp.where(value < data.fewest, Flag.AT_EDGE, flag)
    se = jnp.where((value < data.fewest) | ~(se > 0), jnp.nan, se)
    lower = jnp.minimum(lower, value)
    row = Estimated(
        value,
        jnp.where(is_bounded, se, jnp.nan),
        lower=lower,
        upper=jnp.where(is_bounded, upper, jnp.inf),
        flag=flag,
    )
    status = jnp.where(is_bounded & (flag == Flag.ESTIMATED), Status.OK, Status.BOUNDARY)
    return summarise({"abundance": row}, level, status=status)


def _check(model: "ClosedPopulation", method: str) -> None:
    if model.fix:
        raise ModelError("--fix is for --method mle or bayes.")
    if model.chapman and method in ("petersen", "schumacher"):
        raise ModelError(
            "--chapman is for --method schnabel. For two samples, use --method chapman."
        )


def two_sample(
    model: "ClosedPopulation", key: Array, data: Samples, level: Array, *, added: int
) -> Summary:
    """Petersen's estimate or, with 1 added to each count, Chapman's, with Seber's variance."""
    _check(model, "chapman" if added else "petersen")
    if data.comparisons != 1:
        raise ModelError(
            "This method is for two samples, and more than one follows the first marking. Use "
            "--method schnabel."
        )
    chosen = jnp.argmax(data.weight * data.marked * data.caught)
    marked, caught, found = data.marked[chosen], data.caught[chosen], data.recaptured[chosen]
    product = (marked + added) * (caught + added)
    variance = (
        product * (marked - found) * (caught - found) / ((found + added) ** 2 * (found + 2 * added))
    )
    value, upper, lower = (
        product / (m + added) - added for m in (found, *poisson_limits(found, level))
    )
    return _abundance(value, jnp.sqrt(variance), lower, upper, data, level)


def schnabel(model: "ClosedPopulation", key: Array, data: Samples, level: Array) -> Summary:
    """The total of the recaptures is taken as Poisson."""
    _check(model, "schnabel")
    effort, found = data.weight @ (data.caught * data.marked), data.weight @ data.recaptured
    value, upper, lower = (
        effort / (m + model.chapman) for m in (found, *poisson_limits(found, level))
    )
    return _abundance(value, value**2 * jnp.sqrt(found) / effort, lower, upper, data, level)


def schumacher(model: "ClosedPopulation", key: Array, data: Samples, level: Array) -> Summary:
    """The marked share regressed on the marks at large, through the origin; the slope is 1/N."""
    _check(model, "schumacher")
    if data.comparisons < 2:
        raise ModelError(
            "Schumacher and Eschmeyer's method needs three samples or more. Use --method chapman."
        )
    size = data.weight * data.caught
    squares, df = size @ data.marked**2, jnp.sum(size * data.marked > 0) - 1.0
    slope = data.weight @ (data.recaptured * data.marked) / squares
    residuals = data.recaptured / jnp.maximum(data.caught, 1) - slope * data.marked
    se = jnp.sqrt(size @ residuals**2 / df / squares)
    reach = student_t_critical_value(level, df) * se
    lower = jnp.where(
        slope > 0, 1 / (slope + reach), size @ data.marked / poisson_limits(jnp.zeros(()), level)[1]
    )
    return _abundance(
        1 / slope, se / slope**2, lower, 1 / jnp.maximum(slope - reach, 0.0), data, level
    )


@dataclass(frozen=True, kw_only=True)
class ClosedPopulation(Model, Estimators, Assessment, Reporting):
    """No animal enters or leaves, no mark is lost, and each sample is a random one.

    The likelihood is a product of hypergeometric terms (Darroch 1958), continuous in the abundance.

    Args:
        chapman: add Chapman's 1 to the recaptures in Schnabel's estimate.
    """

    name: ClassVar[str] = "abundance"
    default_method: ClassVar[str] = "schnabel"
    tested: ClassVar[str] = "the marked and unmarked animals in each sample"
    _data_type: ClassVar[Any] = Samples
    chapman: bool = False

    def bind(self, data: Samples) -> tuple[Self, Samples]:
        return super().bind(data.counted())

    def outcomes(self, data: Samples) -> Any:
        return data.caught, data.recaptured, data.marked, data.removed

    def ranges(self, data: Samples) -> dict[str, Possible]:
        return {"abundance": Possible(data.fewest, binds=True)}

    def parameters(self, data: Samples) -> list[Parameter]:
        prior = late_prior("LogNormal", jnp.log(data.weight @ data.caught), 3.0)
        return [Parameter("excess", "positive", prior=prior, is_reported=False)]

    def initial(self, data: Samples) -> Params:
        rough = data.weight @ (data.caught * data.marked) / (data.weight @ data.recaptured + 1)
        return {"excess": jnp.maximum(rough, data.fewest + 1) - data.baseline}

    def truth(self, values: Mapping[str, Any], design: Samples) -> Mapping[str, Any]:
        """A true `abundance`, as the excess over the design's baseline."""
        if set(values) == {"excess"}:
            return values
        size, least = jnp.asarray(values.get("abundance", np.nan), float), design.baseline
        if set(values) != {"abundance"} or surely((size < least) | (size > 1e12) | (size % 1 != 0)):
            raise ModelError(f"The truth is one whole number, abundance, of at least {least:.0f}.")
        return {"excess": size - least}

    def log_likelihood(self, params: Params, data: Samples) -> Array:
        def log_falling(top: Array, count: Array) -> Array:
            base = jnp.where((count > 0) | (top > 0), top - count + 1, 1.0)
            return log_rising_ratio(base, count) + count * jnp.log(base)

        present = data.baseline + params["excess"] - data.removed
        unmarked, new = present - data.marked, data.caught - data.recaptured
        terms = log_falling(unmarked, new) - log_falling(present, data.caught)
        return jnp.where((new > 0) & (unmarked <= new - 1), -jnp.inf, terms)

    def simulate(self, key: Array, params: Params, design: Samples) -> Samples:
        size = jnp.round(design.baseline + params["excess"])

        def take(marked: Array, sample: tuple) -> tuple[Array, tuple[Array, Array]]:
            uniform, caught, released, removed, known = sample
            marked = known if design.is_marking_known else marked
            found = _hypergeometric(uniform, size - removed, marked, caught)
            return marked + released - found, (marked, found)

        luck = uniforms(key, design.caught.shape)
        each = (luck, design.caught, design.released, design.removed, design.marked)
        marked, found = lax.scan(take, jnp.zeros(()), each)[1]
        return design.replace(marked=marked, recaptured=found)

    def tested_counts(self, params: Params, data: Samples) -> tuple[Array, Array]:
        present = data.baseline + params["excess"] - data.removed
        marked = data.recaptured, data.caught * data.marked / present
        seen, mean = (data.weight * jnp.stack([x, data.caught - x]) for x in marked)
        return seen, mean

    def derived(self, params: Params, design: Samples) -> dict[str, Quantity]:
        return {"abundance": Quantity(design.baseline + params["excess"], "positive")}

    def estimators(self) -> Mapping[str, Estimator]:
        return {
            "petersen": partial(two_sample, added=0),
            "chapman": partial(two_sample, added=1),
            "schnabel": schnabel,
            "schumacher": schumacher,
        }

    def statistics(self, fit: Fit) -> dict[str, float]:
        return {
            "recaptured": int(fit.data.recaptured.sum()),
            "different_animals": int(fit.data.fewest),
        }

    def cautions(self, data: Samples, estimates: Mapping[str, Any]) -> dict[str, Any]:
        return {_FEW: data.recaptured.sum(-1) < 7, _BELOW: estimates["abundance"] <= data.fewest}

    def warnings(self, fit: Fit) -> Iterator[str]:
        found, cautions = fit.statistics["recaptured"], self.cautions_of(fit)
        if not found:
            yield "With no recaptures, the data give abundance only a lower limit."
        elif _FEW in cautions:
            yield (
                f"With only {found} recaptures, the estimate is biased and its standard "
                "error is unreliable."
            )
        if _BELOW in cautions and fit.method in self.estimators():
            yield (
                f"The formula gives no more than the {fit.data.fewest:.0f} animals that were "
                "seen, so that number is shown. Use --method mle."
            )
        if (
            fit.data.removed[-1] > 0.05 * fit["abundance"].estimate
            and fit.method in self.estimators()
        ):
            yield "Sampling removed over 5% of the population. Only --method mle allows for that."

    def chart(self, fit: Fit, style: Style) -> Chart:
        return samples_chart(fit)
