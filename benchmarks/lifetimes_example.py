"""Write the example `fledglings`, in the likeness of the dickcissels of Wells and others (2007)."""

from pathlib import Path

import numpy as np
import pandas as pd

EXAMPLES = Path(__file__).parents[1] / "src/vitalrates/families/lifetimes/examples"
SIZES = np.repeat([1, 2, 3, 4], [18, 24, 19, 8])  # 155 birds in 69 broods


def fledglings(rng, spread=0.8):
    """Most deaths come in the first week. `spread` is the SD of the broods' log hazards."""
    brood = np.repeat(np.arange(len(SIZES)), rng.permutation(SIZES))
    mass = rng.normal(15, 2.5, len(brood)).round(1)
    risk = np.exp(rng.normal(0, spread, len(SIZES))[brood] - 0.15 * (mass - 15))
    days = np.arange(1, 61)
    hazard = 0.5 * (1 - np.exp(-days / 3.5)) + 0.0008 * days
    death = 1 + np.searchsorted(hazard, rng.exponential(size=len(brood)) / risk)
    end = np.minimum(rng.integers(50, 61, len(brood)), 3 + rng.geometric(0.025, len(brood)))
    cause = rng.choice(["predation", "weather", "unknown"], len(brood), p=[0.7, 0.15, 0.15])
    return pd.DataFrame(
        {"bird": np.arange(len(brood)) + 1, "brood": brood + 1, "mass": mass}
        | {"time": np.minimum(death, end), "event": np.where(death <= end, cause, "censored")}
    )


if __name__ == "__main__":
    fledglings(np.random.default_rng(2007)).to_csv(EXAMPLES / "fledglings.csv", index=False)
