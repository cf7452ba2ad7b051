"""The result of a simulation study."""

from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from vitalrates.core.errors import VitalratesError, check_choice
from vitalrates.results.figures import Destination, render
from vitalrates.results.tables import format_table, json_ready, notebook_html
from vitalrates.studies.figures import KINDS

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_SHOWN = (
    "name truth mean bias bias_mcse empirical_se model_se rmse coverage coverage_mcse failed "
    "rejection median_ess"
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
    _first: dict[tuple[str, str], dict[str, np.ndarray]]

    def to_frame(self) -> "pd.DataFrame":
        """The performance measures."""
        import pandas as pd

        return pd.DataFrame(self.performance)

    def to_dict(self) -> dict[str, Any]:
        """What `vitalrates study --json` prints."""
        return json_ready({"schema": 1, **{k: v for k, v in vars(self).items() if k != "_first"}})

    def plot(self, path: Destination = None, *, kind: str | None = None) -> "Figure":
        """`kind` is "estimates" (against the truth), "grid" (across the scenarios) or "zip"."""
        kind = kind or (
            "grid" if len({row["scenario"] for row in self.statuses}) > 1 else "estimates"
        )
        check_choice("kind of plot", kind, KINDS)
        if not self.performance:
            raise VitalratesError("The study has no results to draw yet.")
        return render(partial(KINDS[kind], self), path)

    def _repr_html_(self) -> str:
        return notebook_html(f"{self.replicates} replicates", self.to_frame(), self.warnings)

    def _groups(self) -> dict[tuple[str, str], list[dict[str, Any]]]:
        groups = groupby(self.performance, lambda row: (row["scenario"], row["method"]))
        return {key: list(rows) for key, rows in groups}

    def _table(self) -> str:
        blocks, groups = [], self._groups()
        for counts in self.statuses:
            scenario, method, replicates, *_ = counts.values()
            rows = groups.get((scenario, method), [])
            endings = list(counts.items())[3:]
            tally = ", ".join(f"{n} {name.replace('_', ' ')}" for name, n in endings if n)
            keys = [key for key in _SHOWN.split() if rows and key in rows[0]]
            table = format_table(keys, ([row[key] for key in keys] for row in rows), digits=4)
            blocks.append(f"{scenario} by {method}, {replicates} replicates: {tally}\n\n{table}")
        return "\n\n".join(blocks)

    def __repr__(self) -> str:
        return "\n\n".join([self._table(), *(f"Warning: {text}" for text in self.warnings)])
