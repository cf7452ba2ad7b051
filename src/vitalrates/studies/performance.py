"""Performance measures and their Monte Carlo errors (Morris, White and Crowther 2019, table 6).

They are built from running moments, so memory does not grow with the number of replicates.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary

_KEPT = 300
_ESS_BINS, _ESS_BINS_PER_LOG = 4000, 200  # the median is found to a quarter of a per cent


def usable(summary: Summary) -> np.ndarray:
    """(replicate, quantity): whether there is an estimate."""
    has_result = (summary.status < int(Status.NOT_CONVERGED))[:, None]
    return (
        has_result
        & ((summary.flag == int(Flag.ESTIMATED)) | (summary.flag == int(Flag.AT_EDGE)))
        & np.isfinite(summary.estimate)
    )


class Moments:
    """The count, mean and variance of each quantity's values, merged chunk by chunk."""

    def __init__(self, size: int) -> None:
        self.count, self._mean, self._squares = np.zeros((3, size))

    def add(self, quantity: int, values: np.ndarray, *, needs_spread: bool = True) -> None:
        """NaNs are left out."""
        if np.isnan(total := values.sum()):
            values = values[~np.isnan(values)]
            total = values.sum()
        if not len(values):
            return
        before = self.count[quantity]
        shift = total / len(values) - self._mean[quantity]
        share = len(values) / (before + len(values))
        centred = values - total / len(values) if needs_spread else np.full(1, np.nan)
        self._squares[quantity] += np.einsum("i,i", centred, centred) + shift**2 * before * share
        self._mean[quantity] += shift * share
        self.count[quantity] += len(values)

    @property
    def mean(self) -> np.ndarray:
        return np.where(self.count > 0, self._mean, np.nan)

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.where(self.count > 1, self._squares, np.nan) / (self.count - 1))

    @property
    def mean_error(self) -> np.ndarray:
        return self.sd / np.sqrt(self.count)


class Share:
    """How often something happened, for each quantity."""

    def __init__(self, size: int) -> None:
        self.count, self.hits = np.zeros((2, size), int)

    def add(self, quantity: int, is_hit: np.ndarray, is_counted: np.ndarray) -> None:
        self.count[quantity] += np.count_nonzero(is_counted)
        self.hits[quantity] += np.count_nonzero(is_hit & is_counted)

    @property
    def mean(self) -> np.ndarray:
        return self.hits / self.count

    @property
    def mean_error(self) -> np.ndarray:
        return np.sqrt(self.mean * (1 - self.mean) / self.count)


