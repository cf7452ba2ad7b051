"""From the stage model's parameters to each cohort's rates, and the clock that they run by."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import LINKS, Params
from vitalrates.families.stages import thermal
from vitalrates.families.stages.counts import StageCounts
from vitalrates.families.stages.durations import DURATIONS, Rates
from vitalrates.families.stages.structure import StageStructure
from vitalrates.families.stages.thermal import CARRIER

_SLOWEST = 1e-30  # stands for no development, as a share of a stage in the time sampled


class StageRates(StageStructure):
    """See `StageDuration`, which adds the likelihood."""

    def stage_values(
        self, params: Params, data: StageCounts, regressed: Mapping[str, Array]
    ) -> Params:
        """One cohort's value of each vector parameter, given those that have formulas."""
        return {
            name: regressed[name]
            if name in regressed
            else jnp.broadcast_to(jnp.asarray(params[name], float), len(stages))
            for name, stages in self.stages_of(data).items()
        }

    def is_rounded(self, data: StageCounts) -> bool:
        curve = self.thermal_curve
        is_free = bool(curve and "threshold" in {*curve.names} - {*dict(self.fix)})
        return is_free and data.course is not None and not self._is_exact

    def _series_form(self, params: Params, data: StageCounts) -> Array:
        """(step,) the thermal curve at each reading."""
        assert self.thermal_curve is not None
        heat = data.course.heat
        if self.is_rounded(data):
            params = params | {"threshold": thermal.rounded_threshold(params["threshold"], heat)}
        return self.thermal_curve.relative(params, heat)

    def mean_form(self, params: Params, data: StageCounts) -> Array:
        """Of the thermal curve over the series. It sets the unit of the clock that they drive."""
        return data.course.mean(self._series_form(params, data))

    def cohort_rates(
        self, params: Params, data: StageCounts, regressed: Mapping[str, Array]
    ) -> Rates:
        """A thermal model's are at the temperature in `regressed`, or else on its series' clock."""
        duration, values = DURATIONS[self.duration], self.stage_values(params, data, regressed)
        spread, location = values[duration.spread], values[self.location]
        if curve := self.thermal_curve:
            if CARRIER in regressed:
                form = curve.relative(params, thermal.carried(data, regressed[CARRIER]))
            else:
                form = self.mean_form(params, data)
            pace = form / curve.requirement(location)
            location = 1 / jnp.maximum(pace, _SLOWEST / self.time_span(data))
        if self.location != duration.location:
            location = duration.location_for(spread, location)

        def filled(name: str, is_covered: np.ndarray) -> Array:
            if name not in values:
                return jnp.zeros(len(is_covered))
            return jnp.where(
                is_covered, values[name][np.maximum(np.cumsum(is_covered) - 1, 0)], 0.0
            )

        kinds = np.array(self.hazards(data))
        return Rates(
            spread,
            location,
            filled("hazard", kinds != "none"),
            filled("hazard_slope", kinds[:-1] == "linear"),
        )

    def rates(self, params: Params, data: StageCounts) -> Rates:
        """With a leading axis of cohorts, if there are formulas."""
        if not data.predictors:
            if self.formulas or self.thermal:
                raise ModelError("This model needs `model, data = model.bind(data)` first.")
            return self.cohort_rates(params, data, {})
        values = {
            name: LINKS[own.constraint].inverse(own.by_profile(params))
            for name, own in data.predictors.items()
        }

        def of_cohort(regressed: dict[str, Array]) -> Rates:
            if data.course is not None:
                del regressed[CARRIER]
            return self.cohort_rates(params, data, regressed)

        return jax.vmap(of_cohort)(values)

    def elapsed(self, params: Params, data: StageCounts) -> Array:
        """(sample,) on the clock that the rates run by."""
        times = data.time - (params["origin"] if self.origin == "unknown" else self.origin)
        if not self.thermal or data.course is None:
            return times
        return thermal.thermal_time(
            data.course, self._series_form(params, data), data.window, times
        )
