"""Tests of the Weibull form. These run on the host."""

from functools import lru_cache

import numpy as np
from scipy import special

from vitalrates.families.lifetimes.records import Lifetimes

_SIMULATIONS, _MOST_SIMULATED = 1999, 200  # past so many animals, D only scales with their number


def _integrals(
    start: np.ndarray, stop: np.ndarray, level: np.ndarray, shape: float
) -> tuple[np.ndarray, np.ndarray]:
    """Of 1, u and max(u, 0) over the hazard, (3, row), and of their products, (3, 3, row).

    The limits are in log time u, and the cumulative hazard is exp(level + shape u).
    """

    def up_to(u: np.ndarray) -> np.ndarray:
        hazard, mean = np.exp(level + shape * u), np.where(np.isfinite(u), u, 0.0) - 1 / shape
        return hazard * np.array([np.ones_like(mean), mean, mean**2 + shape**-2])

    whole, late = up_to(stop) - up_to(start), up_to(stop.clip(0)) - up_to(start.clip(0))
    products = np.array([[*whole[:2], late[1]], [*whole[1:], late[2]], [late[1], late[2], late[2]]])
    return products[0], products


def changing_shape_test(data: Lifetimes, log_scale: np.ndarray, shape: float) -> dict[str, float]:
    """The score test that the shape is the same before and after the median time of death."""
    alive = data.time if data.last_alive is None else data.last_alive
    middle = (alive + data.time)[data.event] / 2
    knot = np.quantile(middle, 0.5, weights=data.weight[data.event], method="inverted_cdf")
    with np.errstate(divide="ignore"):
        entry = 0 * alive if data.entry is None else data.entry
        entry, alive, end = np.log(np.array([entry, alive, data.time]) / knot)
    level, is_vague = shape * (np.log(knot) - log_scale), alive < end
    scores, curvature = _integrals(entry, alive, level, shape)
    scores = (data.event & ~is_vague) * np.array([np.ones_like(end), end, end.clip(0)]) - scores
    if is_vague.any():
        slopes, products = _integrals(alive, end, level, shape)
        odds = 1 / np.expm1(np.where(is_vague, slopes[0], np.inf).clip(max=700))
        scores += odds * slopes
        curvature += odds * ((1 + odds) * slopes * slopes[:, None] - products)

    # The log hazard is linear in the covariates, then in log time, and last in the change of shape.
    own, ones = data.predictor, np.ones((len(end), 1))
    x = np.hstack([ones, *([] if own is None else [own.rows.matrix[:, 0] @ own.regression.basis])])
    parts = list(enumerate([x, ones, ones]))
    information = np.block(
        [[a.T * (data.weight * curvature[j, k]) @ b for k, b in parts] for j, a in parts]
    )
    explained = np.linalg.lstsq(information[:-1, :-1], information[:-1, -1], rcond=1e-10)[0]
    direction = np.append(-explained, 1.0)
    each = data.weight * (np.hstack([a * scores[j, :, None] for j, a in parts]) @ direction)
    variance = direction @ information @ direction
    if not variance > 1e-6 * information[-2, -2]:
        return {}
    if data.cluster is not None:
        variance = np.sum(np.bincount(data.cluster, each) ** 2)
    statistic = float(each.sum() ** 2 / variance)
    return {
        "weibull_form_chi_square": statistic,
        "weibull_form_p": float(special.chdtrc(1, statistic)),
    }


def _distances(hazard: np.ndarray, deaths: int, *, is_rounded: bool = False) -> np.ndarray:
    """(3, ...) Kolmogorov's D of all, the deaths and the rest, from cumulative hazards.

    Rounding would count against the curve, so it puts tied times at the middle of their step.
    """

    def distance(part: np.ndarray) -> np.ndarray:
        part, size = np.sort(part), part.shape[-1]
        place = np.arange(size) + 0.5
        if is_rounded:
            place = (part.searchsorted(part) + part.searchsorted(part, "right")) / 2
        gaps = -np.expm1(-part) - place / size
        return np.abs(gaps).max(axis=-1) + 0.5 / size

    return np.array(list(map(distance, [hazard, hazard[..., :deaths], hazard[..., deaths:]])))


@lru_cache(64)
def _null_distances(deaths: int, censored: int) -> np.ndarray:
    """(3, simulation) with the shape and scale estimated. Their true values make no difference."""
    logs = np.log(np.random.default_rng(0).exponential(size=(_SIMULATIONS, deaths + censored)))
    logs -= logs.mean(axis=1, keepdims=True)
    shape = 1.28 / logs.std(axis=1, keepdims=True)
    for _ in range(6):  # Newton's steps for the maximum
        share = special.softmax(shape * logs, axis=1)
        mean, square = (np.sum(share * logs**k, axis=1, keepdims=True) for k in (1, 2))
        shape += (1 / shape - mean) / (shape**-2 + square - mean**2)
    return _distances(logs.shape[1] * special.softmax(shape * logs, axis=1), deaths)


def _scaled(distances: np.ndarray, deaths: int, censored: int) -> np.ndarray:
    """Nearly free of the number of animals (Bolshev's correction)."""
    root = np.sqrt([deaths + censored, deaths, censored])
    return distances.T * root + 1 / (6 * root)


def kolmogorov_tests(hazard: np.ndarray, event: np.ndarray) -> dict[str, float]:
    """Saha's check: the times of all, of the dead and of the censored follow one Weibull curve.

    `hazard` is each animal's fitted cumulative hazard of leaving in either way.
    """
    counts = int(event.sum()), int((~event).sum())
    hazard = np.append(hazard[event], hazard[~event])
    distances, tested = (_distances(hazard, counts[0], is_rounded=x) for x in (False, True))
    fewer = [int(np.ceil(count * min(_MOST_SIMULATED / len(event), 1))) for count in counts]
    passed = _scaled(_null_distances(*fewer), *fewer) >= _scaled(tested, *counts)
    found = {}
    for label, distance, count in zip(
        ("", "[deaths]", "[censored]"), distances, passed.sum(axis=0), strict=True
    ):
        found[f"weibull_form_d{label}"] = float(distance)
        found[f"weibull_form_p{label}"] = float((1 + count) / (1 + _SIMULATIONS))
    return found
