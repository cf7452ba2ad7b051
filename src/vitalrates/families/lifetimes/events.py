"""The many ways to write whether an animal died."""

from collections.abc import Sequence

import numpy as np

from vitalrates.core.errors import DataError
from vitalrates.io import cells
from vitalrates.io.table import Table

_DEAD = "dead death died die deceased mortality killed event failed failure true t yes y"
_ALIVE = "alive live living survived censored censor lost missing withdrawn false f no n"
_WORDS = dict.fromkeys(_DEAD.split(), True) | dict.fromkeys(_ALIVE.split(), False)


def _code(text: str) -> str:
    number = cells.parse_number(text)
    return text.casefold() if number is None else f"{number:g}"


def read_events(table: Table, column: str, deaths: Sequence[str]) -> tuple[np.ndarray, str]:
    """Who died, and how that was decided. The whole file decides, as a group may lack one code."""
    index, texts = table.coded(column)
    written = texts if table.whole is None else table.whole.column(column).distinct()[1]
    everywhere = {_code(t) for t in written if not (cells.is_blank(t) or cells.fault_of(t))}
    if deaths:
        meaning = {code: code in map(_code, map(str, deaths)) for code in everywhere}
        for code in set(map(_code, map(str, deaths))) - everywhere:
            raise DataError(
                f"--death: {column} is never {code}, only {', '.join(sorted(everywhere))}."
            )
    elif "2" in everywhere and "0" not in everywhere:
        meaning = {"1": False, "2": True}
    else:
        meaning = {"0": False, "1": True} | _WORDS
    codes = list(map(_code, texts))
    table.check(
        np.array([code not in meaning for code in codes])[index],
        column,
        "{} does not fit 0/1, 1/2, true/false or dead/alive. Correct it, or name the values that "
        "mean a death with --death A,B; all others are then censored.",
    )

    def reading(is_death: bool) -> str:
        named = ", ".join(sorted(code for code in everywhere if meaning.get(code) == is_death))
        return f"{named or 'nothing'} as {'death' if is_death else 'censored'}"

    event = np.array([meaning[code] for code in codes])[index]
    return event, f"Read {column} {reading(True)} and {reading(False)}"
