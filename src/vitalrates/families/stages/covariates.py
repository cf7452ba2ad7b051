"""What a stage's parameters may vary over: the stage, and the covariates of the cohort."""

from collections.abc import Sequence

from vitalrates.core.errors import ModelError
from vitalrates.design.design_data import Cells, DesignData
from vitalrates.families.stages.counts import StageCounts

_MOST_COHORTS = 200


def stage_design(
    data: StageCounts, names: list[str], stages: Sequence[str], *, is_shared: bool, is_poisson: bool
) -> DesignData:
    """Each stage keeps its own intercept, unless the parameter is shared."""
    import pandas as pd

    keys = pd.DataFrame(index=range(len(data.time)))
    if names := [name for name in names if name != "stage"]:
        if data.covariates is None or data.covariates.find(names[0]) is None:
            raise ModelError(
                f"The formula names {names[0]!r}, which is not among the covariates. Check the "
                f"name, and read the file with covariates={names}."
            )
        keys = data.covariates.covariates(names)
        if (count := len(keys.drop_duplicates())) > _MOST_COHORTS:
            raise ModelError(
                f"The covariates make {count} cohorts, and the limit is {_MOST_COHORTS}. A "
                "covariate must be constant through a cohort's life; round it, or group the "
                "cohorts."
            )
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
