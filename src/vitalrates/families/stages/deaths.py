"""Hazards by stage from known times of death (Pham 2016, section 3.3.2).

A Cox model for each stage gives Breslow's cumulative hazard. Its steps are smoothed with the
Epanechnikov kernel, and a straight line through the result gives `hazard` and `hazard_slope`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.capabilities import Estimator, Estimators
from vitalrates.core.data import Data, host, record, rows, static
from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import element_names
from vitalrates.core.quantities import Names
from vitalrates.core.summary import Summary, bootstrap_summary
from vitalrates.design.design_data import DesignData, of_units
from vitalrates.design.formulas import variables
from vitalrates.design.regression_model import RegressionModel
from vitalrates.results.fit import Fit, Reporting
from vitalrates.results.style import Steps, Style, named
from vitalrates_kernels.optimisers import newton, with_hessian
from vitalrates_kernels.risk_sets import (
    RiskSets,
    hazard_increments,
    partial_log_likelihood,
    risk_sets,
)

if TYPE_CHECKING:
    from vitalrates.io.table import Table

RESAMPLES = 400


@record
class StageDeaths(Data):
    """A row for each animal or, if `by_age`, for each stay of an animal in a stage."""

    outcome_names: ClassVar[tuple[str, ...]] = ("time", "dead")
    made_by: ClassVar[str] = "vitalrates.stages.read_deaths"

    time: Any = rows()  # (row,) until death or the end of watching
    stage: Any = rows()  # (row,) index into `stages`; -1 for a stage in which none died
    dead: Any = rows()
    stages: tuple[str, ...] = static()
    by_age: bool = static()  # whether time is that spent in the stage, not since the cohort started
    covariates: "Table | None" = host(default=None)

    def summary(self) -> dict[str, Any]:
        deaths = np.bincount(self.stage[self.dead], minlength=len(self.stages))
        by_stage = {f"deaths in {s}": n for s, n in zip(self.stages, deaths, strict=True)}
        return {"stays" if self.by_age else "animals": len(self.time), **by_stage}


@dataclass(frozen=True, kw_only=True)
class StageHazards(RegressionModel, Estimators, Reporting):
    """Straight-line hazards for each stage, with intervals from resampling the rows.

    `bandwidth` is the kernel's half width; by default a tenth of the times used, which are those up
    to the 95th percentile. With `formulas="hazard ~ ..."` each stage has its own coefficients, and
    the line is for each factor's first level, at the means of the other covariates.
    """

    name: ClassVar[str] = "stage-hazards"
    default_method: ClassVar[str] = "smoothed-breslow"
    _data_type: ClassVar[Any] = StageDeaths
    bandwidth: float | None = None

    def settle(self, data: StageDeaths) -> tuple[Self, StageDeaths]:
        if data.covariates is None:
            raise ModelError("This model needs data from vitalrates.stages.read_deaths.")
        if self.fix or self.shared:
            raise ModelError("stage-hazards cannot fix or share parameters.")
        if self.bandwidth is not None and not 0 < self.bandwidth < np.inf:
            raise ModelError("The bandwidth must be positive.")
        return self, data

    def formula_targets(self, data: StageDeaths) -> tuple[str, ...]:
        return ("hazard",)

    def design_data(self, data: StageDeaths) -> dict[str, DesignData]:
        assert data.covariates is not None
        frame = data.covariates.covariates(variables(self.right_sides(data).values()))
        return {"hazard": of_units(frame, is_rate=False, scale="log", has_intercept=False)}

    def estimators(self) -> Mapping[str, Estimator]:
        return {"smoothed-breslow": _smoothed_breslow}

    def correlation(self, fit: Fit, first: str, second: str) -> float | None:
        """Each stage has deaths of its own."""
        stages = [[f"[{stage}]" in name for stage in fit.data.stages] for name in (first, second)]
        return None if np.all(stages, axis=0).any() else 0.0

    def steps(self, fit: Fit, stem: str, style: Style) -> Steps:
        return named("Stage", fit.data.stages, 0)

    def warnings(self, fit: Fit) -> Sequence[str]:
        if fit.data.by_age:
            return ()
        return [
            "Without an entry column, every living animal counts as at risk in every stage, and "
            "time runs from the cohort's start, as in the source. These are not hazards within "
            "the stages."
        ]


def _line(model: StageHazards, data: StageDeaths, sets: RiskSets, end: Array) -> Array:
    """The intercept, the slope and any coefficients, for one stage."""
    predictor, coefficients = jnp.zeros_like(data.time), jnp.zeros(0)
    if own := (data.predictors or {}).get("hazard"):
        # The hazard is for each factor's first level, and an offset of 0, as for a unit of effort.
        back = own.mean._replace(matrix=own.mean.matrix * own.regression.involves_factor)
        design = own.rows.map(lambda centred, mean: centred[:, 0] + mean, back)
        predictor = design.linear(jnp.zeros(len(own.regression.terms)))
    if own and own.regression.terms:
        whitened = design._replace(matrix=design.matrix @ own.regression.basis)

        def loss(x: Array) -> Array:
            return -sets.weight @ partial_log_likelihood(whitened.linear(x), sets, ties="breslow")

        found = newton(with_hessian(loss), jnp.zeros(len(own.regression.terms)), max_steps=40)
        exists = (found.decrement < 1e-6) & (jnp.linalg.eigvalsh(found.point.curvature)[0] > 1e-4)
        coefficients = jnp.where(exists, own.regression.basis @ found.point.position, jnp.nan)
        predictor = design.linear(coefficients)

    # Windows stay within the times used, so a straight line is smoothed into itself.
    width = (
        end / 10
        if model.bandwidth is None
        else jnp.where(2 * model.bandwidth < end, model.bandwidth, jnp.nan)
    )
    grid = width + (end - 2 * width) * np.linspace(0, 1, 41)
    kernel = 0.75 * jnp.maximum(1 - ((grid[:, None] - data.time) / width) ** 2, 0) / width
    smoothed = kernel @ hazard_increments(predictor, sets)
    precision = (data.time >= grid[:, None]) @ sets.weight
    centre = jnp.average(grid, weights=precision)
    slope = jnp.sum(precision * (grid - centre) * smoothed) / jnp.sum(
        precision * (grid - centre) ** 2
    )
    return jnp.concatenate(
        [
            jnp.stack([jnp.average(smoothed, weights=precision) - slope * centre, slope]),
            coefficients,
        ]
    )


def _smoothed_breslow(model: StageHazards, key: Array, data: StageDeaths, level: Array) -> Summary:
    def one_stage(stage: Array) -> Array:
        weight = data.weight * ((data.stage == stage) | (not data.by_age))
        sets = risk_sets(data.time, data.dead & (data.stage == stage), weight)
        end = jnp.nanquantile(jnp.where(weight > 0, data.time, jnp.nan), 0.95)

        def resample(index: Array) -> Array:
            # Rubin's Bayesian bootstrap: exponential weights never empty a risk set.
            factor = jax.random.exponential(jax.random.fold_in(key, index), weight.shape)
            return _line(
                model, data, sets._replace(weight=weight * jnp.where(index == 0, 1.0, factor)), end
            )

        return lax.map(resample, np.arange(RESAMPLES + 1))

    values = (
        lax.map(one_stage, np.arange(len(data.stages)))
        .transpose(1, 2, 0)
        .reshape(RESAMPLES + 1, -1)
    )
    names = element_names("hazard", data.stages) + element_names("hazard_slope", data.stages)
    for term in data.predictors["hazard"].regression.terms if data.predictors else ():
        names += [f"hazard:stage[{stage}]:{term}" for stage in data.stages]
    return bootstrap_summary(
        Names(tuple(names), ("real",) * len(names)), values[0], values[1:], level
    )
