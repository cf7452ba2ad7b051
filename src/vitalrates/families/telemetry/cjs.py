"""The Cormack-Jolly-Seber model, conditional on each animal's release."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.data import MOST_ANIMALS
from vitalrates.core.errors import DataError, ModelError
from vitalrates.core.parameters import Parameter, Params, Quantity
from vitalrates.families.telemetry.fit_test import fit_test
from vitalrates.families.telemetry.rates import RateModel, labelled, rough_rates
from vitalrates.families.telemetry.records import Histories, history_probability, steps
from vitalrates_kernels.uniforms import uniforms

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vitalrates.results.fit import Fit


def _distinct(data: Histories, *more: Any) -> np.ndarray:
    """(unit,) a number for each distinct history, in an order that ignores that of the rows."""
    marks = np.packbits(np.column_stack([data.seen, data.is_sampled, data.is_removed]), axis=1)
    code = np.zeros(len(marks), int)
    for column in (*more, data.start, *marks.T):
        code = np.unique(code * (int(column.max()) + 1) + column, return_inverse=True)[1]
    return code


def _as_read(data: Histories) -> Histories:
    """Undo `_collapsed`, so that another formula can tell the animals apart."""
    source = data.uncollapsed
    if source is None:
        return data
    if data.animals is not None:
        return source
    # Simulated: a row for each animal, in the order of the distinct histories.
    rows = np.repeat(np.arange(len(source.weight)), source.weight.astype(int))
    table = None if source.table is None else source.table.take(rows)
    return data.replace(table=table, uncollapsed=None)


def _collapsed(data: Histories) -> Histories:
    code = _distinct(data, *([] if data.profile is None else [data.profile]))
    return data.take(np.unique(code, return_index=True)[1]).replace(
        weight=np.bincount(code, data.weight),
        animals=int(data.weight.sum()),
        uncollapsed=data.take(np.argsort(code, kind="stable")),
    )


@dataclass(frozen=True, kw_only=True)
class CJS(RateModel):
    """Survival over each interval and detection at its end, each `~ time` by default.

    Assumes that animals are independent, and alike but for their covariates. Survival is apparent:
    an animal that leaves or stops for good counts as dead. With unequal intervals it is per unit of
    time, as in MARK.
    """

    name: ClassVar[str] = "cjs"
    rates: ClassVar[tuple[str, str]] = ("survival", "detection")

    def bind(self, data: Histories) -> tuple[Self, Histories]:
        self.check_data(data)
        key = (self.name, self.formulas)
        if data.bound_by != key or data.animals is None:
            data = _as_read(data).replace(time=None, legs=None)
            if not np.any(data.weight * (data.start < len(data.lines))):
                raise DataError("No animal was released before the last occasion. Check the data.")
            data = _collapsed(self.with_regressions(data)).replace(bound_by=key)
            has_own_gaps = bool(np.any(data.is_sampled != data.is_sampled.any(axis=0)))
            data = data.replace(has_own_gaps=has_own_gaps)
        return self.with_held_lines(data), data

    def parameters(self, data: Histories) -> list[Parameter]:
        return [self.rate_parameter(name, data) for name in self.rates]

    def initial(self, data: Histories) -> Params:
        survival, detection = rough_rates(data)
        if data.intervals is not None:
            survival = jnp.clip(survival ** (1 / data.intervals), 1e-6, 1 - 1e-6)
        return {
            "survival": self.rate_start("survival", data, survival),
            "detection": self.rate_start("detection", data, detection),
        }

    def _apparent(self, params: Params, data: Histories) -> Array:
        """(line, unit or 1) the chance that both the animal and its tag last each interval."""
        survival = self.rate("survival", params, data)
        if data.intervals is not None:
            survival = survival ** data.intervals[:, None]
        return survival if data.tag_survival is None else survival * data.tag_survival[:, None]

    def log_likelihood(self, params: Params, data: Histories) -> Array:
        passing, role = steps(data, self.rate("detection", params, data))
        role = jnp.where(data.weight > 0, role, -1)
        return jnp.log(history_probability(self._apparent(params, data), passing, role))

    def prepare(self, data: Histories) -> Histories:
        """Where animals are alike, the total depends on four counts at each line."""
        if data.regressions or data.has_own_gaps:
            return data
        line, last = np.arange(len(data.lines)), data.last[:, None]
        is_known = (line >= data.start[:, None]) & (line < last)
        is_lost = (line == last) & ~data.is_removed[:, None]
        passed, seen, lost = (data.weight @ x for x in (is_known, data.seen, is_lost))
        return data.replace(tallies=(passed, seen, passed - seen, lost))

    def total(self, params: Params, data: Histories) -> Array | None:
        if data.tallies is None:
            return None

        def back(onward: Array, line: tuple[Array, Array]) -> tuple[Array, Array]:
            never = 1 - line[0] + line[0] * (1 - line[1]) * onward
            return never, never

        rates = self._apparent(params, data)[:, 0], self.rate("detection", params, data)[:, 0]
        never = lax.scan(back, jnp.ones(()), rates, reverse=True, unroll=len(data.lines) <= 12)[1]
        counts, chances = jnp.stack(data.tallies), jnp.stack([*rates, 1 - rates[1], never])
        return jnp.sum(counts * jnp.log(jnp.where(counts > 0, chances, 1.0)))

    @property
    def batch_width(self) -> int:
        return 128

    def simulate(self, key: Array, params: Params, design: Histories) -> Histories:
        """A row for each animal, released where it was. None is lost on capture."""
        count = design.animals or len(design.weight)
        if count > MOST_ANIMALS:
            raise ModelError(f"At most {MOST_ANIMALS:,} animals can be simulated.")
        rows = jnp.arange(len(design.weight))
        rows = jnp.repeat(rows, jnp.asarray(design.weight, int), total_repeat_length=count)
        design = design.take(rows)  # type: ignore[arg-type]
        # One number settles both whether an animal lives and, if so, whether it is heard.
        luck = uniforms(key, design.seen.shape)
        survival = self._apparent(params, design).T
        line = np.arange(len(design.lines), dtype=np.int16)
        is_below = line >= design.start[:, None]
        death = jnp.min(jnp.where(is_below & (luck >= survival), line, len(line)), axis=1)
        is_heard = design.is_sampled & (luck < survival * self.rate("detection", params, design).T)
        return design.replace(
            seen=is_below & (line < death[:, None]) & is_heard,
            weight=jnp.ones(count),
            is_removed=jnp.zeros(count, bool),
            animals=None,
            tallies=None,
        )

    def predicted(self, params: Params, data: Histories, inputs: Any) -> dict[str, Quantity]:
        survival, groups = self.shown("survival", params, data, inputs)
        if data.intervals is not None:
            survival = survival**data.intervals
        reported = self.shown_rates(params, data, inputs)
        reported["cumulative_survival"] = labelled(jnp.cumprod(survival, axis=1), groups)
        detection, others = self.shown("detection", params, data, inputs)
        is_paired = groups == others or ("",) in (groups, others)
        if is_paired and all(self.is_timed(name, data) for name in self.rates):
            product = survival[:, -1:] * detection[:, -1:]
            reported["last_product"] = labelled(product, max(groups, others), is_timed=False)
        return reported

    def sample_size(self, data: Histories) -> Array:
        """Releases, first or repeated, before the last occasion: MARK's effective sample size."""
        lines = len(data.lines)
        releases = data.seen[:, :-1].sum(axis=1) + (data.start < lines)
        return data.weight @ (releases - (data.is_removed & (data.last < lines)))

    def outcomes(self, data: Histories) -> Any:
        code = _distinct(data)
        first = data.take(np.unique(code, return_index=True)[1])
        return first.seen, first.start, first.is_removed, np.bincount(code, data.weight)

    def statistics(self, fit: "Fit") -> dict[str, float]:
        return fit_test(fit.data)

    def warnings(self, fit: "Fit") -> list[str]:
        found, warnings = fit.statistics, []
        if found.get("fit_test_p", 1) < 0.01 and "c_hat" not in found:
            warnings.append(
                f"Lack of fit: an animal's past predicts its future (chi-square "
                f"{found['fit_test_chi_square']:.1f} on {found['fit_test_df']} degrees of freedom, "
                f"p = {found['fit_test_p']:.2g}). If overdispersion is the cause, "
                f"--c-hat {found['estimated_c_hat']:.2f} corrects the intervals."
            )
        has_product = any(row.name.startswith("last_product") for row in fit.estimates)
        if has_product and fit.method != "mle":
            warnings.append(
                "Unless a formula or a fixed value separates them, the data inform only the "
                "product of the last survival and detection, last_product; the prior decides how "
                "it splits."
            )
        return warnings

    def plot(self, fit: "Fit", figure: "Figure") -> None:
        from vitalrates.families.telemetry.plots import draw_route

        draw_route(fit, figure)
