"""Performance measures and their Monte Carlo errors (Morris, White and Crowther 2019, table 6).

They are built from running moments and windows of ranks, so a long study needs no more memory.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vitalrates.core.quantities import stem_of
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary, usable
from vitalrates.studies.order_statistics import RankWindow
from vitalrates.studies.outcome import TEST
from vitalrates.studies.totals import Sums, Totals

FIRST_KEPT = 300  # replicates, for zip plots
_Z = 1.959964
_CANCELLED = 1e-3  # below this share, a sum of squares in one pass has lost too many digits
_NO_RANKS = RankWindow()
_ESS_BINS, _ESS_BINS_PER_LOG = 4000, 200  # the median is found to a quarter of a per cent


class Moments:
    """The count, mean and variance of some values, merged chunk by chunk."""

    def __init__(self) -> None:
        self.count, self._mean, self._squares = np.zeros(3)

    def add(self, values: np.ndarray, *, needs_spread: bool = True) -> None:
        """NaNs are left out."""
        if np.isnan(total := np.einsum("i->", values)):
            values = values.compress(values == values)
            total = np.einsum("i->", values)
        squares = np.nan
        if needs_spread and len(values):
            whole = np.einsum("i,i", values, values)
            squares = whole - total**2 / len(values)
            if not squares > _CANCELLED * whole:
                centred = values - total / len(values)
                squares = np.einsum("i,i", centred, centred)
        self.merge(Sums(len(values), total, squares))

    def merge(self, sums: Sums) -> None:
        if not sums.number:
            return
        if np.isinf(sums.total) or np.isinf(self._mean):  # as a one-sided interval's width may be
            self._mean, self._squares = self._mean + sums.total, np.float64(np.nan)
        else:
            shift = sums.total / sums.number - self._mean
            share = sums.number / (self.count + sums.number)
            self._squares += sums.squares + shift**2 * self.count * share
            self._mean += shift * share
        self.count += sums.number

    @property
    def mean(self) -> float:
        return self._mean if self.count else np.nan

    @property
    def sd(self) -> float:
        return np.sqrt(self._squares / (self.count - 1)) if self.count > 1 else np.nan

    @property
    def mean_error(self) -> float:
        return self.sd / np.sqrt(self.count)


class Share:
    """How often something happened."""

    def __init__(self) -> None:
        self.count, self.hits = np.zeros(2, int)

    def add(self, is_hit: np.ndarray, is_counted: np.ndarray) -> None:
        self.merge(np.count_nonzero(is_hit & is_counted), np.count_nonzero(is_counted))

    def merge(self, hits: Any, count: Any) -> None:
        self.hits += hits
        self.count += count

    @property
    def mean(self) -> float:
        return self.hits / self.count

    @property
    def mean_error(self) -> float:
        return np.sqrt(self.mean * (1 - self.mean) / self.count)


class _Quantity:
    """The running record of one quantity, over the replicates that report it."""

    def __init__(self, null: float, alpha: float) -> None:
        """A p-value has an `alpha`, below which it rejects. Any other quantity has NaN."""
        self.null, self.alpha, self.replicates, self.at_edge, self.fixed = null, alpha, 0, 0, 0
        self.relative_error, self.width = Moments(), Moments()
        self.unidentified, self._unknown_truths, self._has_zero_truth = 0, 0, False
        # Of the estimate and its limits, each less the truth
        self.errors, self.lower, self.upper = RankWindow(), RankWindow(), RankWindow()
        self.truth, self.estimate, self.error = Moments(), Moments(), Moments()
        self.squared_error, self.variance = Moments(), Moments()
        self.covered, self.rejected = Share(), Share()
        self.ess: np.ndarray | None = None
        self.first = np.zeros((4, 0), np.float32)  # error, SE and limits, for zip plots

    def add(self, is_used: np.ndarray, ess: np.ndarray, *columns: np.ndarray) -> None:
        truth, estimate, se, lower, upper, flag = columns
        self.replicates += len(truth)
        self._unknown_truths += int(np.count_nonzero(np.isnan(truth)))
        self.truth.add(truth, needs_spread=False)
        self.fixed += int(np.count_nonzero(flag == int(Flag.FIXED)))
        self.unidentified += int(np.count_nonzero(flag == int(Flag.NOT_IDENTIFIED)))
        if room := FIRST_KEPT - self.first.shape[1]:
            parts = np.where(is_used, estimate - truth, np.nan), se, lower - truth, upper - truth
            self.first = np.hstack([self.first, np.stack(parts)[:, :room]], dtype=np.float32)
        if (is_sampled := ess >= 1).any():
            bins = (np.log(ess[is_sampled]) * _ESS_BINS_PER_LOG).astype(int)
            counts = np.bincount(np.minimum(bins, _ESS_BINS - 1), minlength=_ESS_BINS)
            self.ess = counts if self.ess is None else self.ess + counts
        if not is_used.all():
            used = np.flatnonzero(is_used)  # several times as quick as a mask
            truth, estimate, se, lower, upper, flag = (column.take(used) for column in columns)
        self.estimate.add(estimate, needs_spread=not self.truth.count)
        self.error.add(error := estimate - truth)
        self.squared_error.add(error * error)
        has_se = np.isfinite(se)
        self.variance.add(np.square(se if has_se.all() else se.compress(has_se)))
        self.at_edge += int(np.count_nonzero(flag == int(Flag.AT_EDGE)))
        # An estimate that has no interval is a miss, not a case to leave out.
        self.covered.add((lower <= truth) & (truth <= upper), truth == truth)
        if not np.isnan(self.null):
            self.rejected.add((self.null < lower) | (upper < self.null), estimate == estimate)
        elif not np.isnan(self.alpha):
            self.rejected.add(estimate < self.alpha, estimate == estimate)
        self._has_zero_truth |= bool((truth == 0).any())
        self.relative_error.add(error / truth)
        self.width.add(upper - lower)
        self._rank(error, *((lower - truth, upper - truth) if self.width.count else ()))

    def merge(self, totals: Totals, column: int) -> None:
        """As `add`, from the sums that a device has made."""
        counts = {name: int(values[column]) for name, values in totals.counts.items()}
        self.replicates += int(totals.statuses.sum())
        self._unknown_truths += counts["unknown_truths"]
        self._has_zero_truth |= counts["zero_truths"] > 0
        self.fixed += counts["fixed"]
        self.unidentified += counts["unidentified"]
        self.at_edge += counts["at_edge"]
        self.covered.merge(counts["covered"], counts["with_truth"])
        self.rejected.merge(counts["rejected"], counts["tested"])
        for name, sums in totals.sums.items():
            getattr(self, name).merge(Sums._make(part[column] for part in sums))
        self._rank(*totals.offsets[: 3 if self.width.count else 1, column])

    def _rank(self, error: np.ndarray, *limits: np.ndarray) -> None:
        """Each is less the truth."""
        self.errors.add(
            error.compress(error == error) if np.isnan(np.einsum("i->", error)) else error
        )
        if limits:
            lower, upper = limits
            if not (is_ordered := lower <= upper).all():
                lower, upper = lower.compress(is_ordered), upper.compress(is_ordered)
            self.lower.add(lower, self.error.mean)
            self.upper.add(upper, self.error.mean)

    @property
    def has_intervals(self) -> bool:
        """Whether the method gives any for this quantity, or would but for a boundary."""
        return bool(self.width.count or self.at_edge)

    @property
    def without_interval(self) -> int:
        return int(self.estimate.count - self.width.count) if self.has_intervals else 0

    @property
    def without_truth(self) -> int:
        """Replicates that lack one, where others have it."""
        return self._unknown_truths if self.truth.count else 0

    def _by_rank(self, tried: int) -> dict[str, float]:
        """The median's error is from the ranks of its 95% interval (McKean and Schrader 1984)."""
        count, bias = self.errors.count, self.error.mean
        middle, reach = (count + 1) / 2, _Z * np.sqrt(count) / 2
        spread = self.errors.at_rank(middle + reach) - self.errors.at_rank(middle - reach)
        covered = self.lower.count_below(bias, or_equal=True) - self.upper.count_below(bias)
        share = np.float64(covered) / tried
        return {
            "median_bias": self.errors.at_rank(middle),
            "median_bias_mcse": spread / (2 * _Z),
            "bias_corrected_coverage": share,
            "bias_corrected_coverage_mcse": np.sqrt(share * (1 - share) / tried),
        }

    def row(self, *, has_tests: bool, has_ess: bool) -> dict[str, Any]:
        used = self.estimate.count
        model_se, rmse = np.sqrt(self.variance.mean), np.sqrt(self.squared_error.mean)
        # Where the target is itself random, the spread that matters is that of the error.
        spread = self.error if self.truth.count else self.estimate
        covered = self.covered if self.has_intervals else Share()
        measures = {
            "truth": self.truth.mean,
            "mean": self.estimate.mean,
            "bias": self.error.mean,
            "bias_mcse": self.error.mean_error,
            "empirical_se": spread.sd,
            "empirical_se_mcse": spread.sd / np.sqrt(2 * (spread.count - 1)),
            "model_se": model_se,
            "model_se_mcse": self.variance.mean_error / (2 * model_se),
            "rmse": rmse,
            "rmse_mcse": self.squared_error.mean_error / (2 * rmse),
            "coverage": covered.mean,
            "coverage_mcse": covered.mean_error,
            "coverage_of_all": covered.hits / (self.replicates - self.without_truth)
            if covered.count
            else np.nan,
        }
        row = {key: float(value) for key, value in measures.items()}
        row |= {"failed": self.replicates - int(used), "boundary": self.at_edge}
        row |= {
            "no_interval": self.without_interval,
            "no_se": int(used - self.variance.count) if self.variance.count else 0,
            "no_truth": self.without_truth,
        }
        relative = Moments() if self._has_zero_truth else self.relative_error
        means = {"mse": self.squared_error, "relative_bias": relative, "interval_width": self.width}
        for name, moments in means.items():
            row |= {name: float(moments.mean), f"{name}_mcse": float(moments.mean_error)}
        row |= {key: float(value) for key, value in self._by_rank(covered.count).items()}
        if has_tests:
            is_tested = self.has_intervals or self.rejected.hits or not np.isnan(self.alpha)
            rejected = self.rejected if is_tested else Share()
            row["rejection"] = float(rejected.mean)
            row["rejection_mcse"] = float(rejected.mean_error)
        if has_ess:
            row["median_ess"] = np.nan
        if self.ess is not None:
            middle = np.argmax(2 * self.ess.cumsum() >= self.ess.sum())
            row["median_ess"] = float(np.exp((middle + 0.5) / _ESS_BINS_PER_LOG))
        return row


