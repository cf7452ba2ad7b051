"""When each stage appears, under a new series of temperatures."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vitalrates.core.errors import DataError, ModelError
from vitalrates.design.binding import Binding
from vitalrates.design.layout import Layout
from vitalrates.families.stages.thermal import Course
from vitalrates.results.estimates import Estimate
from vitalrates.results.fit import Fit

if TYPE_CHECKING:
    import pandas as pd

_DRAWS = 4000


def _appearances(binding: Binding, course: Course, positions: Array) -> Array:
    """(draw, I) since the course began; infinite beyond its end."""
    layout, stages = Layout(binding), len(binding.data.stages) - 1
    curve = binding.model.thermal_curve  # type: ignore[attr-defined]

    def one(x: Array) -> Array:
        params, times = layout.constrain(x), [jnp.zeros(())]
        rates = curve.relative(params, course.heat[:, None]) / curve.requirement(params[curve.size])
        for stage in range(stages):
            done = course.integral(rates[:, stage])
            wanted = jnp.interp(jnp.minimum(times[-1], course.ends[-1]), course.ends, done) + 1
            times.append(jnp.interp(wanted, done, course.ends, right=jnp.inf))
        return jnp.stack(times[1:])

    return lax.map(one, positions)


def appearances(fit: Fit, temperatures: Any) -> list[Estimate]:
    from vitalrates.families.stages.temperatures import load_series, series_of

    curve = getattr(fit.model, "thermal_curve", None)
    if curve is None or curve.size in fit._binding.predictors:
        raise ModelError(
            "A forecast needs --thermal, and no formula for the stages' rates. For a forecast of "
            "each group, use --by."
        )
    if not fit._can_predict or fit.status == "not_identified":
        raise ModelError(f"This fit has the status {fit.status}, so it gives no forecast.")
    table = load_series(temperatures, {})
    if table.find("cohort") and len(set(table.labels("cohort"))) > 1:
        raise DataError(f"{table.source} has several cohorts, but a forecast takes one series.")
    heat, ends = series_of(table)
    positions = np.vstack([fit._position, fit._position_draws(_DRAWS)])
    times = ends[0] + fit._compute(_appearances, Course(heat, ends - ends[0]), positions)
    rows, tails = [], [(1 - fit.level) / 2, (1 + fit.level) / 2]
    for stage, own in zip(fit.data.stages[1:], times.T, strict=True):
        is_late = np.isinf(own).any()
        numbers = (
            own[0],
            np.nan if is_late else own[1:].std(),
            *np.quantile(own[1:], tails, method="nearest"),
        )
        numbers = np.where(np.isinf(numbers), np.nan, numbers).tolist()
        note = "may be after the series ends" * bool(is_late)
        rows.append(Estimate(f"appearance[{stage}]", *numbers)._replace(note=note))
    return rows


def forecast(fit: Fit, temperatures: Any) -> "pd.DataFrame":
    """When an average animal reaches each stage, if it starts the first as the series begins.

    An average animal needs the mean amount of development in each stage. The limits are
    percentiles over the posterior, or over the normal approximation of a maximum-likelihood fit.

    Args:
        fit: of a `StageDuration` with a `thermal` curve.
        temperatures: a file, a DataFrame or a dict, with the columns `time` and `temperature`.

    Returns:
        A row `appearance[stage]` for each stage but the first, on the series' own clock.

    Examples:
        >>> model = vr.stages.StageDuration(thermal="degree-days")
        >>> fit = vr.fit(model, vr.example("simulated-beetles"))
        >>> warm = {"time": range(60), "temperature": [25] * 60}
        >>> list(vr.stages.forecast(fit, warm)["name"])
        ['appearance[larva]', 'appearance[adult]']
    """
    import pandas as pd

    return pd.DataFrame(appearances(fit, temperatures))
