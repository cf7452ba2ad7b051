"""The running record of a whole study."""

from collections.abc import Mapping, Sequence
from typing import Any

from vitalrates.core.errors import check_choice
from vitalrates.core.status import ENDINGS, NOT_THE_POSTERIOR
from vitalrates.studies.experiment import Chunk
from vitalrates.studies.performance import Tally
from vitalrates.studies.result import Study

MEASURES = ("bias", "coverage", "empirical_se", "model_se", "rmse", "rejection")


class Ledger:
    def __init__(
        self, scenarios: Sequence[str], null: Mapping[str, float], target_mcse: Mapping[str, float]
    ) -> None:
        self.scenarios, self.null, self.target_mcse = scenarios, null, target_mcse
        self.tallies: dict[tuple[int, str], Tally] = {}
        self.warnings: list[str] = []
        self._finished: set[int] = set()

    def add(self, scenario: int, chunk: Chunk) -> None:
        for name in self.null if not self.tallies else ():
            check_choice(
                "quantity to test called",
                name,
                dict.fromkeys(n for s, _ in chunk.values() for n in s.names.names),
            )
        for method, (summary, truth) in chunk.items():
            if (scenario, method) not in self.tallies:
                self.tallies[scenario, method] = Tally(self.null)
            self.tallies[scenario, method].add(summary, truth)
        if self.target_mcse:
            rows = [row for method in chunk for row in self.tallies[scenario, method].rows()]
            ratios = [
                row.get(f"{name}_mcse", float("nan")) / most
                for row in rows
                for name, most in self.target_mcse.items()
            ]
            if any(ratio <= 1 for ratio in ratios) and not any(ratio > 1 for ratio in ratios):
                self._finished.add(scenario)

    def has_reached_target(self, scenario: int) -> bool:
        return scenario in self._finished

    def study(self, **fields: Any) -> Study:
        performance, statuses, warnings = [], [], list(self.warnings)
        for (index, method), tally in self.tallies.items():
            key, rows = {"scenario": self.scenarios[index], "method": method}, tally.rows()
            title = f"{self.scenarios[index]} by {method}"
            performance += [key | row for row in rows]
            counts = {status.name.lower(): int(tally.statuses[status]) for status in ENDINGS}
            statuses.append(key | {"replicates": tally.replicates} | counts)
            if newer := [
                n for n, one in tally.quantities.items() if one.replicates < tally.replicates
            ]:
                warnings.append(
                    f"{title}: only some replicates report {', '.join(newer[:12])}, as another "
                    "release stored the others. Their measures describe those that do."
                )
            if method == "transform-mh-published":
                warnings.append(f"{title}: {NOT_THE_POSTERIOR}")
            if worst := max((row["failed"] for row in rows), default=0):
                warnings.append(
                    f"{title}: up to {worst} of {tally.replicates} replicates gave no estimate of "
                    "a quantity. Its measures describe the others, and so may flatter the "
                    "method; coverage_of_all counts those replicates as misses."
                )
        if self.target_mcse and (short := len(self.scenarios) - len(self._finished)):
            warnings.append(
                f"{short} scenarios have not reached the target Monte Carlo error. Allow more "
                "replicates."
            )
        return Study(
            replicates=max((tally.replicates for tally in self.tallies.values()), default=0),
            performance=performance,
            statuses=statuses,
            warnings=tuple(warnings),
            _first={
                (self.scenarios[i], method): {name: one.first for name, one in t.quantities.items()}
                for (i, method), t in self.tallies.items()
            },
            **fields,
        )
