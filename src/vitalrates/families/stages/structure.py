"""The options of the stage model, and the parameters that they call for."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.capabilities import Assessment, Moves
from vitalrates.core.data import surely
from vitalrates.core.errors import DataError, ModelError, check_choice
from vitalrates.core.model import as_tuple
from vitalrates.core.parameters import Parameter, late_prior
from vitalrates.design.design_data import DesignData
from vitalrates.design.formulas import variables
from vitalrates.design.regression_model import RegressionModel
from vitalrates.families.stages import covariates, thermal
from vitalrates.families.stages.counts import StageCounts
from vitalrates.families.stages.durations import DURATIONS, Process
from vitalrates.families.stages.thermal import CARRIER, CURVES, ThermalCurve

MORTALITIES = ("none", "constant", "linear")
SAMPLING = ("multinomial", "dirichlet-multinomial", "poisson")
INVERSIONS = ("auto", "talbot", "stehfest", "hyperbola")
_MOST_NODES, _MOST_TERMS = 2560, 200  # past 200, Stehfest's weights soon overflow


@dataclass(frozen=True, kw_only=True)
class StageStructure(RegressionModel, Assessment, Moves):
    """See `StageDuration`, which adds the likelihood."""

    _data_type: ClassVar[Any] = StageCounts

    mortality: Any = None
    final_hazard: bool = False
    duration: str = "gamma"
    sampling: str | None = None
    origin: float | str = 0.0
    inversion: str = "auto"
    nodes: int | None = None
    thermal: str | None = None
    per_stage: Any = ()
    _by_mean: bool = field(default=False, repr=False)
    _is_exact: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.mortality is not None:
            object.__setattr__(self, "mortality", as_tuple(self.mortality))
        for mortality in self.mortality or ():
            check_choice("kind of mortality", mortality, MORTALITIES)
        check_choice("duration", self.duration, DURATIONS)
        check_choice("kind of sampling", self.sampling or SAMPLING[0], SAMPLING)
        check_choice("inversion", self.inversion, INVERSIONS)
        if self.nodes is not None:
            is_whole = isinstance(self.nodes, int | np.integer) and 2 <= self.nodes <= _MOST_NODES
            if not is_whole or self.nodes % 2:
                raise ModelError(
                    f"nodes must be an even number up to {_MOST_NODES}, not {self.nodes}."
                )
            if self.inversion == "stehfest" and self.nodes > _MOST_TERMS:
                raise ModelError(
                    f"stehfest takes at most {_MOST_TERMS} nodes, and is best near 16."
                )
        if self.origin != "unknown" and (
            isinstance(self.origin, str) or not np.isfinite(self.origin)
        ):
            raise ModelError(f"The origin is a time or 'unknown', not {self.origin!r}.")
        object.__setattr__(self, "per_stage", as_tuple(self.per_stage))
        if self.thermal is None and self.per_stage:
            raise ModelError("--per-stage names parameters of a --thermal curve. Give one.")
        if self.thermal is not None:
            check_choice("thermal curve", self.thermal, CURVES)
            for name in self.per_stage:
                check_choice("parameter of the curve", name, CURVES[self.thermal].names)

    @property
    def thermal_curve(self) -> ThermalCurve | None:
        return CURVES.get(self.thermal or "")

    @property
    def forced_rule(self) -> str | None:
        if self.inversion != "auto":
            return self.inversion
        return "hyperbola" if self.nodes else None

    def hazards(self, data: StageCounts) -> tuple[str, ...]:
        """The kind of mortality in each stage, the final one included."""
        stages, kinds = len(data.stages), self.mortality
        has_own_column = (2 * stages - 1,) in data.members
        if kinds is None:
            kinds = tuple("constant" if seen else "none" for seen in data.sees_dead[:-1])
        if len(kinds) == 1:
            kinds = kinds * (stages - 1)
        if len(kinds) == stages - 1:
            kinds = (*kinds, "constant" if self.final_hazard or has_own_column else "none")
        if len(kinds) != stages or kinds[-1] == "linear":
            raise ModelError(
                f"Give one kind of mortality, or one for each of {', '.join(data.stages[:-1])}. "
                "The final stage can only have a constant hazard, with --final-hazard."
            )
        return kinds

    def process(self, data: StageCounts) -> Process:
        kinds = self.hazards(data)
        return Process(
            self.duration, tuple(k == "linear" for k in kinds[:-1]), set(kinds) != {"none"}
        )

    def is_poisson(self, data: StageCounts) -> bool:
        return self.sampling == "poisson" or (self.sampling is None and data.effort is not None)

    @property
    def location(self) -> str:
        """The parameter that sets a stage's length: its mean, if the options speak of that."""
        if curve := self.thermal_curve:
            return curve.size
        named = {
            *self.shared,
            *(name.split("[")[0] for name, _ in self.fix),
            *["mean_duration"] * self._by_mean,
        }
        own = DURATIONS[self.duration].location
        return (
            "mean_duration"
            if "mean_duration" in named or (self.formulas and own not in named)
            else own
        )

    def with_priors_on(self, names: tuple[str, ...]) -> Self:
        return (
            self.replace(_by_mean=True)
            if any(n.startswith("mean_duration") for n in names)
            else self
        )

    def meaning(self, name: str) -> Any:
        if name.startswith(("threshold", "reference_rate", "activation_energy", "high_")):
            return self.thermal
        return self.duration if name.startswith("shape") else None

    def extends(self, other: Self, data: StageCounts) -> bool:
        pairs = zip(self.hazards(data), other.hazards(data), strict=True)
        return (
            self.duration == other.duration
            and self.thermal == other.thermal
            and set(self.per_stage) >= set(other.per_stage)
            and self.origin in ("unknown", other.origin)
            and (
                self.sampling == "dirichlet-multinomial"
                or other.sampling != "dirichlet-multinomial"
            )
            and all(MORTALITIES.index(own) >= MORTALITIES.index(theirs) for own, theirs in pairs)
        )

    def misses_dead(self, data: StageCounts) -> bool:
        return bool(np.any((np.array(self.hazards(data)) != "none") & ~data.sees_dead))

    def stages_of(self, data: StageCounts) -> dict[str, list[str]]:
        """The stages that each vector parameter covers."""
        pairs = list(zip(data.stages, self.hazards(data), strict=True))
        covered = {
            DURATIONS[self.duration].spread: list(data.stages[:-1]),
            self.location: list(data.stages[:-1]),
            "hazard": [stage for stage, kind in pairs if kind != "none"],
            "hazard_slope": [stage for stage, kind in pairs if kind == "linear"],
        }
        return {name: stages for name, stages in covered.items() if stages}

    def settle(self, data: StageCounts) -> tuple[Self, StageCounts]:
        self._check_counts(data)
        if self.forced_rule and (any(self.process(data).by_quadrature) or len(data.time) > 300):
            raise ModelError(
                f"--inversion {self.forced_rule} needs gamma durations, no linear hazard, and at "
                "most 300 samples. Leave the choice to the model."
            )
        data = data.replace(course=None, window=None, distinct=None, place=None)
        if not self.thermal or data.temperature_series is None:
            return self, data
        if self.per_stage or self.origin == "unknown":
            raise ModelError(
                "Under a series of temperatures the stages must share one curve, and the origin "
                "must be known. Leave out --per-stage and --origin unknown."
            )
        return self, covariates.with_course(data, float(self.origin))

    def formula_targets(self, data: StageCounts) -> tuple[str, ...]:
        return tuple(n for n in self.stages_of(data) if n != DURATIONS[self.duration].location)

    def right_sides(self, data: StageCounts) -> dict[str, str]:
        carrier = {CARRIER: "offset(temperature)"} if self.thermal else {}
        return super().right_sides(data) | carrier

    def design_data(self, data: StageCounts) -> dict[str, DesignData]:
        formulas, stages = self.right_sides(data), self.stages_of(data)
        names, designs = variables(formulas.values()), {}
        keys = covariates.cohort_keys(data, names, is_thermal=bool(self.thermal))
        for name in formulas:
            design = covariates.stage_design(
                data,
                keys,
                stages.get(name, data.stages[:-1]),
                is_shared=name in (*self.shared, CARRIER),
                is_poisson=self.is_poisson(data),
            )
            if name == CARRIER:
                design = replace(design, constraint="real", is_rate=False, has_intercept=False)
            elif self.thermal:  # by cohort, its values would be listed again at each temperature
                design = replace(design, listing=None)
            designs[name] = design
        return designs

    def _check_counts(self, data: StageCounts) -> None:
        seen = np.asarray(data.count) > 0
        for k in np.flatnonzero(seen.any(axis=0) & ~self.possible_columns(data)):
            raise ModelError(
                f"{data.source} has deaths in column {data.columns[k]}, which a model without "
                "mortality there cannot produce. Use --mortality constant, or leave it out."
            )
        if self.origin == "unknown":
            return
        moved = seen[:, data.pooling[0] == 0].any(axis=1)
        for k in np.flatnonzero(moved & (data.time <= self.origin)):
            raise DataError(
                f"{data.source}: at time {data.time[k]:g} some animals are past {data.stages[0]} "
                f"or dead, but all start in it at time {self.origin:g}. Give an earlier --origin, "
                "or --origin unknown."
            )
        if not np.any(data.time > self.origin):
            raise DataError(
                f"{data.source} has no sample after time {self.origin:g}, when the cohort starts."
            )

    def possible_columns(self, data: StageCounts) -> np.ndarray:
        """(column,): whether this model can put an animal there."""
        fixed = dict(self.fix)
        can_die = [
            kind == "linear"
            or (kind == "constant" and fixed.get(f"hazard[{stage}]", fixed.get("hazard")) != 0)
            for stage, kind in zip(data.stages, self.hazards(data), strict=True)
        ]
        return np.array([True] * len(can_die) + can_die) @ data.pooling > 0

    def time_span(self, data: StageCounts) -> Array:
        """The unit of the default priors. It depends on the design, not on the counts."""
        if self.origin == "unknown":
            return jnp.maximum(jnp.ptp(data.time), 1e-3 * jnp.max(jnp.abs(data.time)))
        return jnp.max(data.time) - float(self.origin)

    def parameters(self, data: StageCounts) -> list[Parameter]:
        duration, span = DURATIONS[self.duration], self.time_span(data)
        log_mean = jnp.log(span / len(data.stages))
        log_spread = jnp.log(duration.spread_for(jnp.array(4.0)))
        # The centre and the standard deviation of each default prior, on the log scale
        priors = {
            duration.spread: (log_spread, 1.2 if self.duration == "gamma" else 0.6),
            "rate": (log_spread - log_mean, 1.8),
            "hazard": (-log_mean - 1.5, 2.0),
            "hazard_slope": (-2 * log_mean - 1.5, 2.0),
        }
        parameters = []
        if curve := self.thermal_curve:
            heat = self.temperatures(data)
            own = dict.fromkeys(self.per_stage, data.stages[:-1])
            parameters = thermal.curve_parameters(curve, heat, own)
            usual = curve.relative(thermal.typical(curve, heat.min(), heat.max()), heat).mean()
            priors[curve.size] = (jnp.log(curve.requirement(jnp.exp(log_mean) * usual)), 2.0)
        for name, stages in self.stages_of(data).items():
            centre, width = priors.get(name, (log_mean, 1.4))
            if name in (data.predictors or ()):
                parameters += data.predictors[name].parameters(centre, width)
                continue
            if name == "meanlog":
                parameter = Parameter(
                    name, labels=stages, prior=late_prior("Normal", centre, width), scale=1.0
                )
            else:
                limits = duration.limits if name == duration.spread else None
                prior = late_prior("LogNormal", centre, width)
                parameter = Parameter(name, "positive", labels=stages, prior=prior, limits=limits)
            parameters.append(parameter)
        if self.origin == "unknown":
            prior = late_prior("Normal", jnp.min(data.time), span)
            parameters.append(Parameter("origin", prior=prior, scale=span / 10))
        if self.is_poisson(data):
            centre = np.log(100.0) - (0.0 if data.effort is None else jnp.log(jnp.max(data.effort)))
            labels = data.cohorts if len(data.cohorts) > 1 else None
            parameters.append(
                Parameter(
                    "abundance",
                    "positive",
                    labels=labels,
                    prior=late_prior("LogNormal", centre, 4.0),
                )
            )
        if self.sampling == "dirichlet-multinomial":
            parameters.append(
                Parameter("overdispersion", "probability", prior=late_prior("Beta", 0.5, 4.0))
            )
        return parameters

    def temperatures(self, data: StageCounts) -> Array:
        """Those of the samples, or of the steps of their series."""
        if data.course is not None:
            return data.course.heat
        return thermal.carried(data, data.predictors[CARRIER].linear({})[:, 0])

    def truth(self, values: Mapping[str, Any], design: StageCounts) -> Mapping[str, Any]:
        """A stage's length may be given by its mean or by the distribution's own parameter."""
        duration, values = DURATIONS[self.duration], dict(values)
        other = duration.location if self.location == "mean_duration" else "mean_duration"
        spread = values.get(duration.spread, dict(self.fix).get(duration.spread))
        if (
            other in values
            and self.location not in values
            and spread is not None
            and not (self.formulas or self.thermal)
        ):
            convert = duration.mean if self.location == "mean_duration" else duration.location_for
            values[self.location] = convert(
                jnp.asarray(spread, float), jnp.asarray(values.pop(other), float)
            )
        # A hazard may also be listed for every stage, with zeros where the model has none.
        covered = self.stages_of(design)
        for name in {"hazard", "hazard_slope"} & set(values) - set(design.predictors or ()):
            given = jnp.atleast_1d(jnp.asarray(values[name], float))
            is_covered = np.isin(design.stages, covered.get(name, []))[: len(given)]
            if name not in covered and not surely(given != 0):
                del values[name]
            elif len(is_covered) == len(given) >= len(design.stages) - 1:
                stray = jnp.where(is_covered, 0.0, given).any()
                if not surely(stray):
                    values[name] = jnp.where(stray, jnp.nan, given[is_covered])
        return values
