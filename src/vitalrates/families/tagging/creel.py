"""The model behind a creel survey of a tagged stock."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.capabilities import Assessment, Counts, Estimator, Estimators, Moves, Shortcuts
from vitalrates.core.compilation import program
from vitalrates.core.data import surely
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.model import Model
from vitalrates.core.parameters import Parameter, Params, Quantity, late_prior
from vitalrates.core.summary import Possible
from vitalrates.families.tagging.plots import creel_chart
from vitalrates.families.tagging.survey import METHODS, Survey, estimate, exploitation
from vitalrates.results.charts import Chart
from vitalrates.results.fit import Fit, Reporting
from vitalrates.results.style import Style
from vitalrates_kernels.tabled_counts import tabled_poisson

VARIANCES, INTERVALS = ("recommended", "published", "pierce"), ("poisson", "wald")
_NO_TAG, _ABOVE = "no tag was seen", "exploitation is estimated above 1"
_FEW = "there are fewer than 30 recaptures for a Wald interval"


def _variance(method: str, kind: str, data: Survey) -> Array:
    return exploitation(data, method, kind)[1]


@dataclass(frozen=True, kw_only=True)
class Creel(Model, Assessment, Estimators, Moves, Shortcuts, Reporting):
    """A closed stock carries known tags. Each unit's catch is Poisson, and tags mix at random.

    Args:
        variance: "recommended"; "published", Saha's, which for the pooled ratio is often negative;
            or "pierce", for one stratum.
        intervals: "poisson" or "wald", for the closed-form methods.
    """

    name: ClassVar[str] = "creel"
    default_method: ClassVar[str] = "pooled-ratio"
    _data_type: ClassVar[Any] = Survey
    variance: str = "recommended"
    intervals: str = "poisson"
    _is_bayesian: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("variance", self.variance, VARIANCES)
        check_choice("kind of interval", self.intervals, INTERVALS)

    def with_wald_intervals(self) -> Self:
        return self.replace(intervals="wald")

    def with_priors_on(self, names: tuple[str, ...]) -> Self:
        return self.replace(_is_bayesian=True)

    def parameters(self, data: Survey) -> list[Parameter]:
        # Jeffreys's, made proper
        share, rate = late_prior("Beta", 0.5, 0.5), late_prior("Gamma", 0.5, 1e-6)
        # It carries the Poisson noise of the unsampled catch.
        luck = Parameter("luck", prior=late_prior("Normal", 0.0, 1.0), scale=1.0, is_reported=False)
        return [
            Parameter("tagged_share", "probability", prior=share),
            Parameter("catch_rate", "positive", labels=data.strata, prior=rate),
            *[luck] * self._is_bayesian,
        ]

    def initial(self, data: Survey) -> Params:
        share = (data.weight @ data.recaptured + 0.5) / (data.weight @ data.caught + 1)
        rate = (data.caught + 0.5) / data.units_sampled
        return {
            "tagged_share": share,
            "catch_rate": rate[: len(data.strata)],
            "luck": jnp.zeros(()),
        }

    def truth(self, values: Mapping[str, Any], design: Survey) -> Mapping[str, Any]:
        """`abundance` may stand for `tagged_share`."""
        values = dict(values)
        if "abundance" in values:
            if surely(
                ~(jnp.isfinite(values["abundance"]) & (values["abundance"] >= design.marked))
            ):
                raise ModelError("The true abundance cannot be below the number marked.")
            rates = jnp.asarray(values.get("catch_rate", 0.0), float).ravel()
            units = design.weight * design.units_total
            if len(rates) in (1, len(units)) and surely(
                jnp.sum(units * rates) > values["abundance"]
            ):
                raise ModelError(
                    "The truth lies outside the model: the season's catch exceeds the abundance."
                )
            values["tagged_share"] = design.marked / values.pop("abundance")
        return values

    def prepare(self, data: Survey) -> Survey:
        """No fit may see what only the simulator knows."""
        return data.replace(unseen=None)

    def _rates(self, params: Params, data: Survey) -> Array:
        return jnp.pad(params["catch_rate"], (0, len(data.weight) - len(data.strata)), mode="edge")

    def counts(self, params: Params, data: Survey) -> Counts:
        shares = jnp.stack([params["tagged_share"], 1 - params["tagged_share"]])
        expected = (data.units_sampled * self._rates(params, data))[:, None] * shares
        seen = jnp.stack([data.recaptured, data.caught - data.recaptured], axis=1)
        return Counts(seen, expected, jnp.full(len(seen), 2))

    def log_likelihood(self, params: Params, data: Survey) -> Array:
        seen, expected, *_ = self.counts(params, data)
        return jnp.sum(
            seen * jnp.log(jnp.where((seen > 0) | (expected > 1e-30), expected, 1.0)) - expected,
            axis=1,
        )

    def ranges(self, data: Survey) -> dict[str, Possible]:
        """Wald's limits are those of the source, which may pass 0 and 1, or both be 0."""
        untagged = (data.weight * (data.caught - data.recaptured)) @ np.ones(data.caught.shape[-1])
        return {
            "abundance": Possible(data.marked + untagged, binds=True),
            "exploitation": Possible(may_meet=True) if self.intervals == "wald" else Possible(0, 1),
        }

    def sample_size(self, data: Survey) -> Array:
        return data.weight @ data.units_sampled

    def _unseen_mean(self, params: Params, data: Survey) -> Array:
        return (data.weight * (data.units_total - data.units_sampled)) @ self._rates(params, data)

    def simulate(self, key: Array, params: Params, design: Survey) -> Survey:
        means = jnp.append(
            self.counts(params, design).expected.T, self._unseen_mean(params, design)
        )
        drawn = tabled_poisson(key, means)
        tagged, untagged = drawn[:-1].reshape(2, -1)
        return design.replace(caught=tagged + untagged, recaptured=tagged, unseen=drawn[-1])

    def derived(self, params: Params, design: Survey) -> dict[str, Quantity]:
        """The season's catch is known to a simulation, predicted by MCMC, or else its mean."""
        seen = design.weight @ design.caught
        if design.unseen is not None:
            total = seen + design.unseen
        elif self._is_bayesian:
            # The Poisson quantile at a normal score, to the term for skewness
            mean, z = self._unseen_mean(params, design), params["luck"]
            total = seen + jnp.maximum(mean + jnp.sqrt(mean) * z + (mean > 0) * (z**2 - 1) / 6, 0.0)
        else:
            total = (design.weight * design.units_total) @ self._rates(params, design)
        return {
            "exploitation": Quantity(total * params["tagged_share"] / design.marked, "positive"),
            "total_catch": Quantity(total, "positive"),
            "abundance": Quantity(design.marked / params["tagged_share"], "positive"),
        }

    def estimators(self) -> Mapping[str, Estimator]:
        return {method: partial(estimate, method) for method in METHODS}

    @property
    def batch_width(self) -> int:
        return 16_384

    def statistics(self, fit: Fit) -> dict[str, float]:
        found: dict[str, float] = {
            name: int(np.sum(getattr(fit.data, name)))
            for name in ("marked", "caught", "recaptured")
        }
        if fit.method in METHODS:
            found["exploitation_variance"] = float(
                program(_variance, "brief", (fit.method, self.variance))(fit.data)
            )
        return found

    def cautions(self, data: Survey, estimates: Mapping[str, Any]) -> dict[str, Any]:
        recaptured = data.recaptured @ np.ones(data.recaptured.shape[-1])  # quicker than a sum
        return {
            _NO_TAG: recaptured == 0,
            _FEW: (recaptured < 30) & (self.intervals == "wald"),
            _ABOVE: estimates["exploitation"] > 1,
        }

    def warnings(self, fit: Fit) -> Iterator[str]:
        recaptured, cautions = fit.statistics["recaptured"], self.cautions_of(fit)
        if fit.statistics.get("exploitation_variance", 0) < 0:
            yield (
                "The published variance is negative, so exploitation has no standard error. "
                "Leave out --variance."
            )
        if _NO_TAG in cautions:
            yield (
                "No tag was seen, so exploitation has only an upper limit, and abundance only a "
                "lower one."
            )
        if _FEW in cautions:
            yield (
                f"Wald intervals cover too rarely with {recaptured} recaptures. Prefer the default."
            )
        if self._is_bayesian and recaptured < 3:
            yield (
                "With fewer than three recaptures the posterior mean and SD of abundance are "
                "unstable or infinite. Use its interval."
            )
        if _ABOVE in cautions:
            yield (
                "Exploitation is estimated above 1: more tags than were released. Check the "
                "units and the number marked."
            )

    def chart(self, fit: Fit, style: Style) -> Chart:
        return creel_chart(fit)
