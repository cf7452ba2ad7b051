"""One page, which needs no network, for fits, a comparison or a study. Users' text is escaped."""

import base64
import inspect
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jinja2

from vitalrates import __version__
from vitalrates.results import Fit
from vitalrates.studies.result import Study
from vitalrates.tables import format_value

_STATUSES = {
    "ok": "The fit succeeded.",
    "boundary": "The fit succeeded, but some estimates lie at the edge of their range.",
    "not_identified": "The data do not determine every parameter. Those that they do are reported.",
    "not_converged": "The fit did not converge. Do not use these numbers.",
    "failed": "The fit failed.",
}


@dataclass(frozen=True)
class Section:
    title: str
    text: str = ""
    rows: Sequence[Mapping[str, Any]] = ()
    warnings: Sequence[str] = ()
    image: str = ""


def _image(plot: Any) -> str:
    buffer = io.BytesIO()
    plot(buffer)
    return base64.b64encode(buffer.getvalue()).decode()


def _methods(fit: Fit) -> str:
    model = inspect.cleandoc(type(fit.model).__doc__ or "").split("Args:")[0].replace("`", "")
    level = f"{100 * fit.level:g}%"
    if hasattr(fit, "kernel"):
        run = fit.statistics
        method = (
            f"The posterior was sampled by the {fit.kernel} kernel, in {run['chains']} chains of "
            f"{run['draws']} draws thinned by {run['thin']}. Estimates are posterior means, with "
            f"equal-tailed {level} intervals. Convergence was judged by rank-normalised split "
            "R-hat and effective sample size (Vehtari and others 2021)."
        )
    elif "intervals" in fit.statistics:
        kind = (
            "profile-likelihood"
            if fit.statistics["intervals"] == "profile"
            else "Wald (on the link scale)"
        )
        method = (
            "Parameters were estimated by maximum likelihood, with standard errors from the "
            f"observed information and the delta method, and {level} {kind} intervals."
        )
        if "c_hat" in fit.statistics:
            method += (
                f" Variances were multiplied by {fit.statistics['c_hat']:.3g} for overdispersion."
            )
    else:
        method = f"Estimates are by the {fit.method} method, with {level} intervals."
    return f"{model} {method} The analysis used vitalrates {__version__}."


def fit_sections(fit: Fit, prefix: str = "") -> Iterator[Section]:
    yield Section(f"{prefix}Estimates", _STATUSES[fit.status], fit._rows(), fit.warnings)
    if fit.succeeded:
        yield Section(f"{prefix}The fit", image=_image(fit.plot))
    numbers = {
        "rows of data": len(fit.data.weight),
        "log likelihood": fit.log_likelihood,
        **fit.statistics,
    }
    rows = [
        {"statistic": k.replace("_", " "), "value": v}
        for k, v in numbers.items()
        if isinstance(v, int | float) and v == v
    ]
    yield Section(f"{prefix}Data and diagnostics", rows=rows)
    if hasattr(fit, "priors"):
        yield Section(
            f"{prefix}Priors", rows=[{"parameter": k, "prior": v} for k, v in fit.priors.items()]
        )
        if fit.status != "failed":
            yield Section(f"{prefix}Chains", image=_image(partial(fit.plot, kind="trace")))  # type: ignore[call-arg]
    yield Section(f"{prefix}Methods", _methods(fit))


def comparison_sections(table: Any, prefix: str = "") -> Iterator[Section]:
    text = f"Ranked by {table.criterion}; smaller is better."
    yield Section(f"{prefix}Models", text, table.to_dict("records"), table.warnings)
    if table.tests is not None:
        yield Section(
            f"{prefix}Likelihood-ratio tests",
            "Valid only for nested pairs.",
            table.tests.to_dict("records"),
        )
        text = "With unconditional standard errors (Burnham and Anderson 2004)."
        yield Section(f"{prefix}Model-averaged estimates", text, table.averaged.to_dict("records"))


def study_sections(study: Any) -> Iterator[Section]:
    yield Section("How the fits ended", rows=study.statuses, warnings=study.warnings)
    if study.performance:
        yield Section("Bias and coverage", image=_image(study.plot))
    text = (
        f"From up to {study.replicates:,} replicates a scenario, with the seed {study.seed}. "
        "Measures and their Monte Carlo standard errors (mcse) follow Morris, White and Crowther "
        "(2019)."
    )
    keys = dict.fromkeys(key for row in study.performance for key in row)
    yield Section("Performance", text, [keys | row for row in study.performance])


def sections(result: Any, prefix: str) -> Iterator[Section]:
    if isinstance(result, Fit):
        return fit_sections(result, prefix)
    return (
        study_sections(result) if isinstance(result, Study) else comparison_sections(result, prefix)
    )


def page(title: str, sections: Sequence[Section], command: str) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.filters["shown"] = format_value
    template = environment.from_string((Path(__file__).parent / "page.html").read_text("utf-8"))
    return template.render(title=title, sections=sections, command=command, version=__version__)
