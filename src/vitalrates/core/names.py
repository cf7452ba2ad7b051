"""How the name of a column is matched, and how a level is written."""

import re
import unicodedata
from functools import lru_cache

_UNIT = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]\s*$|[\s_.](utc|gmt)$", re.I)


@lru_cache(maxsize=20_000)
def normal(name: str) -> str:
    """Without case, spaces or separators."""
    return re.sub(r"[\s_.\-]+", "", unicodedata.normalize("NFKC", name).casefold())


@lru_cache(maxsize=20_000)
def bare(name: str) -> str:
    """Without a unit or a zone, as in `time (days)` and `time_utc`."""
    return _UNIT.sub("", name) or name


def unit_of(name: str) -> str:
    found = _UNIT.search(name)
    return (found[1] or found[2] or "").strip() if found else ""


def level_text(value: object) -> str:
    """A level of a factor, or a covariate's value, as a label has it."""
    return f"{value:g}" if isinstance(value, float) else str(value)
