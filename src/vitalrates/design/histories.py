"""Animals that are followed over occasions, and what a rate may vary over. It runs on the host."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from vitalrates.core.data import Data, host, record, rows
from vitalrates.core.errors import DataError, ModelError, choices_hint
from vitalrates.core.limits import MOST_ANIMALS
from vitalrates.design.design_data import Cells, DesignData

if TYPE_CHECKING:
    import pandas as pd

CLOCKS = ("time", "Time")  # as a factor, and as a trend from 0
OF_MARKING = ("cohort", "tsm", "seen_before")
ANIMAL = "animal"  # for a random intercept


@record
class Followed(Data):
    """The base of the kinds of capture history."""

    start: Any = rows()  # (unit,) the occasion of marking, from 0
    table: Any = host(default=None)  # a row for each unit
    by_occasion: Any = host(default=None)  # a table of covariates, with a row for each occasion

    @property
    def profile(self) -> Any:
        """(unit,) which distinct set of covariates each has, or None without a regression."""
        return next(iter(self.predictors.values())).profile if self.predictors else None

    def take(self, index: Any) -> Self:
        table = None if self.table is None else self.table.take(index)
        return super().take(index).replace(table=table)

    def by_animal(self) -> Self:
        """With a row for each animal."""
        if np.all(self.weight == 1):
            return self
        if np.any(self.weight % 1) or self.weight.sum() > MOST_ANIMALS:
            raise ModelError(f"At most {MOST_ANIMALS:,} whole animals can be followed one by one.")
        animals = np.repeat(np.arange(len(self.weight)), self.weight.astype(int))
        return self.take(animals).replace(weight=np.ones(len(animals)))

    def merged(self, code: np.ndarray) -> Self:
        """With a row for each of the codes, (unit,), which run from 0."""
        first = np.unique(code, return_index=True)[1]
        return self.replace(table=None).take(first).replace(weight=np.bincount(code, self.weight))


def distinct_rows(marks: np.ndarray, *numbers: np.ndarray) -> np.ndarray:
    """(unit,) a code for each distinct row of true or false `marks` and whole `numbers`.

    Their order ignores that of the rows.
    """
    code = np.zeros(len(marks), int)
    for column in (*numbers, *np.packbits(marks, axis=1).T):
        code = np.unique(code * (int(column.max()) + 1) + column, return_inverse=True)[1]
    return code


def is_built_in(name: str, data: Followed) -> bool:
    """A user's column of the same name wins, but for the clocks."""
    tables = (table for table in (data.table, data.by_occasion) if table is not None)
    return name in CLOCKS or (
        name in (*OF_MARKING, ANIMAL) and not any(t.find(name) for t in tables)
    )


def _from_occasion_table(data: Followed, name: str, occasions: np.ndarray) -> Any:
    table = data.by_occasion
    if len(table) < occasions.max():
        raise DataError(
            f"{table.source} has {len(table)} rows, but detection needs {name} on the last of "
            f"{occasions.max()} occasions. Give a row for each occasion, from the first."
        )
    return table.take(occasions - 1).covariates([name])[name].array


def _from_numbered_columns(
    data: Followed, name: str, occasions: np.ndarray, intervals: np.ndarray | None
) -> "pd.DataFrame":
    """(unit, occasion). Given the `intervals`, only an animal that is marked needs a value."""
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
    for place, column in enumerate(columns):
        is_missing, why = wide[column].isna().to_numpy(), "and a first capture depends on it"
        if intervals is not None:
            is_missing, why = (
                is_missing & (data.start <= intervals[place]),
                "though the animal is marked",
            )
        table.check(is_missing, column, f"the value is missing, {why}. Fill it in.")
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


class Variables(NamedTuple):
    """Those of one formula, by what they vary over."""

    units: "pd.DataFrame"
    steps: "pd.DataFrame"
    both: "dict[str, pd.DataFrame]"  # each (unit, occasion)
    marking: list[str]
    column: np.ndarray  # (step,) in the tables of `both`
    interval: np.ndarray | None  # (step,)

    @property
    def needs_start(self) -> bool:
        return self.interval is not None and bool(self.marking or self.both)


