"""Hazards by stage from known times of death (Pham 2016, section 3.3.2).

A Cox model for each stage gives Breslow's cumulative hazard. Its steps are smoothed with the
Epanechnikov kernel, and a straight line through the result gives `hazard` and `hazard_slope`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.capabilities import Estimator, Estimators
from vitalrates.core.errors import ModelError
from vitalrates.core.parameters import Parameter, Params, Quantity, element_names
from vitalrates.core.quantities import Names
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary, bootstrap_summary, flagged
from vitalrates.design.design_data import DesignData, of_units
from vitalrates.design.formulas import variables
from vitalrates.design.regression_model import RegressionModel
from vitalrates.families.stages.stays import StageDeaths, simulated_stays
from vitalrates.inference import fitting
from vitalrates.results.charts import Axis, Chart, Panel, Series, interval_words, of_rows
from vitalrates.results.fit import Fit, Reporting
from vitalrates.results.style import Steps, Style, named
from vitalrates_kernels.optimisers import newton, with_hessian
from vitalrates_kernels.risk_sets import (
    RiskSets,
    hazard_increments,
    partial_log_likelihood,
    risk_sets,
)

RESAMPLES = 400
_USED, _GRID, _MOST_TIMES = 0.95, np.linspace(0, 1, 41), 200  # the share of the times that is used


@dataclass(frozen=True, kw_only=True)
class StageHazards(RegressionModel, Estimators, Reporting):
    """Straight-line hazards for each stage, with intervals from resampling the rows.

    `bandwidth` is the kernel's half width; by default a tenth of the times used, which are those up
    to the 95th percentile. With `formulas="hazard ~ ..."` each stage has its own coefficients, and
    the line is for each factor's first level, at the means of the other covariates. So is the
    `smoothed_hazard`, which is reported at `times`; by default a few round ones for each stage.
    """

    name: ClassVar[str] = "stage-hazards"
    default_method: ClassVar[str] = "smoothed-breslow"
    _data_type: ClassVar[Any] = StageDeaths
    bandwidth: float | None = None
    times: Any = None
    _shown: tuple[tuple[float, ...], ...] = field(default=(), repr=False)  # by stage

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.times is not None:
            times = np.unique(np.asarray(self.times, float))
            if len(times) > _MOST_TIMES or not np.all((times >= 0) & (times < np.inf)):
                raise ModelError(f"--times takes up to {_MOST_TIMES} times, none negative.")
            object.__setattr__(self, "times", tuple(times.tolist()))

    def settle(self, data: StageDeaths) -> tuple[Self, StageDeaths]:
        if data.covariates is None:
            raise ModelError("This model needs data from vitalrates.stages.read_deaths.")
        if self.fix or self.shared:
            raise ModelError("stage-hazards cannot fix or share parameters.")
        if self.bandwidth is not None and not 0 < self.bandwidth < np.inf:
            raise ModelError("The bandwidth must be positive.")
        if self.times is not None:
            return self.replace(_shown=(self.times,) * len(data.stages)), data
        return self.replace(_shown=tuple(map(_round_times, _ends(data)))), data

    def formula_targets(self, data: StageDeaths) -> tuple[str, ...]:
        return ("hazard",)

    def design_data(self, data: StageDeaths) -> dict[str, DesignData]:
        assert data.covariates is not None
        frame = data.covariates.covariates(variables(self.right_sides(data).values()))
        return {"hazard": of_units(frame, is_rate=False, scale="log", has_intercept=False)}

    def parameters(self, data: StageDeaths) -> list[Parameter]:
        """Of the simulator."""
        if data.planned is None:
            raise ModelError(
                "stage-hazards has no model of the stages' durations, so it can simulate only a "
                "design from vitalrates.stages.design_deaths."
            )
        found = [
            Parameter(name, "positive", labels=data.stages, is_reported=name.startswith("hazard"))
            for name in ("shape", "rate", "hazard", "hazard_slope")
        ]
        labels = [f"{stage},{term}" for term in _terms(data) for stage in data.stages]
        return found + [Parameter("effect", labels=labels, scale=1.0, is_reported=False)] * bool(
            labels
        )

    def simulate(self, key: Array, params: Params, design: StageDeaths) -> StageDeaths:
        effects = jnp.reshape(params.get("effect", jnp.zeros(0)), (-1, len(design.stages)))
        linear = jax.vmap(_linear, (None, 1))(design, effects)
        risk = jnp.exp(linear[design.stage, np.arange(len(design.stage))])
        return simulated_stays(key, params, risk, design)

    def derived(self, params: Params, design: StageDeaths) -> dict[str, Any]:
        lines = zip(params["hazard"], params["hazard_slope"], self._shown, strict=True)
        curve = jnp.concatenate([level + slope * np.array(at) for level, slope, at in lines])
        effects = zip(_coefficient_names(design), params.get("effect", ()), strict=True)
        return {**dict(effects), "smoothed_hazard": Quantity(curve, labels=self._labels(design))}

    def _labels(self, data: StageDeaths) -> list[str]:
        pairs = zip(data.stages, self._shown, strict=True)
        return [f"{stage},{time:.10g}" for stage, times in pairs for time in times]

    def estimators(self) -> Mapping[str, Estimator]:
        return {"smoothed-breslow": _smoothed_breslow}

    def correlation(self, fit: Fit, first: str, second: str) -> float | None:
        """Each stage has deaths of its own."""
        stages = [
            [f"[{stage}]" in name or f"[{stage}," in name for stage in fit.data.stages]
            for name in (first, second)
        ]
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

    def chart(self, fit: Fit, style: Style) -> Chart:
        if not fit.succeeded:
            return super().chart(fit, style)
        grids, panels = [end * _GRID for end in _ends(fit.data)], []
        fine = _OnGrids(bandwidth=self.bandwidth, formulas=self.formulas, baseline=self.baseline)
        rows = fitting.fit(fine, fit.data, level=fit.level).estimates[-len(_GRID) * len(grids) :]
        words = "Time in the stage" if fit.data.by_age else "Time"
        for j, (stage, times) in enumerate(zip(fit.data.stages, grids, strict=True)):
            level, slope = (fit[f"{name}[{stage}]"].estimate for name in ("hazard", "hazard_slope"))
            series = [
                of_rows("line", times, rows[j * len(times) :][: len(times)], name="smoothed"),
                Series("line", times, level + slope * times, name="straight line", is_dashed=True),
            ]
            panels.append(Panel(series, Axis(f"time in {stage}", words), Axis.of("hazard"), stage))
        bands = interval_words(fit.level)
        return Chart(panels, f"Each stage's smoothed hazard with {bands}, and the line through it.")


@dataclass(frozen=True, kw_only=True)
class _OnGrids(StageHazards):
    """For the figure."""

    def settle(self, data: StageDeaths) -> tuple[Self, StageDeaths]:
        return self.replace(_shown=tuple(tuple(end * _GRID) for end in _ends(data))), data


def _ends(data: StageDeaths) -> list[float]:
    """On the host: the last time that each stage uses."""
    each = (np.asarray(data.time)[data.at_risk(j) > 0] for j in range(len(data.stages)))
    return [float(np.quantile(times, _USED)) if len(times) else 1.0 for times in each]


def _round_times(end: float) -> tuple[float, ...]:
    """From three to seven."""
    unit = 10 ** np.floor(np.log10(end / 3))
    step = max(k * unit for k in (1, 2, 5) if k * unit <= end / 3 * (1 + 1e-9))
    return tuple(float(f"{k * step:.3g}") for k in range(1, int(end / step) + 1))


def _terms(data: StageDeaths) -> tuple[str, ...]:
    return tuple(data.predictors["hazard"].regression.terms) if data.predictors else ()


def _coefficient_names(data: StageDeaths) -> list[str]:
    return [f"hazard:stage[{stage}]:{term}" for term in _terms(data) for stage in data.stages]


def _linear(data: StageDeaths, coefficients: Array) -> Array:
    """(row,) log hazard ratios, against each factor's first level and an offset of 0."""
    if not (own := (data.predictors or {}).get("hazard")):
        return jnp.zeros(len(data.time))
    back = own.mean._replace(matrix=own.mean.matrix * own.regression.involves_factor)
    return own.rows.linear(coefficients)[:, 0] + back.linear(coefficients)


