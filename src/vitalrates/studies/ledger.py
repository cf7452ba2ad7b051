"""The running record of a whole study."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vitalrates.core.errors import check_choice
from vitalrates.core.status import ENDINGS, NOT_THE_POSTERIOR
from vitalrates.studies.columns import factor_columns
from vitalrates.studies.outcome import Chunk, Cost, Outcome, Task
from vitalrates.studies.performance import Tally
from vitalrates.studies.records import Records
from vitalrates.studies.result import Study

_MOST_MESSAGES = 20  # different ones, for a method in a scenario
_MOST_WARNINGS = 3  # of one kind, for a method


class _Account:
    """Of one method in one scenario."""

    def __init__(self, tally: Tally) -> None:
        self.tally, self.cost = tally, Cost()
        self.messages: Counter[str] = Counter()
        self.devices: dict[str, None] = {}

    def add(self, outcome: Outcome) -> None:
        self.tally.add(outcome.summary, outcome.truth)
        self.cost = self.cost.plus(outcome.cost)
        self.devices |= {outcome.device: None} if outcome.device else {}
        for text in () if outcome.message is None else filter(None, outcome.message):
            has_room = text in self.messages or len(self.messages) < _MOST_MESSAGES
            self.messages[text if has_room else "(other messages)"] += 1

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
        causes = [(n, text) for text, n in self.messages.items() if not text.startswith("chose ")]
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
                "interval. coverage leaves them out, and coverage_of_all counts them as misses."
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
        self._records, self._is_mixed = records, is_mixed
        self._open: list[_Account] = []
        self._finished: set[int] = set()

    def add(self, task: Task, chunk: Chunk) -> None:
        """The chunks of a scenario come together."""
        for name in self.null if not self.accounts else ():
            known = (n for outcome in chunk.values() for n in outcome.summary.names.names)
            check_choice("quantity to test called", name, dict.fromkeys(filter(None, known)))
        if (task.scenario, next(iter(chunk))) not in self.accounts:
            for account in self._open:
                account.tally.close()
            self._open = [_Account(Tally(self.null, self.level, self._is_mixed)) for _ in chunk]
            self.accounts |= {(task.scenario, m): a for m, a in zip(chunk, self._open, strict=True)}
        for method, outcome in chunk.items():
            self.accounts[task.scenario, method].add(outcome)
        if self._records is not None:
            self._records.add(task, chunk)
        if self.target_mcse:
            ratios = [
                row.get(f"{name}_mcse", float("nan")) / most
                for account in self._open
                for row in account.tally.rows()
                for name, most in self.target_mcse.items()
            ]
            if any(ratio <= 1 for ratio in ratios) and not any(ratio > 1 for ratio in ratios):
                self._finished.add(task.scenario)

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
            warnings.append(
                f"{short} scenarios have not reached the target Monte Carlo error. Allow more "
                "replicates."
            )
        return tuple(warnings)

    def study(self) -> Study:
        performance, statuses, messages, timings, first = [], [], [], [], {}
        for account in self._open:
            account.tally.close()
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
            first[name, method] = {name: one.first for name, one in tally.quantities.items()}
        return Study(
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
