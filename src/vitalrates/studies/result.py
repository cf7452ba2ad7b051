"""The result of a simulation study."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np

from vitalrates.core.errors import VitalratesError, check_choice
from vitalrates.core.files import write_file
from vitalrates.core.model import as_tuple
from vitalrates.core.quantities import stem_of
from vitalrates.results.figures import render
from vitalrates.results.style import Destination
from vitalrates.results.tables import format_table, json_ready, notebook_html, printable
from vitalrates.results.typesetting import latex, markdown
from vitalrates.studies.columns import COUNTS, MEASURES, WITHOUT_ERRORS
from vitalrates.studies.contrasts import PAIRED_MEASURES, paired
from vitalrates.studies.figures import KINDS, View
from vitalrates.studies.records import Records
from vitalrates.studies.typesetting import table_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Row = dict[str, Any]
Choice = str | Sequence[str] | None

_SHOWN = (
    "name truth mean bias bias_mcse empirical_se model_se rmse coverage coverage_mcse failed "
    "no_interval no_se no_truth rejection median_ess"
)
_PUBLISHED = ("bias", "empirical_se", "rmse", "coverage", "rejection")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Study:
    """`performance` has a row for each scenario, method and quantity.

    `statuses` has a row for each scenario and method, which counts how the fits ended. `messages`
    counts what the methods said of their replicates: an exception, say, or the model chosen.
    `device` is "cpu" or "gpu". `batch_width` is the most data sets that were fitted at once.
    """

    replicates: int
    seed: int
    level: float
    performance: list[Row]
    statuses: list[Row]
    messages: Sequence[Row] = ()
    warnings: tuple[str, ...] = ()
    device: str | None = None
    batch_width: int | None = None
    _first: dict[tuple[str, str], dict[str, np.ndarray]]
    _factors: Mapping[str, Row] = field(default_factory=dict)  # by scenario
    _null: Mapping[str, float] = field(default_factory=dict)
    _timings: Sequence[Row] = ()
    _records: Records | None = None

    def to_frame(self) -> "pd.DataFrame":
        """The performance measures, with a column for each factor of the grid."""
        import pandas as pd

        return pd.DataFrame(self.performance)

    def to_dict(self) -> dict[str, Any]:
        """What `vitalrates study --json` prints."""
        return json_ready({"schema": 1, **{k: v for k, v in vars(self).items() if k[0] != "_"}})

    def timings(self) -> "pd.DataFrame":
        """A row for each scenario and method, with the `device` and the `batch_width`.

        `seconds` and `evaluations` of the likelihood are for one data set, on one worker.
        `compile_seconds` is a total, and `ess_per_second` is that of the worst quantity.
        """
        import pandas as pd

        return pd.DataFrame(self._timings)

    def _by_scenario(self, what: str) -> Any:
        if self._records is None:
            raise VitalratesError(
                f"{what} needs the replicates. Run the study with keep=True or out=."
            )
        scenarios = list(self._factors.items())
        for index, frame in self._records.by_scenario():
            name, factors = scenarios[index]
            yield {"scenario": name, **factors}, frame

    def estimates(self) -> "pd.DataFrame":
        """A row for each replicate, method and quantity. The study needs `keep=True` or `out=`."""
        import pandas as pd

        frames = []
        for place, frame in self._by_scenario("estimates"):
            is_fixed = (frame["flag"] == "fixed").groupby([frame["method"], frame["name"]])
            frame = frame[~is_fixed.transform("all").eq(True)]
            frames.append(frame.assign(**place)[[*place, *frame]])
        return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()

    def contrast(self, first: str, second: str, measure: str = "mse") -> "pd.DataFrame":
        """A measure of the method `first` less that of `second`, on the same data sets.

        There is a row for each scenario and quantity, with the `difference` and its `mcse`. It is
        over the `pairs` of replicates that count for both. The study needs `keep=True` or `out=`.
        """
        import pandas as pd

        for method in (first, second):
            check_choice("method", method, dict.fromkeys(row["method"] for row in self.statuses))
        check_choice("measure to contrast called", measure, PAIRED_MEASURES)
        rows = [
            place | row
            for place, frame in self._by_scenario("A contrast")
            for row in paired(frame, (first, second), measure, self._null, self.level)
        ]
        if not rows:
            raise VitalratesError(
                f"{first} and {second} have no quantity in common with a {measure}."
            )
        return pd.DataFrame(rows)

    def _chosen(self, names: Choice, methods: Choice) -> list[Row]:
        """A name such as `survival` takes in each `survival[j]`."""
        rows, names, methods = self.performance, as_tuple(names), as_tuple(methods)
        if not rows:
            raise VitalratesError("The study has no results to show yet.")
        for method in methods:
            check_choice("method", method, dict.fromkeys(row["method"] for row in rows))
        rows = [row for row in rows if not methods or row["method"] in methods]
        known = dict.fromkeys(n for row in rows for n in (stem_of(row["name"]), row["name"]))
        for name in names:
            check_choice("quantity called", name, known)
        return [r for r in rows if not names or {r["name"], stem_of(r["name"])} & set(names)]

    def plot(
        self,
        path: Destination = None,
        *,
        kind: str | None = None,
        measures: Choice = None,
        names: Choice = None,
        methods: Choice = None,
    ) -> "Figure":
        """Draw the results, or those of some quantities (`names`) and `methods`.

        `kind` is "estimates" (against the truth), "grid" (across the scenarios), "nested" (a
        nested-loop plot), "zip", or "timings" (error against time). `measures` are for "grid",
        "nested" and "timings".
        """
        kind = kind or (
            "grid" if len({row["scenario"] for row in self.statuses}) > 1 else "estimates"
        )
        check_choice("kind of plot", kind, KINDS)
        for measure in as_tuple(measures):
            check_choice("measure", measure, MEASURES)
        rows, fields = self._chosen(names, methods), (self._factors, self._timings, self._first)
        return render(
            partial(KINDS[kind], View(rows, as_tuple(measures), self.level, *fields)), path
        )

    def _typeset(self, style: Any, path: Destination, measures: Choice, *chosen: Choice) -> str:
        rows = self._chosen(*chosen)
        for measure in as_tuple(measures):
            check_choice("measure", measure, (*MEASURES, *WITHOUT_ERRORS))
        shown = list(as_tuple(measures)) or [
            m for m in _PUBLISHED if any(math.isfinite(row.get(m, math.nan)) for row in rows)
        ]
        counts = [name for name in COUNTS if name != "no_se" or "model_se" in shown]
        shown += [name for name in counts if name not in shown and any(row[name] for row in rows)]
        factors = list(dict.fromkeys(name for own in self._factors.values() for name in own))
        points = {repr(own) for own in self._factors.values()}
        keys = ["scenario"] * (len(points) < len(self._factors)) + factors + ["method", "name"]
        text = style(table_of(rows, keys, shown))
        if path is not None:
            write_file(path, text.encode("utf-8", "backslashreplace"))
        return text

    def to_latex(
        self,
        path: Destination = None,
        *,
        measures: Choice = None,
        names: Choice = None,
        methods: Choice = None,
    ) -> str:
        """A `tabular` of the measures, each rounded to its Monte Carlo error, which is in brackets.

        It is also written to `path`, if that is given. Replicates left out get a column.
        """
        return self._typeset(latex, path, measures, names, methods)

    def to_markdown(
        self,
        path: Destination = None,
        *,
        measures: Choice = None,
        names: Choice = None,
        methods: Choice = None,
    ) -> str:
        """The table of `to_latex`, as Markdown."""
        return self._typeset(markdown, path, measures, names, methods)

    def _repr_html_(self) -> str:
        return notebook_html(f"{self.replicates} replicates", self.to_frame(), self.warnings)

    def _table(self) -> str:
        def grouped(rows: Sequence[Row]) -> dict[tuple[str, str], list[Row]]:
            groups = groupby(rows, lambda row: (row["scenario"], row["method"]))
            return {key: list(own) for key, own in groups}

        blocks, groups, messages = [], grouped(self.performance), grouped(self.messages)
        for counts in self.statuses:
            scenario, method, replicates, *_ = counts.values()
            rows = groups.get((scenario, method), [])
            endings = list(counts.items())[3:]
            tally = ", ".join(f"{n} {name.replace('_', ' ')}" for name, n in endings if n)
            keys = [key for key in _SHOWN.split() if rows and key in rows[0]]
            keys = [k for k in keys if k not in COUNTS[1:] or any(row[k] for row in rows)]
            lines = [f"{scenario} by {method}, {replicates} replicates: {tally}"]
            lines += [
                f"  {m['replicates']}: {m['message']}" for m in messages.get((scenario, method), ())
            ]
            table = format_table(keys, ([row[key] for key in keys] for row in rows), digits=4)
            blocks.append(f"{printable(chr(10).join(lines))}\n\n{table}".rstrip())
        return "\n\n".join(blocks)

    def __repr__(self) -> str:
        return "\n\n".join([self._table(), *(f"Warning: {text}" for text in self.warnings)])