def _kernel(at: Array, times: Array, width: Array, end: Array) -> Array:
    """(at, row) Epanechnikov's; near 0 or `end`, tilted so that a line is smoothed into itself."""
    at = at[:, None]
    u, low, high = (
        (times - at) / width,
        jnp.maximum(-at / width, -1),
        jnp.minimum((end - at) / width, 1),
    )
    mass, first, second = (
        (high**k - low**k) / k - (high ** (k + 2) - low ** (k + 2)) / (k + 2) for k in (1, 2, 3)
    )
    tilt = (second - first * u) / (mass * second - first**2)
    return jnp.where((low <= u) & (u <= high), (1 - u**2) * tilt / width, 0.0)


def _line(model: StageHazards, data: StageDeaths, sets: RiskSets, end: Array, at: Array) -> Array:
    """For one stage: the intercept, the slope, any coefficients, and the curve `at` these times."""
    coefficients = jnp.zeros(0)
    if _terms(data):
        own = data.predictors["hazard"]

        def loss(x: Array) -> Array:
            linear = _linear(data, own.regression.basis @ x)
            return -sets.weight @ partial_log_likelihood(linear, sets, ties="breslow")

        found = newton(with_hessian(loss), jnp.zeros(len(own.regression.terms)), max_steps=40)
        exists = (found.decrement < 1e-6) & (jnp.linalg.eigvalsh(found.point.curvature)[0] > 1e-4)
        coefficients = jnp.where(exists, own.regression.basis @ found.point.position, jnp.nan)

    # Windows stay within the times used, so a straight line is smoothed into itself.
    width = (
        end / 10
        if model.bandwidth is None
        else jnp.where(2 * model.bandwidth < end, model.bandwidth, jnp.nan)
    )
    grid = width + (end - 2 * width) * _GRID
    steps = hazard_increments(_linear(data, coefficients), sets)
    last = jnp.max(jnp.where(sets.weight > 0, data.time, 0.0))
    smoothed, curve = (_kernel(times, data.time, width, last) @ steps for times in (grid, at))
    precision = (data.time >= grid[:, None]) @ sets.weight
    centre = jnp.average(grid, weights=precision)
    slope = jnp.sum(precision * (grid - centre) * smoothed) / jnp.sum(
        precision * (grid - centre) ** 2
    )
    return jnp.concatenate(
        [
            jnp.stack([jnp.average(smoothed, weights=precision) - slope * centre, slope]),
            coefficients,
            jnp.where(at <= end * (1 + 1e-9), jnp.maximum(curve, 0.0), jnp.nan),
        ]
    )


