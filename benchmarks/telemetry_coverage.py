"""Coverage in the source's first case: python benchmarks/telemetry_coverage.py [REPLICATES [DIR]]

It passes if detection and daily survival are each covered 92.5% to 97.5% of the time, counting
failed fits as misses. The data come from the simulator below, which shares no code with the model.
"""

import sys
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

import vitalrates as vr
from vitalrates.families.telemetry.studies import case_1


@dataclass(frozen=True, kw_only=True)
class Independent(vr.telemetry.TravelTime):
    def simulate(self, key, params, design):
        """Each fish has an exponential lifetime, and is heard at lines that it reaches in time."""
        legs, life, hearing = jax.random.split(key, 3)
        logs = jax.random.multivariate_normal(
            legs, np.arange(1.0, 6), 0.8 + 0.2 * np.eye(5), (500,)
        )
        arrival = jnp.cumsum(jnp.exp(logs), axis=1)
        lifetime = jax.random.exponential(life, (500, 1)) / -np.log(0.98)
        seen = (arrival < lifetime) & jax.random.bernoulli(hearing, 0.8, (500, 5))
        return design.replace(seen=seen, time=arrival * seen)


if __name__ == "__main__":
    case, (replicates, folder) = case_1()[0], [*sys.argv[1:], *["1000", None][len(sys.argv) - 1 :]]
    study = vr.study(
        Independent(formulas=case.model.formulas),
        case.truth,
        case.design,
        fitted=case.fitted,
        replicates=int(replicates),
        out=folder,
    )
    print(study)
    rows = [row for row in study.performance if row["name"] in ("detection", "daily_survival")]
    sys.exit(not all(0.925 <= row["coverage_of_all"] <= 0.975 for row in rows))