def sort_variables(
    data: Followed,
    names: list[str],
    steps: "pd.DataFrame",
    occasions: np.ndarray,
    interval: np.ndarray | None,
) -> Variables:
    """Find the variables that a formula `names`.

    Args:
        steps: a row for each value of the rate, with the model's own variables.
        occasions: (step,) from 1, the one whose covariates each takes.
        interval: (step,) from 0, to compare with an animal's `start`. It is None for a rate that
            applies before the first capture too.
    """
    import pandas as pd

    table, own, steps = data.table, list(steps), steps.copy()
    units, both = pd.DataFrame(index=range(len(data.weight))), {}
    numbers, first, column = np.unique(occasions, return_index=True, return_inverse=True)
    marking = [name for name in OF_MARKING if name in names and is_built_in(name, data)]
    for name in marking if interval is None else ():
        raise ModelError(f"{name} has no value before an animal's first capture. Leave it out.")
    for name in (name for name in names if name not in (*own, *marking)):
        if name == ANIMAL and is_built_in(name, data):
            units[name] = pd.Categorical(np.arange(len(units)) + 1)
        elif table is not None and table.find(name):
            units[name] = table.covariates([name])[name]
        elif data.by_occasion is not None and data.by_occasion.find(name):
            steps[name] = _from_occasion_table(data, name, occasions)
        elif table is not None and (table.find(f"{name}1") or table.find(f"{name}2")):
            intervals = None if interval is None else interval[first]
            wide = _from_numbered_columns(data, name, numbers, intervals)
            if (wide.nunique() == 1).all():
                steps[name] = pd.array(wide.bfill().iloc[0].to_numpy()[column], wide.dtypes.iloc[0])
            else:
                both[name] = wide
        else:
            tables = (t for t in (table, data.by_occasion) if t is not None)
            known = [*(heading for t in tables for heading in t.names), *own]
            hint = choices_hint(name, known if interval is None else [*known, *OF_MARKING])
            if table is None:
                raise ModelError(f"The formula names {name!r}, but there is no covariate. {hint}")
            raise DataError(f"{table.source} has no column {name!r}. {hint}")
    return Variables(units, steps, both, marking, column, interval)


def history_design(
    data: Followed, found: Variables, is_free: np.ndarray, **options: Any
) -> DesignData:
    """With `seen_before` there are twice as many steps: after a miss, and then after a capture.

    `is_free`, (step,), is false where the rate is fixed. The `options` are those of `DesignData`.
    """
    import pandas as pd

    units, steps, both, marking, column, interval = found
    every = np.tile(np.arange(len(steps)), 1 + ("seen_before" in marking))
    follows_capture = np.arange(len(every)) >= len(every) - len(steps)
    if "seen_before" in marking:
        steps = pd.concat([steps.assign(seen_before=x) for x in (0.0, 1.0)], ignore_index=True)

    def cells(chosen: np.ndarray) -> Cells:
        frame, index = Cells.crossed(units.iloc[chosen], steps)
        is_used = np.broadcast_to(is_free[every], index.shape)
        for name, wide in both.items():
            values = wide.iloc[chosen].to_numpy()[:, column[every]].ravel()
            frame[name] = pd.Series(values, dtype=wide.dtypes.iloc[0])
        if interval is not None and found.needs_start:
            since = interval[every] - data.start[chosen, None]
            cohort = pd.Categorical(data.start[chosen].repeat(len(every)) + 1, ordered=True)
            own = {"tsm": since.ravel() * 1.0, "cohort": cohort}
            frame = frame.assign(**{name: own[name] for name in marking if name in own})
            # Marking is a capture, so the first interval never follows a miss.
            is_used = is_used & ((since > 0) | ((since == 0) & follows_capture))
        return Cells(frame, index) if is_used.all() else Cells(frame, index).only(is_used)

    start = [pd.DataFrame({" start": data.start})] * found.needs_start
    keys = pd.concat([units, *start, *both.values()], axis=1)
    return DesignData(cells=cells, units=len(units), keys=keys, weight=data.weight, **options)
