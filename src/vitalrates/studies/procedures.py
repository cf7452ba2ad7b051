"""Selection, averaging and likelihood-ratio tests, over all of a chunk's replicates at once."""

from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from vitalrates.core.compilation import program
from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.status import Flag, Status
from vitalrates.core.summary import Summary, wald_limits
from vitalrates.core.timing import stopwatch
from vitalrates.design.layout import coordinates
from vitalrates.inference.comparison.averaging import (
    check_comparable,
    criteria,
    like_quantities,
    model_average,
)
from vitalrates.studies.methods import CRITERIA, Procedure
from vitalrates.studies.model_fits import Fitted, ModelFits
from vitalrates.studies.outcome import LACK_OF_FIT, TEST, Cost, Outcome, blank, no_messages
from vitalrates.studies.sources import Drawn, Source

_SLACK = 1e-3  # in twice the log likelihood, for where two searches stopped
_COLUMNS = ("estimate", "se", "lower", "upper", "flag")


class ProcedureFits:
    is_on_host = False

    def __init__(self, procedure: Procedure, source: Source, seed: int, level: float) -> None:
        self.kind, self.criterion = procedure.kind, procedure.criterion or "aicc"
        check_choice("criterion", self.criterion, CRITERIA)
        self.candidates = {
            label: ModelFits(
                method, source, label, seed, level, None, needs_limits=self.kind == "best_of"
            )
            for label, method in procedure.candidates.items()
        }
        fits = list(self.candidates.values())
        self._models = [one.model for one in fits]
        check_comparable(list(self.candidates), self._models, [one.example for one in fits])
        if self.kind == "ratio_test" and coordinates(fits[0].binding) >= coordinates(
            fits[1].binding
        ):
            raise ModelError("ratio_test takes the reduced model first: one with fewer parameters.")
        self.model, self._level = self._models[0], fits[0].level
        self.width = min(one.width for one in fits)
        self.chunk_size = min(one.chunk_size for one in fits)
        self.least_piece = min(one.least_piece for one in fits)

    @property
    def wide_size(self) -> int:
        return min(one.wide_size for one in self.candidates.values())

    def run(self, drawn: Drawn) -> Outcome:
        fits, costs = zip(*(one.fit(drawn) for one in self.candidates.values()), strict=True)
        with stopwatch() as watch, np.errstate(all="ignore"):
            summary, message = (self._test if self.kind == "ratio_test" else self._choice)(fits)
        for label, fit in zip(self.candidates, fits, strict=True):
            for place in np.flatnonzero(fit.message != ""):
                own = [f"{label}: {x}" for x in fit.message[place].splitlines() if x != LACK_OF_FIT]
                message[place] = "\n".join(filter(None, [message[place], *own]))
        cost, width = reduce(Cost.plus, costs, Cost.of(watch)), max(fit.width for fit in fits)
        return Outcome(summary, message=message, cost=cost, width=width)

    def _without(self, is_left_out: np.ndarray, fault: str) -> np.ndarray:
        """(replicate,) text that names the candidates which `is_left_out`, (model, replicate)."""
        message = no_messages(is_left_out.shape[1])
        for label, is_out in zip(self.candidates, is_left_out, strict=True):
            message[is_out] += f"; {label} {fault}"
        return message

    def _test(self, fits: tuple[Fitted, ...]) -> tuple[Summary, np.ndarray]:
        reduced, general = fits
        statistic = 2 * (general.summary.log_likelihood - reduced.summary.log_likelihood)
        df = general.parameters - reduced.parameters
        is_failed = np.array([fit.summary.status >= Status.NOT_CONVERGED for fit in fits])
        message = self._without(is_failed, "has no fit")
        is_fitted = ~is_failed.any(axis=0)
        message[is_fitted & (df <= 0)] = "the general model identifies no more parameters"
        message[is_fitted & (statistic < -_SLACK)] = (
            "the general model fits worse: are they nested?"
        )
        summary, is_tested = blank([TEST], len(df)), message == ""
        summary.estimate[is_tested, 0] = special.chdtrc(df, np.maximum(statistic, 0))[is_tested]
        summary.status[is_tested] = Status.OK
        return summary, _tidy(message)

    def _aligned(self, fits: tuple[Fitted, ...]) -> tuple[Summary, dict[str, np.ndarray]]:
        """A blank for the quantities in common, and columns, (model, replicate, quantity)."""
        lists = [fit.summary.names.names for fit in fits]
        bindings = [one.binding for one in self.candidates.values()]
        names, places = like_quantities(lists, bindings, has_coefficients=self.kind != "average")
        if not names:
            raise ModelError(f"The models of {self.kind} have no quantity in common to report.")
        constraints = [fits[0].summary.names.constraints[i] for i in places[0]]
        return blank(names, len(fits[0].parameters), constraints), {
            column: np.array(
                [getattr(f.summary, column)[:, own] for f, own in zip(fits, places, strict=True)]
            )
            for column in _COLUMNS
        } | {"floor": np.array([f.floor[:, own] for f, own in zip(fits, places, strict=True)])}

    def _choice(self, fits: tuple[Fitted, ...]) -> tuple[Summary, np.ndarray]:
        """Among the models that have a fit and a criterion."""
        summary, columns = self._aligned(fits)
        statuses = np.array([fit.summary.status for fit in fits])
        log_likelihoods = np.array([fit.summary.log_likelihood for fit in fits])
        sizes = (np.array([getattr(fit, n) for fit in fits]) for n in ("parameters", "sample_size"))
        scores = criteria(log_likelihoods, *sizes)[self.criterion]
        is_failed = statuses >= Status.NOT_CONVERGED
        message = self._without(is_failed, "has no fit")
        message += self._without(~is_failed & np.isnan(scores), f"has no {self.criterion}")
        scores = np.where(is_failed | np.isnan(scores), np.inf, scores)
        best, has_result = scores.argmin(axis=0), np.isfinite(scores).any(axis=0)
        chosen = best, np.arange(len(best))
        found: Any = {"status": np.where(has_result, statuses[chosen], Status.FAILED)}
        if self.kind == "average":
            weights = special.softmax(-scores / 2, axis=0)[..., None]
            found |= self._averaged(summary, weights, columns)
        else:
            labels = np.array([f"chose {label}" for label in self.candidates], object)
            message = np.where(has_result, labels[best], "") + message
            found |= {name: columns[name][chosen] for name in _COLUMNS}
            found["log_likelihood"] = log_likelihoods[chosen]
            # A value that only some models fix is an estimate of the procedure, without error.
            is_fixed = (found["flag"] == Flag.FIXED) & ~(columns["flag"] == Flag.FIXED).all(axis=0)
            found["flag"][is_fixed], found["se"][is_fixed] = Flag.ESTIMATED, 0.0
            for limit in ("lower", "upper"):
                found[limit][is_fixed] = found["estimate"][is_fixed]
        return summary._replace(**found), _tidy(message)

    def _averaged(
        self, summary: Summary, weights: np.ndarray, columns: dict[str, np.ndarray]
    ) -> dict[str, np.ndarray]:
        flag = columns["flag"]
        estimates = np.where(flag == Flag.UNBOUNDED, np.nan, columns["estimate"])
        errors = np.where(flag == Flag.FIXED, 0.0, columns["se"])
        estimate, se = model_average(weights, estimates, errors, flag == Flag.AT_EDGE)
        floor = np.fmax.reduce(columns["floor"])
        lower, upper = program(wald_limits)(summary.names, estimate, se, self._level, floor)
        flag = np.select(
            [(flag == Flag.FIXED).all(axis=0) & (se < 1e-12), np.isnan(estimate), np.isnan(se)],
            [Flag.FIXED, Flag.NOT_IDENTIFIED, Flag.AT_EDGE],
            Flag.ESTIMATED,
        )
        return dict(zip(_COLUMNS, (estimate, se, lower, upper, flag), strict=True))


def _tidy(message: np.ndarray) -> np.ndarray:
    return np.array([text.removeprefix("; ") for text in message], object)
