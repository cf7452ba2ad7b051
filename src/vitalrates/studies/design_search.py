"""Search the values of a design variable, within their bounds and any budget."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from vitalrates.core.design_variables import DesignVariable
from vitalrates.core.errors import ModelError
from vitalrates.studies.design_criterion import Criterion

_STARTS = 12
_REACHES = (20, 400, 8000)  # how far past the given values a search goes, without bounds
_UNUSABLE = 1e3  # in place of a criterion that cannot be computed, so that a step is shortened


def _each(name: str, value: Any, count: int) -> np.ndarray:
    try:
        values = np.broadcast_to(np.asarray(value, float), count)
        if not np.isnan(values).any():
            return values
    except (TypeError, ValueError):
        pass
    raise ModelError(f"{name} must be one number, or {count}.")


class Allocation:
    """The values that are allowed. `given` are the design's own, scaled to any budget."""

    def __init__(self, variable: DesignVariable, bounds: Any, budget: Any, cost: Any) -> None:
        self.variable, own = variable, variable.values
        self.is_bounded, count = bounds is not None, len(own)
        if bounds is not None and (not isinstance(bounds, tuple | list) or len(bounds) != 2):
            raise ModelError("The bounds are a pair: the least and the most.")
        least = np.minimum(own, 1.0 if variable.is_whole else own / 1000) * variable.is_effort
        low, high = (None, None) if bounds is None else bounds
        self.low = _each("The lower bound", least if low is None else low, count)
        self.high = _each("The upper bound", np.inf if high is None else high, count)
        self.high = np.minimum(self.high, variable.most)
        if variable.is_whole:
            self.low, self.high = np.ceil(self.low), np.floor(self.high)
        if np.any(self.low > self.high) or np.isinf(self.low).any():
            raise ModelError("Each lower bound must be finite, and at most what its value can be.")
        if variable.is_effort or variable.is_sorted:
            if np.any(self.low < 0) or not np.any(self.high > 0):
                raise ModelError("The bounds cannot be negative, nor both 0.")
        elif np.any(own < 0) and (low is None or np.isinf(self.high).any()):
            raise ModelError(f"{variable.field} has negative values, so it needs both bounds.")
        self.given = own
        if variable.is_effort:
            self._set_budget(budget, _each("The cost", 1.0 if cost is None else cost, count))

    def _set_budget(self, budget: Any, cost: np.ndarray) -> None:
        own, self.cost = self.variable.values, cost
        self.budget = float(_each("The budget", cost @ own if budget is None else budget, 1)[0])
        if not np.all((cost > 0) & (cost < np.inf)) or not 0 < self.budget < np.inf:
            raise ModelError("The budget and the costs must be positive.")
        if cost @ self.low > self.budget:
            raise ModelError(
                f"The budget of {self.budget:g} is too small: the least that the bounds allow "
                f"costs {cost @ self.low:g}."
            )
        if cost @ own != self.budget:
            scaled = np.minimum(own * self.budget / (cost @ own), self.variable.most)
            self.given = self.rounded(scaled, np.minimum(own, 1), np.ceil(scaled))

    @property
    def typical(self) -> np.ndarray:
        """Values with nothing special about them."""
        own, spread = self.given, np.linspace(0.7, 1.3, len(self.given) + 2)[1:-1]
        if self.variable.is_effort:
            return spread * own.mean()
        values = spread * np.where(own == 0, np.abs(own).mean() or 1.0, own)
        is_inside = (self.low < values) & (values < self.high)
        ends = np.where(np.isinf(self.high), 2 * self.low, self.high)
        return np.where(is_inside, values, self.low + (ends - self.low) * (spread - 0.5))

    def rounded(self, values: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Down, and then up again by the largest remainders while the budget lasts."""
        if not self.variable.is_whole:
            return values
        whole = np.clip(np.floor(values + 1e-6), low, np.maximum(high, low))
        for place in np.argsort(whole - values, kind="stable"):
            is_paid = self.cost @ whole + self.cost[place] <= self.budget * (1 + 1e-12)
            whole[place] += is_paid and whole[place] < high[place]
        return whole


def _minimise(
    criterion: Criterion, values: Callable[[Any], Any], slope: Any, start: Any, **options: Any
) -> Any:
    """Over coordinates that give these `values`, each with the derivative `slope`."""

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = criterion(values(x))
        is_sound = np.isfinite(value) and np.isfinite(gradient).all()
        return (value, gradient * slope(x)) if is_sound else (_UNUSABLE, np.zeros(len(x)))

    return optimize.minimize(objective, start, jac=True, **options)


def _best_effort(criterion: Criterion, allowed: Allocation) -> np.ndarray:
    """Information adds over the units, so there are no false optima, and one start is enough."""
    low, cost = allowed.low, allowed.cost
    high = np.minimum(allowed.high, allowed.budget / cost)
    if cost @ high <= allowed.budget:
        return allowed.rounded(high, low, allowed.high)
    unit = allowed.budget / cost / len(cost)  # so that the coordinates average 1
    start = low + (high - low) * (allowed.budget - cost @ low) / (cost @ (high - low))
    found = _minimise(
        criterion,
        lambda x: x * unit,
        lambda x: unit,
        start / unit,
        method="SLSQP",
        bounds=optimize.Bounds(np.minimum(np.maximum(low / unit, 1e-7), high / unit), high / unit),
        constraints=optimize.LinearConstraint(np.ones(len(cost)), len(cost), len(cost)),
        options={"ftol": 1e-13, "maxiter": 1000 if criterion.is_exact else 50},
    )
    return allowed.rounded(found.x * unit, low, allowed.high)


def _best_within(criterion: Criterion, low: Any, high: Any, starts: list[np.ndarray]) -> Any:
    """The least criterion and its values. Those that are positive move on a log scale."""
    is_log = np.all(low > 0)
    there, back = (np.log, np.exp) if is_log else (np.array, np.array)
    found = [
        _minimise(
            criterion,
            back,
            np.exp if is_log else np.ones_like,
            there(np.clip(start, low, high)),
            method="L-BFGS-B",
            bounds=optimize.Bounds(there(low), there(high)),
            options={"ftol": 1e-14, "gtol": 1e-8, "maxfun": 600 if criterion.is_exact else 40},
        )
        for start in starts
    ]
    best = min(found, key=lambda one: one.fun)
    return best.fun, np.clip(back(best.x), low, high)


def _best_times(
    criterion: Criterion, allowed: Allocation, rng: np.random.Generator
) -> tuple[np.ndarray, list[str]]:
    """From several starts, as the best times fall in clusters, which samples cannot leave."""
    typical, best = allowed.typical, (np.inf, allowed.given)
    is_open = allowed.low == 0, np.isinf(allowed.high)
    for reach in _REACHES:
        sizes = np.abs(typical[typical != 0]) if typical.any() else np.ones(1)
        low = np.where(is_open[0], np.minimum(sizes.min() / reach, allowed.high), allowed.low)
        high = np.where(is_open[1], np.maximum(sizes.max() * reach, low), allowed.high)
        shares = np.sort(rng.random((_STARTS if criterion.is_exact else 1, len(low))), axis=1)
        starts = [best[1], *(typical * np.exp(rng.normal(0, 0.7, shares[::2].shape)))]
        is_log = np.all(low > 0)
        starts += list(
            low * (high / low) ** shares[1::2] if is_log else low + (high - low) * shares
        )
        found = _best_within(criterion, low, high, starts)
        if found[0] > best[0] - 1e-3:
            break
        best = found
        at_limit = is_open[0] & (best[1] < 1.001 * low) | is_open[1] & (best[1] > 0.999 * high)
        if not at_limit.any():
            return best[1], []
    return best[1], ["The best values lie at 0 or at infinity. Give bounds that you could meet."]


def best_values(
    criterion: Criterion, allowed: Allocation, rng: np.random.Generator
) -> tuple[np.ndarray, list[str]]:
    """With any warnings. The given values are kept if they are allowed, and nothing beats them."""
    if allowed.variable.is_effort:
        values, warnings = _best_effort(criterion, allowed), list[str]()
    else:
        values, warnings = _best_times(criterion, allowed, rng)
    given, found = allowed.given, criterion.exactly(values)
    if np.all((allowed.low <= given) & (given <= allowed.high)):
        before = criterion.exactly(given)
        if np.isfinite(before) and not found < before:
            return given, []
    if not np.isfinite(found):
        raise ModelError("No design within these bounds and this budget gives the estimates.")
    return values, warnings
