"""The sections of a study's report."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from vitalrates.core.errors import VitalratesError
from vitalrates.report.methods import methods_section
from vitalrates.report.page import Picture, Section
from vitalrates.results.tables import format_value
from vitalrates.results.typesetting import Table
from vitalrates.studies.result import Study

_CAPTIONS = {
    "timings": "Seconds and evaluations are for one data set on one worker, without compilation.",
    "contrasts": "Differences between methods on the same data sets, with Monte Carlo errors.",
}


def _table(title: str, caption: str, rows: Sequence[Mapping[str, Any]]) -> Table:
    keys = list(dict.fromkeys(key for row in rows for key in row))
    return Table(
        [key.replace("_", " ") for key in keys],
        [[format_value(row.get(key), 4) for key in keys] for row in rows],
        [any(isinstance(row.get(key), str) for row in rows) for key in keys],
        title,
        caption,
    )


def _figure(caption: str, study: Study, kind: str | None) -> Iterator[Picture]:
    with suppress(VitalratesError):  # with no true values, say, there is nothing to draw
        yield Picture.of(partial(study.plot, kind=kind), caption)


def study_sections(study: Study, tables: Mapping[str, Any]) -> Iterator[Section]:
    """`tables` are those that were asked for, by name."""
    items: list[Any] = [_table("How the fits ended", "", study.statuses)]
    items += [_table("What the methods said", "", study.messages)] * bool(study.messages)
    items += _figure("Bias and coverage.", study, None)
    items.append(
        _table("Performance", "An mcse is a Monte Carlo standard error.", study.performance)
    )
    items += (_table(k.title(), _CAPTIONS[k], x.to_dict("records")) for k, x in tables.items())
    items += _figure("Error against time.", study, "timings") if "timings" in tables else ()
    yield Section("Results", warnings=study.warnings, items=items)
    yield methods_section(
        [
            f"Up to {study.replicates:,} data sets were simulated for each scenario, with the seed "
            f"{study.seed}, and each was fitted by every method. Intervals are at the "
            f"{100 * study.level:g}% level. The measures and their Monte Carlo standard errors "
            "(mcse) follow Morris and others 2019. Replicates without an estimate are counted as "
            "failed."
        ]
    )
