"""The catch at each age on a log scale, with the fitted decline."""

from typing import TYPE_CHECKING

import numpy as np

from vitalrates.families.catch_curves.estimators import line
from vitalrates.results.figures import logarithmic, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from vitalrates.results.fit import Fit


def draw_curve(fit: "Fit", figure: "Figure") -> None:
    data, axes = fit.data, panels(figure, 1)[0]
    count = np.asarray(data.count)[: int(data.classes)]
    coded = np.arange(len(count))
    axes.plot(data.first_age + coded[count > 0], count[count > 0], "o", label="used")
    if data.unused:
        axes.plot(
            list(data.unused),
            list(data.unused.values()),
            "o",
            color="grey",
            fillstyle="none",
            label="not used",
        )
    if data.is_pooled and count[-1]:
        axes.annotate("and older", (data.first_age + coded[-1], count[-1]), ha="right", va="bottom")
    if fit.method != "age-specific" and (s := fit["survival"]).estimate > 0:
        coded = coded[: len(coded) - data.is_pooled]
        curves = np.array([s.estimate, s.lower, s.upper])[:, None] ** coded
        curves *= count[coded].sum() / curves.sum(axis=1, keepdims=True)
        if fit.method.endswith("regression"):
            intercept = line(data, is_weighted=fit.method != "regression")[0]
            curves *= np.exp(float(intercept)) / curves[0, 0]
        axes.plot(data.first_age + coded, curves[0], color="C0", label=f"survival {s.estimate:.3f}")
        axes.fill_between(
            data.first_age + coded, curves.min(0), curves.max(0), alpha=0.25, linewidth=0
        )
    axes.set(xlabel="age", ylabel="catch", yscale="log")
    logarithmic(axes.yaxis)
    axes.locator_params(axis="x", integer=True)
    axes.legend()
