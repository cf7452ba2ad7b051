"""Formulas for stages: a regression over a grid of cohorts and stages, on the log scale."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vitalrates.core.errors import ModelError
from vitalrates.design.formulas import build_regression, variables
from vitalrates.families.stages.counts import StageCounts

if TYPE_CHECKING:
    import pandas as pd

    from vitalrates.io.table import Table

_MOST_COHORTS = 200


def _grid(cohorts: "pd.DataFrame", stages: Sequence[str]) -> "pd.DataFrame":
    import pandas as pd

    grid = cohorts.iloc[np.repeat(np.arange(len(cohorts)), len(stages))].reset_index(drop=True)
    return grid.assign(stage=pd.Categorical(list(stages) * len(cohorts), categories=stages))


def _columns(terms: Any) -> list[str]:
    return [name for name in variables(terms) if name != "stage"]


def with_regressions(
    data: StageCounts,
    terms: Mapping[str, str],
    stages: Mapping[str, Sequence[str]],
    shared: Sequence[str],
) -> StageCounts:
    """Each stage keeps its own intercept, unless the parameter is shared."""
    import pandas as pd

    names = _columns(terms.values())
    if names and (data.covariates is None or data.covariates.find(names[0]) is None):
        raise ModelError(
            f"The formula names {names[0]!r}, which is not among the covariates. Check the name, "
            f"and read the file with covariates={names}."
        )
    cohort, cohorts = np.zeros(len(data.time), int), pd.DataFrame(index=[0])
    if names and data.covariates is not None:
        frame = data.covariates.covariates(names)
        cohort = frame.groupby(names, observed=True).ngroup().to_numpy()
        cohorts = frame.iloc[np.unique(cohort, return_index=True)[1]]
    if len(cohorts) > _MOST_COHORTS:
        raise ModelError(
            f"The covariates make {len(cohorts)} cohorts, and the limit is {_MOST_COHORTS}. A "
            "covariate must be constant through a cohort's life; round it, or group the cohorts."
        )

    regressions, matrices = {}, {}
    for target, right in terms.items():
        full = right if target in shared or len(stages[target]) == 1 else f"0 + stage + {right}"
        regressions[target], matrix = build_regression(full, _grid(cohorts, stages[target]))
        matrices[target] = matrix.reshape(len(cohorts), len(stages[target]), -1)
    labels = tuple(
        ",".join(
            f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in row.items()
        )
        for _, row in cohorts.iterrows()
    )
    return data.replace(cohort=cohort, cohorts=labels, regressions=regressions, matrices=matrices)


def matrices_at(
    data: StageCounts, table: "Table", stages: Mapping[str, Sequence[str]]
) -> dict[str, np.ndarray]:
    """The design matrices, (row, stage, term), at new covariates."""
    regressions = data.regressions or {}
    frame = table.covariates(_columns(r.formula for r in regressions.values()))
    return {
        target: regression.encode(_grid(frame, stages[target])).reshape(
            len(frame), len(stages[target]), -1
        )
        for target, regression in regressions.items()
    }