class Tally:
    """The running record of one method in one scenario.

    Quantities are matched by name. A replicate that lacks one has failed to estimate it, unless the
    chunks are mixed, from releases that may report different ones.
    """

    def __init__(
        self, null: Mapping[str, float] | None = None, level: float = 0.95, is_mixed: bool = False
    ) -> None:
        self.null, self.level, self.is_mixed = null or {}, level, is_mixed
        self.replicates = 0
        self._closed: list[dict[str, Any]] | None = None
        self.statuses = np.zeros(len(Status), int)
        self.quantities: dict[str, _Quantity] = {}
        self.first: dict[str, np.ndarray] = {}  # once it is closed

    @np.errstate(all="ignore")
    def add(self, summary: Summary, truth: np.ndarray) -> None:
        """Take in a chunk: arrays (replicate, quantity)."""
        self.replicates += len(summary.status)
        self.statuses += np.bincount(summary.status, minlength=len(Status))
        numbers = summary.estimate, summary.se, summary.lower, summary.upper, summary.flag
        columns = (usable(summary), summary.ess, truth, *numbers)
        for i, name in enumerate(summary.names.names):
            if name not in self.quantities:
                alpha = 1 - self.level if stem_of(name) == TEST else np.nan
                self.quantities[name] = _Quantity(self.null.get(name, np.nan), alpha)
            # NumPy is far quicker on one contiguous column than on a tall, narrow array.
            self.quantities[name].add(*(np.ascontiguousarray(column[:, i]) for column in columns))
        for one in () if self.is_mixed else self.quantities.values():
            one.replicates = self.replicates

    @np.errstate(all="ignore")
    def merge(self, totals: Totals) -> None:
        """Take in the sums of some later replicates."""
        self.replicates += int(totals.statuses.sum())
        self.statuses += totals.statuses
        for column, name in enumerate(totals.names.names):
            self.quantities[name].merge(totals, column)

    def close(self, *, keeps_first: bool = True) -> None:
        """No more will be added, so all but the measures and the counts can go."""
        self._closed = self.rows()
        for name, one in self.quantities.items():
            if keeps_first:
                self.first.setdefault(name, one.first)
            one.errors = one.lower = one.upper = _NO_RANKS
            one.ess, one.first = None, np.zeros((4, 0), np.float32)

    @np.errstate(all="ignore")
    def rows(self) -> list[dict[str, Any]]:
        """A row for each quantity that the model does not fix; a nameless one if none is known."""
        if self._closed is not None:
            return self._closed
        has_tests = any(name in self.null or stem_of(name) == TEST for name in self.quantities)
        has_ess = any(one.ess is not None for one in self.quantities.values())
        return [
            {"name": name} | one.row(has_tests=has_tests, has_ess=has_ess)
            for name, one in self.quantities.items()
            if (not one.fixed or one.estimate.count) and (name or len(self.quantities) == 1)
        ]
