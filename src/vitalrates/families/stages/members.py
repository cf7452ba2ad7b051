"""Which cells, alive or dead in a stage, each column of a table of counts stands for."""

import re
from collections.abc import Sequence

import numpy as np

from vitalrates.core.errors import DataError, choices_hint
from vitalrates.core.limits import MOST_STAGES
from vitalrates.core.names import normal

DEAD = re.compile(r"dead(?:[\s_.\-]+(?:in[\s_]+)?(.+))?", re.I)


def check_stages(stages: Sequence[str], source: str) -> None:
    if not 2 <= len(stages) <= MOST_STAGES or len(set(stages)) < len(stages):
        raise DataError(
            f"{source} has the stages {', '.join(stages[:40]) or '(none)'}, but needs from 2 to "
            f"{MOST_STAGES} different ones, the final stage included. Name them with --stages "
            "a,b,c."
        )


def members_of(names: Sequence[str], source: str) -> tuple[list[str], list[tuple[int, ...]]]:
    """The stages, and the cells that each column counts. `L1+L2` counts two stages together."""
    living = [name for name in names if not DEAD.fullmatch(name)]
    parts = {
        name: [p.strip() for p in name.split("+")] if re.search(r"\S\s*\+\s*\S", name) else [name]
        for name in living
    }
    singles = [name for name in living if len(parts[name]) == 1]
    stages = list(
        dict.fromkeys(
            p for name in living for p in parts[name] if name in singles or p not in singles
        )
    )
    check_stages(stages, source)
    index, members = {normal(stage): j for j, stage in enumerate(stages)}, []
    for name in names:
        match = DEAD.fullmatch(name)
        if match is None:
            members.append(tuple(stages.index(part) for part in parts[name]))
        elif match[1] is None or normal(match[1]) == "total":
            members.append(tuple(range(len(stages), 2 * len(stages))))
        else:
            for part in match[1].split("+"):
                if normal(part) not in index:
                    raise DataError(
                        f"{source}, column {name}: there is no stage {part!r}. "
                        f"{choices_hint(part, stages)}"
                    )
            members.append(tuple(len(stages) + index[normal(part)] for part in match[1].split("+")))
    return stages, members


def pooling_of(members: Sequence[Sequence[int]], stages: int) -> np.ndarray:
    """(cell, column): 1 where the column counts the cell."""
    return np.array([[cell in own for own in members] for cell in range(2 * stages)], float)
