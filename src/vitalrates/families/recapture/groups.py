"""The groups of a population, each of which has its own number of animals."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from vitalrates.core.errors import ModelError
from vitalrates.core.names import level_text
from vitalrates.design.histories import ANIMAL, is_built_in
from vitalrates.families.recapture.census import Census, census_of
from vitalrates.families.recapture.encounters import Encounters
from vitalrates.families.recapture.model import Recapture

MOST_GROUPS, _MOST_VALUES = 50, 12


@dataclass(frozen=True, kw_only=True)
class Grouped(Recapture):
    _groups: tuple[str, ...] = field(default=("",), repr=False)  # from the data

    @property
    def is_conditional(self) -> bool:
        """Whether the likelihood is of the animals that were caught, and no others."""
        return False

    def _covariates(self, data: Encounters) -> list[str]:
        """Those on which a first capture depends. Each must divide the animals into groups."""
        rates, names = self.rates(data), []
        for name, terms in self.right_sides(data).items():
            if rates[name].interval is not None:
                continue
            found = rates[name].variables(data, terms)
            if ANIMAL in found.units and is_built_in(ANIMAL, data):
                raise ModelError(
                    f"{name} cannot have an effect for each animal, as those never caught would "
                    "need theirs too. In a closed population, use --mixtures 2."
                )
            if self.is_conditional or name == "recapture":
                continue
            units = found.units.select_dtypes("number")
            for column in (*found.both, *(x for x in units if units[x].nunique() > _MOST_VALUES)):
                other = "pradel" if self.name == "popan" else "--likelihood huggins"
                raise ModelError(
                    f"{column} is not known for the animals never caught, so the full "
                    f"likelihood cannot use it for {name}. Use {other}, or cut it into classes."
                )
            names += list(found.units)
        return names

    def settle(self, data: Encounters) -> tuple[Self, Encounters]:
        model, data = super().settle(data)
        names = [*data.group_columns, *model._covariates(data)]
        labels, group = [""], np.zeros(len(data.weight), int)
        if names:
            names = list(dict.fromkeys(str(data.table.require(x, is_role=False)) for x in names))
            frame = data.table.covariates(names)
            group = frame.groupby(names, observed=True).ngroup().to_numpy()
            if group.max() >= MOST_GROUPS:
                raise ModelError(
                    f"{' and '.join(names)} make {group.max() + 1} groups, each with its own "
                    f"abundance, and {MOST_GROUPS} are allowed. Merge some, or rename the column."
                )
            rows = frame.iloc[np.unique(group, return_index=True)[1]].to_dict("records")
            labels = [
                ",".join(
                    x if isinstance(x, str) else f"{k}={level_text(x)}" for k, x in row.items()
                )
                for row in rows
            ]
        groups = tuple(labels) if len(labels) > 1 else ("",)
        return model.replace(_groups=groups), data.replace(group=group)

    def census(self, data: Encounters) -> Census:
        return census_of(data, len(self._groups)) if data.census is None else data.census

    def prepare(self, data: Encounters) -> Encounters:
        return super().prepare(data).replace(census=self.census(data))
