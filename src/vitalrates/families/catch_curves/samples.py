"""Part the catch into the samples that a formula tells apart. This runs on the host."""

from typing import TYPE_CHECKING

import numpy as np

from vitalrates.core.errors import ModelError
from vitalrates.core.names import level_text, normal
from vitalrates.families.catch_curves.catch import Catch
from vitalrates.families.catch_curves.inputs import ADDED_UP

if TYPE_CHECKING:
    import pandas as pd

MOST_SAMPLES = 2000
_OF_A_SAMPLE = "A covariate must describe a whole sample, as a lake or a year does, and not a fish."


def _check_columns(data: Catch, names: list[str]) -> None:
    roles = {} if data.reading is None else data.reading.roles
    taken = {normal(column) for role in ("age", "catch") for column in (role, *roles.get(role, ()))}
    for name in (name for name in names if normal(name) in taken):
        raise ModelError(
            f"survival cannot depend on {name}. {_OF_A_SAMPLE} For survival by age, use --method "
            "age-specific."
        )
    if data.table is None:
        raise ModelError(f"The formula names {names[0]!r}, but the data have only age and catch.")


def covariates_of(data: Catch, names: list[str]) -> "pd.DataFrame":
    """(sample, name)"""
    import pandas as pd

    return data.table.covariates(names) if names else pd.DataFrame(index=range(len(data.weight)))


def sample_labels(data: Catch) -> list[str]:
    if data.by_sample is None:
        return [""]
    return [
        ", ".join(x if isinstance(x, str) else f"{k} {level_text(x)}" for k, x in row.items())
        for row in covariates_of(data, data.table.names).to_dict("records")
    ]


def in_samples(data: Catch, names: list[str]) -> Catch:
    """With a sample for each combination of these columns. All have the same ages."""
    if not names:
        return data
    _check_columns(data, names)
    sample = data.table.covariates(names).groupby(names, observed=True).ngroup().to_numpy()
    if (count := sample.max() + 1) > MOST_SAMPLES:
        raise ModelError(
            f"The formula makes {count:,} samples, of at most {MOST_SAMPLES:,}. {_OF_A_SAMPLE}"
        )
    by_sample = np.zeros((count, len(data.ages)))
    if data.by_sample is not None:
        np.add.at(by_sample, sample, data.by_sample)
    elif data.tallies is not None:
        np.add.at(by_sample, (sample, data.tallies[0]), data.tallies[1])
        if not np.allclose(by_sample.sum(axis=0), data.count):
            raise ModelError(
                f"These catches are not those of {data.table.source}, so its covariates do not "
                "apply. Simulate from the model that has the formula."
            )
    columns = [data.table.require(name, is_role=False) for name in names]
    return data.replace(
        weight=np.ones(count),
        by_sample=by_sample,
        table=data.table.only(columns).take(np.unique(sample, return_index=True)[1]),
        sample_of_row=sample if data.sample_of_row is None else sample[data.sample_of_row],
        notes=tuple(note for note in data.notes if note != ADDED_UP),
    )
