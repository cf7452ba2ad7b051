"""The result of a simulation study."""

from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from vitalrates.plotting import Destination, render
from vitalrates.tables import format_table, json_ready

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SHOWN = (
    "name truth mean bias bias_mcse empirical_se model_se rmse coverage coverage_mcse failed "
    "median_ess"
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Study:
    """`performance` has a row for each scenario, method and quantity.

    `statuses` has a row for each scenario and method, which counts how the fits ended.
    """

    replicates: int
    seed: int
    level: float
    performance: list[dict[str, Any]]
    statuses: list[dict[str, Any]]
    warnings: tuple[str, ...] = ()

    def to_frame(self) -> "pd.DataFrame":
        """The performance measures."""
        import pandas as pd

        return pd.DataFrame(self.performance)

    def to_dict(self) -> dict[str, Any]:
        """What `vitalrates study --json` prints."""
        return json_ready({"schema": 1, **vars(self)})

    def plot(self, path: Destination = None) -> "Figure":
        """Estimates against the truth, and coverage; saved to `path` if one is given."""
        return render(self._draw, path)

    def _groups(self) -> dict[tuple[str, str], list[dict[str, Any]]]:
        groups = groupby(self.performance, lambda row: (row["scenario"], row["method"]))
        return {key: list(rows) for key, rows in groups}

    def _draw(self, figure: "Figure") -> None:
        groups = self._groups()
        names = list(dict.fromkeys(row["name"] for row in self.performance))
        figure.set_size_inches(9, min(30, 2 + len(names) * (0.15 + 0.1 * len(groups))))
        left, right = figure.subplots(1, 2, sharey=True)
        for order, (key, rows) in enumerate(groups.items()):
            places = np.array([names.index(row["name"]) for row in rows])
            places = places + 0.7 * ((order + 0.5) / len(groups) - 0.5)
            truth, bias, spread, coverage, error = (
                np.array([row[column] for row in rows])
                for column in ("truth", "bias", "empirical_se", "coverage", "coverage_mcse")
            )
            size = np.where(truth == 0, 1, np.abs(truth))
            left.errorbar(bias / size, places, xerr=spread / size, fmt="o", label=", ".join(key))
            right.errorbar(coverage, places, xerr=1.96 * error, fmt="o")
        left.axvline(0, color="grey", linewidth=1)
        right.axvline(self.level, color="grey", linewidth=1)
        left.set_yticks(range(len(names)), names)
        left.invert_yaxis()
        left.set_xlabel("(estimate - truth) / truth: mean and standard deviation")
        right.set_xlabel("coverage, with its 95% Monte Carlo interval")
        figure.legend(loc="outside upper center", ncols=min(3, len(groups)))

    def _table(self) -> str:
        blocks, groups = [], self._groups()
        for counts in self.statuses:
            scenario, method, *_ = counts.values()
            rows = groups.get((scenario, method), [])
            endings = list(counts.items())[2:]
            tally = ", ".join(f"{n} {name.replace('_', ' ')}" for name, n in endings if n)
            keys = [key for key in _SHOWN.split() if rows and key in rows[0]]
            table = format_table(keys, ([row[key] for key in keys] for row in rows), digits=4)
            blocks.append(
                f"{scenario} by {method}, {self.replicates} replicates: {tally}\n\n{table}"
            )
        return "\n\n".join(blocks)

    def __repr__(self) -> str:
        return "\n\n".join([self._table(), *(f"Warning: {text}" for text in self.warnings)])
