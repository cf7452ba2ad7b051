"""The likelihood of counts by stage."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.capabilities import (
    Counts,
    Estimator,
    Estimators,
    Resolution,
    Shortcuts,
    quadratic,
)
from vitalrates.core.moves import Block, Curve, Ridge
from vitalrates.core.parameters import Params, Quantity
from vitalrates.families.stages import advice, quantities, ridges, tails
from vitalrates.families.stages.cells import NOISE, cell_probabilities, occupancy
from vitalrates.families.stages.contour import (
    LADDER,
    USUAL_NODES,
    Contour,
    build_contour,
    contour_error,
)
from vitalrates.families.stages.counts import StageCounts
from vitalrates.families.stages.expansion import Expansion, expand
from vitalrates.families.stages.matching import HAZARDS, laplace_matching
from vitalrates.families.stages.plots import shares_chart
from vitalrates.families.stages.rates import StageRates
from vitalrates.families.stages.start import starting_values
from vitalrates.families.stages.totals import totals
from vitalrates.results.charts import Chart
from vitalrates.results.fit import Fit, Reporting
from vitalrates.results.style import Steps, Style, named
from vitalrates_kernels.counts import multinomial, poisson
from vitalrates_kernels.elementary import log
from vitalrates_kernels.platforms import lone_matmul, once
from vitalrates_kernels.precision import require_x64
from vitalrates_kernels.special import log_rising_ratio

_TAIL = 1e-6
_MANY_SAMPLES = 100


@dataclass(frozen=True, kw_only=True)
class StageDuration(StageRates, Estimators, Resolution, Shortcuts, Reporting):
    """A cohort starts in the first stage and passes through each in turn, unless it dies.

    Samples are independent: each animal is counted once (Pham 2016). The source's approximations to
    the chance of being dead are not used; every probability comes from its exact transform.

    Args:
        mortality: "none", "constant" or "linear" in the time spent in the stage, for all stages or
            as a list. By default, constant in each stage whose dead are counted.
        final_hazard: whether animals also die in the final stage.
        duration: "gamma", "weibull" or "lognormal".
        sampling: "multinomial", "dirichlet-multinomial" for overdispersed counts, or "poisson",
            the default where the effort is known.
        origin: the time at which the cohort starts, or "unknown".
        inversion: "talbot", "stehfest" or "hyperbola" forces that rule, for comparisons.
        nodes: those of the forced rule, which is the hyperbola unless `inversion` says.
        thermal: "degree-days", "briere", "sharpe-schoolfield" or "sharpe-schoolfield-low" makes
            each stage's rate of development that curve of the temperature.
        per_stage: the curve's parameters, such as "threshold", that differ between the stages.
        fix, shared, formulas: as for every `Model`.
    """

    name: ClassVar[str] = "stages"
    headline: ClassVar[tuple[str, ...]] = ("mean_duration", "hazard")
    row_multiple: ClassVar[int] = 8
    resamples_rows: ClassVar[bool] = True
    _nodes: int = field(default=LADDER[1], repr=False)
    _has_tails: bool = field(default=False, repr=False)

    def condensed(self, data: StageCounts, method: str) -> StageCounts:
        """Every cohort is inverted at every time, so each time should come once."""
        if data.cohort is None or data.course is not None:
            return data
        distinct, place = np.unique(data.time, return_inverse=True)
        is_worthwhile = len(data.time) >= max(2 * len(distinct), _MANY_SAMPLES)
        return data.replace(distinct=distinct, place=place) if is_worthwhile else data

    def prepare(self, data: StageCounts) -> StageCounts:
        if self.origin == "unknown" or data.course is not None:  # the times follow the parameters
            return data
        return data.replace(contour=self._contour({}, data.replace(contour=None)))

    def _contour(self, params: Params, data: StageCounts) -> Contour:
        if data.contour is not None:
            return data.contour
        rule = self.forced_rule
        nodes = self._nodes if rule is None else self.nodes or USUAL_NODES[rule]
        each = data if data.distinct is None else data.replace(time=data.distinct)
        return build_contour(self.elapsed(params, each), self.process(data), nodes, rule)

    def _columns(self, params: Params, data: StageCounts) -> tuple[Array, Array]:
        """Each column's probability, (sample, column), and whether it is lost in rounding noise."""
        require_x64("The stage likelihood")
        process, rates = self.process(data), self.rates(params, data)
        times, contour = self.elapsed(params, data), self._contour(params, data)
        place = jnp.arange(len(times)) if data.place is None else jnp.asarray(data.place)
        if data.cohort is None:
            parts = occupancy(contour, process, rates)
        else:
            each = jax.vmap(partial(occupancy, contour, process))(rates)
            parts = jax.tree.map(lambda part: part[data.cohort, place], each)
        hazard, slope = (part if data.cohort is None else part[data.cohort] for part in rates[2:])

        def pooled(cells: Array) -> Array:
            if all(len(members) == 1 for members in data.members):
                return cells[:, np.ravel(data.members)]
            return lone_matmul(cells, data.pooling)

        span, stages = self.time_span(data), len(data.stages)
        floor: Any = jnp.full((1, 2 * stages), NOISE)
        if self._has_tails:
            # Hazards multiply exactly, so it is the exposure that must be resolved.
            rough = jnp.concatenate([parts.alive, parts.exposure / span], axis=1)
            is_seen = (data.count > 0) | (parts.alive.sum(axis=1, keepdims=True) < 100 * _TAIL)
            is_small = is_seen & (pooled(rough) < _TAIL) & self.possible_columns(data)
            is_wanted = (is_small & (data.weight > 0)[:, None]) @ data.pooling.T > 0
            parts, is_exact = tails.with_tails(
                parts, is_wanted, contour, times, place, rates, data.cohort
            )
            floor = jnp.where(is_exact, tails.SMALLEST, floor)
        floored = parts._replace(
            alive=jnp.maximum(parts.alive, floor[:, :stages]),
            exposure=jnp.maximum(parts.exposure, floor[:, stages:] * span),
            ageing=jnp.maximum(parts.ageing, NOISE * span**2)
            if any(process.is_linear)
            else parts.ageing,
        )
        columns = pooled(cell_probabilities(times, floored, hazard, slope))
        is_noise = ~(pooled(cell_probabilities(times, parts, hazard, slope)) > columns / 2)
        if data.is_counted is not None:
            columns = columns * data.is_counted
        if process.has_deaths and not self.is_poisson(data) and self.misses_dead(data):
            columns = columns / columns.sum(axis=1, keepdims=True)
        return columns * jnp.where(
            contour_error(contour, process, rates) <= 1, 1.0, jnp.nan
        ), is_noise

    def _sample_size(self, params: Params, data: StageCounts) -> Array:
        """(sample,): the number that the probabilities multiply."""
        if not self.is_poisson(data):
            return data.size
        abundance = (
            params["abundance"][data.cohort] if len(data.cohorts) > 1 else params["abundance"]
        )
        return abundance * (jnp.ones_like(data.time) if data.effort is None else data.effort)

    def log_likelihood(self, params: Params, data: StageCounts) -> Array:
        columns, size = self._columns(params, data)[0], self._sample_size(params, data)
        # An empty cell keeps its probability, so that the derivative in its count is right.
        safe = jnp.where((data.count > 0) | (columns > 1e-30), jnp.maximum(columns, 1e-150), 1.0)
        # The second term carries a NaN even to a sample without animals.
        terms = jnp.sum(data.count * jnp.log(safe), axis=1) + 0 * columns[:, 0]
        if self.is_poisson(data):
            return terms + data.size * jnp.log(size) - size * columns.sum(axis=1)
        if self.sampling == "dirichlet-multinomial":
            total = 1 / jnp.maximum(params["overdispersion"], 1e-30) - 1
            terms += log_rising_ratio(total * safe, data.count).sum(axis=1)
            return terms - log_rising_ratio(total, size)
        return terms

    def _plain_count(self, params: Params, data: StageCounts) -> Array | None:
        """With their weights, if these are plain multinomial counts of gamma stages."""
        is_plain = self.uses_scoring and not (
            self.is_poisson(data) or self.misses_dead(data) or self._has_tails
        )
        is_plain &= self.origin != "unknown" and data.cohort is None and data.is_counted is None
        is_gamma = not any(self.process(data).by_quadrature)
        if not (is_plain and is_gamma and self.hazards(data)[-1] == "none"):
            return None
        require_x64("The stage likelihood")
        return data.count * (data.weight * (self.elapsed(params, data) > 0))[:, None]

    def totals(self, params: Params, data: StageCounts) -> Array | None:
        if data.contour is None or (count := self._plain_count({}, data)) is None:
            return None
        process, rates = self.process(data), jax.vmap(self.rates, (-1, None), -1)(params, data)
        error = jax.vmap(partial(contour_error, data.contour, process), -1)(rates)
        found = totals(data.contour, process, once(rates), count, data.pooling)
        return jnp.where(error <= 1, found, jnp.nan)

    def _expanded(self, params: Params, data: StageCounts, is_observed: bool) -> Expansion | None:
        """The compiler drops what is not used."""
        if (count := self._plain_count(params, data)) is None:
            return None
        process = self.process(data)
        contour, rates = self._contour(params, data), self.rates(params, data)
        found = expand(contour, process, rates, count, data.pooling, is_observed=is_observed)
        is_sound = contour_error(contour, process, rates) <= 1
        return found._replace(value=found.value * jnp.where(is_sound, 1.0, jnp.nan))

    def total(self, params: Params, data: StageCounts) -> Array | None:
        found = self._expanded(params, data, False)
        return None if found is None else found.value

    def expansion(
        self, params: Params, data: StageCounts, *, is_observed: bool
    ) -> Callable[[Params], Array] | None:
        if (found := self._expanded(params, data, is_observed)) is None:
            return None

        def table(params: Params) -> Array:
            shape, rate, hazard, _ = self.rates(params, data)
            kinds = 2 + self.process(data).has_deaths
            return jnp.stack([shape, rate, hazard[:-1]][:kinds], axis=1).ravel()

        centre = table(params)

        def step(params: Params) -> Array:
            ratio = table(params) / jnp.where(centre > 0, centre, 1.0)
            return jnp.log(jnp.where(centre > 0, ratio, 1.0))

        return quadratic(step, *found)

    def counts(self, params: Params, data: StageCounts) -> Counts:
        expected = self._columns(params, data)[0] * self._sample_size(params, data)[:, None]
        is_open = self.possible_columns(data) & (
            True if data.is_counted is None else data.is_counted
        )
        cells = jnp.where(self.elapsed(params, data) > 0, is_open.sum(axis=-1), 1)
        if self.is_poisson(data):
            return Counts(data.count, expected, cells)
        dispersion = (
            1 + (data.size - 1) * params["overdispersion"] if "overdispersion" in params else 1.0
        )
        return Counts(data.count, expected, (cells - 1) * (data.size > 0), dispersion)

    @property
    def uses_scoring(self) -> bool:
        return self.sampling != "dirichlet-multinomial"

    def unrounded(self, data: StageCounts) -> Self | None:
        return self.replace(_is_exact=True) if self.is_rounded(data) else None

    def most_directions(self, data: StageCounts) -> int:
        return 0 if any(self.process(data).by_quadrature) else super().most_directions(data)

    def sample_size(self, data: StageCounts) -> Array:
        return data.weight @ data.size

    def outcomes(self, data: StageCounts) -> Any:
        return data.time, data.count, data.weight, self.is_poisson(data)

    def simulate(self, key: Array, params: Params, design: StageCounts) -> StageCounts:
        columns, size = self._columns(params, design)[0], self._sample_size(params, design)
        if self.is_poisson(design):
            count = poisson(key, columns * size[:, None])
            return design.replace(count=count, size=count.sum(axis=1))
        if self.sampling == "dirichlet-multinomial":
            key, mixing_key = jax.random.split(key)
            total = 1 / jnp.maximum(params["overdispersion"], 1e-12) - 1
            logs = jax.random.loggamma(mixing_key, jnp.maximum(total * columns, 1e-300))
            columns = jax.nn.softmax(logs, axis=1) * (columns > 0)
        return design.replace(
            count=multinomial(key, jnp.round(size), columns, rows=design.real_rows)
        )

    def initial(self, data: StageCounts) -> Params:
        return starting_values(self, data, self._contour)

    def predicted(self, params: Params, data: StageCounts) -> dict[str, Quantity]:
        return quantities.of_cohort(self, params, data)

    def derived(self, params: Params, design: StageCounts) -> dict[str, Quantity]:
        return quantities.reported(self, params, design)

    def estimators(self) -> Mapping[str, Estimator]:
        return {method: partial(laplace_matching, method) for method in HAZARDS}

    def blocks(self, data: StageCounts) -> list[Block]:
        return ridges.stage_blocks(self, data)

    def ridges(self, mode: Params, data: StageCounts) -> list[Ridge]:
        return ridges.transform_ridges(self, mode, data)

    def curve(self, mode: Params, data: StageCounts) -> Curve | None:
        return ridges.matching_curve(self, mode, data)

    def coarsest(self, data: StageCounts) -> Self:
        return self.replace(_nodes=LADDER[any(self.process(data).by_quadrature)], _has_tails=False)

    def finer(self, data: StageCounts, *, is_underresolved: bool) -> Self | None:
        if self.is_resolution_forced:
            return None
        if not (is_underresolved or self._has_tails or any(self.process(data).by_quadrature)):
            return self.replace(_nodes=max(self._nodes, LADDER[1]), _has_tails=True)
        return next((self.replace(_nodes=n) for n in LADDER if n > self._nodes), None)

    def resolution_error(self, params: Params, data: StageCounts) -> Array:
        return contour_error(
            self._contour(params, data), self.process(data), self.rates(params, data)
        )

    def likelihood_error(self, params: Params, data: StageCounts) -> Array:
        nodes = LADDER[-1] if self.is_resolution_forced else self._nodes * 3 // 2
        check = self.replace(inversion="auto", nodes=None, _nodes=nodes)
        columns, is_noise = self._columns(params, data)
        finer = check._columns(params, data.replace(contour=None))[0]
        seen = data.weight[:, None] * data.count
        error = jnp.sum(jnp.where(seen > 0, seen * jnp.abs(log(columns / finer)), 0.0))
        # Rounding alone grows with the counts; beyond a million, the allowance grows with them.
        return jnp.where(
            jnp.any(is_noise & (seen > 0)), jnp.inf, error / jnp.maximum(seen.sum() / 1e6, 1.0)
        )

    @property
    def is_resolution_forced(self) -> bool:
        return self.forced_rule is not None

    @property
    def batch_width(self) -> int:
        return 32 if self._nodes < LADDER[2] and not self._has_tails else 1

    def cautions(self, data: StageCounts, estimates: Mapping[str, Any]) -> dict[str, Any]:
        return {"no animal was seen alive in some stage": data.is_unseen.any(axis=-1)}

    def named_columns(self) -> Iterable[str]:
        return ("temperature", "temp") if self.thermal else ()

    def warnings(self, fit: Fit) -> Iterable[str]:
        return advice.warnings(self, fit)

    def steps(self, fit: Fit, stem: str, style: Style) -> Steps:
        return named("Stage", fit.data.stages, 0)

    def chart(self, fit: Fit, style: Style) -> Chart:
        if not fit.succeeded:
            return super().chart(fit, style)
        fine = self.replace(
            inversion="auto", nodes=None, _has_tails=False, _nodes=max(LADDER[2], self._nodes)
        )
        return shares_chart(self, fine, fit)
