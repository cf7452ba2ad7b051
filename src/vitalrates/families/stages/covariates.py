"""What a stage's parameters may vary over: the stage, and the covariates of the cohort."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from vitalrates.core.errors import DataError, ModelError
from vitalrates.design.design_data import Cells, DesignData
from vitalrates.families.stages.counts import StageCounts
from vitalrates.families.stages.thermal import Course

if TYPE_CHECKING:
    import pandas as pd

_MOST_COHORTS = 200


def with_course(data: StageCounts, origin: float) -> StageCounts:
    """With the temperatures that each cohort met, from the origin to its last sample."""
    from vitalrates.families.stages.temperatures import cohort_series

    assert data.temperature_series is not None
    index, found = cohort_series(data.temperature_series, data.covariates, len(data.time))
    parts = []
    for number, series in enumerate(found):
        last = max(data.time[index == number].max(), origin)
        if series.ends[0] > origin or series.ends[-1] < last - 1e-9 * abs(last):
            raise DataError(
                f"{data.temperature_series.source} has a series from time {series.ends[0]:g} to "
                f"{series.ends[-1]:g}, but its cohort lives from {origin:g} to {last:g}. Each "
                "temperature holds from its own time on. Add rows, or give another --origin."
            )
        parts.append(series.between(origin, last))
    lengths = np.array([part.ends[-1] - origin for part in parts])
    steps = np.concatenate([[0.0], *(np.diff(part.ends) for part in parts)])
    return data.replace(
        course=Course(np.concatenate([part.heat for part in parts]), np.cumsum(steps)),
        window=np.column_stack([np.cumsum(lengths) - lengths, lengths])[index],
    )


def _thermal_keys(data: StageCounts) -> dict[str, Any]:
    """Under a series, a cohort goes by its mean temperature."""
    from vitalrates.families.stages.temperatures import temperature_column, temperatures_in

    table, series = data.covariates, data.temperature_series
    if series is not None:
        heat, ends = data.course
        total, (start, length) = np.cumsum(np.append(0, heat * np.diff(ends))), data.window.T
        gain = np.interp(start + length, ends, total) - np.interp(start, ends, total)
        names = {"cohort": table.factor("cohort")} if table and series.find("cohort") else {}
        return names | {"temperature": np.round(gain / np.maximum(length, 1e-300), 1)}
    if table is None or not temperature_column(table):
        raise ModelError(
            f"--thermal needs temperatures, and {data.source} has none. Give a column temperature "
            "for cohorts that were each kept at one, or --temperature-series FILE."
        )
    return {"temperature": temperatures_in(table)}


def cohort_keys(data: StageCounts, names: list[str], *, is_thermal: bool) -> "pd.DataFrame":
    """A row for each sample. Those with equal rows are one cohort."""
    import pandas as pd

    keys, thermal = (
        pd.DataFrame(index=range(len(data.time))),
        _thermal_keys(data) if is_thermal else {},
    )
    if names := [name for name in names if name not in ("stage", *thermal)]:
        if data.covariates is None or data.covariates.find(names[0]) is None:
            raise ModelError(
                f"The formula names {names[0]!r}, which is not among the covariates. Check the "
                f"name, and read the file with covariates={names}."
            )
        keys = data.covariates.covariates(names)
    keys = keys.assign(**thermal)
    if keys.shape[1] and (count := len(keys.drop_duplicates())) > _MOST_COHORTS:
        raise ModelError(
            f"The covariates make {count} cohorts, and the limit is {_MOST_COHORTS}. A "
            "covariate must be constant through a cohort's life; round it, or group the "
            "cohorts."
        )
    return keys


def stage_design(
    data: StageCounts,
    keys: "pd.DataFrame",
    stages: Sequence[str],
    *,
    is_shared: bool,
    is_poisson: bool,
) -> DesignData:
    """Each stage keeps its own intercept, unless the parameter is shared."""
    import pandas as pd

    steps = pd.DataFrame({"stage": pd.Categorical(stages, categories=stages)})
    return DesignData(
        cells=lambda units: Cells.crossed(keys.iloc[units], steps),
        units=len(keys),
        keys=keys,
        weight=data.weight if is_poisson else data.size,  # a Poisson count is an outcome
        constraint="positive",
        implied="" if is_shared or len(stages) == 1 else "0 + stage + ",
        variables=("stage",),
        clock=(("stage",), "first"),
        listing="profile",
        courses={"": steps},
    )
