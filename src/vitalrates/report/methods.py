"""The methods of an analysis in prose, and the references that they cite."""

import dataclasses
import tomllib
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

from vitalrates.core.capabilities import capability
from vitalrates.core.version import __version__
from vitalrates.design.formulas import formula_terms, split_random
from vitalrates.design.regression_model import RegressionModel
from vitalrates.inference.comparison.ranking import Comparison
from vitalrates.inference.comparison.selection import Selection
from vitalrates.report.analysis import Analysis
from vitalrates.report.page import Section
from vitalrates.results.fit import Fit, Reporting
from vitalrates.results.parts import words_for
from vitalrates.results.posterior import Posterior
from vitalrates.results.style import Style

_C_HATS = {
    "bootstrap": "the deviance over its mean in data sets simulated from {}",
    "deviance": "the deviance of {} over its degrees of freedom",
    "pearson": "Pearson's statistic for {} over its degrees of freedom",
}


@cache
def sentences() -> dict[str, dict[str, str]]:
    return tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))


def methods_section(paragraphs: Sequence[str]) -> Section:
    texts = [*paragraphs[:-1], f"{paragraphs[-1]} The analysis used vitalrates {__version__}."]
    cited = [x for key, x in sentences()["references"].items() if key in " ".join(texts)]
    return Section("Methods", texts, references=cited)


