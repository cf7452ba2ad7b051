"""The chance that a tag still works at each line, from a sample of tags run until they failed."""

import numpy as np
from scipy import special

from vitalrates.core.errors import DataError
from vitalrates.io.reader import Fields, Log
from vitalrates.io.table import Table


def weibull_life(table: Table) -> tuple[float, float]:
    """The maximum-likelihood shape and scale."""
    from scipy import optimize  # slow to import

    days = table.numbers(table.require("tag_life_days", is_role=False))
    table.check(days <= 0, "tag_life_days", "a tag's life must be positive. Correct the cell.")
    logs = np.log(days)
    if len(days) < 3 or np.ptp(logs) < 1e-4:
        raise DataError(f"{table.source} needs the lives of at least 3 tags, not all alike.")

    def score(shape: float) -> float:
        return 1 / shape + logs.mean() - special.softmax(shape * logs) @ logs

    shape = optimize.brentq(score, 1e-3, 1e12)
    return shape, np.exp((special.logsumexp(shape * logs) - np.log(len(days))) / shape)


def tag_ages(table: Table, log: Log) -> np.ndarray:
    """(fish,) days from activation to release."""
    if not log.optional("tag_age"):
        log.notes.append(
            "There is no tag_age column, so tags are taken to be switched on at release."
        )
        return np.zeros(len(table))
    age = table.numbers("tag_age")
    table.check(age < 0, "tag_age", "{} is negative. Give the days from activation to release.")
    return age


def tag_survival(
    table: Table, log: Log, data: Fields, age: np.ndarray, shape: float, scale: float
) -> np.ndarray:
    """Detected tags are those that lasted, so each stands for 1 / (its chance of lasting) tags."""
    notes, seen = log.notes, data["seen"]
    if "time" not in data or np.any(data["start"]):
        raise DataError(
            "--tag-life needs arrival times, of fish that were all released at the top."
        )
    if not seen.any(axis=0).all():
        raise DataError("--tag-life needs a detection at every line. Leave out the silent lines.")
    hazard = np.where(seen, ((age[:, None] + data["time"]) / scale) ** shape, 0.0)
    table.check(
        np.any(hazard > np.log(100), axis=1),
        None,
        "this fish was detected when over 99% of the tested tags would have failed. Check that the "
        "tag lives are in days, and from the same lot.",
    )
    working = seen.sum(axis=0) / np.sum(seen * np.exp(hazard), axis=0)
    working = np.minimum.accumulate(working)
    notes.append(
        f"Survival is corrected for tag failure (Weibull shape {shape:.5g}, scale {scale:.5g} "
        "days). The chance that a tag works at each line is "
        f"{', '.join(f'{w:.6g}' for w in working)}; the intervals treat these as known."
    )
    return working / np.append(1.0, working[:-1])
