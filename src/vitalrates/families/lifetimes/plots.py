"""The fitted survival curve with its band, over the Kaplan-Meier steps."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from vitalrates.families.lifetimes.curves import product_limit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vitalrates.results.fit import Fit

_MOST_CURVES = 10


def draw_survival(fit: "Fit", figure: "Figure") -> None:
    axes, data = figure.subplots(), fit.data
    is_own = fit.method == "kaplan-meier"
    data = data if len(data.groups) <= 50 else data.replace(group=None, groups=())
    curve = jax.device_get(jax.jit(product_limit)(data, fit.level))
    for k, group in enumerate(data.groups[: None if is_own else _MOST_CURVES] or [""]):
        rows = curve.is_member[k]
        time = np.append(0, curve.time[rows])
        survival, lower, upper = (
            np.append(1, a[k, rows]) for a in (curve.survival, curve.lower, curve.upper)
        )
        axes.step(time, survival, where="post", color=f"C{k}", label=f"Kaplan-Meier {group}")
        if is_own:
            axes.fill_between(time, lower, upper, step="post", color=f"C{k}", alpha=0.2, lw=0)
        steps = [r for r in fit.statistics.get("baseline", ()) if r["stratum"] == (group or None)]
        if steps:
            time, survival = np.transpose([(0, 1), *((r["time"], r["survival"]) for r in steps)])
            axes.step(time, survival, "--", where="post", color=f"C{k}", label=f"Cox {group}")
    fitted = [row for row in fit.estimates if row.name.startswith("survival[")]
    if fitted and not is_own:
        time = np.array([float(row.name[9:-1]) for row in fitted])
        estimate, lower, upper = np.transpose([(r.estimate, r.lower, r.upper) for r in fitted])
        axes.plot([0, *time], [1, *estimate], "o-", color="C1", markersize=3, label=fit.model.name)
        axes.fill_between([0, *time], [1, *lower], [1, *upper], color="C1", alpha=0.2, lw=0)
    title = "" if data.predictor is None else "The fitted curve is at the covariates' means"
    axes.set(xlabel="time", ylabel="survival", ylim=(0, 1.02), xlim=(0, None), title=title)
    axes.legend()