def _and(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def _subject(name: str) -> str:
    return name[0].upper() + name[1:].replace("_", " ")


def _formula(formula: str, fit: Fit, style: Style) -> str:
    name, _, right = (part.strip() for part in formula.partition("~"))
    fixed, groups = split_random(right)
    terms = [
        f"the interaction of {_and([style.word(x) for x in term.split(':')])}"
        if ":" in term
        else style.word(term)
        for term in formula_terms(fixed)
        if term != "1"
    ]
    own = None if fit._binding is None else fit._binding.predictors.get(name)
    text = f"depended on {_and(terms)}" if terms else "was constant"
    text += f", on the {own.link_name} scale" if own is not None and terms else ""
    text += f", with a normal random intercept for each {_and(groups)}" * bool(groups)
    return f"{_subject(name)} {text}."


def _options(fit: Fit) -> Iterator[str]:
    """A sentence for each that bears on the estimates. A default has one only under its value."""
    for field in dataclasses.fields(fit.model):
        value, known = getattr(fit.model, field.name), sentences()["options"]
        text = known.get(f"{field.name} {value}")
        if not text and value != field.default:
            text = known.get(f"{fit.model.name} {field.name}") or known.get(field.name)
        if text:
            yield text.format(
                _and(value)
                if isinstance(value, tuple)
                else f"{value:g}"
                if isinstance(value, float)
                else value
            )


def _circumstances(fit: Fit) -> dict[str, str]:
    found = {} if fit._binding is None else capability(fit.model, Reporting).circumstances(fit)
    known = sentences()["circumstances"]
    return {k: known[x] if k == "estimator" else known[k].format(x) for k, x in found.items()}


def structure(fit: Fit, style: Style) -> list[str]:
    """The sentences for what sets this model apart from others of its kind."""
    model = fit.model
    held = model.fixed_values() if isinstance(model, RegressionModel) else model.fix
    fixed = [f"{name} at {value:g}" for name, value in held]
    return [
        *(_formula(formula, fit, style) for formula in model.formulas),
        *(
            f"Levels of {x} were compared with {level}."
            for x, level in getattr(model, "baseline", None) or ()
        ),
        *(f"{_subject(name)} had one common value." for name in model.shared),
        *[f"The fit held {_and(fixed)}."] * bool(fixed),
        *_options(fit),
    ]


def _estimation(fit: Fit, general: str, *, is_checked: bool) -> str:
    level, found = f"{100 * fit.level:g}%", fit.statistics
    if isinstance(fit, Posterior):
        return (
            f"The posterior was sampled by Markov chain Monte Carlo ({fit.kernel}), in "
            f"{found['chains']} chains of {found['draws']} draws thinned by {found['thin']}. "
            f"Estimates are posterior means, with equal-tailed {level} intervals. Convergence was "
            "judged by rank-normalised split R-hat and effective sample size (Vehtari and others "
            "2021)."
        )
    if "intervals" not in found:
        text = sentences()["estimators"].get(fit.method, f"The estimator was {fit.method}.")
        text = _circumstances(fit).get("estimator", text)
        return f"{text} Intervals are at the {level} level."
    kind = (
        "profile-likelihood intervals"
        if found["intervals"] == "profile"
        else "Wald intervals on the link scale"
    )
    is_robust = fit._binding is not None and fit._binding.clusters is not None
    source = "sandwich estimator (Lin and Wei 1989)" if is_robust else "observed information"
    text = (
        f"Parameters were estimated by maximum likelihood, with standard errors from the {source} "
        f"and the delta method, and {level} {kind}."
    )
    if listed := found.get("without_wald_limits"):
        text += (
            f" The likelihood was too flat for Wald limits of {_and(listed)}; any given "
            "are by profile."
        )
    if found.get("starts", 1) > 1:
        text += f" The maximum was the highest found from {found['starts']} starts."
    if "bootstrap_p" in found and not is_checked:
        text += " As expected counts were small, the deviance was tested by a parametric bootstrap."
    if "c_hat" in found:
        text += f" For overdispersion, variances were multiplied by c-hat = {found['c_hat']:.3g}"
        source = _C_HATS.get(found.get("c_hat_from", ""), "").format(general)
        text += f", which is {source}, or 1 if that is less." if source else "."
    return text


def _choice(result: Comparison | Selection, analysis: Analysis) -> Iterator[str]:
    if isinstance(result, Selection) and len(result.path):
        yield "Terms were chosen stepwise, by likelihood-ratio tests (Collett 1994)."
        return
    count = len(result.models if isinstance(result, Selection) else result)
    yield f"We ranked {count} candidate models by {words_for(result.criterion)}."
    if isinstance(result, Comparison) and result.tests is not None and len(result.tests):
        yield "Nested models were also compared by likelihood-ratio tests."
    if not isinstance(analysis.fit, Posterior):
        yield (
            "Rates were averaged over the models by their weights, with unconditional standard "
            "errors (Burnham and Anderson 2002, 2004) and intervals on the link scale."
        )
    elif result._average is not None:
        yield "The posteriors were averaged by stacking (Yao and others 2018)."


def paragraphs(analysis: Analysis, column: str | None, *, has_contrasts: bool) -> list[str]:
    fit, result, style = analysis.fit, analysis.result, analysis.style
    model = [sentences()["models"].get(fit.model.name, "")]
    model += [text for key, text in _circumstances(fit).items() if key != "estimator"]
    model += [f"Each {style.word(column)} was analysed separately."] if column else []
    if isinstance(result, Fit):
        model += structure(fit, style)
    else:
        model += _choice(result, analysis)
        own = " ".join(structure(fit, style))
        model += [f"In the best model, {own[:1].lower()}{own[1:]}"] * bool(own and not column)
    general = "the fit" if isinstance(result, Fit) else "the most general model"
    rest = [_estimation(fit, general, is_checked=bool(analysis.check))]
    if has_contrasts or analysis.contrasts:
        source = (
            "the posterior draws"
            if isinstance(fit, Posterior)
            else "the delta method, on the log scale for a ratio"
        )
        rest.append(f"The intervals of contrasts come from {source}.")
    if check := analysis.check:
        kind = (
            "posterior predictive check" if isinstance(fit, Posterior) else "parametric bootstrap"
        )
        rest.append(
            f"The fit was tested by a {kind} of the {check.statistic}, with "
            f"{len(check.replicated)} simulated data sets."
        )
    return [" ".join(filter(None, texts)) for texts in (model, rest)]
