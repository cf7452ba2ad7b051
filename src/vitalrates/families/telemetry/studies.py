"""The source's four simulation cases: 500 fish and 5 lines."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.catalogue import BuiltInStudy, Scenario
from vitalrates.core.parameters import Parameter, Params
from vitalrates.families.telemetry.correlation import correlation_factor
from vitalrates.families.telemetry.records import Histories, design
from vitalrates.families.telemetry.travel_time import TravelTime

_CONSTANT = ("daily_survival ~ 1", "detection ~ 1")
_NODES = 2**14
_MOST_ATTEMPTS = 100
_BOTH_WAYS = TravelTime(), TravelTime(travel="independent", shared="log_time_sd")
_TRUTH = {
    "daily_survival": 0.98,
    "detection": 0.8,
    "log_time_mean": [1, 2, 3, 4, 5],
    "log_time_sd": 1.0,
    "log_time_correlation": 0.8,
}


@dataclass(frozen=True, kw_only=True)
class _NormalLegs(TravelTime):
    """Only simulates.

    The mean, SD and correlations are those of the leg times, not of their logs.
    """

    def draw_legs(self, key: Array, params: Params, design: Histories) -> Array:
        # A fish with a negative leg is drawn again. In case 2, one in 30,000 is.
        normal = jax.random.normal(key, (4, *design.seen.shape)) @ correlation_factor(params).T
        legs = params["log_time_mean"] + params["log_time_sd"] * normal
        return legs[jnp.argmax(jnp.all(legs > 0, axis=2), axis=0), np.arange(legs.shape[1])]

    def parameters(self, data: Histories) -> list[Parameter]:
        return [replace(p, is_reported=p.name in self.rates) for p in super().parameters(data)]

    def derived(self, params: Params, design: Histories) -> Any:
        return {}


@dataclass(frozen=True, kw_only=True)
class _HeardAtTheEnd(TravelTime):
    """Only simulates, until the last line hears a fish. Or else nothing would bound its leg."""

    def simulate(self, key: Array, params: Params, design: Histories) -> Histories:
        def draw(attempt: Array) -> Histories:
            return TravelTime.simulate(self, jax.random.fold_in(key, attempt), params, design)

        def is_silent(attempt: Array) -> Array:
            return ~draw(attempt).seen[:, -1].any() & (attempt < _MOST_ATTEMPTS)

        return draw(jax.lax.while_loop(is_silent, lambda attempt: attempt + 1, jnp.zeros((), int)))


def _scenario(name: str, fitted: TravelTime, **fields: Any) -> Scenario:
    model = TravelTime(formulas=fitted.formulas, nodes=_NODES)
    fields = {"model": model, "truth": _TRUTH, "priors": "muthukumarana", **fields}
    fitted = fitted.replace(nodes=_NODES)
    return Scenario(name=f"travel-time-{name}", design=design(500, 5), fitted=fitted, **fields)


def case_1() -> list[Scenario]:
    return [_scenario("1", TravelTime(formulas=_CONSTANT))]


def case_2() -> list[Scenario]:
    model, truth = _NormalLegs(formulas=_CONSTANT), _TRUTH | {"log_time_mean": [4, 6, 8, 10, 12]}
    return [_scenario("2", TravelTime(formulas=_CONSTANT), model=model, truth=truth)]


def case_3() -> list[Scenario]:
    fitted = TravelTime(formulas=_CONSTANT, travel="independent", shared="log_time_sd")
    return [_scenario("3", fitted)]


def case_4() -> list[Scenario]:
    truth = _TRUTH | {
        "detection": [0.9, 0.85, 0.8, 0.75, 0.7],
        "daily_survival": [0.95, 0.93, 0.91, 0.89, 0.87],
    }
    bounded = dict.fromkeys(TravelTime.rates, "Uniform(0.5, 0.99)")
    return [
        _scenario(f"4-{m.travel}", m, truth=truth, priors=m.prior_sets()["muthukumarana"] | bounded)
        for m in _BOTH_WAYS
    ]


def case_4_mcmc() -> list[Scenario]:
    """The likelihood serves only to find the mode, so it takes the quicker rule."""
    model = _HeardAtTheEnd(nodes=_NODES)
    return [
        replace(case, model=model, fitted=fitted.replace(integration="laplace", nodes=None))
        for case, fitted in zip(case_4(), _BOTH_WAYS, strict=True)
    ]


STUDIES = {
    "travel-time-1": BuiltInStudy(
        about="One detection and one daily survival; correlated lognormal legs", scenarios=case_1
    ),
    "travel-time-2": BuiltInStudy(
        about="Normal leg times, fitted as lognormal", scenarios=case_2, replicates=200
    ),
    "travel-time-3": BuiltInStudy(
        about="Correlated legs, fitted as independent with one variance",
        scenarios=case_3,
        replicates=100,
    ),
    "travel-time-4": BuiltInStudy(
        about="Rates that fall along the route, fitted both ways; hardly a fish reaches line 5",
        scenarios=case_4,
        replicates=5,  # each takes minutes
    ),
    "travel-time-4-mcmc": BuiltInStudy(
        about="Case 4 as the source ran it: by MCMC, with each rate uniform from 0.5 to 0.99",
        scenarios=case_4_mcmc,
        methods=("bayes",),
        replicates=1,
    ),
}
