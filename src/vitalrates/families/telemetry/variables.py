"""What survival and detection may vary over, in capture histories. This runs on the host.

Interval j starts at occasion j and ends at occasion j + 1. Survival takes the covariates of the
first, and detection those of the second.
"""

from collections.abc import Collection

import numpy as np

from vitalrates.design.design_data import DesignData
from vitalrates.design.formulas import parse, variables
from vitalrates.design.histories import CLOCKS, history_design, sort_variables
from vitalrates.families.telemetry.records import Histories


def rate_design(
    data: Histories, terms: str, *, is_detection: bool, held: Collection[int]
) -> DesignData:
    """`held` are the lines at which the rate is fixed."""
    import pandas as pd

    line = np.arange(len(data.lines))
    clocks = pd.DataFrame({"time": pd.Categorical(line + 1, ordered=True), "Time": line * 1.0})
    found = sort_variables(data, variables([terms]), clocks, line + 1 + is_detection, line)
    course, both, marking, fixed = found.steps, found.both, found.marking, parse(terms)[1]
    discrete = [*marking, *(name for name, wide in both.items() if wide.dtypes.iloc[0].kind != "f")]
    has_one_course = (
        not set(discrete) & set(fixed)
        and "seen_before" not in marking
        and not (both and data.start.min())
    )
    first = {"tsm": line * 1.0, "cohort": data.start.min() + 1}
    return history_design(
        data,
        found,
        ~(np.isin(line, list(held)) & found.needs_start),
        constraint="probability",
        variables=[*course, *marking],
        varies_by_step=bool(set(fixed) & {*course, *both, *{"tsm"} & set(marking)}),
        clock=(CLOCKS, "last"),
        listing="typical" if has_one_course else None,
        courses={"": course.assign(**{name: first[name] for name in marking if name in first})},
    )
