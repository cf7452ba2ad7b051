"""Fit and test subsets of a model's terms.

Every subset is the full model with some coefficients held at zero, so all share one compiled
program and are fitted in batches.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import linalg, special

from vitalrates.core.errors import ModelError
from vitalrates.core.model import Model
from vitalrates.design.layout import Layout
from vitalrates.inference.batching import Batch, group_width, run
from vitalrates.inference.likelihood import curvature
from vitalrates.inference.likelihood.assessment import small_sample_penalty
from vitalrates.results.fit import Fit
from vitalrates_kernels.optimisers import free_part, newton

Subset = frozenset["Term"]


class Term(NamedTuple):
    parameter: str
    text: str

    def contains(self, other: "Term") -> bool:
        """Whether this is an interaction that needs `other` in the model."""
        return self.parameter == other.parameter and set(other.text.split(":")) < set(
            self.text.split(":")
        )


def _fit_subset(model: Model, data: Any, projector: Array) -> tuple[Array, Array]:
    """The maximum within a subspace (NaN if not reached), and how many directions are flat."""
    layout = Layout(model, model.prepare(data))
    inner = curvature.of_likelihood(layout, is_observed=True)
    rest = jnp.eye(layout.size) - projector

    def evaluate(x: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = inner(projector @ x)
        return value, projector @ gradient, projector @ hessian @ projector + rest

    lower, upper = layout.bounds
    found = newton(evaluate, projector @ layout.start(), lower=lower, upper=upper, tolerance=1e-10)
    is_accurate = (
        model.likelihood_error(layout.constrain(found.point.position), layout.data)
        < model.likelihood_tolerance
    )
    flat = jnp.sum(jnp.linalg.eigvalsh(free_part(found.point.curvature, found.is_held)) < 1e-4)
    return jnp.where((found.decrement < 1e-4) & is_accurate, -found.point.value, jnp.nan), flat


class Search:
    def __init__(self, full: Fit, written: dict[str, list[str]]) -> None:
        self.full, self.layout = full, Layout(full.model, full.data)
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
        self.results: dict[Subset, tuple[float, int, int]] = {}  # log likelihood, parameters, flat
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

    def best(self, criterion: str) -> Subset:
        return list(self.results)[self.table(criterion).index[0]]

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
        batch = Batch.repeat(self.full.data, len(new))
        width = min(8, group_width(self.full.model, self.full.data))
        heights, flats = run(_fit_subset, self.full.model, batch, (projectors,), width=width)
        for subset, height, flat, rows in zip(new, heights, flats, held, strict=True):
            self.results[subset] = float(height), size - len(rows), int(flat)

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
            statistic = max(2 * (large - small), 0.0)
            values[term] = float(special.chdtrc(more - fewer, statistic)) if more > fewer else 1.0
            self.path.append(
                {
                    "step": step,
                    "model": self.label(current),
                    "term": self.label([term]),
                    "test": "drop" if term in current else "add",
                    "chi_square": statistic,
                    "df": more - fewer,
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
        # Each move improves the likelihood less a fixed cost for each term, so this ends.
        while move("recheck", True) or move("recheck", False):
            pass
        return current

    def table(self, criterion: str) -> pd.DataFrame:
        size, rows = self.full.statistics["sample_size"], []
        ridges = self.layout.size - self.full.statistics["parameters"]
        for subset, (height, count, flat) in self.results.items():
            count -= min(flat, ridges)
            rows.append(
                {
                    "terms": self.label(subset),
                    "parameters": count,
                    "log_likelihood": height,
                    "aic": 2 * (count - height),
                    "aicc": small_sample_penalty(count, size) - 2 * height,
                    "bic": count * np.log(size) - 2 * height,
                    "status": "not_converged" if np.isnan(height) else "flat" if flat else "ok",
                }
            )
        frame = pd.DataFrame(rows)
        if frame[criterion].isna().all():
            raise ModelError(f"No subset has an {criterion}. Try fewer terms, or --criterion aic.")
        delta = frame[criterion] - frame[criterion].min()
        return frame.assign(
            delta=delta, weight=np.exp(-delta / 2) / np.exp(-delta / 2).sum()
        ).sort_values("delta", kind="stable")
