"""What survival and detection may vary over, in capture histories. This runs on the host.

Interval j starts at occasion j and ends at occasion j + 1. Survival takes the covariates of the
first, and detection those of the second.
"""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np

from vitalrates.core.errors import DataError, ModelError, choices_hint
from vitalrates.design.design_data import Cells, DesignData
from vitalrates.design.formulas import parse, variables
from vitalrates.families.telemetry.records import Histories

if TYPE_CHECKING:
    import pandas as pd

CLOCKS = ("time", "Time")  # the interval as a factor, and as a trend from 0
OF_MARKING = ("cohort", "tsm", "seen_before")
ANIMAL = "animal"  # for a random intercept


def is_built_in(name: str, data: Histories) -> bool:
    """A user's column of the same name wins, but for the clocks."""
    tables = (table for table in (data.table, data.by_occasion) if table is not None)
    return name in CLOCKS or (
        name in (*OF_MARKING, ANIMAL) and not any(t.find(name) for t in tables)
    )


def _from_occasion_table(data: Histories, name: str, occasions: np.ndarray) -> Any:
    table = data.by_occasion
    if len(table) < occasions[-1]:
        raise DataError(
            f"{table.source} has {len(table)} rows, but detection needs {name} on the last of "
            f"{occasions[-1]} occasions. Give a row for each occasion, from the first."
        )
    return table.take(occasions - 1).covariates([name])[name].array


def _from_numbered_columns(data: Histories, name: str, occasions: np.ndarray) -> "pd.DataFrame":
    """(unit, line). Only an animal that is already marked needs a value."""
    import pandas as pd

    from vitalrates.io.cells import label_key

    table, columns = data.table, [f"{name}{occasion}" for occasion in occasions]
    for column in (column for column in columns if not table.find(column)):
        raise DataError(
            f"{table.source} has no column {column}, and this rate needs {columns[0]} to "
            f"{columns[-1]}. They are numbered by occasion: survival uses that at the start of "
            "an interval, and detection that at its end."
        )
    wide = table.covariates(columns, allow_missing=True)
    for line, column in enumerate(columns):
        is_needed = wide[column].isna().to_numpy() & (data.start <= line)
        table.check(
            is_needed, column, "the value is missing, though the animal is marked. Fill it in."
        )
    if all(wide[c].dtype.kind == "f" or wide[c].isna().all() for c in columns):
        return wide.astype(float)
    texts = np.column_stack([table.text(column, allow_missing=True) for column in columns])
    codes, _ = pd.factorize(np.array(list(map(label_key, texts.ravel())), object))
    spelt = texts.ravel()[np.unique(codes, return_index=True)[1]][codes].reshape(texts.shape)
    wide = pd.DataFrame(spelt, columns=columns).mask(wide.isna())
    declared = [
        text for c in columns if table.column(c).is_factor for text in table.column(c).written()
    ]
    present = set(wide.stack().dropna())
    levels = [text for text in dict.fromkeys([*declared, *sorted(present)]) if text in present]
    return wide.astype(pd.CategoricalDtype(levels))


def _sort_variables(data: Histories, names: list[str], occasions: np.ndarray) -> tuple[Any, ...]:
    """Tables of those that belong to an animal and to an occasion, and those that vary by both."""
    import pandas as pd

    table, line = data.table, np.arange(len(occasions))
    units, both = pd.DataFrame(index=range(len(data.weight))), {}
    steps = pd.DataFrame({"time": pd.Categorical(line + 1, ordered=True), "Time": line * 1.0})
    for name in names:
        if name == ANIMAL and is_built_in(name, data):
            units[name] = pd.Categorical(np.arange(len(units)))
        elif is_built_in(name, data):
            continue
        elif table is not None and table.find(name):
            units[name] = table.covariates([name])[name]
        elif data.by_occasion is not None and data.by_occasion.find(name):
            steps[name] = _from_occasion_table(data, name, occasions)
        elif table is not None and (table.find(f"{name}1") or table.find(f"{name}2")):
            wide = _from_numbered_columns(data, name, occasions)
            if (wide.nunique() == 1).all():
                steps[name] = pd.array(wide.bfill().iloc[0].to_numpy(), wide.dtypes.iloc[0])
            else:
                both[name] = wide
        else:
            tables = (t for t in (table, data.by_occasion) if t is not None)
            known = [*(column for t in tables for column in t.names), *CLOCKS, *OF_MARKING]
            hint = choices_hint(name, known)
            if table is None:
                raise ModelError(f"The formula names {name!r}, but there is no covariate. {hint}")
            raise DataError(f"{table.source} has no column {name!r}. {hint}")
    return units, steps, both


def rate_design(
    data: Histories, terms: str, *, is_detection: bool, held: Collection[int]
) -> DesignData:
    """With `seen_before` there are twice as many steps: after a miss, and then after a capture.

    `held` are the lines at which the rate is fixed.
    """
    import pandas as pd

    names, line = variables([terms]), np.arange(len(data.lines))
    units, steps, both = _sort_variables(data, names, line + 1 + is_detection)
    marking = [name for name in OF_MARKING if name in names and is_built_in(name, data)]
    needs_start = bool(marking or both)
    course, states = steps, 1 + ("seen_before" in marking)
    if states == 2:
        steps = pd.concat([steps.assign(seen_before=x) for x in (0.0, 1.0)], ignore_index=True)
    every = np.tile(line, states)

    def cells(chosen: np.ndarray) -> Cells:
        frame, index = Cells.crossed(units.iloc[chosen], steps)
        if not needs_start:
            return Cells(frame, index)
        since = every - data.start[chosen, None]
        cohort = pd.Categorical(data.start[chosen].repeat(len(every)) + 1, ordered=True)
        own = {"tsm": since.ravel() * 1.0, "cohort": cohort}
        frame = frame.assign(**{name: own[name] for name in marking if name in own})
        for name, wide in both.items():
            values = wide.iloc[chosen].to_numpy()[:, every].ravel()
            frame[name] = pd.Series(values, dtype=wide.dtypes.iloc[0])
        # Marking is a capture, so the first interval never follows a miss.
        is_possible = (since > 0) | (
            (since == 0) & (np.arange(len(every)) >= len(every) - len(line))
        )
        return Cells(frame, index).only(is_possible & ~np.isin(every, list(held)))

    fixed = parse(terms)[1]
    discrete = [*marking, *(name for name, wide in both.items() if wide.dtypes.iloc[0].kind != "f")]
    has_one_course = (
        not set(discrete) & set(fixed) and states == 1 and not (both and data.start.min())
    )
    first = {"tsm": line * 1.0, "cohort": data.start.min() + 1}
    start = [pd.DataFrame({" start": data.start})] * needs_start
    return DesignData(
        cells=cells,
        units=len(units),
        keys=pd.concat([units, *start, *both.values()], axis=1),
        weight=data.weight,
        constraint="probability",
        variables=[*course, *marking],
        varies_by_step=bool(set(fixed) & {*course, *both, *{"tsm"} & set(marking)}),
        clock=(CLOCKS, "last"),
        listing="typical" if has_one_course else None,
        courses={"": course.assign(**{name: first[name] for name in marking if name in first})},
    )
