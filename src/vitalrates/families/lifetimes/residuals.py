"""What follows a Cox fit: the baseline hazard, and the test of Grambsch and Therneau (1994)."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import special

from vitalrates.core.compilation import program
from vitalrates.core.parameters import Params
from vitalrates.families.lifetimes.curves import ROUNDING, life_table
from vitalrates.families.lifetimes.records import Lifetimes
from vitalrates.families.lifetimes.structure import MOST_TIMES, time_label
from vitalrates_kernels import risk_sets

if TYPE_CHECKING:
    from vitalrates.results.fit import Fit

_MOST_STRATA = 50  # whose baselines are reported


def _at_deaths(ties: str, params: Params, data: Lifetimes, x: Array, clock: Array) -> tuple:
    """For each death: 1 over the risk, the mean `x` at risk, (term, animal), and its weight among
    its ties. Then the information times 1, `clock` and its square, (term, term, 3)."""
    sets = risk_sets.risk_sets(
        data.time, data.event, data.weight, entry=data.entry, strata=data.group
    )

    def log_total(predictor: Array) -> tuple[Array, Array]:
        return risk_sets.log_denominators(predictor, sets, ties)

    logs, mean_of, share = jax.linearize(log_total, data.linear(params), has_aux=True)
    step, mean = jnp.where(sets.event, jnp.exp(-logs), 0.0), lax.map(mean_of, x)
    powers = jnp.stack([share * clock**k for k in range(3)], axis=1)

    def information(pair: Array) -> Array:
        j, k = pair
        return (mean_of(x[j] * x[k]) - mean[j] * mean[k]) @ powers

    pairs = np.indices((len(x), len(x))).reshape(2, -1).T
    return step, mean, share, lax.map(information, pairs).reshape(len(x), len(x), 3)


def _clock(data: Lifetimes) -> np.ndarray:
    """(animal,) the unweighted Kaplan-Meier curve just before each death, centred, as in R."""
    times = np.unique(data.time[data.event])
    exposed, deaths = life_table(data.replace(weight=np.sign(data.weight)), times)
    clock = np.append(1.0, np.cumprod(1 - deaths / exposed))[np.searchsorted(times, data.time)]
    return clock - clock[data.event].mean()


def _proportionality(
    score: np.ndarray, information: np.ndarray, terms: list[str]
) -> dict[str, Any]:
    """Score tests that a coefficient, or any of them, drifts with the clock."""
    plain, crossed, squared = np.moveaxis(information, 2, 0)
    variance = squared - crossed @ np.linalg.solve(plain, crossed)
    if np.linalg.eigvalsh(variance / np.sqrt(np.outer(*[np.diag(plain)] * 2)))[0] < 1e-10:
        return {}
    statistic = float(score @ np.linalg.solve(variance, score))
    each = special.chdtrc(1, score**2 / np.diag(variance))
    return {
        "proportional_hazards_chi_square": statistic,
        "proportional_hazards_df": len(terms),
        "proportional_hazards_p": float(special.chdtrc(len(terms), statistic)),
        **{f"proportional_hazards_p[{t}]": float(p) for t, p in zip(terms, each, strict=True)},
    }


def baseline_and_proportionality(fit: "Fit", ties: str) -> dict[str, Any]:
    """The baseline is at the covariates' means. Its error includes that of the coefficients."""
    data, fixed = fit.data, dict(fit.model.fix)
    names = () if data.predictor is None or "hazard" in fixed else data.predictor.regression.terms
    free = [j for j, name in enumerate(names) if f"hazard:{name}" not in fixed]
    x = data.predictor.rows.matrix[:, 0].T[free] if free else np.zeros((1, len(data.time)))
    clock = _clock(data)
    padded, count = fit._binding.view, len(clock)  # so that groups of any size share a program
    columns = np.pad(np.vstack([x, clock]), ((0, 0), (0, len(padded.time) - count)))
    at_deaths = program(_at_deaths, static=(ties,))
    step, mean, share, information = at_deaths(fit.params, padded, columns[:-1], columns[-1])
    step, mean, share = step[:count], mean[:, :count], share[:count]
    found, covariance = {}, np.zeros((1, 1))
    if free:
        covariance = np.linalg.inv(information[..., 0])
    if free and data.cluster is not None:
        own = [f"hazard:{names[j]}" for j in free]
        covariance = fit.covariance.loc[own, own].to_numpy()
    if free and fit.method == "mle":
        score = (x * (data.weight * data.event) - mean * share) @ clock
        found = _proportionality(score, information, [names[j] for j in free])

    baseline, inflation = [], fit.statistics.get("c_hat", 1.0)
    for k, stratum in enumerate(data.groups[:_MOST_STRATA] or [None]):
        is_member = np.ones(len(step), bool) if stratum is None else data.group == k
        rows = np.flatnonzero(is_member & data.event)
        rows, times = rows[np.argsort(data.time[rows])], np.unique(data.time[rows])
        sums = np.cumsum((share * np.vstack([step, step**2, step * mean]))[:, rows], axis=1)
        sums = np.pad(sums, ((0, 0), (1, 0)))
        asked = [time for time in fit.model.times if time <= data.time[is_member].max()]  # type: ignore[attr-defined]
        for time in sorted({*asked, *(times.tolist() if len(times) <= 5 * MOST_TIMES else ())}):
            passed = np.searchsorted(data.time[rows], time * (1 + ROUNDING), "right")
            hazard, variance, *slope = sums[:, passed]
            se = np.sqrt(inflation * (variance + slope @ covariance @ slope))
            row = {"stratum": stratum, "time": time, "cumulative_hazard": float(hazard)}
            baseline.append(row | {"se": float(se), "survival": float(np.exp(-hazard))})
            if time in asked:
                label = ",".join(filter(None, (stratum, time_label(time))))
                found[f"baseline_hazard[{label}]"] = float(hazard)
    return found | {"baseline": baseline}
