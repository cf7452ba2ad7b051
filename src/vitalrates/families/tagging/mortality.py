"""Exploitation, recovery and natural mortality, from the rates that a tag-return model fits."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from vitalrates.core.parameters import Quantity
from vitalrates.families.tagging.recoveries import Returns


class Rate(NamedTuple):
    """As it is reported."""

    value: Any
    labels: Sequence[str] | None = None
    over: frozenset[str] = frozenset()  # the variables that its labels tell apart


def _combined(function: Callable[..., Any], *rates: Rate | None) -> Rate | None:
    """For the labels that they share. None if one is absent, or they vary over different things."""
    given = [rate for rate in rates if rate is not None]
    listed = [rate for rate in given if rate.labels is not None]
    if len(given) < len(rates) or len({rate.over for rate in listed}) > 1:
        return None
    if not listed:
        return Rate(function(*(rate.value for rate in given)))
    labels = [x for x in listed[0].labels or () if all(x in (r.labels or ()) for r in listed)]
    values = (
        r.value if r.labels is None else r.value[np.array([r.labels.index(x) for x in labels], int)]
        for r in given
    )
    return Rate(function(*values), labels, listed[0].over) if labels else None


def quantities(
    rates: Mapping[str, Rate], names: Sequence[str], data: Returns, *, is_reporting_given: bool
) -> dict[str, Quantity]:
    """`rates`, and what follows from them. `names` are the fitted ones, with the harvest second."""
    reporting, harvest = rates.get("reporting_rate"), rates.get(names[1])
    asked = rates.get(names[-1]) if data.solicited is not None else Rate(0.0)
    asked = rates.get("coverage") if data.coverage is not None else asked
    found = {name: rates.get(name) for name in names}
    # Where the recovery rate is the parameter, it already holds the chance of a report.
    unasked = reporting if names[1] == "exploitation" else Rate(1.0)
    if names[1] == "exploitation":
        found["recovery"] = _combined(
            lambda u, d, r: u * (d + (1 - d) * r), harvest, asked, unasked
        )
    elif is_reporting_given:
        found["exploitation"] = _combined(lambda f, r: f / r, harvest, reporting)
    if data.solicited is not None:
        found["solicited_recovery"] = _combined(lambda u, d: u * d, harvest, asked)
        found["unsolicited_recovery"] = _combined(
            lambda u, d, r: u * (1 - d) * r, harvest, asked, unasked
        )
    found["natural_mortality"] = _combined(
        lambda s, u: 1 - s - u, found["survival"], found.get("exploitation")
    )
    # Nothing keeps these two within 0 and 1.
    kinds = {"natural_mortality": "real"} | (
        {} if "exploitation" in names else {"exploitation": "positive"}
    )
    return {
        name: Quantity(rate.value, kinds.get(name, "probability"), labels=rate.labels)
        for name, rate in found.items()
        if rate is not None
    }
