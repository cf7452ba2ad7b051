"""The Cormack-Jolly-Seber model, conditional on each animal's release."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit

from vitalrates.core.capabilities import quadratic
from vitalrates.core.data import surely
from vitalrates.core.errors import DataError, ModelError
from vitalrates.core.parameters import Parameter, Params, Quantity
from vitalrates.design.classes import MOST_LISTED
from vitalrates.design.histories import ANIMAL, OF_MARKING, distinct_rows
from vitalrates.families.telemetry import m_array
from vitalrates.families.telemetry.expansion import Logit, derivatives, in_blocks
from vitalrates.families.telemetry.fit_test import fit_test
from vitalrates.families.telemetry.plots import route_chart
from vitalrates.families.telemetry.rates import RateModel, labelled, occasion_names, rough_rates
from vitalrates.families.telemetry.records import Histories, history_probability, steps
from vitalrates.inference import capture_tests
from vitalrates.results.charts import Chart
from vitalrates.results.fit import Fit
from vitalrates.results.parts import Part, m_array_part
from vitalrates.results.style import Style
from vitalrates_kernels.uniforms import uniforms


def _distinct(data: Histories, *more: Any) -> np.ndarray:
    """(unit,) a number for each distinct history, in an order that ignores that of the rows."""
    marks = np.column_stack([data.seen, data.is_sampled, data.is_removed])
    return distinct_rows(marks, *more, data.start)


def _draw_order(data: Histories) -> np.ndarray | None:
    """Animals take their random numbers in the order of their distinct histories.

    So a seed gives the same animals whether equal rows were pooled or not.
    """
    firsts = (
        []
        if data.profile is None
        else [np.unique(data.profile, return_index=True)[1][data.profile]]
    )
    order = np.argsort(np.argsort(_distinct(data, *firsts), kind="stable"))
    return None if np.all(order == np.arange(len(order))) else order


def _never_seen(survival: Array, detection: Array) -> Array:
    """(line, ...) the chance of no more detections, for an animal alive as each interval starts."""

    def back(onward: Array, line: tuple[Array, Array]) -> tuple[Array, Array]:
        never = 1 - line[0] + line[0] * (1 - line[1]) * onward
        return never, never

    last = jnp.ones(jnp.broadcast_shapes(survival.shape[1:], detection.shape[1:]))
    return lax.scan(back, last, (survival, detection), reverse=True, unroll=len(survival) <= 12)[1]


def _from_tallies(tallies: Any, survival: Array, detection: Array) -> Array:
    """Given those known to have passed each line, seen there, missed there, and lost before it."""
    each = survival, detection, 1 - detection, _never_seen(survival, detection)
    counts, chances = jnp.stack(tallies), jnp.stack(jnp.broadcast_arrays(*each))
    return jnp.sum(counts * jnp.log(jnp.where((counts > 0) | (chances > 1e-30), chances, 1.0)))


@dataclass(frozen=True, kw_only=True)
class CJS(RateModel):
    """Survival over each interval and detection at its end, each `~ time` by default.

    Assumes that animals are independent, and alike but for their covariates. Survival is apparent:
    an animal that leaves or stops for good counts as dead. With unequal intervals it is per unit of
    time, as in MARK.
    """

    name: ClassVar[str] = "cjs"
    rates: ClassVar[tuple[str, str]] = ("survival", "detection")
    headline: ClassVar[tuple[str, ...]] = rates
    row_multiple: ClassVar[int] = 32
    tested: ClassVar[str] = "the m-arrays of newly and previously marked animals"

    def settle(self, data: Histories) -> tuple[Self, Histories]:
        if not np.any(data.weight * (data.start < len(data.lines))):
            raise DataError("No animal was released before the last occasion. Check the data.")
        has_own_gaps = bool(np.any(data.is_sampled != data.is_sampled.any(axis=0)))
        if data.tag_life is not None and data.tag_survival is None:
            raise ModelError("A design's tag_life is for travel-time, as cjs has no travel times.")
        data = data.replace(
            time=None, legs=None, tag_life=None, tag_age=None, has_own_gaps=has_own_gaps
        )
        return self.with_held_lines(data), data.by_animal() if self.uses(ANIMAL, data) else data

    def bind(self, data: Histories) -> tuple[Self, Histories]:
        model, data = super().bind(data)
        if model.follows_captures(data) or any(p.random for p in data.predictors.values()):
            return model, data
        return model, data.replace(
            predictors={name: p.with_split() for name, p in data.predictors.items()}
        )

    def condensed(self, data: Histories, method: str) -> Histories:
        """A row for each distinct history."""
        return data.merged(_distinct(data, *([] if data.profile is None else [data.profile])))

    def simulation_design(self, data: Histories) -> Histories:
        animals = data.by_animal()
        order = _draw_order(animals)
        return animals if order is animals.draw_order else animals.replace(draw_order=order)

    def parameters(self, data: Histories) -> list[Parameter]:
        return self.rate_parameters(data)

    def initial(self, data: Histories) -> Params:
        survival, detection = rough_rates(data)
        if data.intervals is not None:
            survival = jnp.clip(survival ** (1 / data.intervals), 1e-6, 1 - 1e-6)
        return self.rate_starts(data, survival, detection)

    def _apparent(self, params: Params, data: Histories, seen_before: Any = None) -> Array:
        """(line, unit or 1) the chance that both the animal and its tag last each interval."""
        survival = self.rate("survival", params, data, seen_before)
        if data.intervals is not None:
            survival = survival ** data.intervals[:, None]
        return survival if data.tag_survival is None else survival * data.tag_survival[:, None]

    def log_likelihood(self, params: Params, data: Histories) -> Array:
        passing, role = steps(data, self.rate("detection", params, data))
        chance = history_probability(self._apparent(params, data), passing, role)
        return jnp.log(jnp.where((data.weight > 0) | (chance > 1e-100), chance, 1.0))

    def prepare(self, data: Histories) -> Histories:
        """Where animals are alike, the total depends on four counts at each line."""
        if data.predictors or data.has_own_gaps:
            own = [(data.predictors or {}).get(name) for name in self.rates]
            is_split = all(one is None or one.split is not None for one in own)
            return data.replace(blocks=in_blocks(data, own)) if is_split else data
        line, last = np.arange(len(data.lines)), data.last[:, None]
        is_known = (line >= data.start[:, None]) & (line < last)
        is_lost = (line == last) & ~data.is_removed[:, None]
        passed, seen, lost = (data.weight @ x for x in (is_known, data.seen, is_lost))
        return data.replace(tallies=(passed, seen, passed - seen, lost))

    def most_directions(self, data: Histories) -> int:
        return super().most_directions(data) if data.tallies is None else 2 * len(data.lines)

    def total(self, params: Params, data: Histories) -> Array | None:
        if data.tallies is None:
            return None
        rates = self._apparent(params, data)[:, 0], self.rate("detection", params, data)[:, 0]
        return _from_tallies(data.tallies, *rates)

    def expansion(
        self, params: Params, data: Histories, *, is_observed: bool
    ) -> Callable[[Params], Array] | None:
        if data.blocks is None:
            return None

        def logits(at: Params) -> list[Logit]:
            return [self._logit(name, at, params, data) for name in self.rates]

        def coordinates(at: Params) -> Array:
            own = logits(at)
            return jnp.concatenate([*(x.common for x in own), *(x.slopes for x in own)])

        here, found = coordinates(params), derivatives(data, data.blocks, logits(params))
        return quadratic(lambda at: coordinates(at) - here, *found)

    def _logit(self, name: str, params: Params, centre: Params, data: Histories) -> Logit:
        """A plain rate that is 0 or 1 at the `centre` is held there."""
        held = np.array(self.held_steps(name, data))
        is_held, held = ~np.isnan(held), np.nan_to_num(held)
        if self.is_regression(name):
            (common, others), own = data.predictors[name].split, params[name]
            return Logit(common @ own, own[others], is_held, held)
        value = jnp.where(is_held, held, centre[name])
        is_held = is_held | (value == 0) | (value == 1)
        common = logit(jnp.where(is_held, 0.5, params[name]))
        return Logit(common, jnp.zeros(0), is_held, value)

    def expected_total(self, truth: Params, params: Params, design: Histories) -> Array | None:
        if self.follows_captures(design):
            return None

        def rates(params: Params) -> tuple[Array, Array]:
            detection = self.rate("detection", params, design) * design.is_sampled.T
            return self._apparent(params, design), detection

        (survival, detection), line = rates(truth), np.arange(len(design.lines))[:, None]
        is_marked, never = line >= design.start, _never_seen(survival, detection)
        lasting = jnp.pad(
            jnp.where(is_marked, survival, 1.0)[:-1], ((1, 0), (0, 0)), constant_values=1.0
        )
        alive = design.weight * is_marked * jnp.cumprod(lasting, axis=0)
        passed, seen = alive * (1 - never), alive * survival * detection
        released = design.weight * (line == design.start) + jnp.pad(seen[:-1], ((1, 0), (0, 0)))
        missed = (
            alive
            * survival
            * (1 - detection)
            * (1 - jnp.pad(never[1:], ((0, 1), (0, 0)), constant_values=1.0))
        )
        return _from_tallies((passed, seen, missed, released * never), *rates(params))

    @property
    def batch_width(self) -> int:
        return 128

    def simulate(self, key: Array, params: Params, design: Histories) -> Histories:
        """A row for each animal, released where it was. None is lost on capture."""
        if surely(design.weight != 1):
            design = self.simulation_design(design)
        # One number settles both whether an animal lives and, if so, whether it is heard.
        luck = uniforms(key, design.seen.shape)
        luck = luck if design.draw_order is None else luck[design.draw_order]
        line = np.arange(len(design.lines), dtype=np.int16)
        is_below = line >= design.start[:, None]

        def fates(seen_before: bool) -> tuple[Array, Array]:
            survival = self._apparent(params, design, seen_before).T
            detection = self.rate("detection", params, design, seen_before).T
            return is_below & (luck >= survival), is_below & design.is_sampled & (
                luck < survival * detection
            )

        def onward(state: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[Any, Array]:
            is_first, *either = now
            dies, is_heard = jnp.where(state[1] | is_first, *either)
            is_alive = state[0] & ~dies
            return (is_alive, is_alive & is_heard), is_alive & is_heard

        if self.follows_captures(design):
            either = [jnp.stack(fates(before)).transpose(2, 0, 1) for before in (True, False)]
            start = jnp.ones(len(luck), bool), jnp.zeros(len(luck), bool)
            seen = lax.scan(onward, start, (line[:, None] == design.start, *either))[1].T
        else:
            dies, is_heard = fates(False)
            seen = is_heard & (jnp.min(jnp.where(dies, line, len(line)), axis=1)[:, None] > line)
        return design.replace(
            seen=seen, is_removed=jnp.zeros(len(luck), bool), tallies=None, blocks=None
        )

    def predicted(self, params: Params, data: Histories) -> dict[str, Quantity]:
        reported, shown = self.shown_rates(params, data), self.shown("survival", params, data)
        if shown is None:
            return reported
        survival, groups = shown
        if data.intervals is not None:
            survival = survival**data.intervals
        reported["cumulative_survival"] = labelled(jnp.cumprod(survival, axis=1), groups)
        if (shown := self.shown("detection", params, data)) is None:
            return reported
        detection, others = shown
        is_paired = groups == others or ("",) in (groups, others)
        if is_paired and all(self.is_timed(name, data) for name in self.rates):
            product = survival[:, -1:] * detection[:, -1:]
            reported["last_product"] = labelled(product, max(groups, others), is_timed=False)
        return reported

    def tested_counts(self, params: Params, data: Histories) -> tuple[Array, Array]:
        def rates(seen_before: bool) -> Array:
            detection = self.rate("detection", params, data, seen_before) * data.is_sampled.T
            return jnp.stack(
                jnp.broadcast_arrays(self._apparent(params, data, seen_before), detection)
            )

        return m_array.observed(data), m_array.expected(data, rates(True), rates(False))

    def sample_size(self, data: Histories) -> Array:
        """Releases, first or repeated, before the last occasion: MARK's effective sample size."""
        lines = len(data.lines)
        releases = data.seen[:, :-1].sum(axis=1) + (data.start < lines)
        return data.weight @ (releases - (data.is_removed & (data.last < lines)))

    def outcomes(self, data: Histories) -> Any:
        own = data.merged(_distinct(data))
        return own.seen, own.start, own.is_removed, own.weight

    def circumstances(self, fit: Fit) -> dict[str, str]:
        return {} if fit.data.tag_survival is None else {"tag_survival": ""}

    def statistics(self, fit: Fit) -> dict[str, Any]:
        is_by_marking = any(self.uses(name, fit.data) for name in OF_MARKING)
        profile = None if is_by_marking else fit.data.profile
        found = fit_test(fit.data, profile) | {"m_array": m_array.pooled(fit._binding.data)}
        data, group = fit.data, capture_tests.declared_groups(fit.data, ["group"])
        if not (data.has_own_gaps or data.is_removed.any()):
            cohort = group * (len(data.lines) + 1) + data.start
            found |= capture_tests.saturated_deviance(fit, _distinct(data), cohort)
        if profile is not None and profile.max() < MOST_LISTED:
            group = group * MOST_LISTED + profile
        is_sampled = np.append(True, data.is_sampled.any(axis=0))
        seen = np.pad(data.seen, ((0, 0), (1, 0))) | (
            np.arange(len(is_sampled)) == data.start[:, None]
        )
        # An animal that was not looked for on some occasion would seem to have been missed.
        weight = data.weight * (data.is_sampled == is_sampled[1:]).all(axis=1)
        freq = np.where(data.is_removed, -weight, weight)
        return found | capture_tests.capture_tests(seen[:, is_sampled], freq, group)

    def warnings(self, fit: Fit) -> list[str]:
        found, warnings = fit.statistics, []
        if found.get("fit_test_p", 1) < 0.01 and "c_hat" not in found:
            warnings.append(
                f"Lack of fit: an animal's past predicts its future (chi-square "
                f"{found['fit_test_chi_square']:.1f} on {found['fit_test_df']} degrees of freedom, "
                f"p = {found['fit_test_p']:.2g}). If overdispersion is the cause, "
                f"--c-hat {found['estimated_c_hat']:.2f} corrects the intervals."
            )
        modelled = [name for name in OF_MARKING if self.uses(name, fit.data)]
        warnings += capture_tests.capture_test_warnings(found, modelled)
        has_product = any(row.name.startswith("last_product") for row in fit.estimates)
        if has_product and fit.method != "mle":
            warnings.append(
                "Unless a formula or a fixed value separates them, the data inform only the "
                "product of the last survival and detection, last_product; the prior decides how "
                "it splits."
            )
        return warnings

    def tables(self, fit: Fit, style: Style) -> list[Part]:
        table = m_array_part(m_array.pooled(fit._binding.data), occasion_names(fit.data, style))
        return [table, *capture_tests.capture_test_parts(fit.statistics)]

    def chart(self, fit: Fit, style: Style) -> Chart:
        return route_chart(self, fit, style)
