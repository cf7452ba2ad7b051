"""What a user must know about a fit to counts by stage."""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from vitalrates.design.formulas import formula_columns
from vitalrates.families.stages.counts import StageCounts
from vitalrates.families.stages.structure import StageStructure
from vitalrates.results.fit import Fit

_FORMS = ("threshold", "activation_energy")


def _of_temperatures(model: StageStructure, data: StageCounts) -> Iterator[str]:
    from vitalrates.families.stages.temperatures import temperature_column

    if data.temperature_series is not None:
        if not model.thermal:
            yield "This model ignores the series of temperatures. Give --thermal degree-days."
        elif model.process(data).has_deaths:
            yield (
                "Under a series, hazards are taken to rise and fall with the rate of development. "
                "Those reported are for its mean rate over the series."
            )
        return
    if not (table := data.covariates) or not (column := temperature_column(table)):
        return
    count = len(set(table.text(column, allow_missing=True)))
    if not model.thermal:
        if count > 1 and column not in map(table.find, formula_columns(model.formulas)):
            yield (
                f"The samples have {count} values of {column}, which this model ignores. Give "
                "--thermal degree-days, a formula or --by."
            )
    elif count == 1 and not model.fix:
        yield "One temperature cannot show the form of a curve. Add cohorts, or --fix threshold=X."
    elif len(np.unique(data.time)) == len(data.time) < 3 * count:
        yield (
            f"Each sample was taken to have been kept at its own {column} since the start. If "
            "these are readings during the life of one cohort, the results are wrong: give them "
            "as --temperature-series FILE."
        )


def _is_curve_from_one_series(fit: Fit) -> bool:
    """With Wald limits, which are then too narrow."""
    window = fit.data.window
    if window is None or np.ptp(window[:, 0]) > 0 or fit.statistics.get("intervals") != "wald":
        return False
    return any(row.se > 0 for row in fit.estimates if row.name in _FORMS)


def warnings(model: StageStructure, fit: Fit) -> Iterator[str]:
    data, kinds = fit.data, model.hazards(fit.data)
    if unseen := list(compress(data.stages, data.is_unseen)):
        yield (
            f"No animal was seen alive in {', '.join(unseen)}, so the data say little about "
            "the durations there."
        )
    if model.misses_dead(data) and not model.is_poisson(data):
        consequence = (
            "hazards are not identified, only their differences"
            if "none" not in kinds
            else (
                "each hazard is only the excess over that of the stages without one, and is "
                "weakly determined"
            )
        )
        yield (
            "Not all the dead are counted, so the fit conditions on being seen. A hazard "
            f"common to all stages then cancels: {consequence}. Give --initial N or the "
            "sampling effort."
        )
    yield from _of_temperatures(model, data)
    if _is_curve_from_one_series(fit):
        yield (
            "One series of temperatures says little about the form of the curve, and these "
            "intervals may be too narrow. Give --intervals profile, add cohorts in other weather, "
            "or --fix what you know of the curve."
        )
