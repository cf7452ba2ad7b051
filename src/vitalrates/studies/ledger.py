"""The running record of a whole study."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vitalrates.core.errors import ModelError, check_choice
from vitalrates.core.quantities import stem_of
from vitalrates.core.status import ENDINGS, NOT_THE_POSTERIOR
from vitalrates.studies.columns import factor_columns
from vitalrates.studies.outcome import (
    INACCURATE,
    LACK_OF_FIT,
    TEST,
    Chunk,
    Cost,
    Outcome,
    Task,
    no_messages,
)
from vitalrates.studies.performance import Tally
from vitalrates.studies.records import Records
from vitalrates.studies.result import Study

_MOST_MESSAGES = 20  # different ones, for a method in a scenario
_MOST_WARNINGS = 3  # of one kind, for a method
_LEAST_USABLE = 100  # replicates, for a Monte Carlo error to be trusted
_ZIPPED = 48  # scenarios whose first replicates are kept for a plot


class _Account:
    """Of one method in one scenario."""

    def __init__(self, tally: Tally) -> None:
        self.tally, self.cost, self.width = tally, Cost(), 0
        self.messages: Counter[str] = Counter()
        self.devices: dict[str, None] = {}

    def add(self, outcome: Outcome) -> None:
        self.tally.add(outcome.summary, outcome.truth)
        for totals in outcome.totals:
            self.tally.merge(totals)
        self.cost, self.width = self.cost.plus(outcome.cost), max(self.width, outcome.width)
        self.devices |= dict.fromkeys(filter(None, outcome.device.split("; ")))
        codes, texts = pd.factorize(no_messages(0) if outcome.message is None else outcome.message)
        for lines, count in zip(texts, np.bincount(codes).tolist(), strict=True):
            for text in filter(None, lines.split("\n")):
                has_room = text in self.messages or len(self.messages) < _MOST_MESSAGES
                self.messages[text if has_room else "(other messages)"] += count

    def against(self, targets: Mapping[str, float]) -> Iterator[str | None]:
        """For each error that has a target, why it has not met it; None if it has."""
        for row in self.tally.rows():
            own = self.tally.quantities[row["name"]]
            for measure, most in targets.items() if own.unidentified < own.replicates else ():
                missing = {"model_se": "no_se", "interval_width": "no_interval"}
                used = own.replicates - row["failed"] - row[missing.get(measure, "no_truth")]
                error, name = row.get(f"{measure}_mcse", np.nan), row["name"] or "the estimate"
                if used < _LEAST_USABLE:
                    yield f"{name} has only {max(used, 0)} usable replicates"
                elif np.isnan(row.get(measure, np.nan)):
                    continue
                elif error == 0 or row["empirical_se"] <= 1e-13 * abs(row["mean"]):
                    yield f"the {measure} of {name} has an error of 0, which cannot be trusted"
                else:
                    yield None if error <= most else f"the {measure} of {name} has {error:.2g}"

    @np.errstate(all="ignore")
    def timing(self) -> dict[str, Any]:
        cost, count = self.cost, np.float64(self.cost.replicates or np.nan)
        numbers = {
            "seconds": cost.seconds / count,
            "compile_seconds": cost.compile_seconds + 0 * count,
            "evaluations": (cost.evaluations or np.nan) / count,
            "ess_per_second": (cost.effective_draws or np.nan) / np.float64(cost.seconds),
            "simulate_seconds": cost.simulate_seconds / count,
        }
        return {
            **{key: float(value) for key, value in numbers.items()},
            "replicates": cost.replicates,
            "device": "; ".join(self.devices),
            "batch_width": self.width or None,
        }

    def warnings(self, method: str) -> dict[str, str]:
        """By their kinds."""
        tally, rows, found = self.tally, self.tally.rows(), {}
        if newer := [n for n, one in tally.quantities.items() if one.replicates < tally.replicates]:
            found["newer"] = (
                f"only some replicates report {', '.join(newer[:12])}, as another release stored "
                "the others. Their measures describe those that do."
            )
        if method == "transform-mh-published":
            found["published"] = NOT_THE_POSTERIOR
        counts = {text: n for text, n in self.messages.items() if not text.startswith("chose ")}
        # A sound model fails the test in a hundredth of the replicates.
        if counts.get(LACK_OF_FIT, 0) < 3 + 0.03 * tally.replicates:
            counts.pop(LACK_OF_FIT, None)
        if inaccurate := [counts.pop(text) for text in list(counts) if text.endswith(INACCURATE)]:
            found["inaccurate"] = (
                f"in {max(inaccurate)} of {tally.replicates} replicates {INACCURATE}, so their "
                "estimates cannot be trusted."
            )
        causes = [(n, text) for text, n in counts.items()]
        cause = " {} gave the message: {}".format(*max(causes)) if causes else ""
        if worst := max((row["failed"] for row in rows), default=0):
            found["failed"] = (
                f"up to {worst} of {tally.replicates} replicates gave no estimate of a quantity. "
                "Its measures describe the others, and so may flatter the method; coverage_of_all "
                f"counts those replicates as misses.{cause}"
            )
        elif causes:
            found["message"] = f"of {tally.replicates} replicates,{cause}"
        if bare := max((one.without_interval for one in tally.quantities.values()), default=0):
            found["bare"] = (
                f"up to {bare} of {tally.replicates} replicates gave an estimate without an "
                "interval. Each counts as a miss in coverage, and rejects nothing."
            )
        if unknown := {n: q.without_truth for n, q in tally.quantities.items() if q.without_truth}:
            found["unknown"] = (
                f"up to {max(unknown.values())} of {tally.replicates} replicates have no true "
                f"value for {', '.join(list(unknown)[:12])}. Bias, RMSE, the empirical SE and "
                "coverage describe the others."
            )
        return found


class Ledger:
    """`is_mixed` says that several releases filled the study's folder."""

    def __init__(
        self,
        scenarios: Mapping[str, Mapping[str, Any]],
        settings: Mapping[str, Any],
        records: Records | None = None,
        *,
        is_mixed: bool = False,
    ) -> None:
        self.scenarios: Sequence[str] = list(scenarios)
        self.factors = {name: factor_columns(factors) for name, factors in scenarios.items()}
        self.null, self.target_mcse = settings["null"], settings["target_mcse"]
        self.seed, self.level = settings["seed"], settings["level"]
        self.accounts: dict[tuple[int, str], _Account] = {}
        self.warnings: list[str] = []
        self.quantities: Sequence[str] = ()  # that an output will show, as it will the measures
        self.measures: Sequence[str] = ()
        self.is_strict = True  # whether a test or an output that cannot be given stops the study
        self._shortfalls: dict[int, str] = {}
        self._records, self._is_mixed = records, is_mixed
        self._open: list[_Account] = []
        self._finished: set[int] = set()

    def _check_names(self, chunk: Chunk) -> None:
        """Another scenario may have more elements of a quantity, such as `survival[5]`."""
        names = dict.fromkeys(n for one in chunk.values() for n in one.summary.names.names if n)
        stems = dict.fromkeys(map(stem_of, names))
        for name in self.null:
            if len(self.scenarios) == 1 or name in stems or stem_of(name) not in stems:
                check_choice("quantity to test called", name, names)
        for name in self.quantities if "model" not in self.factors[self.scenarios[0]] else ():
            if len(self.scenarios) == 1 or stem_of(name) not in stems:
                check_choice("quantity called", name, stems | names)
        if "rejection" in (*self.target_mcse, *self.measures) and not (self.null or TEST in stems):
            raise ModelError("Size and power need a value to test. Give --null QUANTITY=X.")

    def _close(self) -> None:
        for account in self._open:
            account.tally.close(keeps_first=len(self.accounts) <= _ZIPPED * len(self._open))

    def add(self, task: Task, chunk: Chunk) -> None:
        """The chunks of a scenario come together."""
        if self.is_strict and not self.accounts:
            self._check_names(chunk)
        if (task.scenario, next(iter(chunk))) not in self.accounts:
            self._close()
            self._open = [_Account(Tally(self.null, self.level, self._is_mixed)) for _ in chunk]
            self.accounts |= {(task.scenario, m): a for m, a in zip(chunk, self._open, strict=True)}
        for method, outcome in chunk.items():
            self.accounts[task.scenario, method].add(outcome)
        if self._records is not None:
            self._records.add(task, chunk)
        if self.target_mcse:
            faults = [fault for one in self._open for fault in one.against(self.target_mcse)]
            if faults and not any(faults):
                self._finished.add(task.scenario)
            self._shortfalls[task.scenario] = next(filter(None, faults), "no row has that measure")

    @property
    def needs_rows(self) -> bool:
        """Whether each chunk must come apart, and with every replicate."""
        return self._records is not None or bool(self.target_mcse)

    def has_reached_target(self, scenario: int) -> bool:
        return scenario in self._finished

    def _all_warnings(self) -> tuple[str, ...]:
        warnings, counts = list(dict.fromkeys(self.warnings)), Counter[tuple[str, str]]()
        for (index, method), account in self.accounts.items():
            for kind, text in account.warnings(method).items():
                counts[method, kind] += 1
                if counts[method, kind] <= _MOST_WARNINGS or len(self.scenarios) <= 24:
                    warnings.append(f"{self.scenarios[index]} by {method}: {text}")
        for (method, _), count in counts.items() if len(self.scenarios) > 24 else ():
            if count > _MOST_WARNINGS:
                more = count - _MOST_WARNINGS
                warnings.append(
                    f"{method} has a warning of the same kind in {more} more scenarios."
                )
        if self.target_mcse and (short := len(self.scenarios) - len(self._finished)):
            late = [
                f" In {self.scenarios[i]}, {why}."
                for i, why in self._shortfalls.items()
                if i not in self._finished
            ]
            warnings.append(
                f"{short} of {len(self.scenarios)} scenarios have not reached the target Monte "
                f"Carlo error.{''.join(late[:3])} Allow more replicates."
            )
        seen = {name for account in self.accounts.values() for name in account.tally.quantities}
        if unseen := [name for name in self.null if seen and name not in seen]:
            warnings.append(f"No method reports {', '.join(unseen)}, so it was not tested.")
        return tuple(warnings)

    def study(self) -> Study:
        performance, statuses, messages, timings, first = [], [], [], [], {}
        self._close()
        for (index, method), account in self.accounts.items():
            name, tally = self.scenarios[index], account.tally
            key = {"scenario": name, "method": method}
            placed = {"scenario": name, **self.factors[name], "method": method}
            performance += [placed | row for row in tally.rows()]
            counts = {status.name.lower(): int(tally.statuses[status]) for status in ENDINGS}
            statuses.append(key | {"replicates": tally.replicates} | counts)
            messages += [
                key | {"message": text, "replicates": count}
                for text, count in account.messages.most_common()
            ]
            timings.append(placed | account.timing())
            if tally.first:
                first[name, method] = tally.first
        used = (name for account in self.accounts.values() for name in account.devices)
        return Study(
            device=", ".join(sorted({name.partition(" ")[0] for name in used})) or None,
            batch_width=max((one.width for one in self.accounts.values()), default=0) or None,
            replicates=max((one.tally.replicates for one in self.accounts.values()), default=0),
            seed=self.seed,
            level=self.level,
            performance=performance,
            statuses=statuses,
            messages=tuple(messages),
            warnings=self._all_warnings(),
            _first=first,
            _factors=self.factors,
            _null=self.null,
            _timings=timings,
            _records=self._records,
        )
