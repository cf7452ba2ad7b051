"""Fit and test subsets of a model's terms.

Every subset is the full model with some coefficients held at zero, so all share one compiled
program and are fitted in batches.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special

from vitalrates.core.errors import ModelError
from vitalrates.core.quantities import label_of
from vitalrates.core.status import Status
from vitalrates.design.layout import Layout
from vitalrates.inference.batching import Batch, take
from vitalrates.inference.comparison.average import COEFFICIENT, Average
from vitalrates.inference.comparison.averaging import criteria, quasi_aicc
from vitalrates.inference.likelihood.assessment import parameter_count
from vitalrates.inference.likelihood.starts import Starts, highest
from vitalrates.inference.placement import as_job
from vitalrates.results.fit import Fit

Subset = frozenset["Term"]
_WIDTH = 8  # a step of a search has few subsets
_MOST_AT_ONCE = 512  # on a wide device
_MOST_SEARCHES = 768  # by default, among the subsets that are fitted together


class Term(NamedTuple):
    parameter: str
    text: str

    def contains(self, other: "Term") -> bool:
        """Whether this is an interaction that needs `other` in the model."""
        return self.parameter == other.parameter and set(other.text.split(":")) < set(
            self.text.split(":")
        )


class Subsets:
    """The terms of the `full` model, and what has been found for some sets of them."""

    results: dict[Subset, Any]

    def __init__(self, full: Fit, written: dict[str, list[str]]) -> None:
        self.full, self.layout = full, Layout(full._binding)
        self.constraints: dict[Term, np.ndarray] = {}
        for name, texts in written.items():
            slot = self.layout.slots.get(name)
            for text in texts:
                if slot is None or slot.basis is None or text not in (slot.parameter.groups or ()):
                    raise ModelError(
                        f"{name} ~ {text} is not a plain regression term here. Use compare."
                    )
                rows = np.zeros((slot.size, self.layout.size))
                rows[:, slot.place] = slot.basis
                self.constraints[Term(name, text)] = rows[
                    np.array(slot.parameter.groups)[slot.first] == text
                ]
        self.terms = list(self.constraints)
        self.results = {}
        self.c_hat: float = full.statistics.get("c_hat", 1.0)
        self.states: dict[Subset, dict[str, Any]] = {}  # what a `Fit` predicts from
        self.path: list[dict[str, Any]] = []

    def label(self, subset: Iterable[Term]) -> str:
        is_single = len({term.parameter for term in self.terms}) == 1
        return (
            " + ".join(
                t.text if is_single else f"{t.parameter}:{t.text}"
                for t in self.terms
                if t in subset
            )
            or "(none)"
        )

    def is_valid(self, subset: Subset) -> bool:
        return all(
            other in subset for term in subset for other in self.terms if term.contains(other)
        )

    def subset(self, sides: dict[str, list[str]]) -> Subset:
        """The terms of one candidate. `a:b` is `b:a`."""
        found = frozenset(
            term
            for term in self.terms
            if sorted(term.text.split(":")) in [sorted(t.split(":")) for t in sides[term.parameter]]
        )
        if not self.is_valid(found):
            raise ModelError(
                f"{self.label(found)} has an interaction without its main effects. Use compare."
            )
        return found

    def fit(self, subsets: Iterable[Subset]) -> None:
        raise NotImplementedError

    def table(self, criterion: str) -> pd.DataFrame:
        """Best first. Its index has each row's place among the `results`."""
        raise NotImplementedError