class Tally:
    """The running record of one method in one scenario."""

    def __init__(self, names: tuple[str, ...], null: Mapping[str, float] | None = None) -> None:
        self.names, size = names, len(names)
        self.replicates = 0
        self.statuses = np.zeros(len(Status), int)
        self.truth, self.estimate, self.error = Moments(size), Moments(size), Moments(size)
        self.squared_error, self.variance = Moments(size), Moments(size)
        self.covered, self.rejected = Share(size), Share(size)
        self.at_edge, self.fixed = np.zeros((2, size), int)
        self.ess: np.ndarray | None = None
        self.null = np.array([(null or {}).get(name, np.nan) for name in names], float)
        self.first = np.zeros((4, 0, size), np.float32)  # error, SE and limits, for zip plots

    @np.errstate(all="ignore")
    def add(self, summary: Summary, truth: np.ndarray) -> None:
        """Take in a chunk: arrays (replicate, quantity)."""
        self.replicates += len(summary.status)
        self.statuses += np.bincount(summary.status, minlength=len(Status))
        is_used = usable(summary)
        for i in range(len(self.names)):
            # NumPy is far quicker on one contiguous column than on a tall, narrow array.
            columns = (is_used, truth, *summary[1:6])
            self._add_quantity(i, *(np.ascontiguousarray(column[:, i]) for column in columns))
        if room := _KEPT - self.first.shape[1]:
            estimate, se, lower, upper, truth = (part[:room] for part in (*summary[1:5], truth))
            error = np.where(is_used[:room], estimate - truth, np.nan)
            parts = np.stack([error, se, lower - truth, upper - truth])
            self.first = np.concatenate([self.first, parts], axis=1, dtype=np.float32)
        if (is_sampled := summary.ess >= 1).any():
            if self.ess is None:
                self.ess = np.zeros((len(self.names), _ESS_BINS), np.int32)
            bins = (np.log(summary.ess[is_sampled]) * _ESS_BINS_PER_LOG).astype(int)
            np.add.at(self.ess, (np.nonzero(is_sampled)[1], np.minimum(bins, _ESS_BINS - 1)), 1)

    def _add_quantity(self, i: int, is_used: np.ndarray, truth: np.ndarray, *columns: Any) -> None:
        self.truth.add(i, truth, needs_spread=False)
        self.fixed[i] += np.count_nonzero(columns[-1] == int(Flag.FIXED))
        if not is_used.all():
            used = np.flatnonzero(is_used)  # several times as quick as a mask
            truth, columns = truth.take(used), tuple(column.take(used) for column in columns)
        estimate, se, lower, upper, flag = columns
        self.estimate.add(i, estimate, needs_spread=not self.truth.count[i])
        self.error.add(i, error := estimate - truth)
        self.squared_error.add(i, error * error)
        self.variance.add(
            i, np.square(se if (has_se := np.isfinite(se)).all() else se.compress(has_se))
        )
        # An estimate on an edge that has no interval is a miss, not a case to leave out.
        is_edge = flag == int(Flag.AT_EDGE)
        has_interval = ~np.isnan(lower) | ~np.isnan(se) | is_edge
        self.at_edge[i] += np.count_nonzero(is_edge)
        self.covered.add(i, (lower <= truth) & (truth <= upper), has_interval & ~np.isnan(truth))
        if not np.isnan(null := self.null[i]):
            self.rejected.add(i, (null < lower) | (upper < null), has_interval)

    @np.errstate(all="ignore")
    def rows(self) -> list[dict[str, Any]]:
        """A row for each quantity that the model does not fix."""
        used = self.estimate.count
        model_se, rmse = np.sqrt(self.variance.mean), np.sqrt(self.squared_error.mean)
        # Where the target is itself random, the spread that matters is that of the error.
        empirical_se = np.where(self.truth.count > 0, self.error.sd, self.estimate.sd)
        columns = {
            "name": np.array(self.names),
            "truth": self.truth.mean,
            "mean": self.estimate.mean,
            "bias": self.error.mean,
            "bias_mcse": self.error.mean_error,
            "empirical_se": empirical_se,
            "empirical_se_mcse": empirical_se / np.sqrt(2 * (used - 1)),
            "model_se": model_se,
            "model_se_mcse": self.variance.mean_error / (2 * model_se),
            "rmse": rmse,
            "rmse_mcse": self.squared_error.mean_error / (2 * rmse),
            "coverage": self.covered.mean,
            "coverage_mcse": self.covered.mean_error,
            "coverage_of_all": np.where(
                self.covered.count, self.covered.hits / self.replicates, np.nan
            ),
            "failed": self.replicates - used.astype(int),
            "boundary": self.at_edge,
        }
        if not np.isnan(self.null).all():
            columns |= {"rejection": self.rejected.mean, "rejection_mcse": self.rejected.mean_error}
        if self.ess is not None:
            middle = np.argmax(2 * self.ess.cumsum(axis=1) >= self.ess.sum(axis=1)[:, None], axis=1)
            median = np.exp((middle + 0.5) / _ESS_BINS_PER_LOG)
            columns["median_ess"] = np.where(self.ess.any(axis=1), median, np.nan)
        is_free = (self.fixed == 0) | (used > 0)
        return [
            {key: column[i].item() for key, column in columns.items()}
            for i in np.flatnonzero(is_free)
        ]
