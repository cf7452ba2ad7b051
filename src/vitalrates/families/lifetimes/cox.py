"""Cox's proportional hazards model, by partial likelihood."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.capabilities import quadratic
from vitalrates.core.errors import check_choice
from vitalrates.core.parameters import Parameter, Params, Quantity
from vitalrates.design.predictors import with_starts
from vitalrates.families.lifetimes import residuals
from vitalrates.families.lifetimes.records import Lifetimes
from vitalrates.families.lifetimes.structure import LifetimeModel
from vitalrates.results.fit import Fit
from vitalrates_kernels import risk_sets
from vitalrates_kernels.elementary import log
from vitalrates_kernels.platforms import once, row_products, when

TIES = ("efron", "breslow")
_DWARFED = 45.0  # in log risk


def _is_plain(data: Lifetimes) -> bool:
    """Whether each risk set is simply the animals with later times."""
    return not data.has_ties and data.entry is None and data.group is None


def _tamed(weight: Array, predictor: Array) -> Array:
    """A risk that dwarfs all the later ones is brought nearer to them, lest they underflow."""
    peak = lax.cummax(jnp.where(weight > 0, predictor, predictor.min()))
    excess = jnp.cumsum(jnp.maximum(jnp.diff(peak, prepend=peak[0]) - _DWARFED, 0.0))
    return jnp.minimum(predictor - excess - (peak[-1] - excess[-1]), 0.0)


@dataclass(frozen=True, kw_only=True)
class Cox(LifetimeModel):
    """Hazards in constant proportion, `hazard ~ terms`, with a baseline for each value of `strata`.

    `ties` is "efron" or "breslow". The log likelihood is the partial one, so it compares only with
    that of another Cox model with the same ties and strata.
    """

    name: ClassVar[str] = "cox"

    are_units_independent: ClassVar[bool] = False

    ties: str = "efron"
    strata: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("rule for ties", self.ties, TIES)

    @property
    def grouped_by(self) -> str | None:
        return self.strata

    def parameters(self, data: Lifetimes) -> list[Parameter]:
        return [] if data.predictor is None else data.predictor.parameters()

    def initial(self, data: Lifetimes) -> Params:
        return with_starts({}, data.predictors)

    def condensed(self, data: Lifetimes, method: str) -> Lifetimes:
        _, index, counts = np.unique(data.time, return_inverse=True, return_counts=True)
        return data.replace(has_ties=bool(np.any(data.event & (counts[index] > 1))))

    def is_unimodal(self, data: Lifetimes) -> bool:
        return True  # the partial log likelihood is concave

    def prepare(self, data: Lifetimes) -> Lifetimes:
        sets = risk_sets.risk_sets(
            data.time, data.event, data.weight, entry=data.entry, strata=data.group
        )
        own = data.predictor
        if (
            own is None
            or not own.regression.terms
            or own.rows.offset is not None
            or not _is_plain(data)
        ):
            return data.replace(prepared=(sets, None))
        columns = jnp.vstack([data.weight, data.weight * data.event, own.rows.matrix[:, 0].T])
        return data.replace(prepared=(sets, columns[:, sets.exits.order]))

    def log_likelihood(self, params: Params, data: Lifetimes) -> Array:
        sets = (self.prepare(data) if data.prepared is None else data).prepared[0]
        return risk_sets.partial_log_likelihood(data.linear(params), sets, ties=self.ties)

    def expansion(
        self, params: Params, data: Lifetimes, *, is_observed: bool
    ) -> Callable[[Params], Array] | None:
        """Without ties, as in simulated data, the score and information are a few running sums."""
        if data.prepared is None or data.prepared[1] is None:
            return None
        ordered, here = data.prepared[1], params["hazard"]
        weight, deaths, x = ordered[0], ordered[1], ordered[2:]
        predictor = here @ x
        predictor = once(predictor - predictor.max())
        predictor = when(predictor.min() < -_DWARFED, partial(_tamed, weight), predictor)
        risk = weight * jnp.exp(predictor)
        sums = jnp.cumsum(jnp.vstack([risk, risk * x]), axis=1)
        total = jnp.where(deaths > 0, sums[0], 1.0)
        mean, expected = sums[1:] / total, risk * lax.cumsum(deaths / total, reverse=True)
        value, score = deaths @ (predictor - log(total)), (x - mean) @ deaths
        information = row_products(x * expected, x) - row_products(mean * deaths, mean)

        return quadratic(lambda params: params["hazard"] - here, value, score, -information)

    def derived(self, params: Params, design: Lifetimes) -> dict[str, Quantity]:
        return hazard_ratios(params, design)

    def predicted(self, params: Params, data: Lifetimes) -> dict[str, Quantity]:
        own = data.predictors["hazard"]
        return {
            "relative_hazard": Quantity(jnp.exp(own.at(params, own.shown[""])[0, 0]), "positive")
        }

    def sample_size(self, data: Lifetimes) -> Array:
        return jnp.sum(data.weight * data.event)

    def outcomes(self, data: Lifetimes) -> Any:
        return super().outcomes(data), data.group, TIES.index(self.ties)

    def statistics(self, fit: Fit) -> dict[str, Any]:
        if fit.status != "ok" or not fit.data.event.any() or fit._binding.random:
            return super().statistics(fit)
        return super().statistics(fit) | residuals.baseline_and_proportionality(fit, self.ties)

    def warnings(self, fit: Fit) -> Iterator[str]:
        yield from super().warnings(fit)
        if (p_value := fit.statistics.get("proportional_hazards_p", 1)) < 0.05:
            yield (
                f"The hazards are not proportional (p = {p_value:.2g}): an effect changes with "
                "time, and its coefficient is an average. Consider --strata for that covariate."
            )


def hazard_ratios(params: Params, data: Lifetimes) -> dict[str, Quantity]:
    own = (data.predictors or {}).get("hazard")
    terms = [term for term in own.regression.terms if term != "Intercept"] if own else []
    if not terms:
        return {}
    return {
        "hazard_ratio": Quantity(jnp.exp(params["hazard"][-len(terms) :]), "positive", labels=terms)
    }
