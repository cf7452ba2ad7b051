"""Posterior rates after a covariate is multiplied by 1000, or has 2000 added. Arguments: models."""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

import vitalrates as vr
from tests.inference.recoding import CODINGS, MODELS, rates

if __name__ == "__main__":
    gaps = []
    for name in sys.argv[1:] or [name for name in MODELS if name != "stage-hazards"]:
        plain = rates(vr.sample(*MODELS[name](np.copy)))
        for seed, (label, coding) in enumerate(CODINGS.items(), 1):
            other = rates(post := vr.sample(*MODELS[name](coding), seed=seed))
            errors = np.hypot(plain["mcse"], other["mcse"])
            gaps.append(((other["estimate"] - plain["estimate"]).abs() / errors).max())
            print(
                f"{name}, {label}: {post.status}; {len(other)} rates, within {gaps[-1]:.1f} errors",
                flush=True,
            )
    sys.exit(bool(np.any(np.array(gaps) > 4)))