class Search(Subsets):
    """By maximum likelihood. A result is the log likelihood, the parameters and the flat ones."""

    def __init__(self, full: Fit, written: dict[str, list[str]], starts: Starts) -> None:
        super().__init__(full, written)
        self.starts = starts

    def fit(self, subsets: Iterable[Subset]) -> None:
        new, size = [s for s in dict.fromkeys(subsets) if s not in self.results], self.layout.size
        if not new:
            return
        held = [
            np.vstack(
                [np.zeros((0, size)), *(self.constraints[t] for t in self.terms if t not in s)]
            )
            for s in new
        ]
        bases = [
            linalg.orth((rows / np.linalg.norm(rows, axis=1, keepdims=True)).T)
            if len(rows)
            else rows.T
            for rows in held
        ]
        projectors = np.stack([np.eye(size) - basis @ basis.T for basis in bases])
        batch = Batch.repeat(self.full._binding, len(new))
        most = min(2 ** len(self.terms), _MOST_AT_ONCE)
        starts = self.starts._replace(most=max(_MOST_SEARCHES // len(new), 1))
        found = as_job(lambda: highest(batch, starts, projectors=projectors, width=_WIDTH), most)
        has_result = found.summary.status < Status.NOT_CONVERGED
        log_likelihoods = np.where(has_result, found.summary.log_likelihood, np.nan)
        flats = np.any((found.flatness.outward != 0) | (found.flatness.ridge != 0), 1).sum(axis=1)
        counts = parameter_count(found) - [len(rows) for rows in held]
        for subset, *result in zip(new, log_likelihoods, counts, flats, strict=True):
            self.results[subset] = tuple(number.item() for number in result)
        # Rounding must not leave a negative variance for what a subset holds at 0.
        covariances = self.c_hat * projectors @ found.reported_covariance @ projectors
        covariances += 1e-14 * np.eye(size)
        for i, subset in enumerate(new):
            self.states[subset] = {
                "_position": found.position[i],
                "_covariance": covariances[i],
                "_flat": take(found.flatness, i),
            }

    def tests(self, step: str, current: Subset, terms: Iterable[Term]) -> dict[Term, float]:
        """The p-value of adding each term that is out, or dropping each that is in."""
        terms = [term for term in terms if self.is_valid(current ^ {term})]
        self.fit([current, *(current ^ {term} for term in terms)])
        values = {}
        for term in terms:
            (small, fewer, _), (large, more, _) = (
                self.results[current - {term}],
                self.results[current | {term}],
            )
            if np.isnan(small + large):
                raise ModelError(
                    f"The model {self.label(current)}, with or without {term.text}, did not "
                    "converge. Leave that term out."
                )
            statistic = max(2 * (large - small) / self.c_hat, 0.0)
            values[term] = float(special.chdtrc(more - fewer, statistic)) if more > fewer else 1.0
            self.path.append(
                {
                    "step": step,
                    "model": self.label(current),
                    "term": self.label([term]),
                    "test": "drop" if term in current else "add",
                    "chi_square": statistic,
                    "df": max(more - fewer, 0),
                    "p_value": values[term],
                    "action": "",
                }
            )
        return values

    def mark(self, term: Term, action: str) -> None:
        next(row for row in reversed(self.path) if row["term"] == self.label([term]))["action"] = (
            action
        )

    def stepwise(self, forced: Subset, alpha: float) -> Subset:
        """Screen singly, prune the joint fit, offer the rest, then recheck every drop and add."""
        free = [term for term in self.terms if term not in forced]
        passed = [term for term, p in self.tests("screen", forced, free).items() if p < alpha]
        for term in passed:
            self.mark(term, "passes")
        current = forced | set(passed)

        def move(step: str, is_drop: bool) -> bool:
            nonlocal current
            values = self.tests(
                step, current, [term for term in free if (term in current) == is_drop]
            )
            term = (max if is_drop else min)(values, key=values.__getitem__, default=None)
            if term is None or (values[term] < alpha) == is_drop:
                return False
            self.mark(term, "dropped" if is_drop else "added")
            current ^= {term}
            return True

        while move("prune", True):
            pass
        while move("offer", False):
            pass
        # A term's degrees of freedom may depend on the others, so the moves could go round.
        seen = set()
        while current not in seen:
            seen.add(current)
            move("recheck", True) or move("recheck", False)
        return current

    def table(self, criterion: str) -> pd.DataFrame:
        size, rows = self.full.statistics["sample_size"], []
        for subset, (log_likelihood, count, flat) in self.results.items():
            rows.append(
                {
                    "terms": self.label(subset),
                    "parameters": count,
                    "log_likelihood": log_likelihood,
                    **criteria(log_likelihood, count, size),
                    **(
                        {"qaicc": quasi_aicc(log_likelihood, count, size, self.c_hat)}
                        if self.c_hat > 1
                        else {}
                    ),
                    "status": "not_converged"
                    if np.isnan(log_likelihood)
                    else "flat"
                    if flat
                    else "ok",
                }
            )
        frame = pd.DataFrame(rows)
        if frame[criterion].isna().all():
            raise ModelError(f"No subset has an {criterion}. Try fewer terms, or --criterion aic.")
        delta = frame[criterion] - frame[criterion].min()
        return frame.assign(
            delta=delta, weight=np.exp(-delta / 2) / np.exp(-delta / 2).sum()
        ).sort_values("delta", kind="stable")


def subsets_average(full: Fit, states: dict[str, dict[str, Any]], weights: np.ndarray) -> Average:
    """Each subset reports what the full model does, but for what belongs to one term."""
    terms = {x for own in full._binding.predictors.values() for x in own.regression.terms}
    names = [row.name for row in full.estimates]
    is_rate = [":" not in x.partition("[")[0] and label_of(x) not in terms for x in names]
    kinds = tuple(compress(full._constraints, is_rate))
    fits = {}
    for label, state in states.items():
        fit = replace(full, status="ok", _constraints=kinds, **state)
        estimates = tuple(compress(fit._reported(), is_rate))
        fits[label] = replace(fit, estimates=estimates)
    omitted = {name: COEFFICIENT for name, kept in zip(names, is_rate, strict=True) if not kept}
    return Average(fits, weights / weights.sum(), full.statistics.get("c_hat", 1.0), omitted)
