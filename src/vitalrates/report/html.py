"""One page, which needs no network, for fits, a comparison or a study. Users' text is escaped."""

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jinja2

from vitalrates.core.errors import VitalratesError
from vitalrates.core.version import __version__
from vitalrates.report import methods
from vitalrates.results.fit import Fit
from vitalrates.results.posterior import Posterior
from vitalrates.results.tables import format_value, json_ready
from vitalrates.studies.result import Study

_STATUSES = {
    "ok": "The fit succeeded.",
    "boundary": "The fit succeeded, but some estimates lie at the edge of their range.",
    "not_identified": "The data do not determine every parameter. Those that they do are reported.",
    "not_converged": "The fit did not converge. Do not use these numbers.",
    "failed": "The fit failed.",
}
_TABLES = {
    "timings": "Seconds and evaluations are for one data set on one worker, without compilation.",
    "contrasts": "Differences between methods on the same data sets, with Monte Carlo errors.",
}


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    rows: Sequence[Mapping[str, Any]] = ()
    warnings: Sequence[str] = ()
    image: str = ""
    references: Sequence[str] = ()


def _image(plot: Any) -> str:
    buffer = io.BytesIO()
    plot(buffer)
    return base64.b64encode(buffer.getvalue()).decode()


def _methods(prefix: str, text: str) -> Section:
    text += f" The analysis used vitalrates {__version__}."
    return Section(f"{prefix}Methods", text, references=methods.references(text))


def _pairs(values: Mapping[str, Any], heading: str) -> list[dict[str, Any]]:
    return [{heading: key.replace("_", " "), "value": value} for key, value in values.items()]


def _data(fit: Fit, prefix: str) -> Iterator[Section]:
    if (reading := fit._reading) is not None:
        rows = [{"item": name, "as read": text} for name, text in reading.parts()]
        yield Section(f"{prefix}How the data were read", f"From {reading.source}.", rows)
    if fit._binding is None:
        return
    summary = {key: format_value(value) for key, value in json_ready(fit.data.summary()).items()}
    yield Section(f"{prefix}Data", rows=_pairs(summary, "item"))


def fit_sections(fit: Fit, prefix: str = "") -> Iterator[Section]:
    yield from _data(fit, prefix)
    yield Section(f"{prefix}Estimates", _STATUSES[fit.status], fit._rows(), fit.warnings)
    if fit._binding is None:
        return
    if fit.succeeded:
        yield Section(f"{prefix}The fit", image=_image(fit.plot))
    if numbers := fit._numbers():
        yield Section(f"{prefix}Diagnostics", rows=_pairs(numbers, "statistic"))
    if isinstance(fit, Posterior):
        yield Section(
            f"{prefix}Priors", rows=[{"parameter": k, "prior": v} for k, v in fit.priors.items()]
        )
        if fit.status != "failed":
            yield Section(f"{prefix}Chains", image=_image(partial(fit.plot, kind="trace")))
    yield _methods(prefix, f"{methods.model_text(fit)} {methods.method_text(fit)}")


def comparison_sections(table: Any, prefix: str = "") -> Iterator[Section]:
    best = table.fits[table["model"][0]]
    warnings = [f"{label}: {text}" for label, fit in table.fits.items() for text in fit.warnings]
    yield from _data(best, prefix)
    text = f"Ranked by {table.criterion}; smaller is better."
    yield Section(f"{prefix}Models", text, table.to_dict("records"), [*table.warnings, *warnings])
    if table.tests is not None and len(table.tests):
        text = "Valid only for nested pairs."
        yield Section(f"{prefix}Likelihood-ratio tests", text, table.tests.to_dict("records"))
    if table.averaged is not None and len(table.averaged):
        text = "Standard errors allow for the uncertainty about the model."
        yield Section(f"{prefix}Model-averaged estimates", text, table.averaged.to_dict("records"))
    yield Section(f"{prefix}The best model", table["model"][0], best._rows(), (), _image(best.plot))
    ranking = f"{len(table)} candidates were ranked by {table.criterion}, and this was the best."
    yield _methods(prefix, f"{methods.model_text(best)} {methods.method_text(best)} {ranking}")


def _study_figure(title: str, study: Study, kind: str | None) -> Iterator[Section]:
    with suppress(VitalratesError):  # with no true values, say, there is nothing to draw
        yield Section(title, image=_image(partial(study.plot, kind=kind)))


def study_sections(study: Study, tables: Mapping[str, Any]) -> Iterator[Section]:
    yield Section("How the fits ended", rows=study.statuses, warnings=study.warnings)
    if study.messages:
        yield Section("What the methods said", rows=study.messages)
    yield from _study_figure("Bias and coverage", study, None)
    keys = dict.fromkeys(key for row in study.performance for key in row)
    yield Section("Performance", rows=[keys | row for row in study.performance])
    for name, frame in tables.items():
        yield Section(name.title(), _TABLES[name], frame.to_dict("records"))
    if "timings" in tables:
        yield from _study_figure("Error against time", study, "timings")
    yield _methods(
        "",
        f"Up to {study.replicates:,} data sets were simulated for each scenario, with the seed "
        f"{study.seed}, and each was fitted by every method. Intervals are at the "
        f"{100 * study.level:g}% level. The measures and their Monte Carlo standard errors (mcse) "
        "follow Morris and others 2019. Replicates without an estimate are counted as failed.",
    )


def sections(result: Any, prefix: str, tables: Mapping[str, Any]) -> Iterator[Section]:
    if isinstance(result, Fit):
        return fit_sections(result, prefix)
    return (
        study_sections(result, tables)
        if isinstance(result, Study)
        else comparison_sections(result, prefix)
    )


def page(title: str, sections: Sequence[Section], command: str) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.filters["shown"] = format_value
    template = environment.from_string((Path(__file__).parent / "page.html").read_text("utf-8"))
    return template.render(title=title, sections=sections, command=command, version=__version__)