def _smoothed_breslow(model: StageHazards, key: Array, data: StageDeaths, level: Array) -> Summary:
    counts = np.array(list(map(len, model._shown)))
    is_shown = np.arange(counts.max()) < counts[:, None]
    times = np.zeros(is_shown.shape)
    times[is_shown] = np.concatenate(model._shown)

    def one_stage(stage: Array) -> Array:
        weight = data.at_risk(stage)
        sets = risk_sets(data.time, data.dead & (data.stage == stage), weight)
        end = jnp.nanquantile(jnp.where(weight > 0, data.time, jnp.nan), _USED)

        def resample(index: Array) -> Array:
            # Rubin's Bayesian bootstrap: exponential weights never empty a risk set.
            factor = jax.random.exponential(jax.random.fold_in(key, index), weight.shape)
            drawn = sets._replace(weight=weight * jnp.where(index == 0, 1.0, factor))
            return _line(model, data, drawn, end, jnp.asarray(times)[stage])

        return lax.map(resample, np.arange(RESAMPLES + 1))

    found = lax.map(one_stage, np.arange(len(data.stages))).transpose(1, 0, 2)
    lines, curves = jnp.split(found, [2 + len(_terms(data))], axis=2)
    values = jnp.hstack([lines.transpose(0, 2, 1).reshape(RESAMPLES + 1, -1), curves[:, is_shown]])
    names = element_names("hazard", data.stages) + element_names("hazard_slope", data.stages)
    names += _coefficient_names(data) + element_names("smoothed_hazard", model._labels(data))
    summary = bootstrap_summary(
        Names(tuple(names), ("real",) * len(names)), values[0], values[1:], level
    )
    # A time beyond a stage's data has no estimate, and one with no death near it has no spread.
    exists = jnp.isfinite(lines[0]).all()
    kinds = [exists & jnp.isnan(summary.estimate), summary.se == 0]
    summary = flagged(summary, jnp.select(kinds, [Flag.NOT_IDENTIFIED, Flag.AT_EDGE], summary.flag))
    return summary._replace(status=jnp.where(exists, Status.OK, Status.FAILED))
