"""A methods paragraph for a fit, and the references that a text cites."""

import tomllib
from functools import cache
from pathlib import Path

from vitalrates.results.fit import Fit
from vitalrates.results.posterior import Posterior


@cache
def sentences() -> dict[str, dict[str, str]]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))


def references(text: str) -> list[str]:
    return [reference for key, reference in sentences()["references"].items() if key in text]


def model_text(fit: Fit) -> str:
    text = sentences()["models"].get(fit.model.name, "")
    options = [option for option in fit.model.options() if not option.startswith("times=")]
    return f"{text} The options were {'; '.join(options)}." if options else text


def method_text(fit: Fit) -> str:
    level, found = f"{100 * fit.level:g}%", fit.statistics
    if isinstance(fit, Posterior):
        return (
            f"The posterior was sampled by the {fit.kernel} kernel, in {found['chains']} chains of "
            f"{found['draws']} draws thinned by {found['thin']}. Estimates are posterior means, "
            f"with equal-tailed {level} intervals. Convergence was judged by rank-normalised split "
            "R-hat and effective sample size (Vehtari and others 2021)."
        )
    if "intervals" not in found:
        text = sentences()["estimators"].get(fit.method, f"The estimator was {fit.method}.")
        return f"{text} Intervals are at the {level} level."
    kind = "profile-likelihood" if found["intervals"] == "profile" else "Wald (link scale)"
    text = (
        "Parameters were estimated by maximum likelihood, with standard errors from the observed "
        f"information and the delta method, and {level} {kind} intervals."
    )
    if listed := ", ".join(found.get("without_wald_limits", ())):
        text += (
            f" The likelihood was too flat for Wald limits of {listed}; any given are by profile."
        )
    if found.get("starts", 1) > 1:
        text += f" The maximum was the highest found from {found['starts']} starts."
    if "c_hat" in found:
        text += f" Variances were multiplied by {found['c_hat']:.3g} for overdispersion."
    return text
