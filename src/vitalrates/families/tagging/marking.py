"""The marks at large in a closed population, from the samples that made them."""

from typing import Any

import numpy as np


def sample_fields(
    caught: np.ndarray,
    recaptured: np.ndarray,
    released: np.ndarray,
    marked: np.ndarray | None = None,
) -> dict[str, Any]:
    """Those of `Samples`, from arrays of (sample,)."""
    gained, lost = released - recaptured, caught - released
    at_large = np.cumsum(gained) - gained if marked is None else marked
    removed = np.cumsum(lost) - lost
    return {
        "weight": np.ones(len(caught)),
        "caught": caught,
        "recaptured": recaptured,
        "released": released,
        "marked": at_large,
        "removed": removed,
        "is_marking_known": marked is not None,
        "comparisons": min(int(np.sum(at_large * caught > 0)), 2),
        "baseline": np.max(removed + at_large + caught - recaptured),
    }
