"""The frozen reader of fits saved in format 1, which named the classes of release 0.1.

It builds none of them. It picks out what later formats hold, and leaves the rest.
"""

import zipfile
from types import SimpleNamespace
from typing import Any

import numpy as np

from vitalrates import registry
from vitalrates.results.encoding import decode, record_of

_MODELS = {
    "AgeSpecificSurvival": "nest-age",
    "CJS": "cjs",
    "CatchCurve": "catch-curve",
    "ClosedPopulation": "abundance",
    "Cox": "cox",
    "Creel": "creel",
    "DailySurvival": "nest",
    "JollySeber": "jolly-seber",
    "KaplanMeier": "kaplan-meier",
    "KoziolGreen": "koziol-green",
    "StageDuration": "stages",
    "StageHazards": "stage-hazards",
    "TagReturn": "tag-return",
    "TravelTime": "travel-time",
    "Weibull": "weibull",
}
# The tag of each class of data, and the fields that were no observations
_DATA = {
    "Captures": ("captures", ""),
    "Catch": ("catch", ""),
    "Covariates": ("nest-covariates", ""),
    "Histories": (
        "histories",
        "profile regressions bound_by animals uncollapsed has_own_gaps rule tallies",
    ),
    "Lifetimes": (
        "lifetimes",
        "terms covariates centre slopes regression group groups has_ties prepared",
    ),
    "Nests": ("nests", "matrix group group_count regression typical tables"),
    "Returns": ("returns", "is_simulated unpooled covariates matrices regressions distinct labels"),
    "Samples": ("samples", "comparisons"),
    "StageCounts": ("stage-counts", "cohort cohorts regressions matrices contour"),
    "StageDeaths": ("stage-deaths", "matrix regression"),
    "Survey": ("survey", ""),
    "Table": ("table", ""),
}
_OTHERS = ("Estimate", "Fit", "Flatness", "Linear", "Posterior", "Regression")
_CENTRED = ("center(", "scale(", "poly(", "bs(")


class _Record(SimpleNamespace):
    kind: str

    @property
    def fields(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "kind"}


def _other(value: dict[str, Any], inner: Any) -> Any:
    import pandas as pd

    match value:
        case {"record": str(name), "fields": fields}:
            kind = name.partition(":")[2]
            if not name.startswith("vitalrates.") or kind not in (*_MODELS, *_DATA, *_OTHERS):
                raise ValueError(f"{name} is not a record")
            return _Record(kind=kind, **{key: inner(item) for key, item in fields.items()})
        case {"frame": columns, "index": index}:
            return pd.DataFrame(inner(columns), index=inner(index))
        case {"factor": codes, "levels": levels}:
            return pd.Categorical.from_codes(inner(codes), inner(levels))
    raise ValueError("it holds something unknown")


def _observations(old: Any) -> Any:
    """As they were read, before a model pooled their rows."""
    if not isinstance(old, _Record):
        return old
    fields = old.fields
    if old.kind == "Histories" and (source := old.uncollapsed) is not None:
        if old.animals is not None:
            return _observations(source)
        if source.table is not None:  # simulated, with a row for each animal
            animals = np.repeat(np.arange(len(source.weight)), source.weight.astype(int))
            fields["table"] = _observations(source.table).take(animals)
    if old.kind == "Returns":
        if old.unpooled is not None and not old.is_simulated:
            return _observations(old.unpooled)
        if old.covariates is not None and old.covariates.shape[1]:
            from vitalrates.io.loading import load_table

            fields["table"] = load_table(old.covariates, as_is=True).as_text()
    tag, dropped = _DATA[old.kind]
    kept = {name: _observations(v) for name, v in fields.items() if name not in dropped.split()}
    return record_of(tag, kept)


def _regressions(fit: _Record) -> dict[str, _Record]:
    """By the name of the parameter."""
    if fit.data is None:
        return {}
    if found := getattr(fit.data, "regressions", None):
        return {name: getattr(one, "regression", one) for name, one in found.items()}
    if getattr(fit.data, "regression", None) is None or not fit.model.formulas:
        return {}
    name = fit.model.formulas[0].partition("~")[0].strip()
    has_slopes = fit.model.kind in ("Cox", "Weibull") and name == "hazard"
    regression = fit.data.slopes if has_slopes else fit.data.regression
    return {} if regression is None else {name: regression}


def _model(old: _Record, regressions: dict[str, _Record]) -> Any:
    fix = dict(old.fix)
    for name in regressions.keys() & fix.keys():  # a bare name meant every coefficient
        fix = dict.fromkeys((f"{name}:{t}" for t in regressions[name].terms), fix.pop(name)) | fix
    fields = old.fields | {"fix": fix}
    if old.kind == "DailySurvival":
        del fields["_nodes"]
    return registry.stored_class(_MODELS[old.kind])(**fields)


def read(content: dict[str, Any], archive: zipfile.ZipFile) -> dict[str, Any]:
    """The contents as later formats have them, but for `coordinates` in place of `free`."""
    fit = decode(content["fit"], archive, _other)
    if getattr(fit, "kind", None) not in ("Fit", "Posterior"):
        raise ValueError("it holds no fit")
    regressions, data = _regressions(fit), _observations(fit.data)
    if any(call in one.formula for one in regressions.values() for call in _CENTRED):
        data = data.replace(centres_on_rows=True)
    is_random = getattr(fit.model, "random", None) is not None
    contents = fit.fields | {
        "model": fit.model and _model(fit.model, regressions),
        "data": data,
        "estimates": [row.fields for row in fit.estimates],
        "constraints": fit._constraints,
        "likelihood_error": getattr(fit, "_inaccuracy", 0.0),
        "quadrature_nodes": fit.model._nodes if is_random else 0,
        "free": None,
        "posterior": None,
    }
    if fit._position is not None:
        contents["bases"] = {name: one.basis for name, one in regressions.items()}
        flat = fit._flat and (fit._flat.outward, fit._flat.held, fit._flat.ridge)
        draws = getattr(fit, "_positions", None)
        contents["coordinates"] = fit._position, fit._covariance, flat, draws
    if fit.kind == "Posterior":
        contents["posterior"] = {
            "kernel": fit.kernel,
            "priors": fit.priors,
            "has_default_priors": fit._given_priors == {},
            "columns": fit._columns,
        }
    return contents
