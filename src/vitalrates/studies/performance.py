"""Performance measures and their Monte Carlo errors (Morris, White and Crowther 2019, table 6).

They are built from running moments, so memory does not grow with the number of replicates.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vitalrates.status import Flag, Status
from vitalrates.summary import Summary

_KEPT = 300
_ESS_BINS, _ESS_BINS_PER_LOG = 4000, 200  # the median is found to a quarter of a per cent


def usable(summary: Summary) -> np.ndarray:
    """(replicate, quantity): whether there is an estimate."""
    has_result = (summary.status < Status.NOT_CONVERGED)[:, None]
    return (
        has_result
        & ((summary.flag == int(Flag.ESTIMATED)) | (summary.flag == int(Flag.AT_EDGE)))
        & np.isfinite(summary.estimate)
    )


class Moments:
    """The count, mean and variance of each column, without its NaNs, merged chunk by chunk."""

    def __init__(self, size: int) -> None:
        self.count, self._mean, self._squares = np.zeros((3, size))

    def add(self, values: np.ndarray) -> None:
        count, mean, within = np.zeros((3, values.shape[1]))
        # NumPy reduces a contiguous column far faster than it does a tall array's first axis.
        for i, column in enumerate(np.ascontiguousarray(values.T, float)):
            if np.isnan(total := column.sum()):
                column = column[~np.isnan(column)]
                total = column.sum()
            count[i], mean[i] = len(column), total / max(len(column), 1)
            centred = column - mean[i]
            within[i] = np.einsum("i,i", centred, centred)
        shift, share = mean - self._mean, count / np.maximum(self.count + count, 1)
        self._squares = self._squares + within + shift**2 * self.count * share
        self._mean, self.count = self._mean + shift * share, self.count + count

    @property
    def mean(self) -> np.ndarray:
        return np.where(self.count > 0, self._mean, np.nan)

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(np.where(self.count > 1, self._squares, np.nan) / (self.count - 1))

    @property
    def mean_error(self) -> np.ndarray:
        return self.sd / np.sqrt(self.count)


class Tally:
    """The running record of one method in one scenario."""

    def __init__(self, names: tuple[str, ...], null: Mapping[str, float] | None = None) -> None:
        self.names, size = names, len(names)
        self.replicates = 0
        self.statuses = np.zeros(len(Status), int)
        self.truth, self.estimate, self.error = Moments(size), Moments(size), Moments(size)
        self.squared_error, self.variance, self.covered = (
            Moments(size),
            Moments(size),
            Moments(size),
        )
        self.at_edge, self.fixed = np.zeros((2, size), int)
        self.ess: np.ndarray | None = None
        self.null = np.array([(null or {}).get(name, np.nan) for name in names], float)
        self.rejected = Moments(size)
        self.first = np.zeros((4, 0, size), np.float32)  # error, SE and limits, for zip plots

    @np.errstate(all="ignore")
    def add(self, summary: Summary, truth: np.ndarray) -> None:
        """Take in a chunk: arrays (replicate, quantity)."""
        self.replicates += len(summary.status)
        self.statuses += np.bincount(summary.status, minlength=len(Status))
        # Column-major, so that each quantity is contiguous.
        columns = ("estimate", "se", "lower", "upper", "flag")
        summary = summary._replace(**{k: np.asfortranarray(getattr(summary, k)) for k in columns})
        truth, is_used = np.asfortranarray(truth), usable(summary)
        estimate = np.where(is_used, summary.estimate, np.nan)
        self.truth.add(truth)
        self.estimate.add(estimate)
        self.error.add(estimate - truth)
        self.squared_error.add(np.square(estimate - truth))
        self.variance.add(np.where(is_used & np.isfinite(summary.se), summary.se**2, np.nan))
        # An estimate on an edge that has no interval is a miss, not a case to leave out.
        is_edge = is_used & (summary.flag == Flag.AT_EDGE)
        has_interval = ~np.isnan(summary.lower) | ~np.isnan(summary.se) | is_edge
        is_covered = (summary.lower <= truth) & (truth <= summary.upper)
        self.covered.add(np.where(is_used & has_interval & ~np.isnan(truth), is_covered, np.nan))
        self.at_edge += is_edge.sum(axis=0)
        self.fixed += (summary.flag == Flag.FIXED).sum(axis=0)
        if not np.isnan(self.null).all():
            is_rejected = (self.null < summary.lower) | (summary.upper < self.null)
            self.rejected.add(
                np.where(is_used & has_interval & ~np.isnan(self.null), is_rejected, np.nan)
            )
        if room := _KEPT - self.first.shape[1]:
            parts = estimate - truth, summary.se, summary.lower - truth, summary.upper - truth
            self.first = np.concatenate(
                [self.first, np.stack([p[:room] for p in parts])], axis=1, dtype=np.float32
            )
        replicate, quantity = np.nonzero(summary.ess >= 1)
        if len(replicate):
            if self.ess is None:
                self.ess = np.zeros((len(self.names), _ESS_BINS), np.int32)
            bins = (np.log(summary.ess[replicate, quantity]) * _ESS_BINS_PER_LOG).astype(int)
            np.add.at(self.ess, (quantity, np.minimum(bins, _ESS_BINS - 1)), 1)

    @np.errstate(all="ignore")
    def rows(self) -> list[dict[str, Any]]:
        """A row for each quantity that the model does not fix."""
        used, coverage = self.estimate.count, self.covered.mean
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
            "coverage": coverage,
            "coverage_mcse": np.sqrt(coverage * (1 - coverage) / self.covered.count),
            "coverage_of_all": coverage * self.covered.count / self.replicates,
            "failed": self.replicates - used.astype(int),
            "boundary": self.at_edge,
        }
        if not np.isnan(self.null).all():
            rate = self.rejected.mean
            columns |= {
                "rejection": rate,
                "rejection_mcse": np.sqrt(rate * (1 - rate) / self.rejected.count),
            }
        if self.ess is not None:
            middle = np.argmax(2 * self.ess.cumsum(axis=1) >= self.ess.sum(axis=1)[:, None], axis=1)
            median = np.exp((middle + 0.5) / _ESS_BINS_PER_LOG)
            columns["median_ess"] = np.where(self.ess.any(axis=1), median, np.nan)
        is_free = (self.fixed == 0) | (used > 0)
        return [
            {key: column[i].item() for key, column in columns.items()}
            for i in np.flatnonzero(is_free)
        ]
