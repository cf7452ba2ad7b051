"""Survival that depends on travel time (Muthukumarana 2007).

Unlike the source's appendix code, the dead stay dead, and the legs on either side of a missed line
add up to the observed span.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vitalrates.core.compilation import program
from vitalrates.core.errors import DataError, ModelError, check_choice
from vitalrates.core.mode import engine_mode
from vitalrates.core.parameters import Parameter, Params, Quantity
from vitalrates.core.summary import Possible
from vitalrates.families.telemetry import correlation, quadrature
from vitalrates.families.telemetry.correlation import BOTH, CORRELATION, PARTIAL, STRUCTURES
from vitalrates.families.telemetry.likelihood import MANY_LINES, RouteLikelihood
from vitalrates.families.telemetry.plots import route_chart
from vitalrates.families.telemetry.rates import labelled, rough_rates
from vitalrates.families.telemetry.records import Histories, tags_lasting
from vitalrates.results.charts import Chart
from vitalrates.results.fit import Fit
from vitalrates.results.style import Style
from vitalrates_kernels.uniforms import uniforms

TRAVEL = ("correlated", "independent", *STRUCTURES)
_MOST_LINES = 50
_MOST_PARTIAL = float(np.arctanh(correlation.MOST))


def _check_times(data: Histories) -> None:
    if data.time is None or data.intervals is not None:
        raise DataError(
            "travel-time needs arrival times, in line_<name> columns or an ATLAS file, and takes "
            "no intervals. For capture histories, use cjs."
        )
    if data.tag_survival is not None and data.tag_life is None:
        raise DataError("These data were saved without their tag-life curve. Read them again.")
    if not 1 < len(data.lines) <= _MOST_LINES:
        raise DataError(f"travel-time needs from 2 to {_MOST_LINES} lines, not {len(data.lines)}.")
    if np.any(data.seen & (data.time <= 0)):
        raise DataError("A fish is seen, but has no time of arrival. Give the outcome time.")
    is_instant = data.seen[:, 1:] & (
        data.time[:, 1:] <= np.maximum.accumulate(data.time, 1)[:, :-1]
    )
    for row, line in np.argwhere(is_instant)[:1]:
        message = (
            f"the fish reached line {data.lines[line + 1]} in no time. Correct the time, leave it "
            "blank, or merge lines that hear a fish at once."
        )
        if data.table is None:
            raise DataError(f"Fish {row + 1}: {message}")
        data.table.fail(row, None, message)


@dataclass(frozen=True, kw_only=True)
class TravelTime(RouteLikelihood):
    """A fish lasts a leg of t days with chance `daily_survival ** t`; leg times are lognormal.

    Args:
        travel: how a fish's log leg times are related: "correlated", with a value for each pair;
            "independent"; "exchangeable", with one value for all pairs; "ar1", which fades with
            distance; or "exchangeable+ar1", which replaces "correlated" past 12 lines.
        nodes: the size of the first rule for all the fish together; by default it follows their
            number. A fit raises it as far as needed.
        integration: "quadrature", or "laplace", which "auto" takes past 5 lines or with tag life.
    """

    name: ClassVar[str] = "travel-time"
    rates: ClassVar[tuple[str, str]] = ("daily_survival", "detection")

    headline: ClassVar[tuple[str, ...]] = rates
    tested: ClassVar[str] = "the arrivals at each line by time, and the last detections"

    _has_chosen_travel: bool = field(default=False, repr=False)  # `bind` did, and not the user

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kind of travel", self.travel, TRAVEL)

    def settle(self, data: Histories) -> tuple[Self, Histories]:
        _check_times(data)
        if self.uses("seen_before", data):
            raise ModelError("travel-time does not take seen_before. Use cjs.")
        model = self._with_travel(len(data.lines))._with_integration(data)
        model = model.replace(
            fix=model._fixed_correlations(len(data.lines)),
            has_late_releases=bool(np.any(data.start)),
        )
        return model.with_held_lines(data), data.replace(tag_survival=None)

    def _with_travel(self, lines: int) -> Self:
        if self.travel == BOTH and lines < 3:
            raise ModelError(f"{BOTH} needs at least 3 lines. Use --travel exchangeable.")
        if self.travel == BOTH and CORRELATION in self.shared:
            raise ModelError(f"For one {CORRELATION} of all legs, use --travel exchangeable.")
        if self.travel != "correlated" or lines <= MANY_LINES:
            return self
        return self.replace(travel=BOTH, _has_chosen_travel=True)._with_travel(lines)

    def _fixed_correlations(self, lines: int) -> dict[str, float]:
        fix, labels = dict(self.fix), correlation.pair_labels(lines)
        if self.travel == BOTH and CORRELATION in fix:  # one number is that of every pair
            fix |= {f"{CORRELATION}[lasting]": fix.pop(CORRELATION), f"{CORRELATION}[fading]": 0.0}
        if self.travel != "correlated" or not any(name.startswith(CORRELATION) for name in fix):
            return fix
        common = fix.pop(CORRELATION, None)
        values = [fix.pop(f"{CORRELATION}[{label}]", common) for label in labels]
        if None in values:
            raise ModelError(f"Fix every {CORRELATION} ({'; '.join(labels)}), or none.")
        with engine_mode():
            partials = correlation.partials_of(values, lines).tolist()
        return fix | {f"{PARTIAL}[{k}]": x for k, x in zip(labels, partials, strict=True)}

    def truth(self, values: Mapping[str, Any], design: Histories) -> Mapping[str, Any]:
        values = dict(values)
        if CORRELATION in values and self.travel == "correlated":
            values[PARTIAL] = correlation.partials_of(values.pop(CORRELATION), len(design.lines))
        elif CORRELATION in values and self.travel == BOTH:
            if (given := jnp.ravel(jnp.asarray(values[CORRELATION], float))).size > 2:
                raise ModelError(
                    f"Past {MANY_LINES} lines, or with {BOTH}, {CORRELATION} is one number for "
                    "every pair, or two: lasting and fading. Or choose travel ar1."
                )
            values[CORRELATION] = jnp.pad(given, (0, 2 - given.size))
        return values

    def parameters(self, data: Histories) -> list[Parameter]:
        labels = [str(j + 1) for j in range(len(data.lines))]

        def uniform_correlation(params: Params) -> Any:
            """inverse tanh of Uniform(-1, 1)"""
            from numpyro.distributions import Logistic

            return Logistic(0.0, 0.5)

        partial = Parameter(
            PARTIAL,
            labels=correlation.pair_labels(len(labels)),
            prior=uniform_correlation,
            limits=(-_MOST_PARTIAL, _MOST_PARTIAL),
            is_reported=False,
        )
        related = [partial] * (self.travel == "correlated")
        if self.travel in STRUCTURES:
            related = [correlation.structure_parameter(self.travel, len(labels))]
        return [
            *self.rate_parameters(data),
            Parameter("log_time_mean", labels=labels, scale=1.0),
            Parameter("log_time_sd", "positive", labels=labels),
            *related,
        ]

    def initial(self, data: Histories) -> Params:
        lines, time = len(data.lines), jnp.asarray(data.time)
        legs = jnp.diff(time, axis=1, prepend=0.0)
        is_timed = data.seen & data.seen_before
        if data.legs is not None:
            legs, is_timed = data.legs, np.arange(lines) >= data.start[:, None]
        y, weight = jnp.log(jnp.where(is_timed, legs, 1.0)), data.weight[:, None] * is_timed
        overall, count = jnp.sum(weight * y) / (weight.sum() + 1e-9), weight.sum(axis=0)
        mean = (jnp.sum(weight * y, axis=0) + 0.01 * overall) / (count + 0.01)
        sd = jnp.sqrt((jnp.sum(weight * (y - mean) ** 2, axis=0) + 0.5) / (count + 1))
        survival, detection = rough_rates(data)
        daily = jnp.clip(survival ** jnp.exp(-mean - sd**2 / 2), 1e-6, 1 - 1e-9)
        # Each partial correlation starts as if all pairs were like the average neighbours.
        standard = weight * (y - mean) / sd
        pairs = jnp.sum(weight[:, 1:] * weight[:, :-1])
        common = jnp.clip(jnp.sum(standard[:, 1:] * standard[:, :-1]) / (pairs + 5), 0.0, 0.9)
        return {
            **self.rate_starts(data, daily, detection),
            "log_time_mean": mean,
            "log_time_sd": sd,
            PARTIAL: jnp.arctanh(common / (1 + np.triu_indices(lines, 1)[0] * common)),
            CORRELATION: correlation.structure_start(self.travel, common),
        }

    def draw_legs(self, key: Array, params: Params, design: Histories) -> Array:
        """(fish, line) days."""
        normal = jax.random.normal(key, design.seen.shape)
        factor = correlation.correlation_factor(params, self.travel)
        return jnp.exp(params["log_time_mean"] + params["log_time_sd"] * (normal @ factor.T))

    def simulate(self, key: Array, params: Params, design: Histories) -> Histories:
        """Each fish swims until it dies or its tag fails. None is removed on the way."""
        leg_key, key = jax.random.split(key)
        legs = self.draw_legs(leg_key, params, design)
        fate, luck = uniforms(key, (2, *legs.shape))
        is_below = np.arange(len(design.lines)) >= design.start[:, None]
        lasts = self.rate("daily_survival", params, design).T ** legs * tags_lasting(design, legs)
        dies = is_below & (fate >= lasts)
        is_heard = design.is_sampled & (luck < self.rate("detection", params, design).T)
        seen = is_below & (jnp.cumsum(dies, axis=1) == 0) & is_heard
        return design.replace(
            seen=seen,
            time=jnp.cumsum(legs * is_below, axis=1) * seen,
            legs=None if design.legs is None else legs,
            is_removed=jnp.zeros(len(legs), bool),
            rule=None,
        )

    def predicted(self, params: Params, data: Histories) -> dict[str, Quantity]:
        """Reach survival is that of the fish that get there, which are the faster ones."""
        lines, factor = len(data.lines), correlation.correlation_factor(params, self.travel)
        mean, sd = params["log_time_mean"], params["log_time_sd"]
        reported = self.shown_rates(params, data)
        if self.travel == "correlated":
            pairs = (factor @ factor.T)[np.triu_indices(lines, 1)]
            reported[CORRELATION] = Quantity(pairs, labels=correlation.pair_labels(lines))
        reported["median_travel_time"] = Quantity(jnp.exp(mean), "positive")
        if (shown := self.shown("daily_survival", params, data)) is None:
            return reported
        daily, groups = shown
        legs = jnp.exp(mean[:, None] + (sd[:, None] * factor) @ quadrature.population(lines))
        exposure = (np.tri(lines) * jnp.log(daily)[:, None]) @ legs
        cumulative = jnp.exp(exposure).mean(axis=2)
        above = jnp.pad(cumulative[:, :-1], ((0, 0), (1, 0)), constant_values=1.0)
        return reported | {
            "survival": labelled(cumulative / jnp.maximum(above, 1e-150), groups),
            "cumulative_survival": labelled(cumulative, groups),
            "overall_survival": labelled(cumulative[:, -1:], groups, is_timed=False),
        }

    def tested_counts(self, params: Params, data: Histories) -> tuple[Array, Array]:
        """What to expect is found by simulation."""
        line = np.arange(len(data.lines))
        usual = jnp.cumsum(jnp.exp(params["log_time_mean"]) * (line >= data.start[:, None]), axis=1)
        edges = jnp.exp(jnp.mean(params["log_time_sd"]) * np.array([-1.2, -0.5, 0, 0.5, 1.2]))

        def table(one: Histories) -> Array:
            lateness = jnp.sum(one.time[..., None] > usual[..., None] * edges, axis=-1)
            arrivals = one.seen[..., None] * jax.nn.one_hot(lateness, len(edges) + 1)
            cells = arrivals.reshape(len(usual), -1), jax.nn.one_hot(one.last, len(line) + 1)
            return one.weight @ jnp.hstack(cells)

        keys = jax.random.split(jax.random.key(0), 40)
        copies = jax.lax.map(lambda key: table(self.simulate(key, params, data)), keys)
        return table(data), (copies.sum(axis=0) + 0.5) / len(keys)

    def extends(self, other: Self, data: Histories) -> bool:
        is_within = self.travel == BOTH and other.travel in STRUCTURES
        return (
            is_within or self.travel == "correlated" or other.travel in ("independent", self.travel)
        )

    def meaning(self, name: str) -> Any:
        return self.travel if name == CORRELATION else None

    def ranges(self, data: Histories) -> dict[str, Any]:
        return {CORRELATION: Possible(-1.0, 1.0)} if self.travel in STRUCTURES else {}

    def outcomes(self, data: Histories) -> Any:
        return data.time, data.legs, data.start, data.is_removed, data.weight

    def prior_sets(self) -> dict[str, dict[str, Any]]:
        priors = {name: "Beta(1, 1)" for name in self.rates if not self.is_regression(name)}
        priors["log_time_mean"] = f"Normal(0, {1e5**0.5})"
        return {"muthukumarana": priors | correlation.wishart_priors(self.travel == "correlated")}

    def circumstances(self, fit: Fit) -> dict[str, str]:
        return {} if fit.data.tag_life is None else {"tag_life": ""}

    def warnings(self, fit: Fit) -> list[str]:
        found, lines = [], len(fit.data.lines)
        if self._has_chosen_travel:
            found.append(
                f"{lines} lines make {lines * (lines - 1) // 2} pairs of legs, too many for a "
                f"correlation each. So this is --travel {BOTH}: legs k apart have the correlation "
                "lasting + (1 - lasting) * fading^k. Choose a --travel to silence this."
            )
        last = f"[{lines}]"
        is_free = not any(name in dict(self.fix) for r in self.rates for name in (r, r + last))
        if is_free and all(self.terms(r) == "time" and r not in self.shared for r in self.rates):
            found.append(
                f"At the last line, only the spread of travel times separates daily_survival{last} "
                f"from detection{last}. They, survival{last} and overall_survival lean heavily on "
                "the lognormal model; the earlier reaches do not."
            )
        return found

    def chart(self, fit: Fit, style: Style) -> Chart:
        return route_chart(self, fit, style, _expected_arrivals(self, fit.params, fit.data))


def _expected_arrivals(model: TravelTime, params: Params, data: Histories) -> Histories:
    """Some 20,000 fish like these, simulated from the fit."""
    many = data.take(np.resize(np.arange(len(data.weight)), max(20_000, len(data.weight))))
    return program(TravelTime.simulate, static=(model,))(np.zeros(2, np.uint32), params, many)
