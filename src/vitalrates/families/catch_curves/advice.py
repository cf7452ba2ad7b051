"""What a user must know about the fit of a catch curve."""

from collections.abc import Iterator

import numpy as np

from vitalrates.core.reading import listed
from vitalrates.families.catch_curves.catch import Catch
from vitalrates.families.catch_curves.estimators import line
from vitalrates.families.catch_curves.samples import sample_labels
from vitalrates.families.catch_curves.zero_class import tested_counts, zero_class
from vitalrates.results.fit import Fit

RISING, ABOVE = "the catch does not fall with age", "survival is estimated above 1"


def _weightless_ages(data: Catch, count: np.ndarray) -> Iterator[str]:
    intercept, slope, _, _ = line(data, is_weighted=False)
    predicted = np.asarray(intercept + slope * np.arange(len(count)))
    if len(ages := data.first_age + np.flatnonzero((count > 0) & (predicted <= 0))):
        yield (
            f"The weighted regression uses {np.sum(count > 0) - len(ages)} of {np.sum(count > 0)} "
            f"ages. A weight is the log of the predicted catch, so it is 0 where that is 1 or "
            f"less: at age {', '.join(map(str, ages))}. The result therefore depends on the unit "
            "of a catch per effort; --method regression does not."
        )


def _sample_warnings(data: Catch, *, truncate: bool) -> Iterator[str]:
    short = []
    for label, count in zip(sample_labels(data), data.by_sample, strict=True):
        tested, is_truncated = tested_counts(data.replace(count=count), truncate=truncate)
        if tested.sum() > 1 and zero_class(tested, is_truncated=is_truncated).exact_p < 0.05:
            short.append(label)
    if short:
        yield (
            f"Age {data.first_age} has too few fish (p < 0.05) in {listed(short, 12)}. It may not "
            "be fully recruited there, which biases survival upwards. Start --ages later."
        )


def _unlike_intervals(fit: Fit) -> Iterator[str]:
    survival, rate = fit["survival"], fit["mortality_rate"]
    lower, upper = np.exp([-rate.upper, -rate.lower])
    if max(abs(lower - survival.lower), abs(upper - survival.upper)) > 0.001:
        yield (
            "The intervals of survival and mortality_rate (Z) differ. As in FSA, only Z is "
            "corrected for bias, and only its variance is multiplied by the dispersion. For "
            "intervals that agree, use --method mle, with --c-hat bootstrap for overdispersion."
        )
    if 1e-12 < (dispersion := fit.statistics["dispersion"]) < 1:
        yield (
            f"A dispersion under 1 makes the error of mortality_rate too small. Taken as 1, as an "
            f"estimate of c-hat is, it would make that error {dispersion**-0.5:.2f} times as large."
        )


def curve_warnings(fit: Fit, cautions: set[str], *, truncate: bool) -> Iterator[str]:
    data, last = fit.data, fit.statistics["last_age"]
    count = np.asarray(data.count)[: int(data.classes) - data.is_pooled]
    if RISING in cautions:
        yield (
            "The catch does not fall with age, so these ages are not a catch curve and no "
            "estimate of survival from them can be trusted. Start --ages after the peak."
        )
    elif ABOVE in cautions:
        yield "Survival is estimated above 1, which this method allows and nature does not."
    if data.by_sample is not None and fit.model.formulas:
        yield from _sample_warnings(data, truncate=truncate)
    elif (p := fit.statistics.get("zero_class_exact_p", 1)) < 0.05:
        yield (
            f"Age {data.first_age} has too few fish (p = {p:.2g}) and may not be fully "
            "recruited, which biases survival upwards. `vitalrates zero-class` tests the "
            "older ages."
        )
    elif (p := fit.statistics.get("zero_class_excess_p", 1)) < 0.025:
        yield (
            f"Age {data.first_age} has too many fish (two-sided p = {2 * p:.2g}), as a strong year "
            "class or a lower survival at that age would give. This biases survival downwards."
        )
    older = sum(catch for age, catch in (data.unused or {}).items() if age > last)
    if (
        older
        and not truncate
        and fit.method not in ("regression", "weighted-regression", "age-specific")
    ):
        yield (
            f"{older:g} fish older than {last} were left out, which biases survival "
            "downwards. --truncate allows for that."
        )
    if fit.method.endswith("regression"):
        if empty := int(np.sum(count == 0)):
            yield (
                f"{empty} age classes without fish have no logarithm, and are not in the "
                "regression."
            )
        if fit.method == "weighted-regression":
            yield from _weightless_ages(data, count)
        if data.is_pooled:
            yield f"The pooled class {last}+ is not in the regression."
    if fit.method == "chapman-robson" and fit.status == "ok":
        yield from _unlike_intervals(fit)
    if fit.method == "chapman-robson" and data.other_classes and fit.status == "ok":
        factor = np.sqrt(1 + data.other_classes / (data.classes - 1))
        yield (
            "As in FSA, the error of mortality_rate spreads the overdispersion over every age "
            f"in the file. Over the chosen ages alone it would be {factor:.2f} times as large."
        )
    if fit.method == "unbiased-mean-ratio":
        yield (
            "This estimator is unbiased only through rare, huge values, and is usually far "
            "too low. Do not report it."
        )
